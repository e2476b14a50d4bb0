/**
 * Runs a failed call again, with backoff, within a budget and the deadline.
 *
 * **Example**
 *
 * ```ts
 * import { Retry } from "@seawall/core"
 * import { Effect } from "effect"
 *
 * declare const query: Effect.Effect<string, Error>
 *
 * const program = Effect.gen(function* () {
 *   const retry = yield* Retry.make({ name: "search", maxAttempts: 4, initialDelay: "50 millis" })
 *   return yield* retry.execute(query)
 * })
 * ```
 */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Random from "effect/Random"
import type * as Schedule from "effect/Schedule"
import type * as Scope from "effect/Scope"
import type { InvalidOptions } from "./Errors.ts"
import { remainingMillis } from "./internal/deadline/context.ts"
import { makeReconfigure, type Reconfigure, validate } from "./internal/options/validate.ts"
import type { AnyExit, Call, Handler } from "./internal/pipeline/call.ts"
import {
  classify,
  inheritClassifier,
  isRetryable,
  retryAfterMillis,
  valueOrError,
  wasRejected
} from "./internal/pipeline/classify.ts"
import { afterWait } from "./internal/pipeline/decisions.ts"
import { fromStage } from "./internal/pipeline/stage.ts"
import { delaysOf, makeBackoff } from "./internal/retry/backoff.ts"
import { BudgetRef } from "./internal/retry/budget.ts"
import type { AnyFiber } from "./internal/runtime/fibers.ts"
import { retry } from "./internal/stack/settings.ts"
import type { EventBase } from "./internal/telemetry/hub.ts"
import { counter, type MetricSpec } from "./internal/telemetry/metrics.ts"
import { annotate, makeMonitor, type Observable } from "./internal/telemetry/monitor.ts"
import { type DurationInput, millisOr } from "./internal/time/duration.ts"
import { currentTimers, EPSILON, sleepFully } from "./internal/time/timers.ts"
import type { Classifier, Hooks, Tunable } from "./Policy.ts"
import type * as RetryBudget from "./RetryBudget.ts"

/** How the delay between attempts grows. */
export interface BackoffSettings {
  /** How the delay grows from one attempt to the next. Default: `exponential`. */
  readonly backoff?: "fixed" | "linear" | "exponential" | undefined
  /** The delay after the first attempt, before jitter. Default: 100 milliseconds. */
  readonly initialDelay?: DurationInput | undefined
  /** The cap on any delay, after jitter. Default: 30 seconds, or `initialDelay` if that is longer. */
  readonly maxDelay?: DurationInput | undefined
  /** The growth of an exponential delay. Default: 2. */
  readonly multiplier?: number | undefined
  /**
   * `full`, the default, picks between zero and the delay. `proportional` moves it by up to `jitterFactor` each way.
   * `decorrelated` picks between `initialDelay` and three times the previous delay, in place of `backoff`.
   */
  readonly jitter?: "none" | "proportional" | "full" | "decorrelated" | undefined
  /** How far proportional jitter moves the delay, as a share of it from 0 to 1. Default: 0.2. */
  readonly jitterFactor?: number | undefined
}

/** The settings of a retry policy, which `reconfigure` can change. */
export interface Settings extends BackoffSettings {
  /** Attempts in all, counting the first. Default: 3; with a `schedule`, as many as it allows. */
  readonly maxAttempts?: number | undefined
  /** Provides the delays, in place of the backoff options. Its input is each attempt's error or value. */
  readonly schedule?: Schedule.Schedule<unknown> | undefined
  /** The longest retry-after hint to wait for; a longer one ends the retries. Default: a minute. */
  readonly maxRetryAfter?: DurationInput | undefined
  /** `false` for none, the settings of a private budget, or a shared `RetryBudget`. */
  readonly budget?: boolean | RetryBudget.Settings | RetryBudget.RetryBudget | undefined
}

/** What `make` takes: a name, the settings and any hooks. */
export interface Options extends Settings, Hooks {
  readonly name: string
}

/** The stats of a retry policy at one instant. */
export interface Stats {
  readonly calls: number
  /** Attempts beyond the first. */
  readonly retries: number
  /** Calls that succeeded on a retry. */
  readonly recovered: number
  /** Calls that were still retryable when the retries ended. */
  readonly gaveUp: number
}

/** What prevented another attempt. */
export type GiveUpReason = "maxAttempts" | "schedule" | "maxRetryAfter" | "deadline" | "budget"

/** What the `events` of a retry policy report. */
export type Event = EventBase & {
  /** The number of the attempt that has just ended, from 1. */
  readonly attempt: number
} & (
    | { readonly _tag: "RetryScheduled"; readonly delay: Duration.Duration }
    | { readonly _tag: "RetryGaveUp"; readonly reason: GiveUpReason }
  )

/** Runs a failed call again after a delay. */
export interface Retry extends Tunable<never>, Observable<Stats, Event> {
  readonly reconfigure: Reconfigure<Settings>
}

const metrics: ReadonlyArray<MetricSpec<Stats>> = [
  counter("retry_calls_total", "Calls made through the policy", (stats) => stats.calls),
  counter("retry_retries_total", "Attempts beyond the first", (stats) => stats.retries),
  counter("retry_recovered_total", "Calls that succeeded on a retry", (stats) => stats.recovered),
  counter("retry_gave_up_total", "Calls that were still failing when retries ended", (stats) => stats.gaveUp)
]

const resolve = (settings: Settings) => ({
  maxAttempts: settings.maxAttempts ?? (settings.schedule === undefined ? 3 : Infinity),
  maxRetryAfter: millisOr(settings.maxRetryAfter, 60_000),
  delays: delaysOf(settings)
})

/** Makes a retry policy. It adds no error: when retries run out, the caller gets the last real one. */
export const make: (options: Options) => Effect.Effect<Retry, InvalidOptions, Scope.Scope> = Effect.fnUntraced(
  function* (input) {
    const options = yield* validate(retry.options, input)
    const { name } = options
    let settings = resolve(options)
    const budget = new BudgetRef(options.budget, yield* currentTimers)
    const totals = { calls: 0, retries: 0, recovered: 0, gaveUp: 0 }
    const monitor = yield* makeMonitor<Stats, Event>({ kind: "retry", name, stats: () => ({ ...totals }) }, metrics)

    const shouldRetry = (exit: AnyExit, attempt: number, hooks: Hooks, call: Call, fiber: AnyFiber): boolean => {
      const outcome = classify(exit, hooks, call, fiber)
      if (call.options.retry !== false && isRetryable(exit, outcome, hooks, call)) return true
      if (outcome !== "success") return false
      budget.credit(call, hooks, fiber)
      if (attempt > 1) totals.recovered++
      return false
    }

    const retryLoop = Effect.fnUntraced(function* (
      first: AnyExit,
      next: Handler,
      hooks: Hooks,
      call: Call,
      fiber: AnyFiber
    ) {
      const nextDelay = yield* settings.delays
      const plan = Effect.fnUntraced(function* (
        attempt: number,
        exit: AnyExit
      ): Effect.fn.Return<number | GiveUpReason> {
        if (attempt >= settings.maxAttempts) return "maxAttempts"
        const hint = retryAfterMillis(exit, hooks, call)
        if (hint > settings.maxRetryAfter) return "maxRetryAfter"
        const delay = Math.max(hint, yield* nextDelay(attempt, valueOrError(exit)))
        if (delay === Infinity) return "schedule"
        if (delay >= remainingMillis(fiber) - EPSILON) return "deadline"
        return budget.account?.withdraw() === false ? "budget" : delay
      })

      let exit = first
      // The last attempt that reached the dependency. The caller gets it in place of a retry's local rejection, which
      // would suggest that nothing had been sent.
      let lastReal: { readonly exit: AnyExit; readonly waiting: boolean } | undefined
      for (let attempt = 1; ;) {
        const delay = yield* plan(attempt, exit)
        if (typeof delay !== "number") {
          totals.gaveUp++
          annotate(fiber, "retry.gave_up", delay)
          monitor.emit?.({ _tag: "RetryGaveUp", attempt, reason: delay })
          break
        }
        monitor.emit?.({ _tag: "RetryScheduled", attempt, delay: Duration.millis(delay) })
        if (Exit.isSuccess(exit) && call.results !== undefined) yield* call.results.discard(exit)
        else if (!wasRejected(exit)) lastReal = { exit, waiting: call.waiting }
        call.discardResult()
        yield* sleepFully(delay)

        totals.retries++
        annotate(fiber, "retry.attempts", ++attempt)
        exit = yield* Effect.exit(afterWait(next, call, fiber))
        if (!shouldRetry(exit, attempt, hooks, call, fiber)) break
      }
      if (lastReal === undefined || !wasRejected(exit)) return yield* exit
      call.waiting = lastReal.waiting
      return yield* lastReal.exit
    })

    const wrap = (next: Handler, shared?: Classifier): Handler => {
      const hooks = inheritClassifier(options, shared)
      return (call, fiber) => {
        totals.calls++
        return Effect.flatMap(Effect.exit(next(call, fiber)), (exit) =>
          shouldRetry(exit, 1, hooks, call, fiber) ? retryLoop(exit, next, hooks, call, fiber) : exit
        )
      }
    }

    return {
      ...monitor.observable,
      ...fromStage<never>({ wrap, release: options.release, classifier: options }),
      reconfigure: makeReconfigure(retry.options, options, (next) => {
        settings = resolve(next)
        budget.set(next.budget)
      })
    }
  }
)

/**
 * The delay after attempt number `attempt`, for a caller that keeps its own count of attempts, as across restarts.
 * `previous` is the delay before that attempt, which only decorrelated jitter uses.
 */
export const delayAfter = (
  settings: BackoffSettings,
  attempt: number,
  previous: Duration.Duration = Duration.zero
): Effect.Effect<Duration.Duration> =>
  Effect.map(Random.next, (random) =>
    Duration.millis(makeBackoff(settings)(attempt, Duration.toMillis(previous), random))
  )
