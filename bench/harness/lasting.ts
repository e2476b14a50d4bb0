import { Effect, Scope } from "effect"

/** Makes a scoped value that lasts as long as the contender's process. */
export const lasting = <A, E>(make: Effect.Effect<A, E, Scope.Scope>): Promise<A> =>
  Effect.runPromise(Scope.provide(make, Scope.makeUnsafe()))
