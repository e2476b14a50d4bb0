/** What an executor and its threads say to each other. A thread runs one task at a time, so nothing needs an id. */
import { type MessagePort, workerData } from "node:worker_threads"
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"
import type { Priority } from "../../Priority.ts"
import type { AnyEffect, AnyExit } from "../pipeline/call.ts"
import type { TaskWires } from "./tasks.ts"

/** What a thread is given at its start. The port is private, so that other users of `parentPort` are not in the way. */
export interface Link {
  readonly port: MessagePort
  readonly file: string
}

export const LINK = "seawall/Executor"

/** The link to the executor that started this thread, if one did. */
export const currentLink = (): Link | undefined => workerData?.[LINK]

export interface Run {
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

export type Request = Run | { readonly _tag: "Cancel" } | { readonly _tag: "Close" }

/** Anything that was thrown. `fields` keeps an error's plain properties, such as `code` and `_tag`. */
export interface Thrown {
  readonly value: Schema.Json
  readonly fields: ReadonlyArray<readonly [string, unknown]>
}

type Reason =
  | { readonly _tag: "Fail"; readonly error: unknown }
  | { readonly _tag: "Die"; readonly defect: Thrown }
  | { readonly _tag: "Interrupt" }

/** How a task ended. `Expired` means that the thread saw the deadline pass, and has stopped the handler. */
export type Answer =
  | { readonly _tag: "Success"; readonly value: unknown }
  | { readonly _tag: "Failure"; readonly reasons: ReadonlyArray<Reason> }
  | { readonly _tag: "Expired" }

export type Reply = Answer | { readonly _tag: "Ready" } | { readonly _tag: "LoadFailed"; readonly cause: Thrown }

const Defect = Schema.Defect({ includeStack: true })

const isPlain = Predicate.some<unknown>([Predicate.isString, Predicate.isNumber, Predicate.isBoolean])

export const packThrown = (thrown: unknown): Thrown => {
  try {
    const fields = Predicate.isError(thrown) ? Object.entries(thrown).filter(([, value]) => isPlain(value)) : []
    return { value: Schema.encodeSync(Defect)(thrown), fields }
  } catch {
    return { value: "A value was thrown that could not be read", fields: [] }
  }
}

export const unpackThrown = ({ value, fields }: Thrown): unknown => {
  const thrown = Schema.decodeSync(Defect)(value)
  return Predicate.isError(thrown) ? Object.assign(thrown, Object.fromEntries(fields)) : thrown
}

export const defectAnswer = (defect: unknown): Answer => ({
  _tag: "Failure",
  reasons: [{ _tag: "Die", defect: packThrown(defect) }]
})

const packReason = (reason: Cause.Reason<unknown>, wires: TaskWires): Effect.Effect<Reason> => {
  const die = (defect: unknown) => Effect.succeed<Reason>({ _tag: "Die", defect: packThrown(defect) })
  if (Cause.isDieReason(reason)) return die(reason.defect)
  if (Cause.isInterruptReason(reason)) return Effect.succeed({ _tag: "Interrupt" })
  return Effect.catchDefect(
    Effect.map(wires.error.encode(reason.error), (error): Reason => ({ _tag: "Fail", error })),
    die
  )
}

export const packExit = (exit: AnyExit, wires: TaskWires): Effect.Effect<Answer> =>
  Exit.isSuccess(exit)
    ? Effect.map(wires.success.encode(exit.value), (value) => ({ _tag: "Success", value }))
    : Effect.map(
        Effect.forEach(exit.cause.reasons, (reason) => packReason(reason, wires)),
        (reasons) => ({ _tag: "Failure", reasons })
      )

const unpackReason = (reason: Reason, wires: TaskWires): Effect.Effect<Cause.Reason<unknown>> => {
  if (reason._tag === "Fail") return Effect.map(wires.error.decode(reason.error), Cause.makeFailReason)
  return Effect.succeed(
    reason._tag === "Die" ? Cause.makeDieReason(unpackThrown(reason.defect)) : Cause.makeInterruptReason()
  )
}

/** Ends as the handler did. */
export const unpackExit = (answer: Exclude<Answer, { _tag: "Expired" }>, wires: TaskWires): AnyEffect =>
  answer._tag === "Success"
    ? wires.success.decode(answer.value)
    : Effect.flatMap(
        Effect.forEach(answer.reasons, (reason) => unpackReason(reason, wires)),
        (reasons) => Effect.failCause(Cause.fromReasons(reasons))
      )

/** The defects in an answer. They are reported even to a caller that has given up. */
export const defectsOf = (answer: Answer): ReadonlyArray<Cause.Reason<never>> =>
  answer._tag === "Failure"
    ? answer.reasons.flatMap((reason) =>
        reason._tag === "Die" ? Cause.makeDieReason(unpackThrown(reason.defect)) : []
      )
    : []
