/** What each policy alone adds to a call that resolves at once. */
import type * as Core from "@seawall/core"
import type * as Cockatiel from "cockatiel"
import { Effect, type Scope } from "effect"
import { lasting } from "../harness/lasting.ts"
import type { Contender, Suite } from "../harness/suite.ts"
import { effectLoop, nanosAdded, promiseLoop } from "../harness/timing.ts"

const work = (): Promise<number> => Promise.resolve(1)

type Wrap = (self: Effect.Effect<number>) => Effect.Effect<number, unknown>

const inEffect = (make: () => Promise<Wrap>, call = () => Effect.promise(work)): Contender => ({
  async run() {
    const wrap = await make()
    return nanosAdded(
      effectLoop(call),
      effectLoop(() => wrap(call()))
    )
  }
})

const seawall = (
  make: (core: typeof Core) => Effect.Effect<{ readonly execute: Wrap }, unknown, Scope.Scope>
): Contender => inEffect(async () => (await lasting(make(await import("@seawall/core")))).execute)

const cockatiel = (make: (c: typeof Cockatiel) => { execute(call: typeof work): Promise<unknown> }): Contender => ({
  async run() {
    const policy = make(await import("cockatiel"))
    return nanosAdded(
      promiseLoop(work),
      promiseLoop(() => policy.execute(work))
    )
  }
})

const name = "bench"
let exits = 0

const cheap = {
  "Seawall breaker": seawall(({ CircuitBreaker }) => CircuitBreaker.make({ name })),
  "Seawall bulkhead": seawall(({ Bulkhead }) => Bulkhead.make({ name, maxConcurrent: 100 })),
  "Seawall retry": seawall(({ Retry }) => Retry.make({ name })),
  "Seawall rate limiter": seawall(({ RateLimiter }) => RateLimiter.make({ name, capacity: 1e9, refillRate: 1e9 })),
  // A hit skips the work, so the work here is next to nothing, or the cache would seem to add less than it does.
  "Seawall cache hit": inEffect(
    async () => {
      const { ResultCache } = await import("@seawall/core")
      const cache = await lasting(ResultCache.make<string, number>({ name, maxSize: 1000, ttl: "1 hour" }))
      return (self) => cache.through(self, "key")
    },
    () => Effect.succeed(1)
  )
}

export const suite: Suite = {
  title: "each policy alone, around a resolved promise",
  rounds: 5,
  contenders: {
    "Effect.onExit": inEffect(async () => (self) => Effect.onExit(self, () => Effect.sync(() => exits++))),
    ...cheap,
    "Seawall timeout": seawall(({ Timeout }) => Timeout.make({ name, duration: "1 second" })),
    "Seawall hedge": seawall(({ Hedge }) => Hedge.make({ name, delay: "1 second" })),
    "Seawall adaptive limit": seawall(({ AdaptiveLimit }) => AdaptiveLimit.make({ name })),
    "Effect's breaker": inEffect(async () => {
      const { CircuitBreaker } = await import("effect/persistence")
      const { Layer } = await import("effect")
      const store = await lasting(Layer.build(CircuitBreaker.layerStoreMemory()))
      const options = { tripPolicy: CircuitBreaker.consecutive(5), openDuration: 30_000 }
      const breaker = await lasting(Effect.provide(CircuitBreaker.make(options), store))
      return (self) => breaker.execute(self, { key: name })
    }),
    "cockatiel breaker": cockatiel((c) =>
      c.circuitBreaker(c.handleAll, { halfOpenAfter: 30_000, breaker: new c.ConsecutiveBreaker(5) })
    ),
    "cockatiel bulkhead": cockatiel((c) => c.bulkhead(100)),
    "cockatiel retry": cockatiel((c) => c.retry(c.handleAll, { maxAttempts: 2 })),
    "cockatiel timeout": cockatiel((c) => c.timeout(1000, c.TimeoutStrategy.Aggressive))
  },
  targets: (median) => [
    {
      claim: "Seawall breaker: rate, over Effect's breaker's",
      ratio: median("Effect's breaker", "ns a call") / median("Seawall breaker", "ns a call"),
      atLeast: 10
    },
    ...Object.keys(cheap).map((policy) => ({
      claim: `${policy}: time added, over Effect.onExit's`,
      ratio: median(policy, "ns added") / median("Effect.onExit", "ns added"),
      atMost: 2
    }))
  ]
}
