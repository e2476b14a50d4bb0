import type * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import { constVoid } from "effect/Function"
import * as Metric from "effect/Metric"
import * as Queue from "effect/Queue"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import type { Entry } from "../../CheckpointManager.ts"
import type { Failure, Strategy } from "./options.ts"

const statuses = ["running", "recovering", "backup", "degraded", "outOfService", "stopped"] as const

/** `running`, `backup` and `degraded` say whose handlers serve. */
export type Status = (typeof statuses)[number]

export interface Totals {
  /** Messages whose handler gave a value or a typed error. */
  handled: number
  /** Messages refused with `ActorUnavailable` or `ActorCycle`. */
  rejected: number
  failures: number
  recoveries: number
  checkpoints: number
  checkpointFailures: number
}

/** The figures of an actor at one instant. */
export interface Stats extends Readonly<Totals> {
  readonly status: Status
  readonly queued: number
  /** Messages since the last checkpoint that may have changed the state: what a crash now would lose. */
  readonly unsaved: number
  /** Whether a replica is restored and up to date. */
  readonly standby: boolean
}

export type EventPayload =
  | { readonly _tag: "ActorStatusChanged"; readonly from: Status; readonly to: Status }
  | { readonly _tag: "ActorFailure"; readonly failure: Failure; readonly lost: number }
  | { readonly _tag: "ActorRecovered"; readonly strategy: Strategy }
  | { readonly _tag: "ActorRecoveryFailed"; readonly strategy: Strategy; readonly cause: unknown }
  | { readonly _tag: "ActorCheckpointed"; readonly checkpoint: Entry }
  | { readonly _tag: "ActorCheckpointFailed"; readonly cause: unknown }

/** `time` is in milliseconds since the Unix epoch. Later releases may add tags. */
export type Event = EventPayload & { readonly actor: string; readonly time: number }

export interface ActorEvents {
  readonly emit: (payload: EventPayload) => void
  readonly stream: Stream.Stream<Event>
}

/** A subscriber that falls 1,024 events behind loses the oldest. Streams end when the scope closes. */
export const makeEvents = Effect.fnUntraced(function* (
  actor: string
): Effect.fn.Return<ActorEvents, never, Scope.Scope> {
  const clock = yield* Clock.Clock
  let subscribers: Set<Queue.Queue<Event, Cause.Done>> | undefined = new Set()
  yield* Effect.addFinalizer(() =>
    Effect.sync(() => {
      subscribers?.forEach((queue) => Queue.endUnsafe(queue))
      subscribers = undefined
    })
  )
  const subscribe = (queue: Queue.Queue<Event, Cause.Done>) =>
    Effect.acquireRelease(
      Effect.sync(() => subscribers?.add(queue) ?? Queue.endUnsafe(queue)),
      () => Effect.sync(() => subscribers?.delete(queue))
    )
  return {
    emit: (payload) =>
      subscribers?.forEach((queue) =>
        Queue.offerUnsafe(queue, { ...payload, actor, time: clock.currentTimeMillisUnsafe() })
      ),
    stream: Stream.callback(subscribe, { bufferSize: 1024, strategy: "sliding" })
  }
})

const counters: ReadonlyArray<readonly [name: string, stat: keyof Totals, description: string]> = [
  ["handled", "handled", "Messages whose handler gave a value or a typed error"],
  ["rejected", "rejected", "Messages refused before they started"],
  ["failures", "failures", "Crashed or stuck handlers, and failed probes"],
  ["recoveries", "recoveries", "Times that an instance took over after a failure"],
  ["checkpoints", "checkpoints", "Checkpoints written"],
  ["checkpoint_failures", "checkpointFailures", "Checkpoints that could not be written"]
]

/** Exports the stats as metrics until the scope closes. They are read when scraped, so calls pay nothing for them. */
export const exportMetrics = Effect.fnUntraced(function* (
  actor: string,
  stats: () => Stats
): Effect.fn.Return<void, never, Scope.Scope> {
  const context = yield* Effect.context()
  const expose = <State>(metric: Metric.Metric<number, State>, get: () => State) =>
    Effect.acquireRelease(
      Effect.sync(() => Metric.registerUnsafe(metric, context, { get, update: constVoid, modify: constVoid })),
      (registration) => Effect.sync(() => registration.remove())
    )
  const gauge = (name: string, description: string, read: () => number, labels?: Record<string, string>) =>
    expose(Metric.gauge(`seawall_actor_${name}`, { description, attributes: { actor, ...labels } }), () => ({
      value: read()
    }))

  for (const [name, stat, description] of counters) {
    const metric = Metric.counter(`seawall_actor_${name}_total`, {
      description,
      attributes: { actor },
      incremental: true
    })
    yield* expose(metric, () => ({ count: stats()[stat], incremental: true }))
  }
  yield* gauge("queued", "Messages in the mailbox", () => stats().queued)
  yield* gauge("unsaved", "Messages that a crash now would lose", () => stats().unsaved)
  for (const status of statuses) {
    yield* gauge("status", "1 for the status that the actor has", () => Number(stats().status === status), { status })
  }
})
