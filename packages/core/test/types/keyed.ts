import {
  type BulkheadFull,
  type CircuitOpen,
  KeyedPolicy,
  type Overloaded,
  Policy,
  type TimedOut,
  Timeout
} from "@seawall/core"
import { Effect, type Stream } from "effect"
import { expectTypeOf } from "vitest"

interface Database {
  readonly _tag: "Database"
}

declare const query: Effect.Effect<number, "down", Database>

export const keyed = Effect.gen(function* () {
  const tenants = yield* KeyedPolicy.make({
    name: "t",
    maxKeys: 100,
    circuitBreaker: {},
    bulkhead: { maxConcurrent: 1 }
  })
  type Added = CircuitOpen | BulkheadFull | Overloaded

  expectTypeOf(query.pipe(tenants.forKey("a").execute)).toEqualTypeOf<Effect.Effect<number, "down" | Added, Database>>()

  const composed = Policy.compose(tenants.forKey("a"), yield* Timeout.make({ name: "t", duration: 1 }))
  expectTypeOf<Policy.ErrorOf<typeof composed>>().toEqualTypeOf<Added | TimedOut>()
  expectTypeOf<Stream.Success<typeof tenants.events>["key"]>().toEqualTypeOf<string>()

  const stack = yield* tenants.acquire("a")
  expectTypeOf(stack.circuitBreaker.forceOpen).toEqualTypeOf<Effect.Effect<void>>()
  expectTypeOf((yield* tenants.statsByKey).get("a")?.bulkhead.active).toEqualTypeOf<number | undefined>()

  yield* tenants.reconfigure({ maxKeys: 10, bulkhead: { maxQueue: 1 } })
  // @ts-expect-error a patch cannot add a policy
  yield* tenants.reconfigure({ retry: {} })
  // @ts-expect-error keys are text
  tenants.forKey(undefined)
})

// @ts-expect-error the bound is required
KeyedPolicy.make({ name: "t", retry: {} })
// @ts-expect-error a misspelt policy would be off
KeyedPolicy.make({ name: "t", maxKeys: 1, bulkhaed: { maxConcurrent: 1 } })
