import * as Schema from "effect/Schema"

const common = {
  /** The name of the actor that raised the error. */
  actor: Schema.String,
  message: Schema.String
}

/** The actor refused the message, which never started. */
export class ActorUnavailable extends Schema.TaggedError<ActorUnavailable>("seawall/ActorUnavailable")(
  "ActorUnavailable",
  {
    ...common,
    /**
     * `mailboxFull`: no place in the mailbox. `shed`: a message of higher priority took its place. `degraded`: the
     * reduced handlers do not offer it. `outOfService`: recovery has given up. `stopped`: the actor's scope has closed.
     */
    reason: Schema.Literals(["mailboxFull", "shed", "degraded", "outOfService", "stopped"])
  }
) {}

/** The message started, and has no answer that can be trusted. It may have had its effect, in whole or in part. */
export class ActorFailed extends Schema.TaggedError<ActorFailed>("seawall/ActorFailed")("ActorFailed", {
  ...common,
  /**
   * `crashed`: a defect in the handler. `stuck`: it ran past `stuckAfter`. `interrupted`: it was cut short.
   * `stopped`: it was cut off at shutdown. `notSaved`: the checkpoint that the caller asked for was not written.
   */
  reason: Schema.Literals(["crashed", "stuck", "interrupted", "stopped", "notSaved"]),
  cause: Schema.optional(Schema.Defect())
}) {}

/** The message never started, because the actor is itself waiting for the handler that sent it. */
export class ActorCycle extends Schema.TaggedError<ActorCycle>("seawall/ActorCycle")("ActorCycle", {
  ...common,
  /** Who would wait for whom, from the sender and back to it. */
  path: Schema.Array(Schema.String)
}) {}

/** The actor's state could not be made. What is stored has been left as it was. */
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

/** How messages name an actor. */
export const labelOf = (actor: string): string => `Actor ${JSON.stringify(actor)}`

const unavailableMessages: Record<ActorUnavailable["reason"], string> = {
  mailboxFull: "has a full mailbox. Try again later, or raise maxQueue",
  shed: "gave this message's place in its mailbox to one of higher priority. Try again later",
  degraded: "is degraded, so it writes no checkpoint and takes only the messages of its reduced handlers",
  outOfService: "is out of service. Mend the fault that its log shows, then run its recover or restart the process",
  stopped: "has stopped. Keep its layer or scope open for as long as it is used"
}

export const unavailable = (actor: string, reason: ActorUnavailable["reason"]): ActorUnavailable =>
  new ActorUnavailable({ actor, reason, message: `${labelOf(actor)} ${unavailableMessages[reason]}.` })

const failures: Record<ActorFailed["reason"], string> = {
  crashed: "crashed while it handled",
  stuck: "took longer than stuckAfter to handle",
  interrupted: "was interrupted while it handled",
  stopped: "was stopped while it handled",
  notSaved: "could not write the checkpoint for"
}

export const failed = (actor: string, request: string, reason: ActorFailed["reason"], cause?: unknown): ActorFailed =>
  new ActorFailed({
    actor,
    reason,
    message:
      `${labelOf(actor)} ${failures[reason]} ${JSON.stringify(request)}. ` +
      "Check whether it had its effect before you send it again.",
    ...(cause === undefined ? undefined : { cause })
  })

export const cycle = (actor: string, path: ReadonlyArray<string>): ActorCycle =>
  new ActorCycle({
    actor,
    path,
    message:
      `${labelOf(actor)} cannot take this message, because the calls ${path.join(" -> ")} would wait for each other. ` +
      "Make one of them from outside the handler."
  })

export const restoreFailed = (
  actor: string,
  reason: ActorRestoreFailed["reason"],
  why: string,
  cause?: unknown
): ActorRestoreFailed =>
  new ActorRestoreFailed({
    actor,
    reason,
    message: `${labelOf(actor)} could not get its state. ${why}`,
    ...(cause === undefined ? undefined : { cause })
  })
