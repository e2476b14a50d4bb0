import { Effect } from "effect"

export const cpuMicros = (): number => {
  const { user, system } = process.cpuUsage()
  return user + system
}

/** Elapsed time. On a busy machine, `BENCH_CLOCK=cpu` measures the process's CPU time instead. */
export const micros: () => number = process.env["BENCH_CLOCK"] === "cpu" ? cpuMicros : () => performance.now() * 1000

/** The microseconds that `work` takes for each of its `operations`. */
export const microsEach = <E, R>(operations: number, work: Effect.Effect<unknown, E, R>): Effect.Effect<number, E, R> =>
  Effect.suspend(() => {
    const start = micros()
    return Effect.map(work, () => (micros() - start) / operations)
  })

/** Runs `each` for every number from 0 up to `count`, in some `lanes` at once, and keeps no results. */
export const times = <E, R>(
  count: number,
  each: (index: number) => Effect.Effect<unknown, E, R>,
  lanes = 1
): Effect.Effect<void, E, R> =>
  Effect.suspend(() => {
    let next = 0
    const lane = Effect.whileLoop({ while: () => next < count, body: () => each(next++), step() {} })
    return Effect.replicateEffect(lane, lanes, { concurrency: lanes, discard: true })
  })

/** Visits every number below `size` once in `size` calls, far from the one before. The factor is a prime. */
export const scattered = (index: number, size: number): number => (index * 611_953) % size

export const mean = (values: ReadonlyArray<number>): number => values.reduce((sum, each) => sum + each) / values.length

/** Stops a benchmark that did not do the work that it reports. */
export const expectEqual = (what: string, found: unknown, wanted: unknown): void => {
  if (found !== wanted) throw new Error(`${what}: expected ${String(wanted)}, and found ${String(found)}.`)
}
