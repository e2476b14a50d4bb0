/**
 * Runs one lookup for all of the callers that want the same key at the same time, and stores nothing afterwards.
 *
 * **Example**
 *
 * ```ts
 * import { Coalesce } from "@seawall/core"
 * import { Effect } from "effect"
 *
 * declare const renewToken: (tenant: string) => Effect.Effect<string, Error>
 *
 * const makeTokens = Effect.gen(function* () {
 *   const renewals = yield* Coalesce.make<string, string, Error>({ name: "tokens" })
 *   return (tenant: string) => renewals.through(renewToken(tenant), tenant)
 * })
 * ```
 */
import * as Effect from "effect/Effect"
import { dual } from "effect/Function"
import type * as Scope from "effect/Scope"
import type { InvalidOptions } from "./Errors.ts"
import { coalesceFields, maxLookupAgeOf, SingleFlight } from "./internal/coalesce/singleFlight.ts"
import { define } from "./internal/options/fields.ts"
import { makeReconfigure, type Reconfigure, validate } from "./internal/options/validate.ts"
import type { EventBase } from "./internal/telemetry/hub.ts"
import { counter, gauge, type MetricSpec } from "./internal/telemetry/metrics.ts"
import { annotate, makeMonitor, type Observable } from "./internal/telemetry/monitor.ts"
import type { DurationInput } from "./internal/time/duration.ts"
import { currentTimers } from "./internal/time/timers.ts"

/** The settings of coalescing, which `reconfigure` can change. */
export interface Settings {
  /** How long a lookup accepts new callers, so that a hung one cannot block its key. Default: a minute. */
  readonly maxLookupAge?: DurationInput | undefined
}

/** What `make` takes: a name and the settings. */
export interface Options extends Settings {
  readonly name: string
}

/** A coalescer's gauges and totals at one instant. */
export interface Stats {
  /** Lookups in flight, and the callers that wait for them. */
  readonly running: number
  readonly waiting: number
  /** Calls that started a lookup. */
  readonly lookups: number
  /** Calls that joined a lookup in flight. */
  readonly shared: number
}

/** What the `events` of coalescing report. */
export type Event<K = unknown> = EventBase & { readonly key: K } & (
    | { readonly _tag: "LookupStarted" }
    | { readonly _tag: "LookupShared" }
  )

/** Coalesces lookups with keys `K`, values `A` and errors `E`. Any caller may get another's value or error. */
export interface Coalesce<in out K, in out A, in out E = never> extends Observable<Stats, Event<K>> {
  /** Joins the key's lookup in flight, or starts `lookup` in its own scope. It runs for as long as it has a caller. */
  readonly through: {
    (key: K): <R>(lookup: Effect.Effect<A, E, R>) => Effect.Effect<A, E, Exclude<R, Scope.Scope>>
    <R>(lookup: Effect.Effect<A, E, R>, key: K): Effect.Effect<A, E, Exclude<R, Scope.Scope>>
  }
  /** Makes the next caller start a new lookup, as it should after a write. Existing callers keep waiting. */
  readonly forget: (key: K) => Effect.Effect<void>
  readonly reconfigure: Reconfigure<Settings>
}

const definition = define<Settings>(coalesceFields, {})

const calls = (result: string, read: (stats: Stats) => number) =>
  counter("coalesce_calls_total", "Calls by whether they started a lookup or shared one", read, { result })

const metrics: ReadonlyArray<MetricSpec<Stats>> = [
  gauge("coalesce_running", "Lookups that are running", (stats) => stats.running),
  gauge("coalesce_waiting", "Callers that wait for a lookup", (stats) => stats.waiting),
  calls("started", (stats) => stats.lookups),
  calls("shared", (stats) => stats.shared)
]

/** Makes a coalescer. Pass the types of its lookups: `Coalesce.make<UserId, User, NotFound>({ name })`. */
export const make = Effect.fnUntraced(function* <K, A, E = never>(
  input: Options
): Effect.fn.Return<Coalesce<K, A, E>, InvalidOptions, Scope.Scope> {
  const options = yield* validate(definition.options, input)
  const totals = { lookups: 0, shared: 0 }
  const flights = new SingleFlight<K, A, E>(maxLookupAgeOf(options), yield* currentTimers, {
    onCall(key, caller, shared) {
      totals[shared ? "shared" : "lookups"]++
      annotate(caller, "coalesce.shared", shared)
      monitor.emit?.routine?.({ _tag: shared ? "LookupShared" : "LookupStarted", key })
    }
  })
  const stats = (): Stats => ({ running: flights.running, waiting: flights.waiting, ...totals })
  const monitor = yield* makeMonitor<Stats, Event<K>>({ kind: "coalesce", name: options.name, stats }, metrics)

  return {
    ...monitor.observable,
    through: dual(2, (lookup: Effect.Effect<A, E>, key: K) =>
      Effect.withFiber((caller) => flights.share(key, lookup, caller))
    ),
    forget: (key) => Effect.sync(() => flights.forget(key)),
    reconfigure: makeReconfigure(definition.options, options, (next) => (flights.maxAge = maxLookupAgeOf(next)))
  }
})
