import { Health, type InvalidOptions } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/config"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import { makeAdmin } from "./admin.ts"
import type { GatewayConfig } from "./config/gateway.ts"
import { listen, type ListenFailed } from "./listen.ts"
import { withFallback } from "./pool/fallback.ts"
import { makePool, type Pool } from "./pool/pool.ts"
import type { PoolStatus } from "./pool/status.ts"
import { makeRouter } from "./routing/router.ts"

/** A gateway that is serving. */
export interface Running {
  /** Where it serves, such as `http://127.0.0.1:8080`, with the real port if 0 was asked for. */
  readonly url: string
  readonly adminUrl: string | undefined
  readonly pools: Effect.Effect<ReadonlyArray<PoolStatus>>
}

const makePools = Effect.fnUntraced(function* (configs: NonNullable<GatewayConfig["pools"]>) {
  const plain = new Map<string, Pool>()
  for (const [name, config] of Object.entries(configs)) plain.set(name, yield* makePool(name, config))
  // A backup is used without its own fallback, so that fallbacks cannot go round in a circle.
  return new Map(
    Array.from(plain, ([name, pool]) => {
      const fallback = configs[name]?.fallback
      if (fallback === undefined) return [name, pool]
      return [name, { ...pool, fetch: withFallback(pool.fetch, fallback, plain.get(fallback.pool ?? "")?.fetch) }]
    })
  )
})

/** Starts a gateway from a checked configuration. Closing the scope turns readiness off, drains, and stops the rest. */
export const start = Effect.fnUntraced(function* (
  config: GatewayConfig
): Effect.fn.Return<Running, InvalidOptions | ListenFailed, Scope.Scope> {
  const health = Option.getOrUndefined(yield* Effect.serviceOption(Health.Health)) ?? (yield* Health.make)
  const serving = yield* health.addManual({ name: "gateway" })
  const pools = yield* makePools(config.pools ?? {})
  for (const [name, pool] of pools)
    yield* health.addDerived({ name: `pool/${name}`, optional: true, read: pool.health })
  const statuses = Effect.forEach([...pools.values()], (pool) => pool.status)

  // The admin port opens first and so closes last, which lets it report on the drain.
  const admin = Effect.provideService(makeAdmin(statuses), Health.Health, health)
  const adminUrl = config.admin === undefined ? undefined : yield* listen(config.admin, 0, yield* admin)

  const drainMillis = SettingsSchema.toMillis(config.drainTimeout ?? "10 seconds")
  const url = yield* listen(config.listen, drainMillis, yield* makeRouter(config.routes, pools))
  yield* Effect.acquireRelease(serving.set(Health.healthy), () => serving.set(Health.unhealthy("It is shutting down.")))
  return { url, adminUrl, pools: statuses }
})
