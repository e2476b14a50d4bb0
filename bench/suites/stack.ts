/** Retry, breaker, bulkhead and timeout around a resolved promise. */
import { Effect, Exit, Semaphore } from "effect"
import { lasting } from "../harness/lasting.ts"
import type { Contender, Suite } from "../harness/suite.ts"
import { effectLoop, type Loop, nanosPerCall, promiseLoop } from "../harness/timing.ts"

const work = (): Promise<number> => Promise.resolve(1)

const timed = (make: () => Promise<Loop>): Contender => ({
  run: async () => ({ "ns a call": await nanosPerCall(await make()) })
})

const seawall = async () => {
  const { Policy } = await import("@seawall/core")
  return lasting(
    Policy.make({
      name: "bench",
      retry: { maxAttempts: 3 },
      circuitBreaker: { failureThreshold: 5 },
      bulkhead: { maxConcurrent: 100 },
      timeout: "1 second"
    })
  )
}

/** Effect has no stable breaker, so this has the cheapest that could be written by hand: a count and a check. */
const combinators = (): Loop => {
  const permits = Semaphore.makeUnsafe(100)
  let failures = 0
  const count = (exit: Exit.Exit<unknown, unknown>) =>
    Effect.sync(() => (failures = Exit.isSuccess(exit) ? 0 : failures + 1))
  const breaker = <A, E>(self: Effect.Effect<A, E>) =>
    Effect.suspend((): Effect.Effect<A, E | "open"> =>
      failures >= 5 ? Effect.fail("open") : Effect.onExit(self, count)
    )
  return effectLoop(() =>
    Effect.promise(work).pipe(Effect.timeout(1000), permits.withPermits(1), breaker, Effect.retry({ times: 2 }))
  )
}

/** By default its timeout aborts a signal after every call, which is most of what it costs. */
const cockatiel = async (abortOnReturn: boolean): Promise<Loop> => {
  const c = await import("cockatiel")
  const policy = c.wrap(
    c.retry(c.handleAll, { maxAttempts: 2 }),
    c.circuitBreaker(c.handleAll, { halfOpenAfter: 30_000, breaker: new c.ConsecutiveBreaker(5) }),
    c.bulkhead(100),
    c.timeout(1000, { strategy: c.TimeoutStrategy.Aggressive, abortOnReturn })
  )
  return promiseLoop(() => policy.execute(work))
}

export const suite: Suite = {
  title: "retry, breaker, bulkhead and timeout around a resolved promise",
  rounds: 5,
  contenders: {
    Seawall: timed(async () => {
      const stack = await seawall()
      return effectLoop(() => stack.execute(Effect.promise(work)))
    }),
    "Seawall, with runPromise for each call": timed(async () => {
      const stack = await seawall()
      return promiseLoop(() => Effect.runPromise(stack.execute(Effect.promise(work))))
    }),
    "Effect's combinators": timed(async () => combinators()),
    cockatiel: timed(() => cockatiel(true)),
    "cockatiel, with abortOnReturn off": timed(() => cockatiel(false)),
    "opossum (no retry or cancellation)": timed(async () => {
      const { default: Breaker } = await import("opossum")
      const breaker = new Breaker(work, { timeout: 1000, capacity: 100 })
      return promiseLoop(() => breaker.fire())
    })
  },
  targets(median) {
    const rateOver = (peer: string) => median(peer, "ns a call") / median("Seawall", "ns a call")
    return [
      { claim: "rate, over cockatiel's", ratio: rateOver("cockatiel"), atLeast: 5 },
      { claim: "rate, over the combinators'", ratio: rateOver("Effect's combinators"), atLeast: 1.5 }
    ]
  }
}
