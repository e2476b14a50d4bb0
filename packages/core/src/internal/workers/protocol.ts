/** What an executor and its threads say to each other. A thread runs one task at a time, so nothing needs an id. */
import { type MessagePort, workerData } from "node:worker_threads"
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"
import type { Priority } from "../../Priority.ts"
import type { AnyEffect, AnyExit } from "../pipeline/call.ts"
import type { TaskCodecs } from "./tasks.ts"

/** What a thread is given at its start. The port is private, so that other users of `parentPort` are not in the way. */
export interface ThreadData {
  readonly port: MessagePort
  readonly file: string
}

export const THREAD_DATA_KEY = "seawall/Executor"

/** The link to the executor that started this thread, if one did. */
export const currentThreadData = (): ThreadData | undefined => workerData?.[THREAD_DATA_KEY]

export interface TaskRequest {
  readonly _tag: "Run"
  readonly task: string
  readonly input: unknown
  readonly priority: Priority
  /** The milliseconds that were left at `sentAt`; Infinity for no deadline. */
  readonly remaining: number
  /** From `process.hrtime`, which all threads share. */
  readonly sentAt: bigint
  readonly span: { readonly traceId: string; readonly spanId: string; readonly sampled: boolean } | undefined
}

export type ThreadRequest = TaskRequest | { readonly _tag: "Cancel" } | { readonly _tag: "Close" }

/** Anything that was thrown. `fields` keeps an error's plain properties, such as `code` and `_tag`. */
export interface PackedThrown {
  readonly value: Schema.Json
  readonly fields: ReadonlyArray<readonly [string, unknown]>
}

type Reason =
  | { readonly _tag: "Fail"; readonly error: unknown }
  | { readonly _tag: "Die"; readonly defect: PackedThrown }
  | { readonly _tag: "Interrupt" }

/** How a task ended. `Expired` means that the thread saw the deadline pass, and has stopped the handler. */
export type TaskResult =
  | { readonly _tag: "Success"; readonly value: unknown }
  | { readonly _tag: "Failure"; readonly reasons: ReadonlyArray<Reason> }
  | { readonly _tag: "Expired" }

export type ThreadReply =
  | TaskResult
  | { readonly _tag: "Ready" }
  | { readonly _tag: "LoadFailed"; readonly cause: PackedThrown }

const Defect = Schema.Defect({ includeStack: true })

const isPlain = Predicate.some<unknown>([Predicate.isString, Predicate.isNumber, Predicate.isBoolean])

export const packThrown = (thrown: unknown): PackedThrown => {
  try {
    const fields = Predicate.isError(thrown) ? Object.entries(thrown).filter(([, value]) => isPlain(value)) : []
    return { value: Schema.encodeSync(Defect)(thrown), fields }
  } catch {
    return { value: "A value was thrown that could not be read", fields: [] }
  }
}

export const unpackThrown = ({ value, fields }: PackedThrown): unknown => {
  const thrown = Schema.decodeSync(Defect)(value)
  return Predicate.isError(thrown) ? Object.assign(thrown, Object.fromEntries(fields)) : thrown
}

export const defectResult = (defect: unknown): TaskResult => ({
  _tag: "Failure",
  reasons: [{ _tag: "Die", defect: packThrown(defect) }]
})

const packReason = (reason: Cause.Reason<unknown>, codecs: TaskCodecs): Effect.Effect<Reason> => {
  const die = (defect: unknown) => Effect.succeed<Reason>({ _tag: "Die", defect: packThrown(defect) })
  if (Cause.isDieReason(reason)) return die(reason.defect)
  if (Cause.isInterruptReason(reason)) return Effect.succeed({ _tag: "Interrupt" })
  return Effect.catchDefect(
    Effect.map(codecs.error.encode(reason.error), (error): Reason => ({ _tag: "Fail", error })),
    die
  )
}

export const packExit = (exit: AnyExit, codecs: TaskCodecs): Effect.Effect<TaskResult> =>
  Exit.isSuccess(exit)
    ? Effect.map(codecs.success.encode(exit.value), (value) => ({ _tag: "Success", value }))
    : Effect.map(
        Effect.forEach(exit.cause.reasons, (reason) => packReason(reason, codecs)),
        (reasons) => ({ _tag: "Failure", reasons })
      )

const unpackReason = (reason: Reason, codecs: TaskCodecs): Effect.Effect<Cause.Reason<unknown>> => {
  if (reason._tag === "Fail") return Effect.map(codecs.error.decode(reason.error), Cause.makeFailReason)
  return Effect.succeed(
    reason._tag === "Die" ? Cause.makeDieReason(unpackThrown(reason.defect)) : Cause.makeInterruptReason()
  )
}

/** Ends as the handler did. */
export const unpackExit = (result: Exclude<TaskResult, { _tag: "Expired" }>, codecs: TaskCodecs): AnyEffect =>
  result._tag === "Success"
    ? codecs.success.decode(result.value)
    : Effect.flatMap(
        Effect.forEach(result.reasons, (reason) => unpackReason(reason, codecs)),
        (reasons) => Effect.failCause(Cause.fromReasons(reasons))
      )

/** The defects in an answer. They are reported even to a caller that has given up. */
export const defectsOf = (result: TaskResult): ReadonlyArray<Cause.Reason<never>> =>
  result._tag === "Failure"
    ? result.reasons.flatMap((reason) =>
        reason._tag === "Die" ? Cause.makeDieReason(unpackThrown(reason.defect)) : []
      )
    : []
