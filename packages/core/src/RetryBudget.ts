/**
 * Caps retries and hedges at a share of recent successes, so that they cannot multiply the load on a dependency that is
 * already failing. Every stack has its own budget by default. Make one here to share it.
 *
 * **Example**
 *
 * ```ts
 * import { Policy, RetryBudget } from "@seawall/core"
 * import { Effect } from "effect"
 *
 * const program = Effect.gen(function* () {
 *   const budget = yield* RetryBudget.make({ name: "database", ratio: 0.2 })
 *   const reads = yield* Policy.make({ name: "reads", hedge: { delay: "20 millis" }, budget })
 *   const writes = yield* Policy.make({ name: "writes", retry: {}, budget })
 * })
 * ```
 */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { InvalidOptions } from "./Errors.ts"
import { makeReconfigure, type Reconfigure, validate } from "./internal/options/validate.ts"
import { Account, AccountKey, budget } from "./internal/retry/budget.ts"
import { counter, gauge, type MetricSpec } from "./internal/telemetry/metrics.ts"
import { makeMonitor } from "./internal/telemetry/monitor.ts"
import type { DurationInput } from "./internal/time/duration.ts"
import { currentTimers } from "./internal/time/timers.ts"

/** The settings of a budget, which `reconfigure` can change. */
export interface Settings {
  /** Extra attempts earned by each success in the window. Default: 0.1. */
  readonly ratio?: number | undefined
  /** Extra attempts allowed for each second of the window, whatever succeeds. Default: 10. */
  readonly minPerSecond?: number | undefined
  /** How long successes and extra attempts count for. Default: 10 seconds. */
  readonly window?: DurationInput | undefined
}

/** What `make` takes: a name and the settings. */
export interface Options extends Settings {
  readonly name: string
}

/** The stats of a budget at one instant. */
export interface Stats {
  /** Extra attempts that could start now. */
  readonly available: number
  /** Totals since the budget was made. */
  readonly granted: number
  readonly denied: number
}

/** An allowance of retries and hedges that several policies can share. */
export interface RetryBudget {
  readonly [AccountKey]: unknown
  readonly name: string
  readonly stats: Effect.Effect<Stats>
  readonly reconfigure: Reconfigure<Settings>
}

const metrics: ReadonlyArray<MetricSpec<Stats>> = [
  gauge("retry_budget_available", "Retries and hedges that could start now", (stats) => stats.available),
  counter("retry_budget_denied_total", "Retries and hedges that the budget refused", (stats) => stats.denied)
]

/** Makes a budget, to be passed as `budget` to any number of stacks, retries and hedges. */
export const make: (options: Options) => Effect.Effect<RetryBudget, InvalidOptions, Scope.Scope> = Effect.fnUntraced(
  function* (input) {
    const options = yield* validate(budget.options, input)
    const { name } = options
    const account = new Account(options, yield* currentTimers)
    const monitor = yield* makeMonitor<Stats, never>({ kind: "budget", name, stats: () => account.stats() }, metrics)
    return {
      [AccountKey]: account,
      name,
      stats: monitor.observable.stats,
      reconfigure: makeReconfigure(budget.options, options, (next) => account.reconfigure(next))
    }
  }
)
