/** Resources that a reload may replace while requests still use them. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"

/** A resource that is closed when its last reference is released. Unlike `RcRef`, it is retained synchronously. */
export class RefCounted<out A> {
  readonly value: A
  private refCount = 1
  private readonly closeIf: (isUnused: () => boolean) => void

  constructor(value: A, closeIf: (isUnused: () => boolean) => void) {
    this.value = value
    this.closeIf = closeIf
  }

  retain(): this {
    this.refCount++
    return this
  }

  release(): void {
    if (--this.refCount === 0) this.closeIf(() => this.refCount === 0)
  }

  /** Retains the resource while `work` runs. After a success, `releaseLater` decides when to release it, if given. */
  use<B, E, R>(
    work: (value: A) => Effect.Effect<B, E, R>,
    releaseLater?: (result: B, release: () => void) => void
  ): Effect.Effect<B, E, R> {
    let retained = 0
    return Effect.onExitPrimitive(
      Effect.suspend(() => {
        retained++
        return work(this.retain().value)
      }),
      (exit) => {
        // An interruption can come before the resource is retained.
        if (retained === 0) return undefined
        retained--
        if (releaseLater !== undefined && Exit.isSuccess(exit)) releaseLater(exit.value, () => this.release())
        else this.release()
        return undefined
      }
    )
  }
}

/** Acquires a resource in a scope of its own. The caller's scope has the first reference: `retain` it to outlast that. */
export type RefCountedFactory = <A, E>(
  acquire: Effect.Effect<A, E, Scope.Scope>
) => Effect.Effect<RefCounted<A>, E, Scope.Scope>

const release = (resource: RefCounted<unknown>): Effect.Effect<void> => Effect.sync(() => resource.release())

/** Makes a factory whose resources are closed with this scope at the latest. */
export const makeRefCountedFactory: Effect.Effect<RefCountedFactory, never, Scope.Scope> = Effect.gen(function* () {
  const owner = yield* Scope.fork(yield* Effect.scope)
  const fork = Effect.runForkWith(yield* Effect.context<never>())
  // Yield before closing, so that a request that has just picked the resource can still retain it.
  const closerFor =
    (scope: Scope.Closeable) =>
    (isUnused: () => boolean): void =>
      void fork(Effect.flatMap(Effect.yieldNow, () => (isUnused() ? Scope.close(scope, Exit.void) : Effect.void)))

  // No closure made below may outlive the acquisition. It would keep `acquire`, and so every earlier configuration, alive.
  return (acquire) =>
    Effect.acquireRelease(
      Effect.suspend(() => {
        const scope = Scope.forkUnsafe(owner)
        return Scope.provide(acquire, scope).pipe(
          Effect.map((value) => new RefCounted(value, closerFor(scope))),
          Effect.onError((cause) => Scope.close(scope, Exit.failCause(cause)))
        )
      }),
      release
    )
})

/** Retains a resource until the scope closes. */
export const retainScoped = <A>(resource: RefCounted<A>): Effect.Effect<RefCounted<A>, never, Scope.Scope> =>
  Effect.acquireRelease(
    Effect.sync(() => resource.retain()),
    release
  )
