/** The messages between an executor and its threads. They have no ids, as a thread runs one task at a time. */
import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Formatter from "effect/Formatter"
import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"
import { type MessagePort, workerData } from "node:worker_threads"
import type { Priority } from "../../Priority.ts"
import type { RunOptions, Task, Tasks } from "../../workers/Executor.ts"
import type { WorkerFailed } from "../../workers/WorkerErrors.ts"
import type { AnyEffect, AnyExit } from "../pipeline/call.ts"
import { toCloneable } from "./cloneable.ts"

/** Why a thread ended. */
export interface ThreadDeath {
  readonly reason: WorkerFailed["reason"]
  /** Completes the sentence "A thread ...", and says what to do. */
  readonly description: string
  readonly exitCode?: number
  readonly cause?: unknown
}

/** Formats a thrown value for an error message. */
export const summarize = (thrown: unknown): string => {
  if (Predicate.isString(thrown)) return thrown
  if (!Predicate.isError(thrown)) return Formatter.format(thrown)
  return thrown.message === "" ? thrown.name : `${thrown.name}: ${thrown.message}`
}

/** A thread's `workerData`. It has a private port, so that other users of `parentPort` do not interfere. */
export interface ThreadData {
  readonly port: MessagePort
  readonly file: string
}

export const THREAD_DATA_KEY = "seawall/Executor"

/** This thread's data, if an executor started it. */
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

export type Request = TaskRequest | { readonly _tag: "Cancel" } | { readonly _tag: "Close" }

/** A thrown value, encoded. `fields` keeps an error's primitive properties, such as `code` and `_tag`. */
export interface PackedThrown {
  readonly value: Schema.Json
  readonly fields: ReadonlyArray<readonly [string, unknown]>
}

type Reason =
  | { readonly _tag: "Fail"; readonly error: unknown }
  | { readonly _tag: "Die"; readonly defect: PackedThrown }
  | { readonly _tag: "Interrupt" }

/** How a task ended. `Expired` means that the thread saw the deadline expire, and has stopped the handler. */
export type TaskResult =
  | { readonly _tag: "Success"; readonly value: unknown }
  | { readonly _tag: "Failure"; readonly reasons: ReadonlyArray<Reason> }
  | { readonly _tag: "Expired" }

export type Reply =
  | TaskResult
  | { readonly _tag: "Ready" }
  | { readonly _tag: "LoadFailed"; readonly cause: PackedThrown }

/** Encodes and decodes a task's input, result or error. A value that does not fit its schema is a defect. */
interface ValueCodec {
  readonly encode: (value: unknown) => Effect.Effect<unknown>
  readonly decode: (message: unknown) => Effect.Effect<unknown>
}

export type TaskCodecs = Readonly<Record<keyof Task, ValueCodec>>

const arrivalHint =
  "Both threads must import the same tasks, and an instance of a class needs a schema that encodes it, such as Schema.Class."

const makeCodec = (task: string, part: string, schema: Schema.Constraint): ValueCodec => {
  const codec = toCloneable(schema)
  const encode = Schema.encodeUnknownEffect(codec)
  const decode = Schema.decodeUnknownEffect(codec)
  const subject = `The ${part} of task ${JSON.stringify(task)}`
  return {
    encode: (value) =>
      Effect.catch(encode(value), ({ message }) => {
        // An undeclared error is the only record of what went wrong, so keep it as the cause.
        const options = part === "error" ? { cause: value } : undefined
        return Effect.die(new TypeError(`${subject} does not fit its schema: ${message}`, options))
      }),
    decode: (value) =>
      Effect.catch(decode(value), ({ message }) =>
        Effect.die(new TypeError(`${subject} did not fit its schema on arrival: ${message}\n${arrivalHint}`))
      )
  }
}

export const codecsOf = (tasks: Tasks): ReadonlyMap<string, TaskCodecs> =>
  new Map(
    Object.entries(tasks).map(([name, task]) => [
      name,
      {
        input: makeCodec(name, "input", task.input ?? Schema.Void),
        success: makeCodec(name, "result", task.success ?? Schema.Void),
        error: makeCodec(name, "error", task.error ?? Schema.Never)
      }
    ])
  )

const Defect = Schema.Defect({ includeStack: true })

const isPrimitive = Predicate.some<unknown>([Predicate.isString, Predicate.isNumber, Predicate.isBoolean])

export const packThrown = (thrown: unknown): PackedThrown => {
  try {
    const fields = Predicate.isError(thrown) ? Object.entries(thrown).filter(([, value]) => isPrimitive(value)) : []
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

/** The result for a value that structured cloning rejected. */
export const cloneFailure = (subject: string, cause: unknown): TaskResult =>
  defectResult(new TypeError(`${subject} could not be passed between threads: ${summarize(cause)}`, { cause }))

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

/** An effect that ends with the same exit as the handler did. */
export const unpackExit = (result: Exclude<TaskResult, { _tag: "Expired" }>, codecs: TaskCodecs): AnyEffect =>
  result._tag === "Success"
    ? codecs.success.decode(result.value)
    : Effect.flatMap(
        Effect.forEach(result.reasons, (reason) => unpackReason(reason, codecs)),
        (reasons) => Effect.failCause(Cause.fromReasons(reasons))
      )

export type BinaryData = NonNullable<RunOptions["transfer"]>[number]

/** The buffers that the running handler has asked to transfer with its result. */
export const CurrentTransfers: Context.Reference<Array<BinaryData> | undefined> = Context.Reference<
  Array<BinaryData> | undefined
>("seawall/Executor/Transfers", { defaultValue: () => undefined })

// Node 20 has no `ArrayBuffer.detached`, and sends a detached buffer without an error.
const isDetached = (buffer: ArrayBuffer): boolean => {
  try {
    return new Uint8Array(buffer, 0, 0).length > 0
  } catch {
    return true
  }
}

/**
 * The buffers to transfer. Shared memory needs no transfer. A view of part of a buffer, such as a small Node `Buffer`,
 * is copied instead, because transferring it would empty the other views too.
 */
export const transferList = (items: ReadonlyArray<BinaryData>): Array<ArrayBuffer> => {
  const buffers = new Set<ArrayBuffer>()
  for (const item of items) {
    const buffer = ArrayBuffer.isView(item) ? item.buffer : item
    if (buffer instanceof SharedArrayBuffer) continue
    if (!(buffer instanceof ArrayBuffer)) throw new TypeError("Only buffers and typed arrays can be transferred.")
    if (isDetached(buffer)) {
      throw new TypeError("A buffer was already transferred, and is empty. To repeat a call, leave out transfer.")
    }
    if (item.byteLength === buffer.byteLength) buffers.add(buffer)
  }
  return [...buffers]
}
