import type * as Schema from "effect/Schema"
import type { RunStatusName } from "../../eventStore/types.ts"
import { type ControlState, nextSignalFor } from "./controlState.ts"
import type { FailureCause } from "./events.ts"

/** What a run is waiting for. Times are milliseconds since the Unix epoch. */
export type Blocker =
  | { readonly _tag: "Signal"; readonly signals: ReadonlyArray<string>; readonly until?: number }
  | { readonly _tag: "Sleep"; readonly until: number }
  | { readonly _tag: "Retry"; readonly action: string; readonly attempts: number; readonly until: number }
  | { readonly _tag: "Interrupt"; readonly reason: string }

/** Where a run stands. `action` names one that was requested and has no outcome in the log. */
export type Status<Result = Schema.Json> =
  | { readonly _tag: "Running"; readonly action?: string }
  | { readonly _tag: "Blocked"; readonly on: Blocker }
  | { readonly _tag: "Completed"; readonly result: Result }
  | { readonly _tag: "Failed"; readonly cause: FailureCause; readonly message: string; readonly recoverable: boolean }
  | { readonly _tag: "Cancelled"; readonly reason: string; readonly action?: string }

const blockerOf = (control: ControlState): Blocker | undefined => {
  const { pending, ignored } = control
  if (control.retrying === true) return undefined
  switch (pending?.kind) {
    case undefined:
      return ignored?.until === undefined
        ? undefined
        : { _tag: "Retry", action: ignored.action, attempts: ignored.count, until: ignored.until }
    case "action":
      return pending.until === undefined
        ? undefined
        : { _tag: "Retry", action: pending.action, attempts: pending.attempt, until: pending.until }
    case "sleep":
      return { _tag: "Sleep", until: pending.until }
    case "signal": {
      const { signals, until } = pending
      return nextSignalFor(control, pending)
        ? undefined
        : { _tag: "Signal", signals, ...(until === undefined ? {} : { until }) }
    }
    case "interrupt":
      return pending.answer === undefined ? { _tag: "Interrupt", reason: pending.reason } : undefined
  }
}

export const statusOf = (control: ControlState): Status => {
  const { end, pending } = control
  const action = pending?.kind === "action" ? { action: pending.action } : {}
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

/** When a worker should look at the run. An attempt in progress is left to the worker that began it. */
export const wakeAtOf = (control: ControlState, now: number): number | undefined => {
  const { end, pending, deadline = Infinity } = control
  if (end !== undefined) return undefined
  const blocker = blockerOf(control)
  const inProgress = pending?.kind === "action" && pending.orphaned !== true
  if (blocker === undefined && !inProgress) return now
  const wakeAt = Math.min(
    deadline,
    blocker === undefined || blocker._tag === "Interrupt" ? Infinity : (blocker.until ?? Infinity)
  )
  return wakeAt === Infinity ? undefined : wakeAt
}
