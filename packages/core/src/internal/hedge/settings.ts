import * as Schema from "effect/Schema"
import { define, type Definition } from "../options/definition.ts"
import * as Field from "../options/fields.ts"
import type { Hooks } from "../pipeline/hooks.ts"
import { type BudgetInput, budgetInput } from "../retry/budget.ts"
import type { DurationInput } from "../time/duration.ts"

export interface HedgeSettings {
  /** The time between attempts; 0 starts them all together. With `quantile`, it serves until latency is known. */
  readonly delay?: DurationInput | undefined
  /** Makes the delay follow this quantile of recent latency, such as 0.95. */
  readonly quantile?: number | undefined
  /** Bounds on the delay that `quantile` gives. The defaults are 1 millisecond and none. */
  readonly minDelay?: DurationInput | undefined
  readonly maxDelay?: DurationInput | undefined
  /** Attempts in all, counting the first. The default is 2. */
  readonly maxAttempts?: number | undefined
  /** `false` for none, the settings of a private budget, or a shared `RetryBudget`. */
  readonly budget?: BudgetInput | undefined
}

export const hedge: Definition<HedgeSettings, Hooks> = define<HedgeSettings, Hooks>(
  {
    delay: Schema.optional(Field.duration),
    quantile: Schema.optional(Field.fraction({ zero: false, one: false })),
    minDelay: Schema.optional(Field.duration),
    maxDelay: Schema.optional(Field.duration),
    maxAttempts: Schema.optional(Field.count(1, 100)),
    budget: Schema.optional(budgetInput)
  },
  Field.hooks,
  ({ delay, quantile }) => delay === undefined && quantile === undefined && ["delay", "is required without quantile"],
  Field.needs("minDelay", "quantile"),
  Field.needs("maxDelay", "quantile"),
  Field.notLongerThan("minDelay", "maxDelay")
)
