/**
 * The errors of actors.
 *
 * **Example**
 *
 * ```ts
 * import type { Actor } from "@seawall/kernel"
 * import { Effect } from "effect"
 *
 * declare const readBalance: Effect.Effect<number, Actor.HostError>
 *
 * // A rejected message never started, so it is safe to send again.
 * export const balance = Effect.retry(readBalance, { while: (error) => error._tag === "ActorUnavailable", times: 3 })
 * ```
 */
import * as Schema from "effect/Schema"

const common = {
  /** The name of the actor that raised the error. */
  actor: Schema.String,
  message: Schema.String
}

/** The actor rejected the message, whose handler never started. */
export class ActorUnavailable extends Schema.TaggedError<ActorUnavailable>("seawall/ActorUnavailable")(
  "ActorUnavailable",
  {
    ...common,
    /**
     * `mailboxFull`: the mailbox is at `maxQueue`. `shed`: a message of higher priority displaced this one. `degraded`:
     * no degraded handler takes it. `outOfService`: recovery has given up. `stopped`: the actor's scope has closed.
     */
    reason: Schema.Literals(["mailboxFull", "shed", "degraded", "outOfService", "stopped"])
  }
) {}

/** The handler started, but has no result that can be trusted. It may have had its effect, in whole or in part. */
export class ActorFailed extends Schema.TaggedError<ActorFailed>("seawall/ActorFailed")("ActorFailed", {
  ...common,
  /**
   * `crashed`: the handler had a defect. `stuck`: it ran past `stuckAfter`. `interrupted`: it was interrupted.
   * `stopped`: shutdown interrupted it. `notSaved`: the checkpoint that the caller asked for was not written.
   */
  reason: Schema.Literals(["crashed", "stuck", "interrupted", "stopped", "notSaved"]),
  cause: Schema.optional(Schema.Defect())
}) {}

/** The message was rejected to avoid a deadlock: the actor is itself waiting for the handler that sent it. */
export class ActorCycle extends Schema.TaggedError<ActorCycle>("seawall/ActorCycle")("ActorCycle", {
  ...common,
  /** The actors that would wait for each other, starting and ending with the sender. */
  path: Schema.Array(Schema.String)
}) {}

/** The actor's state could not be created or restored. The stored checkpoints are unchanged. */
export class ActorRestoreFailed extends Schema.TaggedError<ActorRestoreFailed>("seawall/ActorRestoreFailed")(
  "ActorRestoreFailed",
  {
    ...common,
    /**
     * `storage`: no checkpoint could be read. `incompatible`: the stored state does not fit this code. `failed`: the
     * actor's own `initial`, `restore` or `handlers` failed. `timeout`: it took longer than `storageTimeout`.
     */
    reason: Schema.Literals(["storage", "incompatible", "failed", "timeout"]),
    cause: Schema.optional(Schema.Defect())
  }
) {}
