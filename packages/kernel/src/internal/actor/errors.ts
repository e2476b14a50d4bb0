/** Builds an actor's errors, with messages that say what to do. */
import { ActorCycle, ActorFailed, ActorRestoreFailed, ActorUnavailable } from "../../ActorErrors.ts"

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

const withCause = (cause: unknown) => (cause === undefined ? undefined : { cause })

export const failed = (actor: string, request: string, reason: ActorFailed["reason"], cause?: unknown): ActorFailed => {
  const advice = "Check whether it had its effect before you send it again."
  const message = `${labelOf(actor)} ${failures[reason]} ${JSON.stringify(request)}. ${advice}`
  return new ActorFailed({ actor, reason, message, ...withCause(cause) })
}

export const cycle = (actor: string, path: ReadonlyArray<string>): ActorCycle => {
  const why = `the calls ${path.join(" -> ")} would wait for each other`
  const message = `${labelOf(actor)} cannot take this message, because ${why}. Make one of them from outside the handler.`
  return new ActorCycle({ actor, path, message })
}

type Reason = ActorRestoreFailed["reason"]

export const restoreFailed = (actor: string, reason: Reason, why: string, cause?: unknown): ActorRestoreFailed => {
  const message = `${labelOf(actor)} could not get its state. ${why}`
  return new ActorRestoreFailed({ actor, reason, message, ...withCause(cause) })
}
