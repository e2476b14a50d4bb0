/**
 * What Seawall tracks for a run apart from the kernel's own state: its pending operations, buffered signals, counters and
 * end. It is derived from the log alone, without the user's code.
 */
import type * as Schema from "effect/Schema"
import type { LogEvent } from "../../../Runs.ts"

type Json = Schema.Json

export type EventOf<Type extends LogEvent["type"]> = Extract<LogEvent, { readonly type: Type }>

export interface PendingAction {
  readonly kind: "action"
  readonly id: number
  readonly action: string
  readonly input: Json
  readonly key: string
  attempt: number
  /** The number of failed attempts of each kind. Attempts lost to a crash are in neither count. */
  transient: number
  rateLimited: number
  /** The previous delay between attempts. */
  delay: number
  /** When the next attempt is due. Undefined while the current attempt has no outcome. */
  until?: number | undefined
  /** The attempt was released, or its run failed or was forked. Despite this stored name, a crash does not set it. */
  orphaned?: boolean | undefined
  /** Whether the current attempt was released before its handler started. */
  unstarted?: boolean | undefined
}

interface PendingSignal {
  readonly kind: "signal"
  readonly id: number
  readonly signals: ReadonlyArray<string>
  readonly until?: number | undefined
}

/** An action or a wait that has begun and not ended. Its `id` is the `seq` of the event that began it. */
export type PendingOperation =
  | PendingAction
  | PendingSignal
  | { readonly kind: "sleep"; readonly id: number; readonly until: number }
  | { readonly kind: "interrupt"; readonly id: number; readonly reason: string; answer?: { readonly value: Json } }

type RunEnd =
  | { readonly kind: "completed"; readonly result: Json }
  | ({ readonly kind: "failed" } & Pick<EventOf<"Failed">, "cause" | "message" | "recoverable">)
  | { readonly kind: "cancelled"; readonly reason: string }

interface BufferedSignal {
  readonly seq: number
  readonly time: number
  readonly signal: string
  readonly payload: Json
}

/**
 * Snapshots store these fields as JSON, under these names. A change to them needs a new snapshot format, unless it adds an
 * optional field that older snapshots can do without.
 */
export interface ControlState {
  version: number
  createdAt: number
  deadline?: number | undefined
  /** The pending operations by id, oldest first. */
  readonly pending: Map<number, PendingOperation>
  end?: RunEnd | undefined
  /** A retry has been requested, and the reducer has not yet received `retried`. */
  retrying?: boolean | undefined
  /** An outcome on which the reducer threw. It is delivered again after a retry. */
  undelivered?: LogEvent | undefined
  /** Signals that were received and not yet taken, oldest first. */
  inbox: Array<BufferedSignal>
  signalKeys: Array<string>
  calls: number
  cost: number
  /** The number of consecutive steps that neither ran an action nor waited. */
  idle: number
  /** The number of attempts lost to crashes, and the action of the latest. An outcome of that action clears this. */
  crashes?: { readonly action: string; readonly count: number } | undefined
  /** The consecutive failures that the reducer ignored. While `until` is set, the next step waits for that time. */
  ignored?: { readonly action: string; readonly count: number; until?: number | undefined } | undefined
  /** The `seq` of the last event that a worker wrote. A worker that did not write that event has been taken over. */
  workSeq: number
}

/** How many of a run's latest signal keys are remembered. */
const MAX_SIGNAL_KEYS = 10_000

export const initialControlState = (): ControlState => ({
  version: 0,
  createdAt: 0,
  pending: new Map(),
  inbox: [],
  signalKeys: [],
  calls: 0,
  cost: 0,
  idle: 0,
  workSeq: 0
})

/** Whether the run can never continue. A recoverable failure ends a run without finishing it. */
export const isFinished = ({ end }: ControlState): boolean =>
  end !== undefined && !(end.kind === "failed" && end.recoverable)

/** The operation that the next event refers to. Events carry no operation id, since `step` begins one operation at a time. */
export const soleOperation = ({ pending }: ControlState): PendingOperation | undefined => pending.values().next().value

/** Whether the log shows an attempt in flight. Either a worker is running it, or that worker crashed and it is an orphan. */
export const isInFlight = (operation: PendingOperation): operation is PendingAction =>
  operation.kind === "action" && operation.until === undefined && operation.orphaned !== true

export const attemptsInFlight = ({ pending, end }: ControlState): ReadonlyArray<PendingAction> =>
  end === undefined ? [...pending.values()].filter(isInFlight) : []

/** The oldest buffered signal that ends a wait. A signal received after the wait's timeout does not. */
export const nextSignalFor = ({ inbox }: ControlState, wait: PendingSignal): BufferedSignal | undefined =>
  inbox.find(({ signal, time }) => wait.signals.includes(signal) && time <= (wait.until ?? Infinity))

const setCrashes = (control: ControlState, action: string, count: number): void => {
  control.crashes = count > 0 ? { action, count } : undefined
}

/** Updates the counts of crashes and of ignored failures for an event that a worker wrote. */
const applyCounts = (control: ControlState, event: LogEvent): void => {
  const { type } = event
  const settled = type === "ActionSucceeded" || type === "ActionFailed"
  if ("crashes" in event) setCrashes(control, event.action, event.crashes ?? 0)
  else if (type === "Retried" || type === "Forked") control.crashes = undefined
  else if ((settled || type === "AttemptFailed") && event.action === control.crashes?.action)
    control.crashes = undefined

  if (type === "ActionFailed" && event.repeatAt !== undefined) {
    control.ignored = { action: event.action, count: (control.ignored?.count ?? 0) + 1, until: event.repeatAt }
  } else if (settled || type === "Retried") control.ignored = undefined
  else if (control.ignored !== undefined) control.ignored.until = undefined
}

/** Applies the event if it is a request from outside the run, and returns whether it is one. */
const applyRequest = (control: ControlState, event: LogEvent, seq: number, time: number): boolean => {
  switch (event.type) {
    case "SignalReceived":
      control.inbox.push({ seq, time, signal: event.signal, payload: event.payload })
      if (event.key !== undefined && control.signalKeys.push(event.key) > MAX_SIGNAL_KEYS) control.signalKeys.shift()
      return true
    case "ResumeRequested": {
      const operation = soleOperation(control)
      if (operation?.kind === "interrupt") operation.answer = { value: event.value }
      return true
    }
    case "RetryRequested":
      control.end = undefined
      control.retrying = true
      return true
    case "Cancelled":
      control.end = { kind: "cancelled", reason: event.reason }
      return true
    case "Migrated":
      control.version = event.version
      return true
    case "AttemptReleased":
      if (event.late === true) setCrashes(control, event.action, (control.crashes?.count ?? 0) - 1)
      return event.late === true
    default:
      return false
  }
}

const endOperation = (control: ControlState): void => {
  const operation = soleOperation(control)
  if (operation !== undefined) control.pending.delete(operation.id)
}

const beginOperation = (control: ControlState, operation: PendingOperation, waitMillis?: number): void => {
  // An earlier operation is still pending only if a migration rewrote the event that ended it.
  endOperation(control)
  control.pending.set(operation.id, operation)
  // A wait of zero is no wait, so a loop of them counts as idle.
  control.idle = waitMillis === 0 ? control.idle + 1 : 0
}

/** Updates `control` for one more event. Throws on a type that this release does not know. */
export const applyEvent = (control: ControlState, event: LogEvent, seq: number, time: number): void => {
  if ("cost" in event) control.cost += event.cost ?? 0
  if (isFinished(control)) {
    // An attempt can end after its run was cancelled. That settles the action, and changes nothing else.
    const permanent = event.type === "ActionFailed" && event.failure._tag === "Permanent"
    if (event.type === "ActionSucceeded" || permanent) endOperation(control)
    return
  }
  if (applyRequest(control, event, seq, time)) return
  control.workSeq = seq
  applyCounts(control, event)
  const operation = soleOperation(control)
  const action = operation?.kind === "action" ? operation : undefined

  switch (event.type) {
    case "Started":
      control.version = event.version
      control.createdAt = time
      control.deadline = event.deadline
      return
    case "Emitted":
    case "ActionDenied":
      control.idle++
      return
    case "ActionRequested": {
      const { action, input, key } = event
      control.calls++
      const counts = { attempt: 1, transient: 0, rateLimited: 0, delay: 0 }
      return beginOperation(control, { kind: "action", id: seq, action, input, key, ...counts })
    }
    case "AttemptStarted":
      if (action === undefined) return
      action.attempt = event.attempt
      action.until = action.orphaned = action.unstarted = undefined
      return
    case "AttemptReleased":
      if (action === undefined) return
      action.orphaned = true
      action.unstarted = !event.started
      return
    case "AttemptFailed":
      if (action === undefined) return
      action[event.kind]++
      action.until = event.until
      action.delay = event.until - time
      return
    case "SleepStarted":
      return beginOperation(control, { kind: "sleep", id: seq, until: time + event.millis }, event.millis)
    case "WaitStarted": {
      const { signals, millis } = event
      const until = millis === undefined ? undefined : time + millis
      return beginOperation(control, { kind: "signal", id: seq, signals, until }, millis)
    }
    case "Interrupted":
      return beginOperation(control, { kind: "interrupt", id: seq, reason: event.reason })
    case "SignalTaken":
      control.inbox = control.inbox.filter((signal) => signal.seq !== event.received)
      control.idle = 0
      return endOperation(control)
    case "ActionSucceeded":
    case "ActionFailed":
    case "SleepEnded":
    case "WaitTimedOut":
    case "Resumed":
      control.undelivered = undefined
      return endOperation(control)
    case "Completed":
      control.end = { kind: "completed", result: event.result }
      return
    case "Failed":
      control.end = { kind: "failed", cause: event.cause, message: event.message, recoverable: event.recoverable }
      control.undelivered = event.undelivered ?? control.undelivered
      return releaseAttempts(control)
    case "Retried":
      control.retrying = undefined
      control.idle = 0
      return
    case "Forked":
      control.createdAt = time
      control.deadline = undefined
      return releaseAttempts(control)
    default:
      throw new Error(`Its type, ${JSON.stringify(event.type)}, is from a later release of Seawall`)
  }
}

const releaseAttempts = ({ pending }: ControlState): void => {
  for (const operation of pending.values()) if (operation.kind === "action") operation.orphaned = true
}
