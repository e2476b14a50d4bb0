import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import * as Record from "effect/Record"
import * as Result from "effect/Result"
import type * as Scope from "effect/Scope"
import * as Semaphore from "effect/Semaphore"
import * as Struct from "effect/Struct"
import type { InvalidOptions } from "../../Errors.ts"
import * as RetryBudget from "../../RetryBudget.ts"
import { examine } from "../options/problems.ts"
import { invalidOptions, validate } from "../options/settings.ts"
import { chain, fromStage, toStage } from "../pipeline/stage.ts"
import { AccountKey, type BudgetInput, type BudgetSettings } from "../retry/budget.ts"
import type { EventBase } from "../telemetry/hub.ts"
import { EnclosingHub, makeHub } from "../telemetry/monitor.ts"
import { type Member, type MemberKey, memberKeys, recipes } from "./members.ts"
import { applyPatch, longForm } from "./patch.ts"
import { stack, type StackSettings } from "./settings.ts"
import type { Stack } from "./types.ts"

/** The settings of the stack's own budget, or undefined if it uses a shared one or none. */
const ownBudgetSettings = (input: BudgetInput = true): BudgetSettings | undefined => {
  if (Predicate.isBoolean(input)) return input ? {} : undefined
  return AccountKey in input ? undefined : input
}

const defaultBudget: BudgetSettings = { ratio: undefined, minPerSecond: undefined, window: undefined }

/** Makes the stack that `input` describes. The caller vouches that `O` is the type of `input`. */
export const makeStack = Effect.fnUntraced(function* <O>(
  input: unknown
): Effect.fn.Return<Stack<O>, InvalidOptions, Scope.Scope> {
  let options = yield* validate(stack.options, input)
  const { name } = options
  const keys = memberKeys.filter((key) => options[key] !== undefined)
  const hub = yield* makeHub<EventBase>()
  const ownBudget = keys.some((key) => recipes[key].budgeted)
    ? yield* RetryBudget.make({ name, ...ownBudgetSettings(options.budget) })
    : undefined

  const settingsOf = (key: MemberKey, from: StackSettings): object => {
    const settings = longForm(from[key])
    if (recipes[key].budgeted === undefined) return settings
    const budget = ownBudgetSettings(from.budget) === undefined ? from.budget : ownBudget
    return { ...settings, budget: settings["budget"] ?? budget }
  }

  const members = new Map<MemberKey, Member>()
  for (const key of keys) {
    const { make, hooks } = recipes[key]
    const memberOptions = { ...settingsOf(key, options), ...Struct.pick(options, hooks), name }
    members.set(key, yield* Effect.provideService(make(memberOptions as never), EnclosingHub, hub))
  }

  const oneAtATime = (yield* Semaphore.make(1)).withPermits(1)
  const reconfigure = Effect.fnUntraced(
    function* (patch: object) {
      const next = Result.flatMap(applyPatch(options, patch), (merged) => examine(stack.options, merged))
      if (Result.isFailure(next)) return yield* invalidOptions(name, next.failure)
      options = next.success
      yield* ownBudget?.reconfigure({ ...defaultBudget, ...ownBudgetSettings(options.budget) }) ?? Effect.void
      for (const [key, member] of members) yield* member.reconfigure(settingsOf(key, options))
    },
    Effect.uninterruptible,
    (change) => oneAtATime(change)
  )

  // A member is reconfigured through the stack, which would otherwise undo the change with its next patch.
  const byKey = Record.map(Record.fromEntries(members), (member, key) => ({
    ...member,
    reconfigure: (patch: { readonly duration?: unknown }) =>
      reconfigure({ [key]: key === "deadline" ? patch.duration : patch })
  }))
  const made = {
    ...byKey,
    ...fromStage({ ...chain(Array.from(members.values(), toStage)), release: options.release, classifier: options }),
    name,
    stats: Effect.all(Record.map(byKey, (member) => member.stats)),
    events: hub.stream,
    reconfigure
  }
  // The members were chosen from the same keys at run time as `Stack<O>` reads at compile time.
  return made as unknown as Stack<O>
})
