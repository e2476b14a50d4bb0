/**
 * Starts another attempt when the first is slow, and returns whichever succeeds first. For idempotent calls only.
 *
 * **Example**
 *
 * ```ts
 * import { Hedge } from "@seawall/core"
 * import { Effect } from "effect"
 *
 * declare const query: Effect.Effect<string, Error>
 *
 * const program = Effect.gen(function* () {
 *   const hedge = yield* Hedge.make({ name: "search", quantile: 0.95, delay: "50 millis" })
 *   return yield* hedge.execute(query)
 * })
 * ```
 */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { InvalidOptions } from "./Errors.ts"
import { type HedgeContext, runHedged } from "./internal/hedge/hedgedCall.ts"
import { makeReconfigure, type Reconfigure, validate } from "./internal/options/validate.ts"
import type { Handler } from "./internal/pipeline/call.ts"
import { inheritClassifier } from "./internal/pipeline/classify.ts"
import { fromStage } from "./internal/pipeline/stage.ts"
import { BudgetRef } from "./internal/retry/budget.ts"
import { BackgroundFibers } from "./internal/runtime/backgroundFibers.ts"
import { hedge } from "./internal/stack/settings.ts"
import type { EventBase } from "./internal/telemetry/hub.ts"
import { counter, type MetricSpec } from "./internal/telemetry/metrics.ts"
import { annotate, makeMonitor, type Observable } from "./internal/telemetry/monitor.ts"
import { type DurationInput, millisOr } from "./internal/time/duration.ts"
import { currentTimers } from "./internal/time/timers.ts"
import type { Classifier, Hooks, Tunable } from "./Policy.ts"
import type * as RetryBudget from "./RetryBudget.ts"

/** The settings of a hedge policy, which `reconfigure` can change. */
export interface Settings {
  /** The time between attempts; 0 starts them all together. With `quantile`, it applies until the latency is known. */
  readonly delay?: DurationInput | undefined
  /** Makes the delay follow this quantile of recent latency, such as 0.95. */
  readonly quantile?: number | undefined
  /** The lower bound on the delay that `quantile` computes. Default: 1 millisecond. */
  readonly minDelay?: DurationInput | undefined
  /** The upper bound on the delay that `quantile` computes. Default: none. */
  readonly maxDelay?: DurationInput | undefined
  /** Attempts in all, counting the first. Default: 2. */
  readonly maxAttempts?: number | undefined
  /** `false` for none, the settings of a private budget, or a shared `RetryBudget`. */
  readonly budget?: boolean | RetryBudget.Settings | RetryBudget.RetryBudget | undefined
}

/** What `make` takes: a name, the settings and any hooks. */
export interface Options extends Settings, Hooks {
  readonly name: string
}

/** The stats of a hedge policy at one instant. */
export interface Stats {
  readonly calls: number
  /** Attempts beyond the first. */
  readonly hedges: number
  /** Calls that one of those attempts won. */
  readonly wins: number
  /** Attempts that the budget denied. */
  readonly denied: number
  /** The delay now in force, in milliseconds. It is undefined while a quantile with no `delay` is still unknown. */
  readonly delayMillis: number | undefined
}

/** What the `events` of a hedge policy report. */
export type Event = EventBase & {
  /** The number of the attempt, counting the first as 1. */
  readonly attempt: number
} & (
    | { readonly _tag: "HedgeStarted" }
    | { readonly _tag: "HedgeDenied" }
    | { readonly _tag: "HedgeWon"; readonly latency: Duration.Duration }
  )

/** Starts more attempts while a call is slow, and returns the first success. */
export interface Hedge extends Tunable<never>, Observable<Stats, Event> {
  readonly reconfigure: Reconfigure<Settings>
}

const LATENCY_SAMPLES = 1000

/** The latest thousand latencies. They are sorted again each time that a tenth of them has been replaced. */
class Latencies {
  private readonly samples = new Float64Array(LATENCY_SAMPLES)
  private recorded = 0
  private sorted = new Float64Array(0)
  private sortedAt = 0

  record(millis: number): void {
    this.samples[this.recorded++ % LATENCY_SAMPLES] = millis
  }

  /** The quantile, or undefined while there are too few samples for any of them to lie beyond it. */
  quantile(q: number): number | undefined {
    const size = Math.min(this.recorded, LATENCY_SAMPLES)
    if (size < Math.min(LATENCY_SAMPLES, Math.max(20, Math.round(1 / (1 - q))))) return undefined
    if (this.recorded - this.sortedAt >= size / 10) {
      this.sorted = this.samples.slice(0, size).sort()
      this.sortedAt = this.recorded
    }
    return this.sorted[Math.ceil(q * this.sorted.length) - 1]
  }
}

const metrics: ReadonlyArray<MetricSpec<Stats>> = [
  counter("hedge_calls_total", "Calls made through the policy", (stats) => stats.calls),
  counter("hedge_hedges_total", "Attempts beyond the first", (stats) => stats.hedges),
  counter("hedge_wins_total", "Calls won by an attempt beyond the first", (stats) => stats.wins),
  counter("hedge_denied_total", "Attempts that the budget refused", (stats) => stats.denied)
]

const resolve = (settings: Settings) => ({
  delay: millisOr(settings.delay, Infinity),
  quantile: settings.quantile,
  minDelay: millisOr(settings.minDelay, 1),
  maxDelay: millisOr(settings.maxDelay, Infinity),
  maxAttempts: settings.maxAttempts ?? 2
})

/**
 * Makes a hedge policy. The caller gets the winner at once, while the losers are interrupted in the background.
 * Closing the scope waits for any that are still cleaning up.
 */
export const make: (options: Options) => Effect.Effect<Hedge, InvalidOptions, Scope.Scope> = Effect.fnUntraced(
  function* (input) {
    const options = yield* validate(hedge.options, input)
    const { name } = options
    let settings = resolve(options)
    const timers = yield* currentTimers
    const budget = new BudgetRef(options.budget, timers)
    const latencies = new Latencies()
    const totals = { calls: 0, hedges: 0, wins: 0, denied: 0 }

    const currentDelay = (): number => {
      const known = settings.quantile === undefined ? undefined : latencies.quantile(settings.quantile)
      return known === undefined ? settings.delay : Math.min(Math.max(known, settings.minDelay), settings.maxDelay)
    }
    const duringStall = (latency: number): boolean => {
      const now = timers.now()
      return (timers.stalls?.between(now - latency, now) ?? 0) > 0
    }
    const stats = (): Stats => {
      const delay = currentDelay()
      return { ...totals, delayMillis: delay === Infinity ? undefined : delay }
    }
    const monitor = yield* makeMonitor<Stats, Event>({ kind: "hedge", name, stats }, metrics)

    const common: Omit<HedgeContext, "hooks" | "next"> = {
      timers,
      budget,
      background: yield* BackgroundFibers.make,
      delay: currentDelay,
      maxAttempts: () => settings.maxAttempts,
      mayStart(attempt, fiber) {
        if (budget.account?.withdraw() === false) {
          totals.denied++
          monitor.emit?.({ _tag: "HedgeDenied", attempt })
          return false
        }
        totals.hedges++
        annotate(fiber, "hedge.attempts", attempt)
        monitor.emit?.({ _tag: "HedgeStarted", attempt })
        return true
      },
      won(attempt, latency, fiber) {
        // The latency is the oldest attempt's. The winner's own would omit the slow tail, and pull the quantile ever
        // lower.
        if (settings.quantile === undefined || !duringStall(latency)) latencies.record(latency)
        if (attempt === 1) return
        totals.wins++
        annotate(fiber, "hedge.winner", attempt)
        monitor.emit?.({ _tag: "HedgeWon", attempt, latency: Duration.millis(latency) })
      }
    }

    const wrap = (next: Handler, shared?: Classifier): Handler => {
      const context: HedgeContext = { ...common, hooks: inheritClassifier(options, shared), next }
      return (call, fiber) => {
        totals.calls++
        if ((call.options.hedge ?? call.options.retry) === false) return next(call, fiber)
        if (settings.quantile !== undefined) timers.stalls?.watchAttempt(timers.now())
        return runHedged(context, call, fiber)
      }
    }

    return {
      ...monitor.observable,
      ...fromStage<never>({ wrap, release: options.release, classifier: options }),
      reconfigure: makeReconfigure(hedge.options, options, (next) => {
        settings = resolve(next)
        budget.set(next.budget)
      })
    }
  }
)
