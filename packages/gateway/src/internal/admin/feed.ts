import { Telemetry } from "@seawall/core"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Schedule from "effect/Schedule"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import type { GatewayEvent } from "../reload/reloader.ts"
import { type Audited, makeAct } from "./audit.ts"
import { EventLog, type Notice } from "./eventLog.ts"
import {
  changeTags,
  ofCutOffs,
  ofDurable,
  ofGateway,
  ofHealth,
  ofOwnAnswers,
  ofPool,
  troubleTags
} from "./eventMessages.ts"
import type { AdminSources } from "./sources.ts"

export interface Reloads {
  succeeded: number
  failed: number
  /** The start counts as a reload that worked. */
  lastWorked: boolean
  lastSuccessAt: number
}

/** What has happened since the start. */
export interface Feed {
  readonly startedAt: number
  readonly log: EventLog
  readonly act: Audited
  readonly reloads: Readonly<Reloads>
}

const count = (reloads: Reloads, event: GatewayEvent): void => {
  if (event._tag !== "Reloaded" && event._tag !== "ReloadFailed") return
  reloads.lastWorked = event._tag === "Reloaded"
  reloads[reloads.lastWorked ? "succeeded" : "failed"]++
  if (reloads.lastWorked) reloads.lastSuccessAt = event.time
}

/** Follows the gateway until the scope closes. */
export const makeFeed = Effect.fnUntraced(function* (
  sources: AdminSources
): Effect.fn.Return<Feed, never, Scope.Scope> {
  const { health, pools, traffic, runs, events } = sources
  const clock = yield* Clock.Clock
  const startedAt = clock.currentTimeMillisUnsafe()
  const log = new EventLog()
  const reloads: Reloads = { succeeded: 0, failed: 0, lastWorked: true, lastSuccessAt: startedAt }

  const follow = <E>(stream: Stream.Stream<E>, note: (event: E) => Notice) =>
    Stream.runForEachArray(stream, (batch) =>
      Effect.sync(() => batch.forEach((event) => log.add(note(event), clock.currentTimeMillisUnsafe())))
    ).pipe(Effect.forkScoped({ startImmediately: true }))

  // Each subscription has a buffer of its own, so a burst of troubles cannot cost a change its place.
  yield* follow(pools.events.pipe(Telemetry.only(...changeTags)), ofPool)
  yield* follow(pools.events.pipe(Telemetry.only(...troubleTags)), ofPool)
  yield* follow(events, (event) => {
    count(reloads, event)
    return ofGateway(event)
  })
  // The gateway and its pools have events of their own. The other components are the likes of Redis and the store.
  const components = Stream.filter(
    health.events.pipe(Telemetry.only("HealthChanged")),
    ({ component }) => component !== "gateway" && !component.startsWith("pool/")
  )
  // The first reading ends their "Starting", which is no news.
  yield* health.report
  yield* follow(components, ofHealth)
  // A derived component notices a change only when it is read, and there may be no probe to read it.
  yield* Effect.forkScoped(Effect.repeat(health.report, Schedule.spaced("1 second")))
  if (runs !== undefined) yield* follow(runs.events, ofDurable)
  traffic.onTrouble({
    ownAnswer: (answers, now) => log.add(ofOwnAnswers(answers), now),
    cutOff: (cutOffs, now) => log.add(ofCutOffs(cutOffs), now)
  })
  return { startedAt, log, reloads, act: makeAct(log, yield* Effect.scope) }
})
