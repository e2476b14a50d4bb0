import * as Schema from "effect/Schema"
import { adaptive, type AdaptiveSettings } from "../adaptiveLimit/settings.ts"
import { breaker, type BreakerSettings } from "../circuitBreaker/settings.ts"
import { chaos, type ChaosSettings } from "../chaos/settings.ts"
import { bulkhead, type BulkheadSettings } from "../bulkhead/settings.ts"
import { hedge, type HedgeSettings } from "../hedge/settings.ts"
import { define, type Definition } from "../options/definition.ts"
import * as Field from "../options/fields.ts"
import type { Hooks } from "../pipeline/hooks.ts"
import { rateLimiter, type RateSettings } from "../rateLimiter/settings.ts"
import { type BudgetInput, budgetInput } from "../retry/budget.ts"
import { retry, type RetrySettings } from "../retry/settings.ts"
import type { DurationInput } from "../time/duration.ts"
import { timeout, type TimeoutSettings } from "../deadline/settings.ts"

/** The policies of a stack, outermost first. One that is not written is off. */
export interface StackSettings {
  /** The time for the whole call, with all of its waits and attempts. */
  readonly deadline?: DurationInput | undefined
  readonly retry?: RetrySettings | undefined
  readonly hedge?: HedgeSettings | undefined
  readonly circuitBreaker?: BreakerSettings | undefined
  readonly rateLimiter?: RateSettings | undefined
  readonly bulkhead?: BulkheadSettings | undefined
  /** A bulkhead that sizes itself. A stack has this or `bulkhead`. */
  readonly adaptive?: AdaptiveSettings | undefined
  /** The time for one attempt. */
  readonly timeout?: DurationInput | TimeoutSettings | undefined
  readonly chaos?: ChaosSettings | undefined
  /** What `retry` and `hedge` draw on together: `false` for no limit, budget settings, or a shared `RetryBudget`. */
  readonly budget?: BudgetInput | undefined
}

export const stackFields: Field.FieldsOf<StackSettings> = {
  deadline: Schema.optional(Field.positiveDuration),
  retry: Schema.optional(retry.settings),
  hedge: Schema.optional(hedge.settings),
  circuitBreaker: Schema.optional(breaker.settings),
  rateLimiter: Schema.optional(rateLimiter.settings),
  bulkhead: Schema.optional(bulkhead.settings),
  adaptive: Schema.optional(adaptive.settings),
  timeout: Schema.optional(Schema.Union([Field.positiveDuration, timeout.settings])),
  chaos: Schema.optional(chaos.settings),
  budget: Schema.optional(budgetInput)
}

export const stackRule: Field.Rule<StackSettings> = (settings) =>
  settings.bulkhead !== undefined && settings.adaptive !== undefined && ["adaptive", "cannot be given with bulkhead"]

export const stack: Definition<StackSettings, Hooks> = define<StackSettings, Hooks>(stackFields, Field.hooks, stackRule)
