/** Makes a stack, and applies patches to its settings. */
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import * as Record from "effect/Record"
import * as Result from "effect/Result"
import type * as Scope from "effect/Scope"
import * as Semaphore from "effect/Semaphore"
import type { InvalidOptions } from "../../Errors.ts"
import type { Options, Settings, Stack } from "../../Policy.ts"
import type * as RetryBudget from "../../RetryBudget.ts"
import { decodeOptions, type OptionIssue } from "../options/issues.ts"
import { invalidOptions, validate } from "../options/validate.ts"
import { chain, fromStage, type Stage, toStage } from "../pipeline/stage.ts"
import { AccountKey } from "../retry/budget.ts"
import type { EventBase, Hub } from "../telemetry/hub.ts"
import { EnclosingHub, makeHub } from "../telemetry/monitor.ts"
import { toMillis } from "../time/duration.ts"
import { policyKeys, ownBudgetSettings, planBudget, planPolicies, type StackPolicy } from "./policyTable.ts"
import { stack } from "./settings.ts"
import type { PolicyKey } from "./types.ts"

/** The policies of a stack, made and linked. Calls need nothing more. */
export interface Assembly {
  /** The options that the policies were made with. */
  readonly options: Options
  readonly hub: Hub<EventBase>
  readonly ownBudget: RetryBudget.RetryBudget | undefined
  readonly policies: ReadonlyMap<PolicyKey, StackPolicy>
  readonly stage: Stage
}

/** Makes the policies of a stack whose options have passed its schema. */
export const assemble = Effect.fnUntraced(function* (
  options: Options
): Effect.fn.Return<Assembly, InvalidOptions, Scope.Scope> {
  const hub = yield* makeHub<EventBase>()
  // The budget is made even if `budget` is false or shared, because a patch can switch to it.
  const ownBudget = yield* planBudget(options)?.make ?? Effect.undefined
  const policies = new Map<PolicyKey, StackPolicy>()
  for (const [key, { make }] of planPolicies(options, ownBudget)) {
    policies.set(key, yield* Effect.provideService(make, EnclosingHub, hub))
  }
  const { wrap } = chain(Array.from(policies.values(), toStage))
  return { options, hub, ownBudget, policies, stage: { wrap, release: options.release, classifier: options } }
})

const isSettings = (u: unknown): u is Record<string, unknown> =>
  Predicate.isObject(u) && !(AccountKey in u) && Number.isNaN(toMillis(u))

/** Expands a bare duration under a stack's key to the settings that the policy's own `make` takes. */
export const longForm = (value: unknown): Record<string, unknown> => (isSettings(value) ? value : { duration: value })

const mergeOne = (key: string, current: unknown, change: unknown): unknown => {
  if (key === "timeout" && (isSettings(current) || isSettings(change))) {
    return { ...longForm(current), ...longForm(change) }
  }
  return isSettings(current) && isSettings(change) ? { ...current, ...change } : change
}

/**
 * Merges a patch into a stack's options. The result is not yet validated. A patch cannot add a policy, because that
 * would add an error that the stack's type does not have.
 */
export const applyPatch = (current: Settings, patch: object): Result.Result<unknown, ReadonlyArray<OptionIssue>> => {
  const merged: Record<string, unknown> = { ...current }
  const issues: Array<OptionIssue> = []
  const declared = policyKeys.filter((key) => current[key] !== undefined)
  for (const [key, change] of Object.entries(patch)) {
    // A patch cannot remove a policy, but it can return the budget to its default.
    if (change === undefined && key !== "budget") continue
    if (key === "budget" || declared.some((it) => it === key)) merged[key] = mergeOne(key, merged[key], change)
    else issues.push({ path: [key], message: `is not one of this stack's policies (${declared.join(", ") || "none"})` })
  }
  return issues.length > 0 ? Result.fail(issues) : Result.succeed(merged)
}

const defaultBudget: RetryBudget.Settings = { ratio: undefined, minPerSecond: undefined, window: undefined }

/** Makes the public `Stack` for an assembly, at most once. The caller vouches that `O` is the type of its options. */
export const toStack = <O>({ options: initial, hub, ownBudget, policies, stage }: Assembly): Stack<O> => {
  let options = initial
  const { name } = options
  const oneAtATime = Semaphore.makeUnsafe(1).withPermits(1)
  const reconfigure = Effect.fnUntraced(
    function* (patch: object) {
      const next = Result.flatMap(applyPatch(options, patch), (merged) => decodeOptions(stack.options, merged))
      if (Result.isFailure(next)) return yield* invalidOptions(name, next.failure)
      options = next.success
      yield* ownBudget?.reconfigure({ ...defaultBudget, ...ownBudgetSettings(options) }) ?? Effect.void
      for (const [key, { settings }] of planPolicies(options, ownBudget)) {
        yield* policies.get(key)?.reconfigure(settings) ?? Effect.void
      }
    },
    Effect.uninterruptible,
    (change) => oneAtATime(change)
  )

  // A policy is reconfigured through the stack, whose next patch would otherwise undo the change.
  const byKey = Record.map(Record.fromEntries(policies), (policy, key) => ({
    ...policy,
    reconfigure: (patch: { readonly duration?: unknown }) =>
      reconfigure({ [key]: key === "deadline" ? patch.duration : patch })
  }))
  const made = {
    ...byKey,
    ...fromStage(stage),
    name,
    stats: Effect.all(Record.map(byKey, (policy) => policy.stats)),
    events: hub.stream,
    reconfigure
  }
  // The policies were chosen from the same keys at run time as `Stack<O>` reads at compile time.
  return made as unknown as Stack<O>
}

/** Makes the stack that `input` describes. The caller vouches that `O` is the type of `input`. */
export const makeStack = <O>(input: unknown): Effect.Effect<Stack<O>, InvalidOptions, Scope.Scope> =>
  Effect.map(Effect.flatMap(validate(stack.options, input), assemble), toStack<O>)
