import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type * as Stream from "effect/Stream"
import type { AnyFiber } from "../time/timers.ts"
import { type EventBase, Hub, type RoutineTag } from "./hub.ts"
import { exportMetrics, type MetricSpec } from "./metrics.ts"

/** How a policy is seen from outside. */
export interface Observable<out Stats, out Event> {
  readonly name: string
  readonly stats: Effect.Effect<Stats>
  /** The events from the moment that the stream starts to run. It ends when the policy's scope closes. */
  readonly events: Stream.Stream<Event>
}

export interface Source<Stats> {
  /** The policy's key in a stack, or a like name: `bulkhead`, `circuitBreaker`. */
  readonly kind: string
  readonly name: string
  readonly stats: () => Stats
}

/** Every live policy, and all of their events. */
export class Registry {
  readonly sources = new Set<Source<unknown>>()
  readonly hub = new Hub<EventBase>()
}

export const CurrentRegistry: Context.Reference<Registry> = Context.Reference("seawall/Registry", {
  defaultValue: () => new Registry()
})

/** Set by a stack while it makes its policies, so that their events form one ordered stream. */
export const EnclosingHub: Context.Reference<Hub<EventBase> | undefined> = Context.Reference<
  Hub<EventBase> | undefined
>("seawall/EnclosingHub", { defaultValue: () => undefined })

/** A hub under the enclosing stack's, or else under the registry's. */
export const makeHub = <E>(): Effect.Effect<Hub<E>, never, Scope.Scope> =>
  Effect.withFiber((fiber) => Hub.scoped<E>(fiber.getRef(EnclosingHub) ?? fiber.getRef(CurrentRegistry).hub))

type Unstamped<Event> = Event extends unknown ? Omit<Event, "policy" | "time"> : never

export interface Emit<Event> {
  (event: Event): void
  /** For the events of a call with which nothing is wrong. It is undefined while nobody listens for those. */
  readonly routine?: ((event: Event & { readonly _tag: RoutineTag }) => void) | undefined
}

export interface Monitor<Stats, Event> {
  readonly observable: Observable<Stats, Event>
  /** Undefined while nobody listens, so that `monitor.emit?.({ ... })` builds no event. */
  readonly emit: Emit<Unstamped<Event>> | undefined
}

/** Lists a policy in the registry, exports its metrics and gives it an event stream, until the scope closes. */
export const makeMonitor = Effect.fnUntraced(function* <Stats, Event extends EventBase>(
  source: Source<Stats>,
  metrics: ReadonlyArray<MetricSpec<Stats>>
): Effect.fn.Return<Monitor<Stats, Event>, never, Scope.Scope> {
  const { sources } = yield* CurrentRegistry
  const clock = yield* Clock.Clock
  const hub = yield* makeHub<Event>()
  yield* exportMetrics(metrics, source.name, source.stats)
  yield* Effect.acquireRelease(
    Effect.sync(() => sources.add(source)),
    () => Effect.sync(() => sources.delete(source))
  )
  const publish = (event: Unstamped<Event>): void =>
    // Adding back the two omitted keys gives an `Event`, which the compiler cannot see for a generic union.
    hub.publish({ ...event, policy: source.name, time: clock.currentTimeMillisUnsafe() } as unknown as Event)
  const emitAll = Object.assign((event: Unstamped<Event>) => publish(event), { routine: publish })
  const emitSome = Object.assign((event: Unstamped<Event>) => publish(event), { routine: undefined })
  return {
    observable: { name: source.name, stats: Effect.sync(source.stats), events: hub.stream },
    get emit() {
      return hub.active ? (hub.routine ? emitAll : emitSome) : undefined
    }
  }
})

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
