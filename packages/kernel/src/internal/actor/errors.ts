/** Builds an actor's errors, with messages that say what to do. */
import { ActorCycle, ActorFailed, ActorRestoreFailed, ActorUnavailable } from "../../ActorErrors.ts"

// MOVED
export { ActorCycle, ActorFailed, ActorRestoreFailed, ActorUnavailable }

/** How errors and logs name an actor. */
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
