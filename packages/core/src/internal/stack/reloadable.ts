/**
 * A stack that can gain and lose policies. Each set of settings makes a generation: a chain of policies, which shares
 * with the generation before it the policies that stay. A policy is closed once no generation that has it is in use.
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

const isSameSetting = (a: unknown, b: unknown): boolean => a === b || toMillis(a) === toMillis(b)

/** A policy or a budget, which one or more generations hold. */
class Shared<P extends Pick<StackPolicy, "reconfigure">> {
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

class Generation {
  /** Counts the scope that prepared it, the stack while it is the current one, and each call that runs through it. */
  refCount = 1
  budget: Shared<RetryBudget> | undefined = undefined
  readonly policies = new Map<PolicyKey, Shared<StackPolicy>>()
  /** The budget and the policies, each with the settings that it has in this generation. */
  readonly held = new Map<Shared<RetryBudget | StackPolicy>, object>()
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
  let current = new Generation()

  const release = (generation: Generation): void => {
    if (--generation.refCount > 0) return
    for (const shared of generation.held.keys()) {
      // In the background, because closing a policy waits for its own background work, which no call should do.
      if (--shared.refCount === 0) closing.adopt(fork(Effect.uninterruptible(Scope.close(shared.scope, Exit.void))))
    }
  }

  /** Adds a policy or a budget to a generation: `kept` if the current generation has one, and otherwise a new one. */
  const include = <P extends RetryBudget | StackPolicy>(
    generation: Generation,
    { settings, make }: Planned<P>,
    kept: Shared<P> | undefined
  ): Effect.Effect<Shared<P>, InvalidOptions> => {
    const hold = (shared: Shared<P>): Shared<P> => {
      shared.refCount++
      generation.held.set(shared, settings)
      return shared
    }
    if (kept !== undefined) return Effect.succeed(hold(kept))
    const scope = Scope.forkUnsafe(owner)
    const made = Effect.provideService(Scope.provide(make, scope), EnclosingHub, hub)
    return Effect.map(made, (value) => hold(new Shared(value, scope, settings)))
  }

  const commit = Effect.fnUntraced(function* (generation: Generation) {
    generation.refCount++
    // The settings have passed the same schemas that `reconfigure` checks them against.
    for (const [shared, settings] of generation.held) yield* Effect.orDie(shared.update(settings))
    const previous = current
    current = generation
    for (const key of policyKeys) Object.assign(made, { [key]: generation.policies.get(key)?.value })
    release(previous)
  }, Effect.uninterruptible)

  const prepare = Effect.fnUntraced(function* (options: Options) {
    const generation = new Generation()
    const budget = ownBudgetSettings(options) && planBudget(options)
    if (budget !== undefined) generation.budget = yield* include(generation, budget, current.budget)
    for (const [key, planned] of planPolicies(options, generation.budget?.value)) {
      generation.policies.set(key, yield* include(generation, planned, current.policies.get(key)))
    }
    let expired = false
    yield* Effect.addFinalizer(() =>
      Effect.sync(() => {
        expired = true
        release(generation)
      })
    )
    const message = `A reload of "${name}" must be committed before the scope that prepared it closes.`
    return oneAtATime(Effect.suspend(() => (expired ? Effect.die(new Error(message)) : commit(generation))))
  }, Effect.uninterruptible)

  const wrap = (next: Handler, shared?: Classifier): Handler => {
    let linked: { readonly generation: Generation; readonly handler: Handler } | undefined
    const handlerOf = (generation: Generation): Handler => {
      if (linked?.generation !== generation) {
        const stages = Array.from(generation.policies.values(), ({ value }) => toStage(value))
        linked = { generation, handler: chain(stages).wrap(next, shared) }
      }
      return linked.handler
    }
    return (call, fiber) => {
      let generation: Generation | undefined
      return Effect.onExitPrimitive(
        Effect.suspend(() => {
          generation = current
          generation.refCount++
          return handlerOf(generation)(call, fiber)
        }),
        () => void (generation && release(generation))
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
