import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import * as Record from "effect/Record"
import * as Result from "effect/Result"
import type * as Scope from "effect/Scope"
import * as Semaphore from "effect/Semaphore"
import * as Struct from "effect/Struct"
import type { InvalidOptions } from "../../Errors.ts"
import type { Hooks, Settings, Stack } from "../../Policy.ts"
import * as RetryBudget from "../../RetryBudget.ts"
import { decodeOptions } from "../options/issues.ts"
import { invalidOptions, validate, Validated } from "../options/validate.ts"
import { chain, fromStage, type Stage, toStage } from "../pipeline/stage.ts"
import { AccountKey, type BudgetInput } from "../retry/budget.ts"
import type { EventBase, Hub } from "../telemetry/hub.ts"
import { EnclosingHub, makeHub } from "../telemetry/monitor.ts"
import { applyPatch, longForm } from "./patch.ts"
import { memberKeys, policyTable, type StackPolicy } from "./policyTable.ts"
import { stack } from "./settings.ts"
import type { PolicyKey } from "./types.ts"

/** The settings of the stack's own budget, or undefined if it uses a shared one or none. */
const ownBudgetSettings = (input: BudgetInput = true): RetryBudget.Settings | undefined => {
  if (Predicate.isBoolean(input)) return input ? {} : undefined
  return AccountKey in input ? undefined : input
}

const defaultBudget: RetryBudget.Settings = { ratio: undefined, minPerSecond: undefined, window: undefined }

/** A part of a stack's options, for a `make` that begins with `validate`. The stack's schema has each part's own. */
const checked = (options: object): never => new Validated(options) as never

type StackOptions = Settings & Hooks & { readonly name: string }

/** The policies of a stack, made and linked. That is all that calls need. */
export interface Assembly {
  /** As they were when it was made. */
  readonly options: StackOptions
  readonly hub: Hub<EventBase>
  readonly ownBudget: RetryBudget.RetryBudget | undefined
  readonly members: ReadonlyMap<PolicyKey, StackPolicy>
  readonly stage: Stage
}

const settingsOf = (key: PolicyKey, from: Settings, ownBudget: Assembly["ownBudget"]): object => {
  const settings = longForm(from[key])
  if (policyTable[key].budgeted === undefined) return settings
  const budget = ownBudgetSettings(from.budget) === undefined ? from.budget : ownBudget
  return { ...settings, budget: settings["budget"] ?? budget }
}

const makeMembers = Effect.fnUntraced(function* (
  keys: ReadonlyArray<PolicyKey>,
  options: StackOptions,
  ownBudget: Assembly["ownBudget"]
) {
  const members = new Map<PolicyKey, StackPolicy>()
  for (const key of keys) {
    const { make, hooks } = policyTable[key]
    const own = { name: options.name, ...settingsOf(key, options, ownBudget), ...Struct.pick(options, hooks) }
    members.set(key, yield* make(checked(own)))
  }
  return members
})

/** Makes the policies of a stack whose options have passed its schema. */
export const assemble = Effect.fnUntraced(function* (
  options: StackOptions
): Effect.fn.Return<Assembly, InvalidOptions, Scope.Scope> {
  const { name } = options
  const keys = memberKeys.filter((key) => options[key] !== undefined)
  const hub = yield* makeHub<EventBase>()
  const ownBudget = keys.some((key) => policyTable[key].budgeted)
    ? yield* RetryBudget.make(checked({ name, ...ownBudgetSettings(options.budget) }))
    : undefined

  const members = yield* Effect.provideService(makeMembers(keys, options, ownBudget), EnclosingHub, hub)
  const { wrap } = chain(Array.from(members.values(), toStage))
  return { options, hub, ownBudget, members, stage: { wrap, release: options.release, classifier: options } }
})

/** The public face of an assembly, of which there must be only one. The caller vouches that `O` is the type of its options. */
export const toStack = <O>({ options: initial, hub, ownBudget, members, stage }: Assembly): Stack<O> => {
  let options = initial
  const { name } = options
  const oneAtATime = Semaphore.makeUnsafe(1).withPermits(1)
  const reconfigure = Effect.fnUntraced(
    function* (patch: object) {
      const next = Result.flatMap(applyPatch(options, patch), (merged) => decodeOptions(stack.options, merged))
      if (Result.isFailure(next)) return yield* invalidOptions(name, next.failure)
      options = next.success
      yield* ownBudget?.reconfigure({ ...defaultBudget, ...ownBudgetSettings(options.budget) }) ?? Effect.void
      for (const [key, member] of members) yield* member.reconfigure(settingsOf(key, options, ownBudget))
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
    ...fromStage(stage),
    name,
    stats: Effect.all(Record.map(byKey, (member) => member.stats)),
    events: hub.stream,
    reconfigure
  }
  // The members were chosen from the same keys at run time as `Stack<O>` reads at compile time.
  return made as unknown as Stack<O>
}

/** Makes the stack that `input` describes. The caller vouches that `O` is the type of `input`. */
export const makeStack = <O>(input: unknown): Effect.Effect<Stack<O>, InvalidOptions, Scope.Scope> =>
  Effect.map(Effect.flatMap(validate(stack.options, input), assemble), toStack<O>)
