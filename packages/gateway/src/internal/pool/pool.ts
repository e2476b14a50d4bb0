import { Balancer, Health, type InvalidOptions, Policy } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/config"
import { HttpRules } from "@seawall/core/http"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import type * as Scope from "effect/Scope"
import * as Struct from "effect/Struct"
import { type PoolConfig, urlOf } from "../config/pool.ts"
import { Exchange } from "../proxy/exchange.ts"
import type { Destination } from "../proxy/forward.ts"
import type { ProxyRequest } from "../proxy/proxyRequest.ts"
import { makeSharing } from "../sharing/sharing.ts"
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
  const clock = yield* Clock.Clock
  const { deadline = "30 seconds" } = config
  const balancer = yield* makeBalancer(name, config)
  const settings: Policy.Settings = { ...Struct.pick(config, Struct.keys(SettingsSchema.stackFields)), deadline }
  const stack = yield* Policy.make({ name, ...settings })
  const balanced = balancer.through(stack)

  const classifyResult = (exchange: Exchange) => HttpRules.classifyStatus(exchange.status)
  const retryAfter = (outcome: unknown) =>
    outcome instanceof Exchange && HttpRules.isRetryable(outcome.status, outcome.headers)
      ? HttpRules.retryAfterMillis(outcome.headers, clock.currentTimeMillisUnsafe())
      : undefined
  const release = (exchange: Exchange) => Effect.sync(() => exchange.abort())

  const send = (request: ProxyRequest) =>
    balanced.executeWith((target) => target.send(request), {
      classifyResult,
      shouldRetryResult: ({ status, headers }) => HttpRules.isRetryable(status, headers) && request.canResend,
      shouldRetryError: () => (request.canResend ? undefined : false),
      retryAfter,
      release,
      hedge: request.canHedge,
      waitingOnCaller: () => request.waitingOnClient
    })
  const sharing = yield* makeSharing(name, { ...config, deadline }, send)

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
