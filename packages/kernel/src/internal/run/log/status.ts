/** Derives a run's status, and the time when it is next due, from its control state. */
import type { RunStatusName } from "../../../EventStore.ts"
import type { Blocker, Status } from "../../../Runs.ts"
import { type ControlState, isInFlight, nextSignalFor, type PendingOperation } from "./controlState.ts"

/** What an operation waits for. Undefined if it can proceed now, or if its attempt is in flight. */
const blockerOfOperation = (control: ControlState, operation: PendingOperation): Blocker | undefined => {
  switch (operation.kind) {
    case "action": {
      const { action, attempt, until } = operation
      return until === undefined ? undefined : { _tag: "Retry", action, attempts: attempt, until }
    }
    case "sleep":
      return { _tag: "Sleep", until: operation.until }
    case "signal": {
      const { signals, until } = operation
      if (nextSignalFor(control, operation) !== undefined) return undefined
      return { _tag: "Signal", signals, ...(until === undefined ? {} : { until }) }
    }
    case "interrupt":
      return operation.answer === undefined ? { _tag: "Interrupt", reason: operation.reason } : undefined
  }
}

/** A run is blocked if all its pending operations are. The status names the oldest. */
const blockerOf = (control: ControlState): Blocker | undefined => {
  const { pending, ignored, retrying } = control
  if (retrying === true) return undefined
  if (pending.size === 0 && ignored?.until !== undefined) {
    return { _tag: "Retry", action: ignored.action, attempts: ignored.count, until: ignored.until }
  }
  let oldest: Blocker | undefined
  for (const operation of pending.values()) {
    const blocker = blockerOfOperation(control, operation)
    if (blocker === undefined) return undefined
    oldest ??= blocker
  }
  return oldest
}

export const statusOf = (control: ControlState): Status => {
  const { end, pending } = control
  const oldestAction = [...pending.values()].find((operation) => operation.kind === "action")
  const action = oldestAction === undefined ? {} : { action: oldestAction.action }
  switch (end?.kind) {
    case "completed":
      return { _tag: "Completed", result: end.result }
    case "failed":
      return { _tag: "Failed", cause: end.cause, message: end.message, recoverable: end.recoverable }
    case "cancelled":
      return { _tag: "Cancelled", reason: end.reason, ...action }
    case undefined: {
      const on = blockerOf(control)
      return on === undefined ? { _tag: "Running", ...action } : { _tag: "Blocked", on }
    }
  }
}

export const statusName = (control: ControlState): RunStatusName =>
  control.end?.kind ?? (blockerOf(control) === undefined ? "running" : "blocked")

/** When a worker should next load the run. An attempt in flight makes no run due: it is left to the worker that began it. */
export const wakeAtOf = (control: ControlState, now: number): number | undefined => {
  const { end, pending, ignored, retrying, deadline = Infinity } = control
  if (end !== undefined) return undefined
  if (retrying === true) return now
  if (pending.size === 0) return ignored?.until === undefined ? now : Math.min(deadline, ignored.until)
  let wakeAt = deadline
  for (const operation of pending.values()) {
    if (isInFlight(operation)) continue
    const blocker = blockerOfOperation(control, operation)
    if (blocker === undefined) return now
    if (blocker._tag !== "Interrupt") wakeAt = Math.min(wakeAt, blocker.until ?? Infinity)
  }
  return wakeAt === Infinity ? undefined : wakeAt
}
