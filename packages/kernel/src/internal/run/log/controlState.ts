/** Where a run stands, apart from its kernel's own state. It follows from the log alone, with no code of the user's. */
import type * as Schema from "effect/Schema"
import type { Entry, FailureCause } from "./events.ts"

type Json = Schema.Json

export interface PendingAction {
  readonly kind: "action"
  readonly action: string
  readonly input: Json
  readonly key: string
  attempt: number
  /** Attempts that failed, by kind. Those that a crash cut off are in neither count. */
  transient: number
  rateLimited: number
  /** The last wait between attempts. */
  delay: number
  /** When the next attempt is due. While it is missing, an attempt is in progress or was cut off. */
  until?: number | undefined
  /** Whether it is known that nobody is running that attempt. */
  orphaned?: boolean | undefined
  /** Whether its worker released that attempt before the handler began. */
  unstarted?: boolean | undefined
}

export type PendingOperation =
  | PendingAction
  | { readonly kind: "sleep"; readonly until: number }
  | { readonly kind: "signal"; readonly signals: ReadonlyArray<string>; readonly until?: number | undefined }
  | { readonly kind: "interrupt"; readonly reason: string; answer?: { readonly value: Json } }

export type RunEnd =
  | { readonly kind: "completed"; readonly result: Json }
  | { readonly kind: "failed"; readonly cause: FailureCause; readonly message: string; readonly recoverable: boolean }
  | { readonly kind: "cancelled"; readonly reason: string }

export interface BufferedSignal {
  readonly seq: number
  readonly time: number
  readonly signal: string
  readonly payload: Json
}

/**
 * Plain data, because snapshots hold it as JSON. Changing its shape means raising the snapshots' format number, unless
 * the change is an optional field that no earlier log would have set.
 */
export interface ControlState {
  version: number
  createdAt: number
  deadline?: number | undefined
  pending?: PendingOperation | undefined
  end?: RunEnd | undefined
  /** A retry has been asked for, and the reducer has not heard of it yet. */
  retrying?: boolean | undefined
  undelivered?: Entry | undefined
  /** Signals that have come and not been taken, oldest first. */
  inbox: Array<BufferedSignal>
  signalKeys: Array<string>
  calls: number
  cost: number
  /** Steps in a row that have neither run an action nor waited. */
  idle: number
  /** The attempts that crashes have cut off, and the action of the latest. An outcome of that action clears it. */
  crashes?: { readonly action: string; readonly count: number } | undefined
  /** The failures in a row that the reducer has ignored. While `until` is set, the next step waits for that time. */
  ignored?: { readonly action: string; readonly count: number; until?: number | undefined } | undefined
  /** The number of the last event that a worker wrote. A worker that finds another's there has been taken over. */
  workSeq: number
}

/** How many of a run's latest signal keys are remembered. */
const SIGNAL_KEYS = 10_000

export const emptyControl = (): ControlState => ({
  version: 0,
  createdAt: 0,
  inbox: [],
  signalKeys: [],
  calls: 0,
  cost: 0,
  idle: 0,
  workSeq: 0
})

export const isFinished = ({ end }: ControlState): boolean =>
  end !== undefined && !(end.kind === "failed" && end.recoverable)

/** The action whose attempt the log shows in progress. Either a worker is running it, or that worker has crashed. */
export const attemptInProgress = ({ pending, end }: ControlState): PendingAction | undefined =>
  end === undefined && pending?.kind === "action" && pending.until === undefined && pending.orphaned !== true
    ? pending
    : undefined

/** How many crashes a run has had, if its attempt in progress was cut off by one. */
export const crashesIfOrphaned = ({ crashes }: ControlState): number => (crashes?.count ?? 0) + 1

/** The oldest signal that a wait would take. One that came after the wait's timeout is too late for it. */
export const nextSignalFor = (
  { inbox }: ControlState,
  wait: Extract<PendingOperation, { kind: "signal" }>
): BufferedSignal | undefined =>
  inbox.find(({ signal, time }) => wait.signals.includes(signal) && time <= (wait.until ?? Infinity))

const setCrashes = (control: ControlState, action: string, count: number): void => {
  control.crashes = count > 0 ? { action, count } : undefined
}

/** Keeps the counts of crashes and of ignored failures, given an event that a worker wrote. */
const applyCounts = (control: ControlState, entry: Entry): void => {
  const { type } = entry
  const settled = type === "ActionSucceeded" || type === "ActionFailed"
  if ("crashes" in entry) setCrashes(control, entry.action, entry.crashes ?? 0)
  else if (type === "Retried" || type === "Forked") control.crashes = undefined
  else if ((settled || type === "AttemptFailed") && entry.action === control.crashes?.action)
    control.crashes = undefined

  if (type === "ActionFailed" && entry.repeatAt !== undefined) {
    control.ignored = { action: entry.action, count: (control.ignored?.count ?? 0) + 1, until: entry.repeatAt }
  } else if (settled || type === "Retried") control.ignored = undefined
  else if (control.ignored !== undefined) control.ignored.until = undefined
}

const applyRequest = (control: ControlState, entry: Entry, seq: number, time: number): boolean => {
  switch (entry.type) {
    case "SignalReceived":
      control.inbox.push({ seq, time, signal: entry.signal, payload: entry.payload })
      if (entry.key !== undefined && control.signalKeys.push(entry.key) > SIGNAL_KEYS) control.signalKeys.shift()
      return true
    case "ResumeRequested":
      if (control.pending?.kind === "interrupt") control.pending.answer = { value: entry.value }
      return true
    case "RetryRequested":
      control.end = undefined
      control.retrying = true
      return true
    case "Cancelled":
      control.end = { kind: "cancelled", reason: entry.reason }
      return true
    case "Migrated":
      control.version = entry.version
      return true
    case "AttemptReleased":
      if (entry.late === true) setCrashes(control, entry.action, (control.crashes?.count ?? 0) - 1)
      return entry.late === true
    default:
      return false
  }
}

/** A wait of no time is no wait, so a loop of them counts as idle. */
const wait = (control: ControlState, pending: PendingOperation, millis?: number): void => {
  control.pending = pending
  control.idle = millis === 0 ? control.idle + 1 : 0
}

const settlesAction = (entry: Entry): boolean =>
  entry.type === "ActionSucceeded" || (entry.type === "ActionFailed" && entry.failure._tag === "Permanent")

/** Brings `control` up to date with one more event. It throws on a type that this release does not know. */
export const applyEvent = (control: ControlState, entry: Entry, seq: number, time: number): void => {
  if ("cost" in entry) control.cost += entry.cost ?? 0
  if (isFinished(control)) {
    // An attempt that a cancellation came too late for. Its outcome may now be known, and changes nothing more.
    if (settlesAction(entry)) control.pending = undefined
    return
  }
  if (applyRequest(control, entry, seq, time)) return
  control.workSeq = seq
  applyCounts(control, entry)
  const action = control.pending?.kind === "action" ? control.pending : undefined

  switch (entry.type) {
    case "Started":
      return void Object.assign(control, { version: entry.version, createdAt: time, deadline: entry.deadline })
    case "Emitted":
    case "ActionDenied":
      return void control.idle++
    case "ActionRequested": {
      const { action, input, key } = entry
      control.calls++
      return wait(control, { kind: "action", action, input, key, attempt: 1, transient: 0, rateLimited: 0, delay: 0 })
    }
    case "AttemptStarted":
      if (action === undefined) return
      action.attempt = entry.attempt
      return void (action.until = action.orphaned = action.unstarted = undefined)
    case "AttemptReleased":
      return void Object.assign(action ?? {}, { orphaned: true, unstarted: !entry.started })
    case "AttemptFailed":
      if (action === undefined) return
      action[entry.kind]++
      return void Object.assign(action, { until: entry.until, delay: entry.until - time })
    case "SleepStarted":
      return wait(control, { kind: "sleep", until: time + entry.millis }, entry.millis)
    case "WaitStarted": {
      const { signals, millis } = entry
      return wait(control, { kind: "signal", signals, until: millis === undefined ? undefined : time + millis }, millis)
    }
    case "Interrupted":
      return wait(control, { kind: "interrupt", reason: entry.reason })
    case "SignalTaken":
      control.inbox = control.inbox.filter((letter) => letter.seq !== entry.received)
      control.idle = 0
      return void (control.pending = undefined)
    case "ActionSucceeded":
    case "ActionFailed":
    case "SleepEnded":
    case "WaitTimedOut":
    case "Resumed":
      return void (control.pending = control.undelivered = undefined)
    case "Completed":
      return void (control.end = { kind: "completed", result: entry.result })
    case "Failed":
      control.end = { kind: "failed", cause: entry.cause, message: entry.message, recoverable: entry.recoverable }
      control.undelivered = entry.undelivered ?? control.undelivered
      return void Object.assign(action ?? {}, { orphaned: true })
    case "Retried":
      return void Object.assign(control, { retrying: undefined, idle: 0 })
    case "Forked":
      Object.assign(control, { createdAt: time, deadline: undefined })
      return void Object.assign(action ?? {}, { orphaned: true })
    default:
      throw new Error(`Its type, ${JSON.stringify(entry.type)}, is from a later release of Seawall`)
  }
}
