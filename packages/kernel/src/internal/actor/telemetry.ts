/** Publishes an actor's events and metrics. */
import type * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import { constVoid } from "effect/Function"
import * as Metric from "effect/Metric"
import * as Queue from "effect/Queue"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import type { Event, Stats, Status } from "../../Actor.ts"

const statuses: ReadonlyArray<Status> = ["running", "recovering", "backup", "degraded", "outOfService", "stopped"]

/** An event without the fields that `emit` adds. */
type EventPayload<E = Event> = E extends unknown ? Omit<E, "actor" | "time"> : never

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

const counters = [
  ["handled", "handled", "Messages whose handler gave a value or a typed error"],
  ["rejected", "rejected", "Messages refused before they started"],
  ["failures", "failures", "Crashed or stuck handlers, and failed probes"],
  ["recoveries", "recoveries", "Times that an instance took over after a failure"],
  ["checkpoints", "checkpoints", "Checkpoints written"],
  ["checkpoint_failures", "checkpointFailures", "Checkpoints that could not be written"]
] as const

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
  const gauge = (name: string, description: string, read: () => number, labels?: Record<string, string>) => {
    const metric = Metric.gauge(`seawall_actor_${name}`, { description, attributes: { actor, ...labels } })
    return expose(metric, () => ({ value: read() }))
  }

  for (const [name, stat, description] of counters) {
    const options = { description, attributes: { actor }, incremental: true }
    const metric = Metric.counter(`seawall_actor_${name}_total`, options)
    yield* expose(metric, () => ({ count: stats()[stat], incremental: true }))
  }
  yield* gauge("queued", "Messages in the mailbox", () => stats().queued)
  yield* gauge("unsaved", "Messages that a crash now would lose", () => stats().unsaved)
  for (const status of statuses) {
    yield* gauge("status", "1 for the status that the actor has", () => Number(stats().status === status), { status })
  }
})
