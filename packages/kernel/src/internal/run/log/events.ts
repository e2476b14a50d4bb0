/** The events of a run's log. This is a stored format: a later release may add to it, and must go on reading all of it. */
import type * as Schema from "effect/Schema"

type Json = Schema.Json

/** Why an action is not going to succeed. */
export type ActionFailure<E = Json> =
  /** The handler failed with the action's declared error. */
  | { readonly _tag: "Permanent"; readonly error: E }
  /** Its attempts ran out. Any of them may still have had its effect. */
  | { readonly _tag: "Exhausted"; readonly message: string; readonly attempts: number }
  /** The authorizer refused it, so it never started. */
  | { readonly _tag: "Denied"; readonly message: string }
  /** It is at-most-once, and was cut off or failed in a way that leaves open whether it had its effect. */
  | { readonly _tag: "OutcomeUnknown"; readonly message: string }

/**
 * `kernel`: its own `next.fail`. `defect`: its code threw, or made a value that cannot be stored. `crashes`: its worker
 * died during one action `maxCrashes` times.
 */
export type FailureCause = "kernel" | "defect" | "deadline" | "crashes"

/** What `step` asked for. */
export type Decision =
  | { readonly type: "Emitted"; readonly events: ReadonlyArray<Json> }
  | { readonly type: "ActionRequested"; readonly action: string; readonly input: Json }
  | { readonly type: "SleepStarted"; readonly millis: number }
  | { readonly type: "WaitStarted"; readonly signals: ReadonlyArray<string>; readonly millis?: number }
  | { readonly type: "Interrupted"; readonly reason: string }
  | { readonly type: "Completed"; readonly result: Json }
  | Failed

export interface Failed {
  readonly type: "Failed"
  readonly cause: FailureCause
  readonly message: string
  readonly recoverable: boolean
  /** What an attempt that died had reported. */
  readonly cost?: number
  /** An action's outcome that the reducer threw on. A retry delivers it, so that the action does not run again. */
  readonly undelivered?: Entry
}

/** What comes from outside the run. It can be appended while a worker has the run, and takes it from nobody. */
export type Request =
  | { readonly type: "SignalReceived"; readonly signal: string; readonly payload: Json; readonly key?: string }
  | { readonly type: "ResumeRequested"; readonly value: Json }
  | { readonly type: "RetryRequested" }
  | { readonly type: "Cancelled"; readonly reason: string }
  | { readonly type: "Migrated"; readonly version: number }

/** How an attempt ended. */
export type Outcome = { readonly action: string; readonly cost?: number } & (
  | { readonly type: "ActionSucceeded"; readonly value: Json }
  | {
      readonly type: "ActionFailed"
      readonly failure: ActionFailure
      /** If a crash is why the outcome is unknown, how many the run has now had. */
      readonly crashes?: number
      /** If the reducer ignored this failure, when `step` may ask for the action again. */
      readonly repeatAt?: number
    }
  | {
      readonly type: "AttemptFailed"
      readonly kind: "transient" | "rateLimited"
      readonly message: string
      /** When the next attempt is due. */
      readonly until: number
    }
)

/** A worker that is alive has given up an attempt, so the end of that attempt was no crash. */
export interface AttemptReleased {
  readonly type: "AttemptReleased"
  readonly action: string
  readonly attempt: number
  /** Whether the handler had begun. If not, the attempt had no effect. */
  readonly started: boolean
  /** Another worker had already taken the attempt over. This only takes back the crash that it counted. */
  readonly late?: true
}

/** One event, with users' values in their stored form. `stateHash` is on those that reach the reducer in record mode. */
export type Entry = { readonly stateHash?: string } & (
  | {
      readonly type: "Started"
      readonly kernel: string
      readonly version: number
      readonly input: Json
      readonly deadline?: number
    }
  | Exclude<Decision, { readonly type: "ActionRequested" }>
  | { readonly type: "ActionRequested"; readonly action: string; readonly input: Json; readonly key: string }
  | { readonly type: "ActionDenied"; readonly action: string; readonly input: Json; readonly message: string }
  | {
      readonly type: "AttemptStarted"
      readonly action: string
      readonly attempt: number
      /** If a crash cut off the attempt before it, how many the run has now had. */
      readonly crashes?: number
    }
  | AttemptReleased
  | Outcome
  | Request
  | { readonly type: "SleepEnded" }
  | { readonly type: "SignalTaken"; readonly signal: string; readonly payload: Json; readonly received: number }
  | { readonly type: "WaitTimedOut"; readonly signals: ReadonlyArray<string> }
  | { readonly type: "Resumed"; readonly value: Json }
  | { readonly type: "Retried" }
  | { readonly type: "Forked"; readonly from: string }
)

/** The decision of `step` that an entry records, if it records one. */
export const decisionIn = (entry: Entry): Decision | undefined => {
  const { stateHash: _, ...plain } = entry
  switch (plain.type) {
    case "ActionRequested":
    case "ActionDenied":
      return { type: "ActionRequested", action: plain.action, input: plain.input }
    case "Emitted":
    case "SleepStarted":
    case "WaitStarted":
    case "Interrupted":
    case "Completed":
      return plain
    case "Failed":
      return plain.cause === "kernel" ? plain : undefined
    default:
      return undefined
  }
}

/** The end of a run whose own code is at fault. A retry can go on from there once that is mended. */
export const defect = (message: string, undelivered?: Entry): Failed => ({
  type: "Failed",
  cause: "defect",
  message,
  recoverable: true,
  ...(undelivered === undefined ? {} : { undelivered })
})
