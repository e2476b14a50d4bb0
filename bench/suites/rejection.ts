/** A call that is rejected, and whose caller catches the error. */
import type * as Core from "@seawall/core"
import type * as Cockatiel from "cockatiel"
import { Effect, type Scope } from "effect"
import { lasting } from "../harness/lasting.ts"
import type { Contender, Suite } from "../harness/suite.ts"
import { effectLoop, nanosPerCall, promiseLoop } from "../harness/timing.ts"

const work = (): Promise<number> => Promise.resolve(1)
const admitted = (): never => {
  throw new Error("A call was admitted, so this would not measure a rejection.")
}

interface Refuser {
  readonly execute: (self: Effect.Effect<number>) => Effect.Effect<number, unknown>
}

const seawall = (make: (core: typeof Core) => Effect.Effect<Refuser, unknown, Scope.Scope>): Contender => ({
  async run() {
    const policy = await lasting(make(await import("@seawall/core")))
    const outcomes = { onFailure: () => 0, onSuccess: admitted }
    return {
      "ns a call": await nanosPerCall(effectLoop(() => Effect.match(policy.execute(Effect.promise(work)), outcomes)))
    }
  }
})

const cockatiel = (
  make: (c: typeof Cockatiel) => Promise<{ execute(call: typeof work): Promise<unknown> }>
): Contender => ({
  async run() {
    const policy = await make(await import("cockatiel"))
    return { "ns a call": await nanosPerCall(promiseLoop(() => policy.execute(work).then(admitted, () => 0))) }
  }
})

const name = "bench"

export const suite: Suite = {
  title: "a call that is refused",
  rounds: 5,
  contenders: {
    "Seawall open breaker": seawall(({ CircuitBreaker }) =>
      Effect.tap(CircuitBreaker.make({ name, failureThreshold: 1, recoveryTimeout: "1 hour" }), (breaker) =>
        Effect.ignore(breaker.execute(Effect.fail("down")))
      )
    ),
    "Seawall full bulkhead": seawall(({ Bulkhead }) =>
      Effect.tap(Bulkhead.make({ name, maxConcurrent: 1 }), (bulkhead) => bulkhead.acquire)
    ),
    "Seawall spent rate limiter": seawall(({ RateLimiter }) =>
      Effect.tap(RateLimiter.make({ name, capacity: 1, window: "1 hour" }), (limiter) => limiter.execute(Effect.void))
    ),
    "cockatiel open breaker": cockatiel(async (c) => {
      const breaker = c.circuitBreaker(c.handleAll, { halfOpenAfter: 3_600_000, breaker: new c.ConsecutiveBreaker(1) })
      await breaker.execute(() => Promise.reject(new Error("down"))).catch(() => {})
      return breaker
    }),
    "cockatiel full bulkhead": cockatiel(async (c) => {
      const bulkhead = c.bulkhead(1)
      void bulkhead.execute(() => new Promise(() => {}))
      return bulkhead
    })
  },
  targets: (median) =>
    ["open breaker", "full bulkhead"].map((policy) => ({
      claim: `${policy}: time, over cockatiel's`,
      ratio: median(`Seawall ${policy}`, "ns a call") / median(`cockatiel ${policy}`, "ns a call"),
      atMost: 1
    }))
}
