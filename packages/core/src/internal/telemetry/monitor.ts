/** Makes a policy observable: its stats, events, metrics and span attributes. */
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Scope from "effect/Scope"
import type * as Stream from "effect/Stream"
import type { AnyFiber } from "../runtime/fibers.ts"
import { type EventBase, Hub, type RoutineTag } from "./hub.ts"
import { Exporter, type MetricSpec } from "./metrics.ts"

/** The stats and events that every policy has. */
export interface Observable<out Stats, out Event> {
  readonly name: string
  readonly stats: Effect.Effect<Stats>
  /** The events from the moment that the stream starts to run. It ends when the policy's scope closes. */
  readonly events: Stream.Stream<Event>
}

interface MonitoredPolicy<Stats> {
  /** The kind of policy, such as `bulkhead`. For a policy that a stack can have, it is the key in the stack. */
  readonly kind: string
  readonly name: string
  readonly stats: () => Stats
}

/** Every live policy, and all of their events. */
export class Registry {
  readonly sources = new Set<MonitoredPolicy<unknown>>()
  readonly hub = new Hub<EventBase>()
}

export const CurrentRegistry: Context.Reference<Registry> = Context.Reference("seawall/Registry", {
  defaultValue: () => new Registry()
})

/** Set by a stack while it makes its policies, so that their events form one ordered stream. */
export const EnclosingHub: Context.Reference<Hub<EventBase> | undefined> = Context.Reference<
  Hub<EventBase> | undefined
>("seawall/EnclosingHub", { defaultValue: () => undefined })

/**
 * The stacks of one keyed policy, which all have one name and one context. Their policies share metric exporters, and
 * are left out of snapshots, where they could not be told apart.
 */
export class KeyedMetrics {
  private readonly exporters = new Map<object, unknown>()

  exporter<Stats>(specs: ReadonlyArray<MetricSpec<Stats>>, name: string): Exporter<Stats> {
    if (!this.exporters.has(specs)) this.exporters.set(specs, new Exporter(specs, name))
    // The exporter was made from the same `specs` that it is stored under.
    return this.exporters.get(specs) as Exporter<Stats>
  }
}

export const CurrentKeyedMetrics: Context.Reference<KeyedMetrics | undefined> = Context.Reference<
  KeyedMetrics | undefined
>("seawall/Family", { defaultValue: () => undefined })

const makeChildHub = <E>(fiber: AnyFiber): Hub<E> =>
  new Hub(fiber.getRef(EnclosingHub) ?? fiber.getRef(CurrentRegistry).hub)

/** A hub under the enclosing stack's, or else under the registry's. Its streams end when the scope closes. */
export const makeHub = <E>(): Effect.Effect<Hub<E>, never, Scope.Scope> =>
  Effect.acquireRelease(Effect.withFiberSucceed(makeChildHub<E>), (hub) => Effect.sync(() => hub.close()))

type Unstamped<Event> = Event extends unknown ? Omit<Event, "policy" | "time"> : never

interface Emit<Event> {
  (event: Event): void
  /** Emits an event that every healthy call has. It is undefined while no subscriber wants such events. */
  routine?: ((event: Event & { readonly _tag: RoutineTag }) => void) | undefined
}

/** What a policy shows to its users, and how it emits its events. */
export class Monitor<Stats, Event> {
  readonly observable: Observable<Stats, Event>
  private readonly hub: Hub<Event>
  private readonly clock: Clock.Clock
  /** Made for the first subscriber, since most policies never have one. */
  private publish: Emit<Unstamped<Event>> | undefined

  constructor({ name, stats }: MonitoredPolicy<Stats>, hub: Hub<Event>, clock: Clock.Clock) {
    this.observable = { name, stats: Effect.sync(stats), events: hub.stream }
    this.hub = hub
    this.clock = clock
  }

  /** Undefined while there is no subscriber, so that `monitor.emit?.({ ... })` builds no event. */
  get emit(): Emit<Unstamped<Event>> | undefined {
    if (!this.hub.active) return undefined
    this.publish ??= (event) => {
      const stamped = { ...event, policy: this.observable.name, time: this.clock.currentTimeMillisUnsafe() }
      // Adding back the two omitted keys gives an `Event`, which the compiler cannot see for a generic union.
      this.hub.publish(stamped as unknown as Event & EventBase)
    }
    this.publish.routine = this.hub.routine ? this.publish : undefined
    return this.publish
  }
}

/** Lists a policy in the registry, exports its metrics and publishes its events, until the scope closes. */
export const makeMonitor = <Stats, Event extends EventBase>(
  source: MonitoredPolicy<Stats>,
  metrics: ReadonlyArray<MetricSpec<Stats>>
): Effect.Effect<Monitor<Stats, Event>, never, Scope.Scope> =>
  Effect.uninterruptible(
    Effect.withFiber((fiber) => {
      const keyedMetrics = fiber.getRef(CurrentKeyedMetrics)
      const sources = keyedMetrics === undefined ? fiber.getRef(CurrentRegistry).sources : undefined
      const exporter = keyedMetrics?.exporter(metrics, source.name) ?? new Exporter(metrics, source.name)
      const hub = makeChildHub<Event>(fiber)
      exporter.add(source.stats, fiber.context)
      sources?.add(source)
      const close = Effect.sync(() => {
        sources?.delete(source)
        exporter.remove(source.stats)
        hub.close()
      })
      const monitor = new Monitor(source, hub, fiber.getRef(Clock.Clock))
      return Effect.flatMap(Effect.scope, (scope) => Effect.as(Scope.addFinalizer(scope, close), monitor))
    })
  )

/** Sets `seawall.<key>` on the caller's span, if it has one. */
export const annotate = (fiber: AnyFiber, key: string, value: string | number | boolean): void => {
  const span = fiber.cache.span
  if (span?._tag === "Span") span.attribute(`seawall.${key}`, value)
}

/** Records on the caller's span which policy ended an attempt, and with what. It returns the error. */
export const annotateError = <E extends { readonly _tag: string; readonly policy: string }>(
  fiber: AnyFiber,
  error: E
): E => {
  annotate(fiber, "policy", error.policy)
  annotate(fiber, "error", error._tag)
  return error
}

export type AdmissionEvent<E> =
  | { readonly _tag: "PermitAcquired"; readonly waited: Duration.Duration }
  | { readonly _tag: "Rejected"; readonly error: E }

/** Counts and reports the calls that a limiting policy admits and rejects. */
export class AdmissionCounter<E extends { readonly _tag: string; readonly policy: string }> {
  admitted = 0
  rejected = 0
  private readonly waitAttribute: string
  private readonly emitter: () => Emit<AdmissionEvent<E>> | undefined

  constructor(spanPrefix: string, emitter: () => Emit<AdmissionEvent<E>> | undefined) {
    this.waitAttribute = `${spanPrefix}.wait_ms`
    this.emitter = emitter
  }

  admit(fiber: AnyFiber, waitedMillis: number): void {
    this.admitted++
    if (waitedMillis > 0) annotate(fiber, this.waitAttribute, waitedMillis)
    this.emitter()?.routine?.({ _tag: "PermitAcquired", waited: Duration.millis(waitedMillis) })
  }

  reject(fiber: AnyFiber, error: E): E {
    this.rejected++
    this.emitter()?.({ _tag: "Rejected", error })
    return annotateError(fiber, error)
  }
}
