import { Health, type InvalidOptions } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/config"
import * as Effect from "effect/Effect"
import type * as HttpServerRequest from "effect/http/HttpServerRequest"
import * as Option from "effect/Option"
import * as Scope from "effect/Scope"
import { makeAdmin } from "./admin.ts"
import { warningsFor } from "./check/warnings.ts"
import type { GatewayConfig } from "./config/gateway.ts"
import { listen, type ListenFailed } from "./listen.ts"
import { makePools } from "./pool/pools.ts"
import type { PoolStatus } from "./pool/status.ts"
import { logWarnings, makeReloader, type Reread } from "./reload/reloader.ts"
import type { ReloadFailed, ReloadReport } from "./reload/report.ts"
import { makeRouter } from "./routing/router.ts"

/** A gateway that is serving. `R` is the services that its routes' handlers can use. */
export interface Running<in R = never> {
  /** Where it serves, such as `http://127.0.0.1:8080`, with the real port if 0 was asked for. */
  readonly url: string
  readonly adminUrl: string | undefined
  readonly pools: Effect.Effect<ReadonlyArray<PoolStatus>>
  /**
   * Changes to another configuration, keeping connections and the state of the policies that stay. With none given, it
   * reads its file again, if it has one, and in any case its certificates. If it fails, nothing has changed.
   */
  readonly reload: (
    config?: GatewayConfig<R | HttpServerRequest.HttpServerRequest | Scope.Scope>
  ) => Effect.Effect<ReloadReport, ReloadFailed>
}

/** Starts a gateway from a checked configuration. Closing the scope turns readiness off, drains, and stops the rest. */
export const start = Effect.fnUntraced(function* (
  config: GatewayConfig,
  reread?: Reread
): Effect.fn.Return<Running<unknown>, InvalidOptions | ListenFailed, Scope.Scope> {
  const health = Option.getOrUndefined(yield* Effect.serviceOption(Health.Health)) ?? (yield* Health.make)
  const serving = yield* health.addManual({ name: "gateway" })
  const reloader = yield* makeReloader(config, reread)
  const pools = yield* makePools(health)
  yield* Effect.scoped(Effect.flatten(pools.prepare(config.pools ?? {})))
  const statuses = Effect.suspend(() => Effect.forEach(pools.all(), (pool) => pool.status))

  // The admin port opens first and so closes last, which lets it report on the drain.
  const admin = Effect.provideService(makeAdmin(statuses), Health.Health, health)
  const adminUrl =
    config.admin === undefined
      ? undefined
      : (yield* listen({ address: config.admin, drainMillis: () => 0 }, yield* admin)).url

  const drainMillis = SettingsSchema.toMillis(config.drainTimeout ?? "10 seconds")
  const routers = yield* Scope.fork(yield* Effect.scope)
  const routerOf = ({ routes }: GatewayConfig) =>
    Scope.provide(makeRouter(routes, new Map(pools.all().map((pool) => [pool.name, pool]))), routers)
  let router = yield* routerOf(config)
  const { url } = yield* listen({ address: config.listen, drainMillis: () => drainMillis }, (request, response) =>
    router(request, response)
  )

  yield* logWarnings({ needsRestart: [], warnings: warningsFor(config) })
  yield* reloader.open((next) =>
    Effect.map(pools.prepare(next.pools ?? {}), (commit) =>
      Effect.gen(function* () {
        yield* commit
        router = yield* routerOf(next)
      })
    )
  )
  yield* Effect.acquireRelease(serving.set(Health.healthy), () =>
    Effect.gen(function* () {
      yield* serving.set(Health.unhealthy("It is shutting down."))
      yield* reloader.close
      const delay = SettingsSchema.toMillis(reloader.config().drainDelay ?? 0)
      if (delay > 0) yield* Effect.sleep(delay)
    })
  )
  return { url, adminUrl, pools: statuses, reload: reloader.reload }
})
