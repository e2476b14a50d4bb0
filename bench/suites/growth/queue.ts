/** A bulkhead whose one permit is taken, with `size` calls waiting. Each is a fiber with a timer for its `maxWait`. */
import { Bulkhead } from "@seawall/core"
import { Effect, type Fiber } from "effect"
import { lasting } from "../../harness/lasting.ts"
import { liveBytes, liveMegabytes } from "../../harness/memory.ts"
import type { Figures } from "../../harness/suite.ts"
import { expectEqual, mean, microsEach, scattered } from "./measure.ts"

/** Both sizes are timed over this many calls, so that both pay for their garbage. */
const CALLS = 300_000

export const queue = async (size: number): Promise<Figures> => {
  const bulkhead = await lasting(Bulkhead.make({ name: "queue", maxConcurrent: 1, maxQueue: size, maxWait: "1 hour" }))
  let fibers: Array<Fiber.Fiber<void, unknown>> = []
  const expectQueued = (wanted: number) =>
    Effect.map(bulkhead.stats, ({ queued }) => expectEqual("Calls in the queue", queued, wanted))
  const enqueue = Effect.suspend(() => {
    fibers = Array.from({ length: size }, () => Effect.runFork(bulkhead.execute(Effect.void)))
    return expectQueued(size)
  })
  const cancel = Effect.suspend(() => {
    for (let index = 0; index < size; index++) fibers[scattered(index, size)]?.interruptUnsafe()
    fibers = []
    return expectQueued(0)
  })
  const drained = Effect.gen(function* () {
    yield* Effect.callback((resume) => void fibers.at(-1)?.addObserver(() => resume(Effect.void)))
    expectEqual("Calls that ran", fibers.filter((fiber) => fiber.pollUnsafe()?._tag === "Success").length, size)
    fibers = []
  })
  const blocked = <A>(work: Effect.Effect<A>) => Effect.scoped(Effect.andThen(bulkhead.acquire, work))

  const round = Effect.gen(function* () {
    const cancelled = yield* blocked(Effect.all([microsEach(size, enqueue), microsEach(size, cancel)]))
    const enqueued = yield* blocked(microsEach(size, enqueue))
    return { enqueue: (cancelled[0] + enqueued) / 2, cancel: cancelled[1], drain: yield* microsEach(size, drained) }
  })

  return Effect.runPromise(
    Effect.gen(function* () {
      yield* Effect.replicateEffect(round, CALLS / 3 / size)
      const rounds = yield* Effect.replicateEffect(round, CALLS / size)
      const empty = liveBytes()
      const full = yield* blocked(Effect.map(enqueue, liveBytes))
      yield* drained
      return {
        "µs to enqueue": mean(rounds.map((each) => each.enqueue)),
        "µs to cancel": mean(rounds.map((each) => each.cancel)),
        "µs to drain": mean(rounds.map((each) => each.drain)),
        "bytes a waiter": (full - empty) / size,
        "MB when empty again": liveMegabytes()
      }
    })
  )
}
