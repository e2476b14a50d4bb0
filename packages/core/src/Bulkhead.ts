/**
 * Limits how many calls run at once, so that one slow dependency cannot use up every fiber and connection.
 *
 * **Example**
 *
 * ```ts
 * import { Bulkhead } from "@seawall/core"
 * import { Effect } from "effect"
 *
 * declare const query: Effect.Effect<string, Error>
 *
 * const program = Effect.gen(function* () {
 *   const bulkhead = yield* Bulkhead.make({ name: "reports", maxConcurrent: 10, maxWait: "1 second" })
 *   return yield* bulkhead.execute(query) // Fails with BulkheadFull if no permit is free in time.
 * })
 * ```
 */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { BulkheadFull, type InvalidOptions } from "./Errors.ts"
import { type QueueLimits, PermitQueue, type RejectReason } from "./internal/bulkhead/permitQueue.ts"
import { makeReconfigure, type Reconfigure, validate } from "./internal/options/validate.ts"
import { retainUntilSettled } from "./internal/pipeline/deferredOutcome.ts"
import { makePolicyError } from "./internal/pipeline/localErrors.ts"
import { fromStage } from "./internal/pipeline/stage.ts"
import { bulkhead } from "./internal/stack/settings.ts"
import type { EventBase } from "./internal/telemetry/hub.ts"
import { counter, gauge, type MetricSpec } from "./internal/telemetry/metrics.ts"
import { type AdmissionEvent, AdmissionCounter, makeMonitor, type Observable } from "./internal/telemetry/monitor.ts"
import { type DurationInput, formatMillis, millisOr } from "./internal/time/duration.ts"
import { currentTimers } from "./internal/time/timers.ts"
import type { Tunable } from "./Policy.ts"

/** The settings of a bulkhead, which `reconfigure` can change. */
export interface Settings {
  /** How many calls may run at once. */
  readonly maxConcurrent: number
  /** How many calls may wait for a permit. Default: 0, or ten times `maxConcurrent` if `maxWait` is given. */
  readonly maxQueue?: number | undefined
  /** How long a call may wait for a permit. By default it waits until its deadline. */
  readonly maxWait?: DurationInput | undefined
}

/** What `make` takes: a name and the settings. */
export interface Options extends Settings {
  readonly name: string
}

/** The stats of a bulkhead at one instant. */
export interface Stats {
  /** The permits held. This can exceed `capacity` for a while after the bulkhead shrinks. */
  readonly active: number
  readonly queued: number
  readonly available: number
  readonly capacity: number
  readonly admitted: number
  readonly rejected: number
}

/** What the `events` of a bulkhead report. */
export type Event = EventBase & (AdmissionEvent<BulkheadFull> | { readonly _tag: "PermitReleased" })

/** A fixed limit on concurrent calls, with a bounded queue. */
export interface Bulkhead extends Tunable<BulkheadFull>, Observable<Stats, Event> {
  /** Acquires a permit, and holds it until the surrounding scope closes. */
  readonly acquire: Effect.Effect<void, BulkheadFull, Scope.Scope>
  /** Growing admits waiting calls at once. Shrinking stops no running call. */
  readonly reconfigure: Reconfigure<Settings>
}

const metrics: ReadonlyArray<MetricSpec<Stats>> = [
  gauge("bulkhead_active", "Permits held", (stats) => stats.active),
  gauge("bulkhead_queued", "Calls waiting for a permit", (stats) => stats.queued),
  gauge("bulkhead_capacity", "Permits in all", (stats) => stats.capacity),
  counter("bulkhead_admitted_total", "Calls given a permit", (stats) => stats.admitted),
  counter("bulkhead_rejected_total", "Calls refused a permit", (stats) => stats.rejected)
]

const limitsOf = ({ maxConcurrent, maxQueue, maxWait }: Settings): QueueLimits => ({
  capacity: maxConcurrent,
  maxQueue: maxQueue ?? (maxWait === undefined ? 0 : 10 * maxConcurrent),
  maxWait: millisOr(maxWait, Infinity)
})

const explain = (reason: RejectReason, limits: QueueLimits): string => {
  switch (reason) {
    case "full":
      return `is full (maxConcurrent ${limits.capacity}, maxQueue ${limits.maxQueue}). Try again later, or raise these`
    case "maxWait":
      return `had no free permit within ${formatMillis(limits.maxWait)}. Try again later, or raise maxConcurrent or maxWait`
    case "shed":
      return "gave this call's place in its queue to one of higher priority. Try again later"
    case "closed":
      return "is closed. Keep the scope that made it open for as long as it is used"
  }
}

/** Makes a bulkhead. When the scope closes, calls that are waiting for a permit are rejected. */
export const make: (options: Options) => Effect.Effect<Bulkhead, InvalidOptions, Scope.Scope> = Effect.fnUntraced(
  function* (input) {
    const options = yield* validate(bulkhead.options, input)
    const { name } = options
    let limits = limitsOf(options)
    const admissions: AdmissionCounter<BulkheadFull> = new AdmissionCounter("bulkhead", () => monitor.emit)

    const permits: PermitQueue<BulkheadFull> = new PermitQueue(limits, yield* currentTimers, {
      admitted: (fiber, waited) => admissions.admit(fiber, waited),
      released: () => monitor.emit?.routine?.({ _tag: "PermitReleased" }),
      rejected(fiber, reason) {
        const message = `Bulkhead "${name}" ${explain(reason, limits)}.`
        return admissions.reject(fiber, makePolicyError(BulkheadFull, { policy: name, reason, message }))
      }
    })
    const stats = (): Stats => {
      const { admitted, rejected } = admissions
      const { active, queued, available, capacity } = permits
      return { active, queued, available, capacity, admitted, rejected }
    }
    const monitor = yield* makeMonitor<Stats, Event>({ kind: "bulkhead", name, stats }, metrics)
    yield* Effect.addFinalizer(() => Effect.sync(() => permits.close()))

    return {
      ...monitor.observable,
      ...fromStage<BulkheadFull>({ wrap: (next) => permits.wrap(next) }),
      acquire: permits.acquire,
      reconfigure: makeReconfigure(bulkhead.options, options, (next) => permits.resize((limits = limitsOf(next))))
    }
  }
)

/**
 * Keeps the permits that the running call holds until the surrounding scope closes, even after the call has returned.
 * Use it inside `execute` when the result is a stream or a body that goes on using the dependency. An attempt that
 * fails, or whose result is dropped for another attempt's, keeps none.
 */
export const retain: Effect.Effect<void, never, Scope.Scope> = Effect.asVoid(retainUntilSettled)
