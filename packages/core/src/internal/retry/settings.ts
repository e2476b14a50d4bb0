import * as Schedule from "effect/Schedule"
import * as Schema from "effect/Schema"
import * as Struct from "effect/Struct"
import { define, type Definition } from "../options/definition.ts"
import * as Field from "../options/fields.ts"
import type { Hooks } from "../pipeline/hooks.ts"
import type { DurationInput } from "../time/duration.ts"
import { backoffFields, backoffRule, type BackoffSettings } from "./backoff.ts"
import { type BudgetInput, budgetInput } from "./budget.ts"

export interface RetrySettings extends BackoffSettings {
  /** Attempts in all, counting the first. The default is 3; with a `schedule`, as many as it allows. */
  readonly maxAttempts?: number | undefined
  /** Gives the delays, in place of the backoff options. Its input is each attempt's error or value. */
  readonly schedule?: Schedule.Schedule<unknown> | undefined
  /** The longest retry-after hint to wait for; a longer one ends the retries. The default is a minute. */
  readonly maxRetryAfter?: DurationInput | undefined
  /** `false` for none, the settings of a private budget, or a shared `RetryBudget`. */
  readonly budget?: BudgetInput | undefined
}

export const retry: Definition<RetrySettings, Hooks> = define<RetrySettings, Hooks>(
  {
    maxAttempts: Schema.optional(Field.count(1)),
    ...backoffFields,
    schedule: Schema.optional(Field.codeOnly("a Schedule", Schedule.isSchedule)),
    maxRetryAfter: Schema.optional(Field.duration),
    budget: Schema.optional(budgetInput)
  },
  Field.hooks,
  backoffRule,
  (settings) => {
    const clash = Struct.keys(backoffFields).find((option) => settings[option] !== undefined)
    return settings.schedule !== undefined && clash !== undefined && [clash, "cannot be given with a schedule"]
  }
)
