/**
 * A stack that can gain and lose policies. Each reload makes a `PolicySet`, which takes over from the previous set the
 * policies that stay. A policy is closed once no set that has it is in use.
 */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Record from "effect/Record"
import * as Scope from "effect/Scope"
import * as Semaphore from "effect/Semaphore"
import * as Struct from "effect/Struct"
import type { InvalidOptions } from "../../Errors.ts"
import type { Classifier, Options, Reloadable, Settings } from "../../Policy.ts"
import type { RetryBudget } from "../../RetryBudget.ts"
import * as Field from "../options/fields.ts"
import { validate } from "../options/validate.ts"
import type { Handler } from "../pipeline/call.ts"
import { chain, fromStage, toStage } from "../pipeline/stage.ts"
import { BackgroundFibers } from "../runtime/backgroundFibers.ts"
import type { EventBase } from "../telemetry/hub.ts"
import { EnclosingHub, makeHub } from "../telemetry/monitor.ts"
import { toMillis } from "../time/duration.ts"
import {
  policyKeys,
  ownBudgetSettings,
  planBudget,
  type Planned,
  planPolicies,
  type StackPolicy
} from "./policyTable.ts"
import { stack } from "./settings.ts"
import type { PolicyKey } from "./types.ts"

/** Equal durations are the same setting, even if they are different objects. */
const isSameSetting = (a: unknown, b: unknown): boolean => a === b || toMillis(a) === toMillis(b)

/** A policy or a budget, with a count of the sets that hold it. */
class HeldPolicy<P extends Pick<StackPolicy, "reconfigure">> {
  refCount = 0
  /** A copy whose `reconfigure` notes each change, so that `update` can undo those that its settings lack. */
  readonly value: P
  readonly scope: Scope.Closeable
  private settings: Record<string, unknown>

  constructor(value: P, scope: Scope.Closeable, settings: object) {
    const reconfigure = (patch: object) =>
      Effect.map(value.reconfigure(patch), () => void Object.assign(this.settings, patch))
    this.value = { ...value, reconfigure }
    this.scope = scope
    this.settings = { ...settings }
  }

  /** Replaces the settings whole: one that is left out returns to its default. */
  update(settings: object): Effect.Effect<void, InvalidOptions> {
    const patch = { ...Record.map(this.settings, () => undefined), ...settings }
    const unchanged = Object.entries(patch).every(([key, value]) => isSameSetting(value, this.settings[key]))
    return unchanged ? Effect.void : this.value.reconfigure(patch)
  }
}

/** The policies that one reload asked for. */
class PolicySet {
  /** Counts the scope that prepared it, the stack while it is the current one, and each call that runs through it. */
  refCount = 1
  budget: HeldPolicy<RetryBudget> | undefined = undefined
  readonly policies = new Map<PolicyKey, HeldPolicy<StackPolicy>>()
  /** The budget and the policies, each with the settings that it takes when this set is committed. */
  readonly held = new Map<HeldPolicy<RetryBudget | StackPolicy>, object>()
}

export const makeReloadableStack = Effect.fnUntraced(function* (
  input: Options
): Effect.fn.Return<Reloadable, InvalidOptions, Scope.Scope> {
  const initial = yield* validate(stack.options, input)
  const { name } = initial
  const hooks = Struct.pick(initial, Struct.keys(Field.hooks))
  const hub = yield* makeHub<EventBase>()
  const owner = yield* Scope.fork(yield* Effect.scope)
  const closing = yield* BackgroundFibers.make
  const fork = Effect.runForkWith(yield* Effect.context<never>())
  const oneAtATime = Semaphore.makeUnsafe(1).withPermits(1)
  let current = new PolicySet()

  const release = (set: PolicySet): void => {
    if (--set.refCount > 0) return
    for (const policy of set.held.keys()) {
      // In the background, because closing a policy waits for its own background work, which no call should do.
      if (--policy.refCount === 0) closing.adopt(fork(Effect.uninterruptible(Scope.close(policy.scope, Exit.void))))
    }
  }

  /** Adds a policy or a budget to a set: `kept` if the current set has one, and otherwise a new one. */
  const include = <P extends RetryBudget | StackPolicy>(
    set: PolicySet,
    { settings, make }: Planned<P>,
    kept: HeldPolicy<P> | undefined
  ): Effect.Effect<HeldPolicy<P>, InvalidOptions> => {
    const hold = (policy: HeldPolicy<P>): HeldPolicy<P> => {
      policy.refCount++
      set.held.set(policy, settings)
      return policy
    }
    if (kept !== undefined) return Effect.succeed(hold(kept))
    const scope = Scope.forkUnsafe(owner)
    const made = Effect.provideService(Scope.provide(make, scope), EnclosingHub, hub)
    return Effect.map(made, (value) => hold(new HeldPolicy(value, scope, settings)))
  }

  const commit = Effect.fnUntraced(function* (set: PolicySet) {
    set.refCount++
    // The settings have passed the same schemas that `reconfigure` checks them against.
    for (const [policy, settings] of set.held) yield* Effect.orDie(policy.update(settings))
    const previous = current
    current = set
    for (const key of policyKeys) Object.assign(made, { [key]: set.policies.get(key)?.value })
    release(previous)
  }, Effect.uninterruptible)

  const prepare = Effect.fnUntraced(function* (options: Options) {
    const set = new PolicySet()
    const budget = ownBudgetSettings(options) && planBudget(options)
    if (budget !== undefined) set.budget = yield* include(set, budget, current.budget)
    for (const [key, planned] of planPolicies(options, set.budget?.value)) {
      set.policies.set(key, yield* include(set, planned, current.policies.get(key)))
    }
    let expired = false
    yield* Effect.addFinalizer(() =>
      Effect.sync(() => {
        expired = true
        release(set)
      })
    )
    const message = `A reload of "${name}" must be committed before the scope that prepared it closes.`
    return oneAtATime(Effect.suspend(() => (expired ? Effect.die(new Error(message)) : commit(set))))
  }, Effect.uninterruptible)

  const wrap = (next: Handler, shared?: Classifier): Handler => {
    let linked: { readonly set: PolicySet; readonly handler: Handler } | undefined
    const handlerOf = (set: PolicySet): Handler => {
      if (linked?.set !== set) {
        const stages = Array.from(set.policies.values(), ({ value }) => toStage(value))
        linked = { set, handler: chain(stages).wrap(next, shared) }
      }
      return linked.handler
    }
    return (call, fiber) => {
      let set: PolicySet | undefined
      return Effect.onExitPrimitive(
        Effect.suspend(() => {
          set = current
          set.refCount++
          return handlerOf(set)(call, fiber)
        }),
        () => void (set && release(set))
      )
    }
  }

  const made = {
    ...fromStage({ wrap, release: hooks.release, classifier: hooks }),
    name,
    stats: Effect.suspend(() => Effect.all(Record.map(Record.fromEntries(current.policies), (it) => it.value.stats))),
    events: hub.stream,
    prepare: (settings: Settings) =>
      Effect.flatMap(validate(stack.settings, settings, name), (valid) => prepare({ ...valid, ...hooks, name }))
  }
  yield* Effect.scoped(Effect.flatten(prepare(initial)))
  // Each policy, its stats and its events are those that its key names in a stack.
  return made as unknown as Reloadable
})
