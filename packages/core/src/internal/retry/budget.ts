/** The balance of a retry budget, and the schema of the `budget` option. */
import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"
import type { Classifier, Outcome } from "../../Policy.ts"
import type { RetryBudget, Settings, Stats } from "../../RetryBudget.ts"
import { RollingSum } from "../collections/rollingSum.ts"
import * as Field from "../options/fields.ts"
import type { Call } from "../pipeline/call.ts"
import type { AnyFiber } from "../runtime/fibers.ts"
import { millisOr } from "../time/duration.ts"
import type { Timers } from "../time/timers.ts"

export const budget = Field.define<Settings>(
  {
    ratio: Schema.optional(Field.fraction({ zero: true, one: true })),
    minPerSecond: Schema.optional(Field.atLeast(0)),
    window: Schema.optional(Field.positiveDuration)
  },
  {}
)

/** A budget's balance: the extra attempts that recent successes have earned, less those that were made. */
export class Account {
  private granted = 0
  private denied = 0
  private ratio = 0
  private reserve = 0
  private span = NaN
  private successes = new RollingSum(1)
  private extras = new RollingSum(1)
  private readonly timers: Timers

  constructor(settings: Settings, timers: Timers) {
    this.timers = timers
    this.reconfigure(settings)
  }

  /** Keeps the balance, unless the window itself changes. */
  reconfigure(settings: Settings): void {
    const span = millisOr(settings.window, 10_000)
    this.ratio = settings.ratio ?? 0.1
    this.reserve = ((settings.minPerSecond ?? 10) * span) / 1000
    if (span === this.span) return
    this.span = span
    this.successes = new RollingSum(span)
    this.extras = new RollingSum(span)
  }

  /** Counts a call's success, once, however many of its stages share this account. */
  credit(call: Call): void {
    if (call.root.credited === this) return
    call.root.credited = this
    this.successes.add(this.timers.now(), 1)
  }

  /** Withdraws one extra attempt, and returns false if none is available. */
  withdraw(): boolean {
    const now = this.timers.now()
    if (this.available(now) === 0) {
      this.denied++
      return false
    }
    this.granted++
    this.extras.add(now, 1)
    return true
  }

  stats(): Stats {
    return { available: this.available(this.timers.now()), granted: this.granted, denied: this.denied }
  }

  private available(now: number): number {
    // The small addition keeps 0.29 * 100 from rounding down to 28.
    const earned = Math.floor(this.reserve + this.ratio * this.successes.total(now) + 1e-9)
    return Math.max(0, earned - this.extras.total(now))
  }
}

export const AccountKey: unique symbol = Symbol.for("seawall/RetryBudget")

const isBudget = (u: unknown): u is { readonly [AccountKey]: Account } => Predicate.hasProperty(u, AccountKey)

/** A shared budget, the settings of a private one, `true` for the default, or `false` for none. */
type BudgetInput = boolean | Settings | RetryBudget

export const budgetInput: Schema.Codec<BudgetInput> = Schema.Union([
  Field.flag,
  Field.codeOnly<RetryBudget>("a RetryBudget", isBudget),
  budget.settings
]).annotate({ expected: "false, budget settings or a RetryBudget" })

/** The account that a policy draws on, which follows changes to the policy's `budget` option. */
export class BudgetRef {
  account: Account | undefined
  private readonly own: Account

  constructor(input: BudgetInput | undefined, timers: Timers) {
    this.own = new Account({}, timers)
    this.set(input)
  }

  /** Credits a call that has returned a success. If its outcome is deferred, that must be settled as a success too. */
  credit(call: Call, classifier: Classifier, fiber: AnyFiber): void {
    if (call.deferred === undefined) this.account?.credit(call)
    else call.deferred.onOutcome(classifier, call, fiber, this.creditIfSuccess.bind(this, call))
  }

  private creditIfSuccess(call: Call, outcome: Outcome): void {
    if (outcome === "success") this.account?.credit(call)
  }

  set(input: BudgetInput = true): void {
    if (input === false) this.account = undefined
    else if (isBudget(input)) this.account = input[AccountKey]
    else {
      this.own.reconfigure(input === true || AccountKey in input ? {} : input)
      this.account = this.own
    }
  }
}
