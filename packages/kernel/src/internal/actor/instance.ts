import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Predicate from "effect/Predicate"
import * as Scope from "effect/Scope"
import type { Loaded } from "../../CheckpointManager.ts"
import { messageOf } from "../messageOf.ts"
import { type ActorRestoreFailed, restoreFailed } from "./errors.ts"
import type { AnyHandlers, AnyOptions } from "./options.ts"
import type { LimitedExit } from "./runtime.ts"
import { factoryOf, IncompatibleState, type StateCell } from "./state.ts"

/** Whose handlers an instance runs. */
export type InstanceRole = "primary" | "backup" | "degraded"

/** A state with the handlers that close over it. After a failure it is dropped, so a handler that lives on is harmless. */
export interface Instance {
  readonly role: InstanceRole
  readonly cell: StateCell<unknown>
  readonly handlers: AnyHandlers
  /** Holds what `initial` or `restore` acquired. */
  readonly scope: Scope.Closeable
  /** Whether any checkpoint holds this state or an earlier one. */
  stored: boolean
  /** Messages that may have changed it since then. */
  unsaved: number
  probeFailures: number
  /** Why its probe, or its last checkpoint, says that it is not quite well. */
  degradedReason: string | undefined
  saveFailed: boolean
}

const toRestoreError = (
  actor: string,
  loaded: Loaded | undefined,
  failure: Cause.Cause<unknown>
): ActorRestoreFailed => {
  const cause = Cause.squash(failure)
  const why = cause instanceof IncompatibleState ? cause.message : messageOf(cause)
  if (loaded === undefined) return restoreFailed(actor, "failed", `Making its first state failed: ${why}`, cause)
  const name = JSON.stringify(loaded.name)
  return cause instanceof IncompatibleState
    ? restoreFailed(actor, "incompatible", `The checkpoint ${name} does not suit this code. ${why}`, cause.cause)
    : restoreFailed(actor, "failed", `Restoring the checkpoint ${name} failed: ${why}`, cause)
}

/** Makes an instance from a checkpoint, or from the initial state if there is none. It lasts no longer than `parent`. */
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

/** The instance that a restore with a time limit gave, or its error. */
export const toRestoreResult = (
  actor: string,
  result: LimitedExit<Instance, ActorRestoreFailed>
): Effect.Effect<Instance, ActorRestoreFailed> => {
  if (result === "timeout") return Effect.fail(restoreFailed(actor, "timeout", "It took longer than storageTimeout."))
  if (result === "stopped") return Effect.fail(restoreFailed(actor, "failed", "It was stopped first."))
  if (Exit.isSuccess(result) || Cause.hasFails(result.cause)) return result
  return Effect.fail(restoreFailed(actor, "storage", "The checkpoint store had a defect.", Cause.squash(result.cause)))
}
