/**
 * Replaces the failure of a call with a value, a function of the error, or a backup effect.
 *
 * **Example**
 *
 * ```ts
 * import { type CircuitOpen, Fallback, type TimedOut } from "@seawall/core"
 * import type { Effect } from "effect"
 *
 * declare const liveStock: Effect.Effect<number, CircuitOpen | TimedOut>
 * declare const lastKnownStock: Effect.Effect<number>
 *
 * // TimedOut still reaches the caller.
 * const stock = liveStock.pipe(Fallback.when("CircuitOpen", { effect: lastKnownStock }))
 * ```
 */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { constTrue, identity } from "effect/Function"
import * as Predicate from "effect/Predicate"
import type * as Scope from "effect/Scope"
import type * as Types from "effect/Types"
import type { InvalidOptions } from "./Errors.ts"
import { interruptBeforeStart, remainingMillis } from "./internal/deadline/context.ts"
import { define } from "./internal/options/fields.ts"
import { invalidOptions, validate } from "./internal/options/validate.ts"
import type { AnyEffect } from "./internal/pipeline/call.ts"
import type { AnyFiber } from "./internal/runtime/fibers.ts"
import type { EventBase } from "./internal/telemetry/hub.ts"
import { counter, type MetricSpec } from "./internal/telemetry/metrics.ts"
import { annotate, makeMonitor, type Observable } from "./internal/telemetry/monitor.ts"

/** What `make` takes: the name for its events and metrics. */
export interface Options {
  readonly name: string
}

/** A named fallback's totals at one instant. */
export interface Stats {
  /** Errors that triggered a fallback. */
  readonly used: number
  /** Fallbacks that themselves failed or died. */
  readonly failed: number
}

/** What the `events` of a named fallback report. */
export type Event = EventBase & {
  /** The error that triggered the fallback. */
  readonly error: unknown
} & ({ readonly _tag: "FallbackUsed" } | { readonly _tag: "FallbackFailed" })

/** Exactly one kind of fallback for errors `E`. It succeeds with `B`, or fails with `E2`. */
type Choice<E, B, E2, R2> =
  | { readonly value: B; readonly compute?: never; readonly effect?: never }
  | { readonly compute: (error: E) => B; readonly value?: never; readonly effect?: never }
  | {
      readonly effect: Effect.Effect<B, E2, R2> | ((error: E) => Effect.Effect<B, E2, R2>)
      readonly value?: never
      readonly compute?: never
    }

/** The tags that `W`, a tag or a list of them, may hold. */
type MayPick<W> = (W extends ReadonlyArray<infer Tag> ? Tag : W) & string

/** A single tag as it is, and `never` for a union, whose value could be any one of its members. */
type Alone<Tag> = Types.IsUnion<Tag> extends true ? never : Tag

/** The tags that `W` is sure to hold. Only their errors can be removed from the error type. */
type MustPick<W> = string &
  (Alone<W> extends infer One
    ? One extends readonly [infer First, ...infer Rest]
      ? Alone<First> | MustPick<Rest>
      : One
    : never)

/** The same functions as this module's, with their uses counted under one name. */
export interface Fallback extends Observable<Stats, Event> {
  /** Falls back to a value. */
  readonly value: <B>(value: B) => <A, E, R>(self: Effect.Effect<A, E, R>) => Effect.Effect<A | B, never, R>
  /** Falls back to a value that is computed from the error. */
  readonly compute: <E, B>(
    f: (error: Types.NoInfer<E>) => B
  ) => <A, R>(self: Effect.Effect<A, E, R>) => Effect.Effect<A | B, never, R>
  /** Falls back to another effect, which may be chosen from the error. If it fails too, the caller gets its error. */
  readonly effect: {
    <B, E2, R2>(
      backup: Effect.Effect<B, E2, R2>
    ): <A, E, R>(self: Effect.Effect<A, E, R>) => Effect.Effect<A | B, E2, R | R2>
    <E, B, E2, R2>(
      backup: (error: Types.NoInfer<E>) => Effect.Effect<B, E2, R2>
    ): <A, R>(self: Effect.Effect<A, E, R>) => Effect.Effect<A | B, E2, R | R2>
  }
  /** Falls back only for the errors that match a tag, a list of tags, a type guard or a predicate. */
  readonly when: {
    <E, const W extends Types.Tags<E> | ReadonlyArray<Types.Tags<E>>, B, E2 = never, R2 = never>(
      tags: W,
      fallback: Choice<Types.ExtractTag<E, MayPick<W>>, B, E2, R2>
    ): <A, R>(self: Effect.Effect<A, E, R>) => Effect.Effect<A | B, Types.ExcludeTag<E, MustPick<W>> | E2, R | R2>
    <E, Picked extends E, B, E2 = never, R2 = never>(
      guard: (error: Types.NoInfer<E>) => error is Picked,
      fallback: Choice<Types.NoInfer<Picked>, B, E2, R2>
    ): <A, R>(self: Effect.Effect<A, E, R>) => Effect.Effect<A | B, Exclude<E, Picked> | E2, R | R2>
    <Picked, B, E2 = never, R2 = never>(
      guard: (error: unknown) => error is Picked,
      fallback: Choice<Types.NoInfer<Picked>, B, E2, R2>
    ): <A, E, R>(self: Effect.Effect<A, E, R>) => Effect.Effect<A | B, Exclude<E, Picked> | E2, R | R2>
    <E, B, E2 = never, R2 = never>(
      test: (error: Types.NoInfer<E>) => boolean,
      fallback: Choice<Types.NoInfer<E>, B, E2, R2>
    ): <A, R>(self: Effect.Effect<A, E, R>) => Effect.Effect<A | B, E | E2, R | R2>
  }
}

type Combinators = Pick<Fallback, "value" | "compute" | "effect" | "when">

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
  // A service's key is both an effect and a function, so test for an effect first.
  const backup = Effect.isEffect(effect) ? () => effect : effect
  if (!Predicate.isFunction(backup)) return undefined
  return (error, fiber) =>
    remainingMillis(fiber) === 0 ? interruptBeforeStart(fiber) : Effect.suspend(() => backup(error))
}

/** Builds the fallback functions. `observe` wraps each recovery as it is about to run. */
const makeCombinators = (name: string, observe: (recovery: AnyEffect, error: unknown) => AnyEffect): Combinators => {
  // An invalid argument fails every call, and not only those during the outage that the fallback was meant for.
  const dieWithInvalid = (option: string, message: string) => () =>
    Effect.die(invalidOptions(name, [{ path: [option], message }]))

  const when = (condition: unknown, choice: unknown): ((self: AnyEffect) => AnyEffect) => {
    const matches = matcherOf(condition)
    const recover = recoveryOf(choice)
    if (matches === undefined)
      return dieWithInvalid("condition", "must be an error's tag, a list of tags, or a function")
    if (recover === undefined) {
      return dieWithInvalid("fallback", "must be exactly one of: a value, a function to compute one, or an effect")
    }
    return Effect.catchIf(matches, (error) =>
      Effect.withFiber((fiber) => {
        annotate(fiber, "fallback", name)
        if (Predicate.hasProperty(error, "_tag") && Predicate.isString(error._tag)) {
          annotate(fiber, "fallback.error", error._tag)
        }
        return observe(recover(error, fiber), error)
      })
    )
  }
  // `when` has an overload for each kind of condition, which one untyped implementation cannot satisfy without a cast.
  return {
    value: (value: unknown) => when(constTrue, { value }),
    compute: (compute: unknown) => when(constTrue, { compute }),
    effect: (effect: unknown) => when(constTrue, { effect }),
    when
  } as unknown as Combinators
}

const unnamed = makeCombinators("Fallback", identity)

/** Falls back to a value. */
export const value: Fallback["value"] = unnamed.value

/** Falls back to a value that is computed from the error. */
export const compute: Fallback["compute"] = unnamed.compute

/** Falls back to another effect, which may be chosen from the error. If it fails too, the caller gets its error. */
export const effect: Fallback["effect"] = unnamed.effect

/**
 * Falls back only for the errors that match a tag, a list of tags, a type guard or a predicate. Errors that match a tag
 * or a guard are removed from the error type.
 */
export const when: Fallback["when"] = unnamed.when

const metrics: ReadonlyArray<MetricSpec<Stats>> = [
  counter("fallback_used_total", "Errors that were handed to a fallback", (stats) => stats.used),
  counter("fallback_failed_total", "Fallbacks that failed in their turn", (stats) => stats.failed)
]

const definition = define<unknown>({}, {})

/** Makes named fallbacks, so that the errors that they hide show in stats, metrics and events. */
export const make: (options: Options) => Effect.Effect<Fallback, InvalidOptions, Scope.Scope> = Effect.fnUntraced(
  function* (input) {
    const { name } = yield* validate(definition.options, input)
    const totals = { used: 0, failed: 0 }
    const monitor = yield* makeMonitor<Stats, Event>({ kind: "fallback", name, stats: () => ({ ...totals }) }, metrics)
    const combinators = makeCombinators(name, (recovery, error) => {
      totals.used++
      monitor.emit?.({ _tag: "FallbackUsed", error })
      return Effect.onExitPrimitive(recovery, (exit) => {
        if (!Exit.hasFails(exit) && !Exit.hasDies(exit)) return undefined
        totals.failed++
        monitor.emit?.({ _tag: "FallbackFailed", error })
        return undefined
      })
    })
    return { ...monitor.observable, ...combinators }
  }
)
