/**
 * A bulkhead that finds its own size, from the dependency's latency and failures.
 *
 * **Example**
 *
 * ```ts
 * import { AdaptiveLimit } from "@seawall/core"
 * import { Effect } from "effect"
 *
 * declare const query: Effect.Effect<string, Error>
 *
 * const program = Effect.gen(function* () {
 *   const limit = yield* AdaptiveLimit.make({ name: "search", maxLimit: 200 })
 *   return yield* limit.execute(query) // Fails with Overloaded if the call is shed.
 * })
 * ```
 */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { type InvalidOptions, Overloaded } from "./Errors.ts"
import { LimitController, resolve } from "./internal/adaptiveLimit/controller.ts"
import { type QueueLimits, PermitQueue } from "./internal/bulkhead/permitQueue.ts"
import { makeReconfigure, type Reconfigure, validate } from "./internal/options/validate.ts"
import type { Handler } from "./internal/pipeline/call.ts"
import { classify, inheritClassifier } from "./internal/pipeline/classify.ts"
import { makePolicyError } from "./internal/pipeline/localErrors.ts"
import { fromStage } from "./internal/pipeline/stage.ts"
import { adaptive } from "./internal/stack/settings.ts"
import type { EventBase } from "./internal/telemetry/hub.ts"
import { counter, gauge, type MetricSpec } from "./internal/telemetry/metrics.ts"
import { type AdmissionEvent, AdmissionCounter, makeMonitor, type Observable } from "./internal/telemetry/monitor.ts"
import type { DurationInput } from "./internal/time/duration.ts"
import { currentTimers } from "./internal/time/timers.ts"
import type { Classifier, Outcome, Tunable } from "./Policy.ts"

/** The settings of an adaptive limit, which `reconfigure` can change. */
export interface Settings {
  /**
   * `vegas`, the default, backs off when latency rises above its baseline. `aimd` backs off only on failures, or on
   * calls slower than `latencyThreshold`.
   */
  readonly algorithm?: "aimd" | "vegas" | undefined
  /** The limit to start from. Default: 20, kept between `minLimit` and `maxLimit`. */
  readonly initialLimit?: number | undefined
  /** The lower bound on the limit. Default: 1. */
  readonly minLimit?: number | undefined
  /** The upper bound on the limit. Default: 1,000, or `minLimit` or `initialLimit` if that is more. */
  readonly maxLimit?: number | undefined
  /** Multiplies the limit after a failure, at most once for each round trip. Default: 0.9. */
  readonly decreaseFactor?: number | undefined
  /** A call slower than this lowers the limit as a failure does. By default there is no threshold. */
  readonly latencyThreshold?: DurationInput | undefined
  /** For `aimd`: how much the limit grows for each `limit` successes. Default: 1. */
  readonly increase?: number | undefined
  /** For `vegas`: the limit grows while fewer calls than this seem to queue in the dependency. Default: 3. */
  readonly alpha?: number | undefined
  /** For `vegas`: the limit shrinks while more calls than this seem to queue there. Default: twice `alpha`. */
  readonly beta?: number | undefined
  /** For `vegas`: how long the baseline latency is trusted before it is measured again. Default: 30 seconds. */
  readonly baselineWindow?: DurationInput | undefined
  /** How many calls may wait. Default: half of the current limit. */
  readonly maxQueue?: number | undefined
  /** How long a call may wait. Default: 1 second. */
  readonly maxWait?: DurationInput | undefined
}

/** What `make` takes: a name, the settings and any hooks. */
export interface Options extends Settings, Classifier {
  readonly name: string
}

/** The stats of an adaptive limit at one instant. */
export interface Stats {
  /** How many calls may currently run at once. */
  readonly limit: number
  readonly active: number
  readonly queued: number
  readonly available: number
  /** With `vegas`, the dependency's estimated latency when no calls queue inside it. */
  readonly baselineMillis: number | undefined
  readonly admitted: number
  readonly rejected: number
}

/** What the `events` of an adaptive limit report. */
export type Event = EventBase &
  (
    | AdmissionEvent<Overloaded>
    | { readonly _tag: "PermitReleased" }
    | { readonly _tag: "LimitChanged"; readonly from: number; readonly to: number }
  )

/** A limit on concurrent calls that follows their latency and failures. */
export interface AdaptiveLimit extends Tunable<Overloaded>, Observable<Stats, Event> {
  /** Keeps the limit that has been learnt, within the new bounds. */
  readonly reconfigure: Reconfigure<Settings>
}

const metrics: ReadonlyArray<MetricSpec<Stats>> = [
  gauge("adaptive_limit", "Calls that may run at once", (stats) => stats.limit),
  gauge("adaptive_active", "Calls running", (stats) => stats.active),
  gauge("adaptive_queued", "Calls waiting for a permit", (stats) => stats.queued),
  counter("adaptive_admitted_total", "Calls given a permit", (stats) => stats.admitted),
  counter("adaptive_rejected_total", "Calls shed", (stats) => stats.rejected)
]

/** Makes an adaptive limit. When the scope closes, calls that are waiting for a permit are rejected. */
export const make: (options: Options) => Effect.Effect<AdaptiveLimit, InvalidOptions, Scope.Scope> = Effect.fnUntraced(
  function* (input) {
    const options = yield* validate(adaptive.options, input)
    const { name } = options
    const timers = yield* currentTimers
    let config = resolve(options)
    const controller = new LimitController(config)
    const admissions: AdmissionCounter<Overloaded> = new AdmissionCounter("adaptive", () => monitor.emit)

    const limits = (): QueueLimits => ({
      capacity: controller.limit,
      maxQueue: config.maxQueue ?? Math.ceil(controller.limit / 2),
      maxWait: config.maxWait
    })
    const permits: PermitQueue<Overloaded> = new PermitQueue(limits(), timers, {
      admitted: (fiber, waited) => admissions.admit(fiber, waited),
      released: () => monitor.emit?.routine?.({ _tag: "PermitReleased" }),
      rejected(fiber, reason) {
        const message =
          reason === "closed"
            ? `Adaptive limit "${name}" is closed. Keep the scope that made it open for as long as it is used.`
            : `"${name}" is overloaded at ${permits.capacity} calls at once. Try again later, or at a higher priority.`
        return admissions.reject(fiber, makePolicyError(Overloaded, { policy: name, message }))
      }
    })
    const stats = (): Stats => {
      const { admitted, rejected } = admissions
      const { capacity, active, queued, available } = permits
      return { limit: capacity, active, queued, available, baselineMillis: controller.baseline, admitted, rejected }
    }
    const monitor = yield* makeMonitor<Stats, Event>({ kind: "adaptive", name, stats }, metrics)
    yield* Effect.addFinalizer(() => Effect.sync(() => permits.close()))

    const resize = (): void => {
      const from = permits.capacity
      permits.resize(limits())
      if (permits.capacity !== from) monitor.emit?.({ _tag: "LimitChanged", from, to: permits.capacity })
    }

    const record = (outcome: Outcome, latency: number, stalled: boolean, generation: number, now: number): void => {
      // If this process stalled, the response may have come at any time, and a guess could lower the baseline.
      if (outcome === "neutral" || (outcome === "success" && stalled)) return
      controller.record({ failed: outcome === "failure", latency, inFlight: permits.active, generation }, now)
      if (controller.limit !== permits.capacity) resize()
    }
    // A closure made inside `measure` would cost every call an allocation, deferred or not.
    const recordLater = (latency: number, stalled: boolean, generation: number) => (outcome: Outcome) =>
      record(outcome, latency, stalled, generation, timers.now())

    const measure =
      (next: Handler, classifier: Classifier): Handler =>
      (call, fiber) => {
        const startedAt = timers.now()
        timers.stalls?.watchAttempt(startedAt)
        const { generation } = controller
        return Effect.onExitPrimitive(next(call, fiber), (exit) => {
          const outcome = classify(exit, classifier, call, fiber)
          if (outcome === "neutral") return undefined
          const now = timers.now()
          const since = Math.max(startedAt, call.waitedUntil)
          const stalled = outcome === "success" && (call.stalls(timers)?.between(since, now) ?? 0) > 0
          const deferred = outcome === "success" ? call.deferred : undefined
          if (deferred === undefined) record(outcome, now - since, stalled, generation, now)
          else deferred.onOutcome(classifier, call, fiber, recordLater(now - since, stalled, generation))
          return undefined
        })
      }

    return {
      ...monitor.observable,
      ...fromStage<Overloaded>({
        wrap: (next, shared) => permits.wrap(measure(next, inheritClassifier(options, shared))),
        classifier: options
      }),
      reconfigure: makeReconfigure(adaptive.options, options, (next) => {
        controller.reconfigure((config = resolve(next)))
        resize()
      })
    }
  }
)
