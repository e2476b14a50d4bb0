/** Records what has happened since the gateway started: recent events, reloads, and operators' actions. */
import { type Health, Telemetry } from "@seawall/core"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as HttpServerRequest from "effect/http/HttpServerRequest"
import * as Option from "effect/Option"
import * as Schedule from "effect/Schedule"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import type { Running } from "../../Gateway.ts"
import type { DurableRuns } from "../durable/types.ts"
import type { ListenerStats } from "../listener/listen.ts"
import type { Pools } from "../pool/pools.ts"
import type { GatewayEvent } from "../reload/reloader.ts"
import { type EventInput, EventLog } from "./eventLog.ts"
import { makeRequestMetrics, type RequestMetrics } from "./requestMetrics.ts"
import * as Messages from "./eventMessages.ts"

/** The parts of the gateway that the admin port reports on and controls. */
export interface AdminSources {
  readonly health: Health.Service
  readonly pools: Pools
  /** Undefined if the gateway has no store. */
  readonly runs: DurableRuns | undefined
  /** Undefined if the gateway has no file. */
  readonly reload: ReturnType<Running["reload"]> | undefined
  readonly events: Stream.Stream<GatewayEvent>
  /** Returns undefined until the main listener opens, which is after the admin port. */
  readonly listenerStats: () => ListenerStats | undefined
}

export interface ReloadStats {
  succeeded: number
  failed: number
  /** The start counts as a successful reload for this and for `lastSuccessAt`. */
  lastSucceeded: boolean
  lastSuccessAt: number
}

/**
 * Runs an operator's action, and if it succeeds records it as an event and logs it. `did` completes the sentence
 * "An operator ...", and must quote any name, so that the message stays on one line.
 */
type Audited = <E>(
  action: { readonly type: string; readonly pool: string | null; readonly did: string },
  work: Effect.Effect<void, E>
) => Effect.Effect<void, E, HttpServerRequest.HttpServerRequest>

export interface Activity {
  readonly startedAt: number
  readonly log: EventLog
  readonly requests: RequestMetrics
  readonly reloads: Readonly<ReloadStats>
  readonly audited: Audited
}

const countReload = (reloads: ReloadStats, event: GatewayEvent, now: number): void => {
  if (event._tag === "Draining") return
  reloads.lastSucceeded = event._tag === "Reloaded"
  reloads[reloads.lastSucceeded ? "succeeded" : "failed"]++
  if (reloads.lastSucceeded) reloads.lastSuccessAt = now
}

/** Subscribes to the gateway's events until the scope closes. */
export const recordActivity = Effect.fnUntraced(function* (
  sources: AdminSources
): Effect.fn.Return<Activity, never, Scope.Scope> {
  const { health, pools, runs, events } = sources
  const clock = yield* Clock.Clock
  const scope = yield* Effect.scope
  const startedAt = clock.currentTimeMillisUnsafe()
  const log = new EventLog()
  const reloads: ReloadStats = { succeeded: 0, failed: 0, lastSucceeded: true, lastSuccessAt: startedAt }

  const subscribe = <E>(stream: Stream.Stream<E>, describe: (event: E) => EventInput) =>
    Stream.runForEachArray(stream, (batch) =>
      Effect.sync(() => batch.forEach((event) => log.add(describe(event), clock.currentTimeMillisUnsafe())))
    ).pipe(Effect.forkScoped({ startImmediately: true }))

  // Two subscriptions have two buffers, so a burst of per-request events cannot push out a change of state.
  yield* subscribe(pools.events.pipe(Telemetry.only(...Messages.stateChangeTags)), Messages.fromPool)
  yield* subscribe(pools.events.pipe(Telemetry.only(...Messages.perRequestTags)), Messages.fromPool)
  yield* subscribe(events, (event) => {
    countReload(reloads, event, clock.currentTimeMillisUnsafe())
    return Messages.fromGateway(event)
  })
  // The gateway and its pools have events of their own. This leaves components such as Redis and the store.
  const components = Stream.filter(
    health.events.pipe(Telemetry.only("HealthChanged")),
    ({ component }) => component !== "gateway" && !component.startsWith("pool/")
  )
  // Read the components once before subscribing, so that their change from "Starting" is not recorded.
  yield* health.report
  yield* subscribe(components, Messages.fromHealth)
  // A derived component notices a change only when it is read, and there may be no probe to read it.
  yield* Effect.forkScoped(Effect.repeat(health.report, Schedule.spaced("1 second")))
  if (runs !== undefined) yield* subscribe(runs.events, Messages.fromDurable)

  const audited: Audited = Effect.fnUntraced(
    function* ({ type, pool, did }, work) {
      const { remoteAddress } = yield* HttpServerRequest.HttpServerRequest
      const message = `An operator at ${Option.getOrElse(remoteAddress, () => "an unknown address")} ${did}.`
      yield* work
      log.add({ type, level: "info", pool, message }, yield* Clock.currentTimeMillis)
      yield* Effect.logInfo(message)
    },
    // The action runs in the port's scope, so that a client that disconnects cannot leave it done but unrecorded.
    (action) => Effect.flatMap(Effect.forkIn(action, scope, { startImmediately: true }), Fiber.join)
  )
  return { startedAt, log, requests: makeRequestMetrics(clock, log), reloads, audited }
})
