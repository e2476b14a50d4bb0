/** Open-loop traffic: calls arrive at random at a set rate, however the earlier ones are faring. */
import { Clock, Effect, Exit, FiberSet, Random, type Scope } from "effect"

export interface Sample {
  /** The second in which the call was made. */
  readonly second: number
  readonly millis: number
  readonly ok: boolean
}

/** Makes calls for `seconds`, waits for the last, and returns how each went, with what `call` said of it. */
export const offer = Effect.fnUntraced(function* <Label extends object>(
  load: { readonly perSecond: number; readonly seconds: number },
  call: Effect.Effect<readonly [Label, Effect.Effect<unknown, unknown>]>
): Effect.fn.Return<ReadonlyArray<Sample & Label>, never, Scope.Scope> {
  const samples: Array<Sample & Label> = []
  const calls = yield* FiberSet.make()
  const one = Effect.gen(function* () {
    const began = yield* Clock.currentTimeMillis
    const [label, work] = yield* call
    const ok = Exit.isSuccess(yield* Effect.exit(work))
    samples.push({ ...label, second: Math.floor(began / 1000), millis: (yield* Clock.currentTimeMillis) - began, ok })
  })
  // Arrivals have a generator of their own, so that every variant of a scenario gets the same ones.
  const arrivals = yield* Random.withSeed(Random.Random, "arrivals")
  while ((yield* Clock.currentTimeMillis) < load.seconds * 1000) {
    yield* FiberSet.run(calls, one)
    yield* Effect.sleep((-Math.log(1 - arrivals.nextDoubleUnsafe()) * 1000) / load.perSecond)
  }
  yield* FiberSet.awaitEmpty(calls)
  return samples
})

/** Workers that take requests in order, and finish each even if its caller has left. */
export const server = (workers: number, serviceMillis: Effect.Effect<number>, notBefore = (time: number) => time) => {
  const freeAt = Array.from({ length: workers }, () => 0)
  return Effect.flatMap(Effect.all([Clock.currentTimeMillis, serviceMillis]), ([now, service]) => {
    const earliest = Math.min(...freeAt)
    const done = notBefore(Math.max(earliest, now)) + service
    freeAt[freeAt.indexOf(earliest)] = done
    return Effect.sleep(done - now)
  })
}

/** For each of the first `seconds`, how many of the samples were made in it. */
export const bySecond = (samples: ReadonlyArray<Sample>, seconds: number): ReadonlyArray<number> => {
  const counts = Array.from({ length: seconds }, () => 0)
  for (const { second } of samples) counts[second] = (counts[second] ?? 0) + 1
  return counts
}

/** Gives a function from a share, such as 0.99, to the latency within which that share of the calls ended. */
export const quantiles = (samples: ReadonlyArray<Sample>): ((share: number) => number) => {
  const sorted = Float64Array.from(samples, ({ millis }) => millis).sort()
  return (share) => sorted[Math.ceil(share * sorted.length) - 1] ?? NaN
}
