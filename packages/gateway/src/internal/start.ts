import { Health, type InvalidOptions } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/config"
import * as Effect from "effect/Effect"
import type * as HttpServerRequest from "effect/http/HttpServerRequest"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import * as Tracer from "effect/Tracer"
import type { AdminSources } from "./admin/sources.ts"
import { warningsFor } from "./check/warnings.ts"
import { DEFAULT_DRAIN_TIMEOUT, type GatewayConfig } from "./config/gateway.ts"
import type { DurableError } from "./durable/durable.ts"
import { listen, type ListenFailed, type Listening } from "./listen.ts"
import { makeAccessLog } from "./logging/accessLog.ts"
import { logPoolEvents } from "./logging/poolEvents.ts"
import { makePools } from "./pool/pools.ts"
import type { PoolStatus } from "./pool/status.ts"
import type { Visit } from "./proxy/visit.ts"
import { logWarnings, makeReloader, type Reread } from "./reload/reloader.ts"
import type { ReloadFailed, ReloadReport } from "./reload/report.ts"
import { makeRouter } from "./routing/router.ts"

/** A gateway that is serving. `R` is the services that its routes' handlers can use. */
export interface Running<R = never> {
  /** Where it serves, such as `http://127.0.0.1:8080`, with the real port if 0 was asked for. */
  readonly url: string
  readonly adminUrl: string | undefined
  readonly pools: Effect.Effect<ReadonlyArray<PoolStatus>>
  /** The configuration in use. */
  readonly config: Effect.Effect<GatewayConfig>
  /**
   * Changes to another configuration, keeping connections and the state of the policies that stay. With none given, it
   * reads its file again, if it has one, and in any case its certificates. If it fails, nothing has changed.
   */
  readonly reload: (
    config?: GatewayConfig<R | HttpServerRequest.HttpServerRequest | Scope.Scope>
  ) => Effect.Effect<ReloadReport, ReloadFailed>
}

/** Why a gateway could not start. Each has a message of one line. */
export type StartError = InvalidOptions | ListenFailed | DurableError

const adminFor = Effect.fnUntraced(function* (config: GatewayConfig) {
  const { admin } = config
  const code = admin === undefined ? undefined : yield* Effect.promise(() => import("./adminPort.ts"))
  return (sources: Omit<AdminSources, "traffic">) =>
    admin === undefined || code === undefined ? Effect.undefined : code.openAdminPort({ ...config, admin }, sources)
})

const tracerFor = ({ tracing }: GatewayConfig): Effect.Effect<Tracer.Tracer, never, Scope.Scope> =>
  tracing === undefined
    ? Tracer.Tracer
    : Effect.flatMap(
        Effect.promise(() => import("./otlp.ts")),
        ({ makeOtlpTracer }) => makeOtlpTracer(tracing)
      )

/**
 * Starts a gateway from a checked configuration. Closing the scope undoes the steps in reverse: readiness goes off, the
 * listener drains, and only then do the admin port, the pools and the logs close.
 */
export const start = Effect.fnUntraced(function* (
  config: GatewayConfig,
  reread?: Reread
): Effect.fn.Return<Running<unknown>, StartError, Scope.Scope> {
  const given = Option.getOrUndefined(yield* Effect.serviceOption(Health.Health))
  const health = given ?? (yield* Health.make)
  const serving = yield* health.addManual({ name: "gateway" })
  const reloader = yield* makeReloader(config, reread)
  const drainMillis = (): number => SettingsSchema.toMillis(reloader.config().drainTimeout ?? DEFAULT_DRAIN_TIMEOUT)

  // Code is loaded before the pools begin their health checks, whose first events the admin port would otherwise miss.
  const openAdmin = yield* adminFor(config)
  const tracer = yield* tracerFor(config)
  const accessLog = yield* makeAccessLog
  const pools = yield* makePools(health)
  yield* logPoolEvents(pools.events)
  const prepare = (next: GatewayConfig) =>
    Effect.all([pools.prepare(next.pools ?? {}), accessLog.prepare(next.accessLog)])
  yield* Effect.scoped(Effect.flatMap(prepare(config), (commits) => Effect.all(commits)))
  const statuses = Effect.suspend(() => Effect.forEach(pools.all(), (pool) => pool.status))

  const durable =
    config.store === undefined
      ? undefined
      : yield* (yield* Effect.promise(() => import("./durable/durable.ts"))).makeDurable({ config, pools, drainMillis })

  let listenerStats: Listening["stats"] | undefined = undefined
  const admin = yield* openAdmin({
    health,
    pools,
    runs: durable?.runs,
    reload: reread && reloader.reload(),
    events: reloader.events,
    listener: () => listenerStats?.()
  })

  const onVisit = (visit: Visit): void => {
    admin?.record(visit)
    accessLog.record(visit)
  }
  // Only requests are traced, and not the probes or the polling of a store.
  const router = yield* Effect.provideService(makeRouter({ ...config, pools, durable, onVisit }), Tracer.Tracer, tracer)
  const { tls, limits } = config
  const listener = yield* listen(
    { address: config.listen, tls, limits, drainMillis, observe: router.observe },
    router.listener
  )
  listenerStats = listener.stats

  yield* logWarnings({ needsRestart: [], warnings: warningsFor(config) })
  yield* reloader.open((next) =>
    Effect.map(prepare(next), (commits) =>
      // The listener comes first, as the one step that can still fail.
      Effect.all(
        [
          listener.update(next.tls, next.limits),
          ...commits,
          durable?.update(next.routes) ?? Effect.void,
          router.update(next),
          admin?.update(next) ?? Effect.void
        ],
        { discard: true }
      )
    )
  )
  yield* Effect.acquireRelease(serving.set(Health.healthy), () =>
    Effect.gen(function* () {
      yield* serving.set(Health.unhealthy("It is shutting down."))
      if (given === undefined) yield* health.setDraining(true)
      yield* reloader.close
      const delay = SettingsSchema.toMillis(reloader.config().drainDelay ?? 0)
      if (delay > 0) yield* Effect.sleep(delay)
      yield* durable?.stop ?? Effect.void
    })
  )
  return {
    url: listener.url,
    adminUrl: admin?.url,
    pools: statuses,
    config: Effect.sync(reloader.config),
    reload: reloader.reload
  }
})
