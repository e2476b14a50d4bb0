import * as Effect from "effect/Effect"

/**
 * Runs what a user's function returns. Given anything but an effect, such as the promise of an `async` function, a fiber
 * ends on the spot and skips its finalizers, so that is turned into an ordinary defect.
 */
export const runCallback = <A, E, R>(
  what: string,
  call: () => Effect.Effect<A, E, R> | undefined
): Effect.Effect<A, E, R> =>
  Effect.suspend(() => {
    const returned: unknown = call()
    // The check is for callers that the compiler did not see.
    if (Effect.isEffect(returned)) return returned as Effect.Effect<A, E, R>
    if (returned instanceof Promise) returned.catch(() => undefined)
    return Effect.die(new TypeError(`${what} must return an Effect. Wrap a promise in Effect.tryPromise`))
  })
