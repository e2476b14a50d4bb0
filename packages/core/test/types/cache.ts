import { type CircuitOpen, Coalesce, Policy, ResultCache, type TimedOut } from "@seawall/core"
import { Effect, type Option, type Scope, type Stream } from "effect"
import { expectTypeOf } from "vitest"

interface User {
  readonly name: string
}
interface NotFound {
  readonly _tag: "NotFound"
}
interface Database {
  readonly _tag: "Database"
}

class Users extends Policy.Service<Users>()("users", { circuitBreaker: {}, timeout: "1 second" }) {}

type LookupError = NotFound | Policy.ErrorOf<Users["Service"]>

declare const find: Effect.Effect<User, NotFound, Database>
declare const findInScope: Effect.Effect<User, never, Database | Scope.Scope>

export const cached = Effect.gen(function* () {
  const cache = yield* ResultCache.make<string, User, LookupError>({
    name: "users",
    maxSize: 100,
    weigh: (user, id) => user.name.length + id.length,
    classifyError: (error) => (error._tag === "NotFound" ? "success" : undefined)
  })

  expectTypeOf(find.pipe(Users.execute, cache.through("id"))).toEqualTypeOf<
    Effect.Effect<User, NotFound | CircuitOpen | TimedOut, Database | Users>
  >()

  // A lookup that cannot fail may still receive another caller's error. It has a scope of its own.
  expectTypeOf(cache.through(findInScope, "id")).toEqualTypeOf<Effect.Effect<User, LookupError, Database>>()

  expectTypeOf(cache.get("id")).toEqualTypeOf<Effect.Effect<Option.Option<User>>>()
  expectTypeOf<Stream.Success<typeof cache.events>["key"]>().toEqualTypeOf<string>()

  // @ts-expect-error the other callers do not expect this error
  Effect.fail("other").pipe(cache.through("id"))
  // @ts-expect-error nor this value
  cache.through(Effect.succeed(1), "id")
  // @ts-expect-error the keys are strings
  find.pipe(cache.through(1))
  // @ts-expect-error the values are users
  cache.set("id", 1)
  // @ts-expect-error hooks are not settings
  cache.reconfigure({ weigh: () => 1 })
  // @ts-expect-error a wider cache could be given values that this one's callers do not expect
  return cache satisfies ResultCache.ResultCache<string, unknown, LookupError>
})

export const coalesced = Effect.gen(function* () {
  const coalesce = yield* Coalesce.make<number, User, NotFound>({ name: "users" })
  expectTypeOf(find.pipe(coalesce.through(1))).toEqualTypeOf<Effect.Effect<User, NotFound, Database>>()

  const inGenericCode = <R>(lookup: Effect.Effect<User, NotFound, R>): Effect.Effect<User, NotFound, R> =>
    lookup.pipe(coalesce.through(1))
  expectTypeOf(inGenericCode(find)).toEqualTypeOf<Effect.Effect<User, NotFound, Database>>()

  // @ts-expect-error the stack's errors were not declared
  find.pipe(Users.execute, coalesce.through(1))

  const infallible = yield* Coalesce.make<number, User>({ name: "users" })
  // @ts-expect-error by default lookups cannot fail
  infallible.through(find, 1)
})
