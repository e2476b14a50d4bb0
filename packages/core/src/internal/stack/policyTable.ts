/** The policies that a stack can have: their order, and how each is made from the stack's options. */
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import type * as Scope from "effect/Scope"
import * as Struct from "effect/Struct"
import * as AdaptiveLimit from "../../AdaptiveLimit.ts"
import * as Bulkhead from "../../Bulkhead.ts"
import * as Chaos from "../../Chaos.ts"
import * as CircuitBreaker from "../../CircuitBreaker.ts"
import * as Deadline from "../../Deadline.ts"
import type { InvalidOptions } from "../../Errors.ts"
import * as Hedge from "../../Hedge.ts"
import type { Hooks, Options, Policy, Settings } from "../../Policy.ts"
import * as RateLimiter from "../../RateLimiter.ts"
import * as Retry from "../../Retry.ts"
import * as RetryBudget from "../../RetryBudget.ts"
import * as Timeout from "../../Timeout.ts"
import * as Field from "../options/fields.ts"
import { Validated } from "../options/validate.ts"
import { AccountKey } from "../retry/budget.ts"
import { stackFields } from "./settings.ts"
import type { PolicyKey } from "./types.ts"

/** A policy, as far as the stack that holds it needs to know. */
export interface StackPolicy extends Policy<unknown> {
  readonly stats: Effect.Effect<unknown>
  readonly reconfigure: (patch: object) => Effect.Effect<void, InvalidOptions>
}

/** One policy's part of a stack's options, and the effect that makes the policy from it. */
export interface Planned<P> {
  readonly settings: object
  readonly make: Effect.Effect<P, InvalidOptions, Scope.Scope>
}

/** Plans a policy with some of the stack's `hooks`, or returns undefined if there are no settings for it. */
const plan = <S extends object, P>(
  make: (options: NoInfer<S> & { readonly name: string }) => Planned<P>["make"],
  settings: S | undefined,
  stack: Options,
  hooks: ReadonlyArray<keyof Hooks> = []
): Planned<P> | undefined => {
  if (settings === undefined) return undefined
  const options = { ...settings, name: stack.name, ...Struct.pick(stack, hooks) }
  // The stack's schema contains each policy's, so the options are marked for `validate` to skip them.
  return { settings, make: Effect.suspend(() => make(Object.assign(new Validated(options), options))) }
}

const withDuration = (input: Settings["timeout"]): Timeout.Settings | undefined =>
  input === undefined || Predicate.hasProperty(input, "duration") ? input : { duration: input }

const allHooks = Struct.keys(Field.hooks)
const classifier = Struct.keys(Field.classifier)

export const policyKeys: ReadonlyArray<PolicyKey> = Struct.keys(stackFields).filter((key) => key !== "budget")

/** The settings of the stack's own budget, or undefined if the stack uses a shared budget or none. */
export const ownBudgetSettings = ({ budget = true }: Settings): RetryBudget.Settings | undefined => {
  if (Predicate.isBoolean(budget)) return budget ? {} : undefined
  return AccountKey in budget ? undefined : budget
}

/** Plans the stack's own budget, or returns undefined if no policy in the stack draws on a budget. */
export const planBudget = (options: Options): Planned<RetryBudget.RetryBudget> | undefined =>
  (options.retry ?? options.hedge) && plan(RetryBudget.make, ownBudgetSettings(options) ?? {}, options)

/** Plans the policies that the options turn on, outermost first. */
export const planPolicies = (
  options: Options,
  ownBudget: RetryBudget.RetryBudget | undefined
): ReadonlyArray<readonly [PolicyKey, Planned<StackPolicy>]> => {
  const budget = ownBudgetSettings(options) === undefined ? options.budget : ownBudget
  const withBudget = <S extends Pick<Settings, "budget">>(settings: S | undefined) =>
    settings && { ...settings, budget: settings.budget ?? budget }

  const table: Record<PolicyKey, Planned<StackPolicy> | undefined> = {
    deadline: plan(Deadline.make, withDuration(options.deadline), options),
    retry: plan(Retry.make, withBudget(options.retry), options, allHooks),
    hedge: plan(Hedge.make, withBudget(options.hedge), options, allHooks),
    circuitBreaker: plan(CircuitBreaker.make, options.circuitBreaker, options, classifier),
    rateLimiter: plan(RateLimiter.make, options.rateLimiter, options, ["retryAfter"]),
    bulkhead: plan(Bulkhead.make, options.bulkhead, options),
    adaptive: plan(AdaptiveLimit.make, options.adaptive, options, classifier),
    timeout: plan(Timeout.make, withDuration(options.timeout), options),
    chaos: plan(Chaos.make, options.chaos, options)
  }
  return Struct.keys(table).flatMap((key) => (table[key] === undefined ? [] : [[key, table[key]] as const]))
}
