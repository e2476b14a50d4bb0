/** Creates an instance of an actor: a state, and the handlers that close over it. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Predicate from "effect/Predicate"
import * as Scope from "effect/Scope"
import type { ActorRestoreFailed } from "../../ActorErrors.ts"
import type { Loaded } from "../../CheckpointManager.ts"
import { messageOf } from "../messageOf.ts"
import { restoreFailed } from "./errors.ts"
import type { AnyHandlers, AnyOptions } from "./options.ts"
import { factoryOf, type StateCell, StateMismatch } from "./state.ts"

/** Which of the actor's sets of handlers an instance runs. */
export type InstanceRole = "primary" | "backup" | "degraded"

/** An instance is dropped after a failure, so a handler that keeps running cannot affect its replacement. */
export interface Instance {
  readonly role: InstanceRole
  readonly cell: StateCell<unknown>
  readonly handlers: AnyHandlers
  /** Holds what `initial` or `restore` acquired. */
  readonly scope: Scope.Closeable
  /** Whether any checkpoint holds this state or an earlier one. */
  stored: boolean
  /** Messages that may have changed the state since its last checkpoint. */
  unsaved: number
  probeFailures: number
  /** The reason from the last probe that passed, if it reported a degraded state. */
  degradedReason: string | undefined
  saveFailed: boolean
}

const toRestoreError = (actor: string, loaded: Loaded | undefined, failure: Cause.Cause<unknown>) => {
  const cause = Cause.squash(failure)
  const why = cause instanceof StateMismatch ? cause.message : messageOf(cause)
  if (loaded === undefined) return restoreFailed(actor, "failed", `Making its first state failed: ${why}`, cause)
  const name = JSON.stringify(loaded.name)
  return cause instanceof StateMismatch
    ? restoreFailed(actor, "incompatible", `The checkpoint ${name} does not suit this code. ${why}`, cause.cause)
    : restoreFailed(actor, "failed", `Restoring the checkpoint ${name} failed: ${why}`, cause)
}

/** Creates an instance from a checkpoint, or from the initial state if there is none, in a child scope of `parent`. */
export const makeInstance = (
  options: AnyOptions,
  role: InstanceRole,
  loaded: Loaded | undefined,
  parent: Scope.Scope
): Effect.Effect<Instance, ActorRestoreFailed> =>
  Effect.suspend(() => {
    const scope = Scope.forkUnsafe(parent)
    const factory = factoryOf(options.state)
    return (loaded === undefined ? factory.initial : factory.restore(loaded.checkpoint)).pipe(
      Effect.map((cell): Instance => {
        const option = role === "primary" ? "handlers" : role
        const handlers = options[option]?.(cell.handle)
        if (!Predicate.isObject(handlers) || !Object.values(handlers).every(Predicate.isFunction)) {
          throw new TypeError(`${option} must return an object of functions, one for each message.`)
        }
        const fresh = { unsaved: 0, probeFailures: 0, degradedReason: undefined, saveFailed: false }
        return { role, cell, handlers, scope, stored: loaded !== undefined, ...fresh }
      }),
      Scope.provide(scope),
      Effect.onError((cause) => Scope.close(scope, Exit.failCause(cause))),
      Effect.catchCause((cause) => Effect.fail(toRestoreError(options.name, loaded, cause)))
    )
  })
