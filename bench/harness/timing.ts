/** Timing of calls that take from nanoseconds to microseconds. */
import { Effect } from "effect"

/** Makes some number of calls, one after another. */
export type Loop = (calls: number) => Promise<unknown>

export const median = (values: ReadonlyArray<number>): number => {
  const sorted = values.toSorted((a, b) => a - b)
  const middle = (sorted.length - 1) / 2
  return ((sorted[Math.floor(middle)] ?? NaN) + (sorted[Math.ceil(middle)] ?? NaN)) / 2
}

export const millisOf = async (work: () => unknown): Promise<number> => {
  const start = performance.now()
  await work()
  return performance.now() - start
}

const WARM_UP = 400
const SLICE = 40
const SLICES = 11

/** Warms a loop up, and returns how many calls fill a slice. */
const calibrate = async (loop: Loop): Promise<number> => {
  let calls = 200
  for (const until = performance.now() + WARM_UP; performance.now() < until;) {
    calls = Math.ceil(calls * Math.min(4, SLICE / (await millisOf(() => loop(calls)))))
  }
  return calls
}

const slice = async (loop: Loop, calls: number): Promise<number> => ((await millisOf(() => loop(calls))) * 1e6) / calls

/** The nanoseconds that one call takes: the median of several slices, each long enough to include garbage collection. */
export const nanosPerCall = async (loop: Loop): Promise<number> => {
  const calls = await calibrate(loop)
  const slices = []
  while (slices.length < SLICES) slices.push(await slice(loop, calls))
  return median(slices)
}

/** The nanoseconds that `wrapped` takes for a call, and how many more that is than `bare`. Their slices alternate. */
export const nanosAdded = async (bare: Loop, wrapped: Loop): Promise<{ "ns a call": number; "ns added": number }> => {
  const [bareCalls, wrappedCalls] = [await calibrate(bare), await calibrate(wrapped)]
  const pairs = []
  while (pairs.length < SLICES) pairs.push([await slice(bare, bareCalls), await slice(wrapped, wrappedCalls)] as const)
  return {
    "ns a call": median(pairs.map(([, whole]) => whole)),
    "ns added": median(pairs.map(([without, whole]) => whole - without))
  }
}

/** Each call builds its effect anew, inside one fiber, as a handler in an Effect application does. */
export const effectLoop =
  (call: () => Effect.Effect<unknown, unknown>): Loop =>
  (calls) =>
    Effect.runPromise(
      Effect.gen(function* () {
        for (let made = 0; made < calls; made++) yield* call()
      })
    )

export const promiseLoop =
  (call: () => Promise<unknown>): Loop =>
  async (calls) => {
    for (let made = 0; made < calls; made++) await call()
  }
