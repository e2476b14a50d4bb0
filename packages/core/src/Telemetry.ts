/**
 * The stats and events of all live policies. Each policy also has its own `stats` and `events`, and exports Effect
 * `Metric`s.
 *
 * **Example**
 *
 * ```ts
 * import { Telemetry } from "@seawall/core"
 * import { Effect, Stream } from "effect"
 *
 * const logBreakers = Telemetry.events.pipe(
 *   Telemetry.only("CircuitStateChanged"),
 *   Stream.runForEach(({ policy, to }) => Effect.logWarning(`The breaker of ${policy} is now ${to}`))
 * )
 * ```
 */
import type * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Stream from "effect/Stream"
import type * as Balancer from "./Balancer.ts"
import type * as Coalesce from "./Coalesce.ts"
import type * as Fallback from "./Fallback.ts"
import type * as Health from "./Health.ts"
import type { Event as RedisEvent, Stats as RedisStats } from "./internal/distributed/telemetry.ts"
import type { PolicyByKey } from "./internal/stack/types.ts"
import { WantedTags } from "./internal/telemetry/hub.ts"
import { CurrentRegistry, type Observable, Registry } from "./internal/telemetry/monitor.ts"
import type * as KeyedPolicy from "./KeyedPolicy.ts"
import type * as RateLimiter from "./RateLimiter.ts"
import type * as Reconnect from "./Reconnect.ts"
import type * as ResultCache from "./ResultCache.ts"
import type * as RetryBudget from "./RetryBudget.ts"
import type * as Executor from "./workers/Executor.ts"

interface Kinds extends PolicyByKey {
  readonly budget: Observable<RetryBudget.Stats, never>
  readonly balancer: Observable<Balancer.Stats, Balancer.Event>
  readonly cache: Observable<ResultCache.Stats, ResultCache.Event>
  readonly coalesce: Observable<Coalesce.Stats, Coalesce.Event>
  readonly executor: Observable<Executor.Stats, Executor.Event>
  readonly fallback: Observable<Fallback.Stats, Fallback.Event>
  readonly health: Observable<Health.Report, Health.Event>
  readonly keyed: Observable<KeyedPolicy.Stats, KeyedPolicy.Event>
  readonly keyedRateLimiter: RateLimiter.Keyed
  readonly redis: Observable<RedisStats, RedisEvent>
  readonly reconnect: Observable<Reconnect.Stats, Reconnect.Event>
}

/** One policy in a snapshot. Checking `kind` narrows `stats`. The policies of a stack all have the stack's name. */
export type Entry = {
  readonly [K in keyof Kinds]: {
    readonly kind: K
    readonly name: string
    readonly stats: Effect.Success<Kinds[K]["stats"]>
  }
}[keyof Kinds]

/** An event of any policy. Checking `_tag` narrows it. Later releases may add tags. */
export type Event = Stream.Success<Kinds[keyof Kinds]["events"]>

/** The stats of every policy whose scope is open, all taken at one instant, oldest policy first. */
export const snapshot: Effect.Effect<ReadonlyArray<Entry>> = CurrentRegistry.useSync((registry) =>
  // Only the policies in `Kinds` register, each under its own kind.
  Array.from(registry.sources, ({ kind, name, stats }) => ({ kind, name, stats: stats() }) as Entry)
)

/** The events of every policy, from the moment that the stream starts to run. */
export const events: Stream.Stream<Event> = Stream.unwrap(
  // As above: only the policies in `Kinds` publish.
  CurrentRegistry.useSync((registry) => registry.hub.stream as Stream.Stream<Event>)
)

/**
 * Narrows the events of a policy, or a merge of several policies', to some tags. Unlike a filter it does so at the
 * source: other events take no space in the subscriber's buffer, and those that every call emits are not built.
 */
export const only =
  <E extends { readonly _tag: string }, const Tag extends E["_tag"]>(...tags: ReadonlyArray<Tag>) =>
  <Error, R>(self: Stream.Stream<E, Error, R>): Stream.Stream<Extract<E, { readonly _tag: Tag }>, Error, R> => {
    const wanted = new Set<string>(tags)
    const isWanted = (event: E): event is Extract<E, { readonly _tag: Tag }> => wanted.has(event._tag)
    return Stream.provideService(Stream.filter(self, isWanted), WantedTags, wanted)
  }

/** A registry apart from the process-wide one, for the policies that are made and read under this layer. */
export const layerIsolated: Layer.Layer<never> = Layer.sync(CurrentRegistry, () => new Registry())
