/** Starts a gateway's parts in order. The code of Redis, tracing, durable routes and the admin port loads only if used. */
import { Health } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/config"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import * as Tracer from "effect/Tracer"
import type { Running, StartError } from "../../Gateway.ts"
import type { Config } from "../../GatewayConfig.ts"
import { DEFAULT_DRAIN_TIMEOUT, validateConfig } from "../config/gateway.ts"
import type { RequestContext } from "../http/requestContext.ts"
import { warningsFor } from "../lint/warnings.ts"
import { listen, type Listening } from "../listener/listen.ts"
import { makeAccessLog } from "../logging/accessLog.ts"
import { logPoolEvents } from "../logging/poolEvents.ts"
import { makePools } from "../pool/pools.ts"
import { logWarnings, makeReloader, type ReadConfig } from "../reload/reloader.ts"
import { makeRouter } from "../routing/router.ts"

const loadAdmin = Effect.promise(() => import("../admin/port.ts"))
const loadDurable = Effect.promise(() => import("../durable/make.ts"))
const loadOtlp = Effect.promise(() => import("../tracing/otlp.ts"))
const loadRedis = Effect.promise(() => import("./redis.ts"))

/** Closing the scope undoes these steps in reverse, so the admin port, the pools and the logs outlast the drain. */
const serve = Effect.fnUntraced(function* (
  config: Config,
  readConfig: ReadConfig | undefined,
  health: Health.Service,
  ownsHealth: boolean
): Effect.fn.Return<Running<unknown>, StartError, Scope.Scope> {
  const { tls, limits, tracing, store } = config
  const serving = yield* health.addManual({ name: "gateway" })
  const reloader = yield* makeReloader(config, readConfig)
  const drainMillis = (): number => SettingsSchema.toMillis(reloader.config().drainTimeout ?? DEFAULT_DRAIN_TIMEOUT)

  // Load this before the pools begin their health checks, or the admin port would miss their first events.
  const adminModule = config.admin === undefined ? undefined : yield* loadAdmin
  const tracer = tracing === undefined ? yield* Tracer.Tracer : yield* (yield* loadOtlp).makeOtlpTracer(tracing)
  const accessLog = yield* makeAccessLog
  const pools = yield* makePools(health)
  yield* logPoolEvents(pools.events)
  const prepare = (next: Config) => Effect.all([pools.prepare(next.pools ?? {}), accessLog.prepare(next.accessLog)])
  yield* Effect.scoped(Effect.flatMap(prepare(config), (commits) => Effect.all(commits)))

  const durable =
    store === undefined ? undefined : yield* (yield* loadDurable).makeDurable(store, config, pools, health, drainMillis)

  let listenerStats: Listening["stats"] | undefined = undefined
  const admin = yield* (
    adminModule?.openAdminPort(config, {
      health,
      pools,
      runs: durable?.runs,
      reload: readConfig && reloader.reload(),
      events: reloader.events,
      listenerStats: () => listenerStats?.()
    }) ?? Effect.undefined
  )

  const onRequestEnd = (context: RequestContext): void => {
    admin?.record(context)
    accessLog.record(context)
  }
  // Only the router gets the tracer, so that probes and the polling of a store are not traced.
  const router = yield* Effect.withTracer(makeRouter({ ...config, pools, durable, onRequestEnd }), tracer)
  const listener = yield* listen(
    { address: config.listen, tls, limits, drainMillis, observe: router.observe },
    router.serve
  )
  listenerStats = listener.stats

  yield* logWarnings({ needsRestart: [], warnings: warningsFor(config) })
  const commit = Effect.fnUntraced(function* (next: Config, prepared: Effect.Success<ReturnType<typeof prepare>>) {
    // The listener goes first, because it is the only step that can still fail.
    yield* listener.update(next.tls, next.limits)
    yield* Effect.all(prepared)
    durable?.update(next.routes)
    yield* router.update(next)
    admin?.update(next)
  })
  yield* reloader.open((next) => Effect.map(prepare(next), (prepared) => commit(next, prepared)))

  const beginShutdown = Effect.gen(function* () {
    listener.endKeepAlive()
    admin?.endKeepAlive()
    yield* serving.set(Health.unhealthy("It is shutting down."))
    // An application that provides its own Health decides when it is draining.
    if (ownsHealth) yield* health.setDraining(true)
    yield* reloader.close
    const delay = SettingsSchema.toMillis(reloader.config().drainDelay ?? 0)
    if (delay > 0) yield* Effect.sleep(delay)
    yield* durable?.stop ?? Effect.void
  })
  yield* Effect.acquireRelease(serving.set(Health.healthy), () => beginShutdown)
  return {
    url: listener.url,
    adminUrl: admin?.url,
    pools: Effect.suspend(() => Effect.forEach(pools.all(), (pool) => pool.status)),
    config: Effect.sync(reloader.config),
    reload: reloader.reload
  }
})

/** Validates a configuration and starts its gateway. Closing the scope turns readiness off, drains, and stops the rest. */
export const start = Effect.fnUntraced(function* (
  input: unknown,
  readConfig?: ReadConfig
): Effect.fn.Return<Running<unknown>, StartError, Scope.Scope> {
  const config = yield* validateConfig(input)
  const provided = Option.getOrUndefined(yield* Effect.serviceOption(Health.Health))
  const health = provided ?? (yield* Health.make)
  // Without `redis` no service is added, so any sharing that the application has provided stays in force.
  const sharing = config.redis
    ? yield* Layer.build((yield* loadRedis).redisLayer(config.redis, health))
    : Context.empty()
  return yield* Effect.provideContext(serve(config, readConfig, health, provided === undefined), sharing)
})
