import { Balancer, Health, type InvalidOptions, Policy } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/config"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import type * as Scope from "effect/Scope"
import * as Struct from "effect/Struct"
import { type PoolConfig, urlOf } from "../config/pool.ts"
import type { Destination } from "../proxy/forward.ts"
import { makeSharing } from "../sharing/sharing.ts"
import { makeSend } from "./send.ts"
import { type PoolStatus, statusOf } from "./status.ts"
import { Target } from "./target.ts"

export interface Pool extends Destination {
  readonly status: Effect.Effect<PoolStatus>
  readonly health: Effect.Effect<Health.State>
}

const makeBalancer = Effect.fnUntraced(function* (name: string, config: PoolConfig) {
  const targets = yield* Effect.forEach(config.targets, (target) => {
    const url = urlOf(target)
    const weight = Predicate.isString(target) ? undefined : target.weight
    return Effect.map(Target.make(url), (value) => ({
      id: url.pathname === "/" ? url.origin : url.href,
      value,
      weight
    }))
  })
  const { healthCheck } = config
  const checks = healthCheck && {
    healthCheck: Struct.omit(healthCheck, ["path"]),
    check: (target: Target) => target.check(healthCheck.path)
  }
  return yield* Balancer.make({ name, targets, ...config.balancer, ...checks })
})

/** Makes a pool, without its fallback, which may need other pools. */
export const makePool = Effect.fnUntraced(function* (
  name: string,
  config: PoolConfig
): Effect.fn.Return<Pool, InvalidOptions, Scope.Scope> {
  const { deadline = "30 seconds", rateLimiter } = config
  const balancer = yield* makeBalancer(name, config)
  const settings: Policy.Settings = {
    ...Struct.pick(config, Struct.keys(SettingsSchema.stackFields)),
    deadline,
    // An upstream's Retry-After is often meant for one client, and a pause would hold up all of them.
    rateLimiter: rateLimiter && { ...rateLimiter, maxPause: rateLimiter.maxPause ?? 0 }
  }
  const stack = yield* Policy.make({ name, ...settings })
  const sharing = yield* makeSharing(name, config, makeSend(balancer.through(stack), yield* Clock.Clock))

  return {
    fetch: sharing.fetch,
    idleMillis: SettingsSchema.toMillis(config.idleTimeout ?? "60 seconds"),
    maxReplayBytes: config.maxReplayBytes ?? 1024 * 1024,
    status: Effect.map(Effect.all([stack.stats, balancer.stats, sharing.cacheStats]), (stats) =>
      statusOf(name, ...stats)
    ),
    health: Effect.flatMap(stack.circuitBreaker?.state ?? Effect.succeed("closed"), (state) =>
      state === "open" || state === "forcedOpen"
        ? Effect.succeed(Health.unhealthy("Its circuit breaker is open."))
        : balancer.health
    )
  }
})
