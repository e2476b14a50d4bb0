/**
 * Limits the time of one attempt.
 *
 * **Example**
 *
 * ```ts
 * import { Timeout } from "@seawall/core"
 * import { Effect } from "effect"
 *
 * declare const query: Effect.Effect<string, Error>
 *
 * const program = Effect.gen(function* () {
 *   const timeout = yield* Timeout.make({ name: "search", duration: "500 millis" })
 *   return yield* timeout.execute(query) // Interrupts a slow query, and fails with TimedOut.
 * })
 * ```
 */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { type InvalidOptions, TimedOut } from "./Errors.ts"
import { interruptExpired, interruptBeforeStart } from "./internal/deadline/context.ts"
import { invalidOptions, makeReconfigure, type Reconfigure, validate } from "./internal/options/validate.ts"
import type { Handler } from "./internal/pipeline/call.ts"
import { makePolicyError } from "./internal/pipeline/localErrors.ts"
import { fromStage } from "./internal/pipeline/stage.ts"
import { notADuration, type TimeLimit, withTimeLimit } from "./internal/pipeline/timeLimit.ts"
import { BackgroundFibers } from "./internal/runtime/backgroundFibers.ts"
import { timeout } from "./internal/stack/settings.ts"
import type { EventBase } from "./internal/telemetry/hub.ts"
import { counter, gauge, type MetricSpec } from "./internal/telemetry/metrics.ts"
import { annotateError, makeMonitor, type Observable } from "./internal/telemetry/monitor.ts"
import { type DurationInput, formatMillis, millisOr, toMillis } from "./internal/time/duration.ts"
import { sleepExcludingStalls } from "./internal/time/timers.ts"
import type { Hooks, Tunable } from "./Policy.ts"

/** The settings of a timeout, which `reconfigure` can change. */
export interface Settings {
  /** The time for one attempt, unless the call sets its own `timeout`. */
  readonly duration: DurationInput
  /** The most that a call's own `timeout` can be. By default there is no cap. */
  readonly maxDuration?: DurationInput | undefined
  /** Lets timed-out work run on in the policy's scope instead of interrupting it. Default: false. */
  readonly runOn?: boolean | undefined
  /** How many timed-out attempts may be running on at once; any more are interrupted. Default: 1,000. */
  readonly maxRunOn?: number | undefined
}

/** What `make` takes: a name, the settings and any hooks. */
export interface Options extends Settings, Pick<Hooks, "release"> {
  readonly name: string
}

/** The stats of a timeout at one instant. */
export interface Stats {
  readonly timedOut: number
  /** Timed-out attempts that have not finished yet, with `runOn`. */
  readonly runningOn: number
}

/** What the `events` of a timeout report. */
export type Event = EventBase & { readonly _tag: "TimedOut"; readonly error: TimedOut }

/** A time limit on one attempt. */
export interface Timeout extends Tunable<TimedOut>, Observable<Stats, Event> {
  /** Attempts already running keep the timeout that they started with. */
  readonly reconfigure: Reconfigure<Settings>
}

const metrics: ReadonlyArray<MetricSpec<Stats>> = [
  counter("timeout_expired_total", "Attempts that timed out", (stats) => stats.timedOut),
  gauge("timeout_running_on", "Timed-out attempts that are still running", (stats) => stats.runningOn)
]

const resolve = (settings: Settings) => ({
  duration: toMillis(settings.duration),
  maxDuration: millisOr(settings.maxDuration, Infinity),
  runOn: settings.runOn ?? false,
  maxRunOn: settings.maxRunOn ?? 1000
})

/** Makes a timeout. Closing the scope interrupts any work that was left to run on. */
export const make: (options: Options) => Effect.Effect<Timeout, InvalidOptions, Scope.Scope> = Effect.fnUntraced(
  function* (input) {
    const options = yield* validate(timeout.options, input)
    const { name } = options
    let settings = resolve(options)
    let timedOut = 0
    const background = yield* BackgroundFibers.make
    const stats = (): Stats => ({ timedOut, runningOn: background.size })
    const monitor = yield* makeMonitor<Stats, Event>({ kind: "timeout", name, stats }, metrics)

    const interrupting: TimeLimit = {
      expired(millis, fiber) {
        timedOut++
        const message = `"${name}" timed out after ${formatMillis(millis)}. Check the dependency, or raise the timeout.`
        const error = makePolicyError(TimedOut, { policy: name, timeout: Duration.millis(millis), message })
        monitor.emit?.({ _tag: "TimedOut", error })
        return Effect.fail(annotateError(fiber, error))
      },
      inheritedExpired: (fiber, started) => (started ? interruptExpired(fiber) : interruptBeforeStart(fiber))
    }
    const runningOn: TimeLimit = {
      ...interrupting,
      adopt(work, caller) {
        if (background.closed || background.size >= settings.maxRunOn) return false
        background.adopt(work, caller)
        return true
      }
    }

    const wrap =
      (next: Handler): Handler =>
      (call, fiber) => {
        const millis = Math.min(millisOr(call.options.timeout, settings.duration), settings.maxDuration)
        return millis > 0
          ? withTimeLimit(settings.runOn ? runningOn : interrupting, millis, next, call, fiber)
          : Effect.die(invalidOptions(name, [{ path: ["timeout"], message: "must be a duration above zero" }]))
      }

    return {
      ...monitor.observable,
      ...fromStage<TimedOut>({ wrap, release: options.release }),
      reconfigure: makeReconfigure(timeout.options, options, (next) => (settings = resolve(next)))
    }
  }
)

/**
 * Sleeps for a time limit of your own, as in `Effect.raceFirst(work, Timeout.sleep("5 seconds"))`. Unlike `Effect.sleep`,
 * it leaves out the time in which this process was stalled, and when it is late it lets pending reads go first.
 */
export const sleep = (duration: DurationInput): Effect.Effect<void> => {
  const millis = toMillis(duration)
  if (millis === Infinity) return Effect.never
  return Number.isNaN(millis) ? notADuration("Timeout.sleep") : sleepExcludingStalls(millis)
}
