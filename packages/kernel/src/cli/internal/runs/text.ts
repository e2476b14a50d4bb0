/** The text format of `runs list`, `runs show` and `runs copy`. */
import * as Duration from "effect/Duration"
import type * as EventStore from "../../../EventStore.ts"
import type * as Runs from "../../../Runs.ts"
import { counted, printable, quoted } from "../output.ts"
import type { CopyTotals } from "./copy.ts"

const MAX_VALUE_LENGTH = 200

const iso = (millis: number): string => new Date(millis).toJSON() ?? String(millis)

/** A stored value as JSON, truncated if it is long. */
const preview = (value: unknown): string => {
  const text = JSON.stringify(value)
  const kept = text.slice(0, MAX_VALUE_LENGTH).replace(/\p{Cs}$/u, "")
  return kept === text ? text : `${kept}... (${counted(text.length - kept.length, "more character")})`
}

/** A name, and its value unless it has none. */
const withValue = (name: string, value: unknown): string => (value === null ? name : `${name} ${preview(value)}`)

const durationText = (time: number, millis: number): string =>
  `${Duration.format(Duration.millis(millis))}, until ${iso(time + millis)}`

/** Pads every column but the last, so that the columns align. */
const table = (rows: ReadonlyArray<ReadonlyArray<string>>): Array<string> => {
  const shown = rows.map((row) => row.map(printable))
  const widths: Array<number> = []
  for (const row of shown) row.forEach((cell, at) => (widths[at] = Math.max(widths[at] ?? 0, cell.length)))
  const pad = (cell: string, at: number) => (at === widths.length - 1 ? cell : cell.padEnd(widths[at] ?? 0))
  return shown.map((row) => row.map(pad).join("  ").trimEnd())
}

const blockerText = (on: Runs.Blocker): string => {
  switch (on._tag) {
    case "Signal":
      return `waiting for ${on.signals.join(" or ")}${on.until === undefined ? "" : ` until ${iso(on.until)}`}`
    case "Sleep":
      return `asleep until ${iso(on.until)}`
    case "Retry":
      return `to try ${on.action} again at ${iso(on.until)}, after ${counted(on.attempts, "attempt")}`
    case "Interrupt":
      return `waiting to be resumed: ${preview(on.reason)}`
  }
}

const failureText = (failed: { readonly cause: string; readonly recoverable: boolean; readonly message: string }) =>
  `${preview(failed.message)} (cause: ${failed.cause}; ${failed.recoverable ? "can be retried" : "for good"})`

const statusText = (status: Runs.Status): string => {
  switch (status._tag) {
    case "Running":
      return status.action === undefined ? "running" : `running ${status.action}`
    case "Blocked":
      return `blocked, ${blockerText(status.on)}`
    case "Completed":
      return withValue("completed", status.result)
    case "Failed":
      return `failed ${failureText(status)}`
    case "Cancelled": {
      const pending = status.action === undefined ? "" : `, with no outcome logged for ${status.action}`
      return `${withValue("cancelled", status.reason || null)}${pending}`
    }
  }
}

const crashesText = ({ crashes }: { readonly crashes?: number }): string =>
  crashes === undefined ? "" : `, after ${crashes} ${crashes === 1 ? "crash" : "crashes"}`

const eventText = (event: Runs.Timeline["events"][number]): string => {
  switch (event.type) {
    case "Started": {
      const deadline = event.deadline === undefined ? "" : `, deadline ${iso(event.deadline)}`
      return `version ${event.version}, input ${preview(event.input)}${deadline}`
    }
    case "Emitted":
      return preview(event.events)
    case "ActionRequested":
      return `${withValue(event.action, event.input)}, key ${event.key}`
    case "ActionDenied":
      return `${withValue(event.action, event.input)}: ${preview(event.message)}`
    case "AttemptStarted":
      return `${event.action}, attempt ${event.attempt}${crashesText(event)}`
    case "AttemptReleased": {
      const when = event.late === true ? ", after it was taken over" : event.started ? "" : ", before its handler began"
      return `${event.action}, attempt ${event.attempt}${when}`
    }
    case "AttemptFailed":
      return `${event.action}: ${event.kind} ${preview(event.message)}, next at ${iso(event.until)}`
    case "ActionSucceeded":
      return withValue(event.action, event.value)
    case "ActionFailed": {
      const { action, failure, repeatAt } = event
      const why = preview(failure._tag === "Permanent" ? failure.error : failure.message)
      const ignored = repeatAt === undefined ? "" : `, ignored by reduce, so repeated at ${iso(repeatAt)}`
      return `${action}: ${failure._tag} ${why}${crashesText(event)}${ignored}`
    }
    case "SleepStarted":
      return `for ${durationText(event.time, event.millis)}`
    case "WaitStarted":
      return `${event.signals.join(" or ")}${event.millis === undefined ? "" : `, for ${durationText(event.time, event.millis)}`}`
    case "WaitTimedOut":
      return event.signals.join(" or ")
    case "SignalReceived":
      return `${withValue(event.signal, event.payload)}${event.key === undefined ? "" : `, key ${preview(event.key)}`}`
    case "SignalTaken":
      return `${withValue(event.signal, event.payload)}, from event ${event.received}`
    case "Interrupted":
    case "Cancelled":
      return preview(event.reason)
    case "ResumeRequested":
    case "Resumed":
      return preview(event.value)
    case "Completed":
      return preview(event.result)
    case "Failed":
      return failureText(event)
    case "Migrated":
      return `to version ${event.version}`
    case "Forked":
      return `from ${quoted(event.from)}`
    case "SleepEnded":
    case "RetryRequested":
    case "Retried":
      return ""
  }
}

export const timelineText = (timeline: Runs.Timeline): ReadonlyArray<string> => [
  ...table([
    ["Run", timeline.runId],
    ["Kernel", `${timeline.kernel}, version ${timeline.version}`],
    ["Status", statusText(timeline.status)],
    ["Used", `${counted(timeline.calls, "call")}, cost ${timeline.cost}`]
  ]),
  "",
  ...table(
    timeline.events.map((event) => [
      String(event.seq).padStart(String(timeline.events.length).length),
      iso(event.time),
      event.type,
      `${eventText(event)}${"cost" in event ? `, cost ${event.cost}` : ""}`
    ])
  )
]

export const pageText = ({ runs, next }: EventStore.RunPage): ReadonlyArray<string> => {
  if (runs.length === 0) return ["There are no such runs."]
  const rows = runs.map((run) => [
    run.id,
    run.kernel,
    String(run.version),
    run.status === "failed" && !run.finished ? "failed (can be retried)" : run.status,
    String(run.seq),
    iso(run.createdAt),
    iso(run.updatedAt)
  ])
  return [
    ...table([["RUN", "KERNEL", "VERSION", "STATUS", "EVENTS", "STARTED", "UPDATED"], ...rows]),
    ...(next === undefined ? [] : [`There are more. For the next page, add --cursor ${next}`])
  ]
}

export const copyText = (copy: CopyTotals & Record<"from" | "to", string>): ReadonlyArray<string> => {
  const { from, to, copied, present, failed, events, unfinished } = copy
  const amount = `${counted(copied, "run")} (${counted(events, "event")})`
  const summary = `Copied ${amount} from ${from} to ${to}. Already there: ${present}. Failed: ${failed}.`
  const warning = `The source has ${counted(unfinished, "unfinished run")}. Start workers on only one of the two stores.`
  return unfinished === 0 ? [summary] : [summary, warning]
}
