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

type Make<S, P> = (options: NoInfer<S> & { readonly name: string }) => Planned<P>["make"]

/** The stack's schema contains each policy's, so the options are marked for `validate` to skip them. */
const plan = <S extends object, P>(make: Make<S, P>, settings: S, rest: { readonly name: string }): Planned<P> => {
  const options = { ...settings, ...rest }
  return { settings, make: Effect.suspend(() => make(Object.assign(new Validated(options), options))) }
}

/** Plans one policy, or returns undefined if the options leave it out. `budget` is the one that the stack uses. */
type PolicyEntry = (options: Options, budget: Settings["budget"]) => Planned<StackPolicy> | undefined

const entry =
  <S extends object>(
    make: Make<S, StackPolicy>,
    select: (stack: Settings, budget: Settings["budget"]) => S | undefined,
    hooks: ReadonlyArray<keyof Hooks> = []
  ): PolicyEntry =>
  (options, budget) => {
    const settings = select(options, budget)
    return settings && plan(make, settings, { name: options.name, ...Struct.pick(options, hooks) })
  }

const withBudget = <S extends Pick<Settings, "budget">>(settings: S | undefined, budget: Settings["budget"]) =>
  settings && { ...settings, budget: settings.budget ?? budget }

const withDuration = (input: Settings["timeout"]): Timeout.Settings | undefined =>
  input === undefined || Predicate.hasProperty(input, "duration") ? input : { duration: input }

const allHooks = Struct.keys(Field.hooks)
const classifier = Struct.keys(Field.classifier)

/** In the order of the stack, outermost first. */
const policyTable: Readonly<Record<PolicyKey, PolicyEntry>> = {
  deadline: entry<Deadline.Settings>(Deadline.make, (stack) => withDuration(stack.deadline)),
  retry: entry<Retry.Settings>(Retry.make, (stack, budget) => withBudget(stack.retry, budget), allHooks),
  hedge: entry<Hedge.Settings>(Hedge.make, (stack, budget) => withBudget(stack.hedge, budget), allHooks),
  circuitBreaker: entry<CircuitBreaker.Settings>(CircuitBreaker.make, (stack) => stack.circuitBreaker, classifier),
  rateLimiter: entry<RateLimiter.Settings>(RateLimiter.make, (stack) => stack.rateLimiter, ["retryAfter"]),
  bulkhead: entry<Bulkhead.Settings>(Bulkhead.make, (stack) => stack.bulkhead),
  adaptive: entry<AdaptiveLimit.Settings>(AdaptiveLimit.make, (stack) => stack.adaptive, classifier),
  timeout: entry<Timeout.Settings>(Timeout.make, (stack) => withDuration(stack.timeout)),
  chaos: entry<Chaos.Settings>(Chaos.make, (stack) => stack.chaos)
}

export const policyKeys: ReadonlyArray<PolicyKey> = Struct.keys(policyTable)

/** The settings of the stack's own budget, or undefined if the stack uses a shared budget or none. */
export const ownBudgetSettings = ({ budget = true }: Settings): RetryBudget.Settings | undefined => {
  if (Predicate.isBoolean(budget)) return budget ? {} : undefined
  return AccountKey in budget ? undefined : budget
}

/** Plans the stack's own budget, or returns undefined if no policy in the stack draws on a budget. */
export const planBudget = (options: Options): Planned<RetryBudget.RetryBudget> | undefined =>
  (options.retry ?? options.hedge) && plan(RetryBudget.make, ownBudgetSettings(options) ?? {}, { name: options.name })

/** Plans the policies that the options turn on, outermost first. */
export const planPolicies = (
  options: Options,
  ownBudget: RetryBudget.RetryBudget | undefined
): ReadonlyArray<readonly [PolicyKey, Planned<StackPolicy>]> => {
  const budget = ownBudgetSettings(options) === undefined ? options.budget : ownBudget
  return policyKeys.flatMap((key) => {
    const planned = policyTable[key](options, budget)
    return planned === undefined ? [] : [[key, planned] as const]
  })
}
