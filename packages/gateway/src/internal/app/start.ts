import { Health, type InvalidOptions } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/config"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import * as Tracer from "effect/Tracer"
import { warningsFor } from "../lint/warnings.ts"
import { DEFAULT_DRAIN_TIMEOUT, type GatewayConfig } from "../config/gateway.ts"
import type { DurableError } from "../durable/make.ts"
import { loadAdmin, loadDurable, loadRedis, loadTracer } from "./optionalFeatures.ts"
import { listen, type ListenFailed, type Listening } from "../listener/listen.ts"
import { makeAccessLog } from "../logging/accessLog.ts"
import { logPoolEvents } from "../logging/poolEvents.ts"
import { makePools } from "../pool/pools.ts"
import type { RequestContext } from "../http/requestContext.ts"
import { logWarnings, makeReloader, type Reread } from "../reload/reloader.ts"
import { makeRouter } from "../routing/router.ts"
import type { Running } from "./running.ts"

// A type that is not exported is spelt out in a user's declarations, which could not import this one.
type StartErrors = InvalidOptions | ListenFailed | DurableError

/** Why a gateway could not start. Each has a message of one line. */
export type StartError = StartErrors

/** Closing the scope undoes these steps in reverse, so the admin port, the pools and the logs outlast the drain. */
const serve = Effect.fnUntraced(function* (
  config: GatewayConfig,
  reread: Reread | undefined,
  health: Health.Service,
  ownsHealth: boolean
): Effect.fn.Return<Running<unknown>, StartError, Scope.Scope> {
  const serving = yield* health.addManual({ name: "gateway" })
  const reloader = yield* makeReloader(config, reread)
  const drainMillis = (): number => SettingsSchema.toMillis(reloader.config().drainTimeout ?? DEFAULT_DRAIN_TIMEOUT)

  // Code is loaded before the pools begin their health checks, whose first events the admin port would otherwise miss.
  const openAdmin = yield* loadAdmin(config)
  const tracer = yield* loadTracer(config)
  const accessLog = yield* makeAccessLog
  const pools = yield* makePools(health)
  yield* logPoolEvents(pools.events)
  const prepare = (next: GatewayConfig) =>
    Effect.all([pools.prepare(next.pools ?? {}), accessLog.prepare(next.accessLog)])
  yield* Effect.scoped(Effect.flatMap(prepare(config), (commits) => Effect.all(commits)))
  const statuses = Effect.suspend(() => Effect.forEach(pools.all(), (pool) => pool.status))

  const durable = yield* loadDurable({ config, pools, health, drainMillis })

  let listenerStats: Listening["stats"] | undefined = undefined
  const admin = yield* openAdmin({
    health,
    pools,
    runs: durable?.runs,
    reload: reread && reloader.reload(),
    events: reloader.events,
    listener: () => listenerStats?.()
  })

  const onVisit = (visit: RequestContext): void => {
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
      listener.endKeepAlive()
      admin?.endKeepAlive()
      yield* serving.set(Health.unhealthy("It is shutting down."))
      // An application that has its own health says for itself when it is draining.
      if (ownsHealth) yield* health.setDraining(true)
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

/** Starts a gateway from a checked configuration. Closing the scope turns readiness off, drains, and stops the rest. */
export const start = Effect.fnUntraced(function* (
  config: GatewayConfig,
  reread?: Reread
): Effect.fn.Return<Running<unknown>, StartError, Scope.Scope> {
  const given = Option.getOrUndefined(yield* Effect.serviceOption(Health.Health))
  const health = given ?? (yield* Health.make)
  return yield* Effect.provideContext(
    serve(config, reread, health, given === undefined),
    yield* loadRedis(config, health)
  )
})
