import * as Effect from "effect/Effect"
import { constTrue } from "effect/Function"
import * as Predicate from "effect/Predicate"
import { invalidOptions } from "../options/validate.ts"
import type { AnyEffect } from "../pipeline/call.ts"
import { annotate } from "../telemetry/monitor.ts"
import { refuseExpired, remainingMillis } from "../deadline/context.ts"
import type { AnyFiber } from "../time/timers.ts"
import type { Steps } from "./types.ts"

type Recover = (error: unknown, fiber: AnyFiber) => AnyEffect

const matcherOf = (condition: unknown): Predicate.Predicate<unknown> | undefined => {
  if (Predicate.isFunction(condition)) return (error) => Boolean(condition(error))
  const tags: ReadonlyArray<unknown> = Array.isArray(condition) ? condition : [condition]
  return tags.every(Predicate.isString) ? (error) => tags.some((tag) => Predicate.isTagged(error, tag)) : undefined
}

const recoveryOf = (choice: unknown): Recover | undefined => {
  if (!Predicate.isObject(choice) || Object.keys(choice).length !== 1) return undefined
  const { value, compute, effect } = choice
  if ("value" in choice) return () => Effect.succeed(value)
  if (Predicate.isFunction(compute)) return (error) => Effect.sync(() => compute(error))
  // A service's key is both an effect and a function, and is meant as an effect.
  const backup = Effect.isEffect(effect) ? () => effect : effect
  if (!Predicate.isFunction(backup)) return undefined
  return (error, fiber) => (remainingMillis(fiber) === 0 ? refuseExpired(fiber) : Effect.suspend(() => backup(error)))
}

/** The steps of a fallback. `watch` is given each recovery as it is about to run. */
export const stepsOf = (name: string, watch: (recovery: AnyEffect, error: unknown) => AnyEffect): Steps => {
  // A mistake shows on every call, and not only during the outage that the fallback was meant for.
  const mistaken = (option: string, message: string) => () =>
    Effect.die(invalidOptions(name, [{ path: [option], message }]))

  const when = (condition: unknown, choice: unknown): ((self: AnyEffect) => AnyEffect) => {
    const matches = matcherOf(condition)
    const recover = recoveryOf(choice)
    if (matches === undefined) return mistaken("condition", "must be an error's tag, a list of tags, or a function")
    if (recover === undefined) {
      return mistaken("fallback", "must be exactly one of: a value, a function to compute one, or an effect")
    }
    return Effect.catchIf(matches, (error) =>
      Effect.withFiber((fiber) => {
        annotate(fiber, "fallback", name)
        if (Predicate.hasProperty(error, "_tag") && Predicate.isString(error._tag)) {
          annotate(fiber, "fallback.error", error._tag)
        }
        return watch(recover(error, fiber), error)
      })
    )
  }
  // Every step is `Effect.catchIf`. `Steps` says which errors each condition picks, which one body cannot show.
  return {
    value: (value: unknown) => when(constTrue, { value }),
    compute: (compute: unknown) => when(constTrue, { compute }),
    effect: (effect: unknown) => when(constTrue, { effect }),
    when
  } as unknown as Steps
}
