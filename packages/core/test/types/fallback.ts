import {
  type CircuitOpen,
  Fallback,
  isRejection,
  Policy,
  type Rejection,
  type ResultCache,
  type TimedOut
} from "@seawall/core"
import { Effect, pipe } from "effect"
import { expectTypeOf } from "vitest"

interface NotFound {
  readonly _tag: "NotFound"
  readonly id: number
}
interface Database {
  readonly _tag: "Database"
}
interface Replica {
  readonly _tag: "Replica"
}
type Failure = NotFound | CircuitOpen | TimedOut

declare const stock: Effect.Effect<number, Failure, Database>
declare const backup: Effect.Effect<bigint, "replica down", Replica>
declare const named: Fallback.Fallback

// With no condition every error leaves the type.
expectTypeOf(stock.pipe(Fallback.value(null))).toEqualTypeOf<Effect.Effect<number | null, never, Database>>()
expectTypeOf(stock.pipe(named.value(0))).toEqualTypeOf<Effect.Effect<number, never, Database>>()
expectTypeOf(stock.pipe(Fallback.compute((error) => error._tag))).toEqualTypeOf<
  Effect.Effect<number | Failure["_tag"], never, Database>
>()
expectTypeOf(stock.pipe(Fallback.effect(backup))).toEqualTypeOf<
  Effect.Effect<number | bigint, "replica down", Database | Replica>
>()
expectTypeOf(stock.pipe(Fallback.effect((error) => Effect.mapError(backup, () => error)))).toEqualTypeOf<
  Effect.Effect<number | bigint, Failure, Database | Replica>
>()

type Stock<A, E, R = never> = Effect.Effect<number | A, E, Database | R>

// Errors picked by tag leave the type, and the fallback sees only those.
const byTag = stock.pipe(Fallback.when("NotFound", { value: null }))
expectTypeOf(byTag).toEqualTypeOf<Stock<null, CircuitOpen | TimedOut>>()
const computed = pipe(stock, named.when("NotFound", { compute: (error) => [error.id] }))
expectTypeOf(computed).toEqualTypeOf<Stock<Array<number>, CircuitOpen | TimedOut>>()
const byTags = stock.pipe(Fallback.when(["CircuitOpen", "TimedOut"], { effect: backup }))
expectTypeOf(byTags).toEqualTypeOf<Stock<bigint, NotFound | "replica down", Replica>>()
const chosen = stock.pipe(
  Fallback.when(["CircuitOpen", "TimedOut"], { effect: (error) => Effect.succeed(error.policy) })
)
expectTypeOf(chosen).toEqualTypeOf<Stock<string, NotFound>>()

// So do errors picked by a guard, whether it is inferred or knows more errors than the call has.
const inferred = stock.pipe(Fallback.when((error) => error._tag === "NotFound", { compute: (error) => [error.id] }))
expectTypeOf(inferred).toEqualTypeOf<Stock<Array<number>, CircuitOpen | TimedOut>>()
const guarded = stock.pipe(Fallback.when(isRejection, { compute: (error) => error.retryAfter }))
expectTypeOf(guarded).toEqualTypeOf<Stock<Rejection["retryAfter"], NotFound | TimedOut>>()

// A plain test may let any error through.
const tested = stock.pipe(
  Fallback.when((error) => error._tag === "NotFound" && error.id > 9, { compute: (error) => error._tag })
)
expectTypeOf(tested).toEqualTypeOf<Stock<Failure["_tag"], Failure>>()

// Tags that are only known at run time take nothing out of the type.
declare const either: "NotFound" | "TimedOut"
declare const some: ReadonlyArray<"NotFound">
expectTypeOf(stock.pipe(Fallback.when(either, { value: 0 }))).toEqualTypeOf<Stock<never, Failure>>()
expectTypeOf(stock.pipe(Fallback.when(some, { value: 0 }))).toEqualTypeOf<Stock<never, Failure>>()
const partly = stock.pipe(Fallback.when([either, "CircuitOpen"], { value: 0 }))
expectTypeOf(partly).toEqualTypeOf<Stock<never, NotFound | TimedOut>>()

// Steps follow a stack and a cache, and each other.
class Inventory extends Policy.Service<Inventory>()("inventory", { circuitBreaker: {}, timeout: "1 second" }) {}
declare const count: Effect.Effect<number, NotFound, Database>
declare const cache: ResultCache.ResultCache<string, number, Failure>
const afterStack = count.pipe(Inventory.execute, Fallback.when("CircuitOpen", { value: null }))
expectTypeOf(afterStack).toEqualTypeOf<Stock<null, NotFound | TimedOut, Inventory>>()
const whole = count.pipe(
  Inventory.execute,
  cache.through("sku"),
  Fallback.when(isRejection, { value: 0 }),
  Fallback.when("NotFound", { compute: (error) => [error.id] }),
  Fallback.compute((error) => error.timeout)
)
expectTypeOf(whole).toEqualTypeOf<Stock<Array<number> | TimedOut["timeout"], never, Inventory>>()

// @ts-expect-error the call has no such error
stock.pipe(Fallback.when("NotFuond", { value: 0 }))
// @ts-expect-error a fallback is of one kind
stock.pipe(Fallback.when("NotFound", { value: 0, effect: backup }))
// @ts-expect-error only one of the errors has an id
stock.pipe(Fallback.compute((error) => error.id))
// @ts-expect-error a backup is an effect
stock.pipe(Fallback.effect(0))
