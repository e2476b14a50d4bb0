import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"

/** Something that a reload may drop while requests still use it. It is closed once nothing holds it. */
export class RefCounted<out A> {
  readonly value: A
  private holders = 1
  private readonly closeIf: (unheld: () => boolean) => void

  constructor(value: A, closeIf: (unheld: () => boolean) => void) {
    this.value = value
    this.closeIf = closeIf
  }

  retain(): this {
    this.holders++
    return this
  }

  release(): void {
    if (--this.holders === 0) this.closeIf(() => this.holders === 0)
  }

  /** Holds the part while `use` runs. If `lasting` is given, it decides when a success lets go. */
  use<B, E, R>(
    use: (value: A) => Effect.Effect<B, E, R>,
    lasting?: (result: B, release: () => void) => void
  ): Effect.Effect<B, E, R> {
    let held = 0
    return Effect.onExitPrimitive(
      Effect.suspend(() => {
        held++
        return use(this.retain().value)
      }),
      (exit) => {
        // An interruption can come before the hold has been taken.
        if (held === 0) return undefined
        held--
        if (lasting !== undefined && Exit.isSuccess(exit)) lasting(exit.value, () => this.release())
        else this.release()
        return undefined
      }
    )
  }
}

/**
 * Makes a part, which the caller's scope holds. Whatever is to outlast that scope must `retain` it. Resources get a
 * scope of their own, which closes with the gateway's at the latest.
 */
export type MakePart = <A, E>(make: Effect.Effect<A, E, Scope.Scope>) => Effect.Effect<RefCounted<A>, E, Scope.Scope>

const releasing = (part: RefCounted<unknown>): Effect.Effect<void> => Effect.sync(() => part.release())

/** A maker of parts that end with this scope, if nothing ends them sooner. */
export const makeParts: Effect.Effect<MakePart, never, Scope.Scope> = Effect.gen(function* () {
  const owner = yield* Scope.fork(yield* Effect.scope)
  const fork = Effect.runForkWith(yield* Effect.context<never>())
  // A tick's grace lets a request that has just picked the part take hold of it.
  const closing =
    (scope: Scope.Closeable) =>
    (unheld: () => boolean): void =>
      void fork(Effect.flatMap(Effect.yieldNow, () => (unheld() ? Scope.close(scope, Exit.void) : Effect.void)))

  // No closure made here may outlive the making. It would keep `make`, and through it every earlier configuration.
  return (make) =>
    Effect.acquireRelease(
      Effect.suspend(() => {
        const scope = Scope.forkUnsafe(owner)
        return Scope.provide(make, scope).pipe(
          Effect.map((value) => new RefCounted(value, closing(scope))),
          Effect.onError((cause) => Scope.close(scope, Exit.failCause(cause)))
        )
      }),
      releasing
    )
})

/** Holds a part until the scope closes. */
export const hold = <A>(part: RefCounted<A>): Effect.Effect<RefCounted<A>, never, Scope.Scope> =>
  Effect.acquireRelease(
    Effect.sync(() => part.retain()),
    releasing
  )
