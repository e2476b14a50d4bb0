/** The caller's side of one task, from its admission until its thread is free or has exited. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type { BulkheadFull } from "../../Errors.ts"
import * as Priority from "../../Priority.ts"
import type { WorkerFailed } from "../../workers/WorkerErrors.ts"
import { interruptExpired, remainingMillis } from "../deadline/context.ts"
import type { AnyEffect } from "../pipeline/call.ts"
import type { AnyFiber } from "../runtime/fibers.ts"
import { timersOf } from "../time/timers.ts"
import type { ThreadPool } from "./pool.ts"
import * as Protocol from "./protocol.ts"
import type { ThreadDeath } from "./protocol.ts"
import type { Job, JobOutcome } from "./threadSupervisor.ts"

export interface TaskCall {
  readonly task: string
  readonly codecs: Protocol.TaskCodecs
  readonly input: unknown
  readonly transfer: ReadonlyArray<Protocol.BinaryData>
}

/** An executor's pool, and the functions that build and report a call's errors. */
export interface CallContext {
  readonly pool: ThreadPool
  readonly closed: (fiber: AnyFiber) => BulkheadFull
  readonly failed: (fiber: AnyFiber, death: ThreadDeath, task: string | undefined, restartIn: number) => WorkerFailed
}

export const executorClosed: ThreadDeath = {
  reason: "closed",
  description: "was stopped, because the executor's scope closed. Keep that scope open for as long as it is used."
}

const makeSend =
  ({ task, transfer }: TaskCall, input: unknown, fiber: AnyFiber): Job["send"] =>
  (thread) => {
    // Read the deadline only now, because the job may have waited for its thread to load.
    const remaining = remainingMillis(fiber)
    if (remaining === 0) return { _tag: "Expired" }
    const parent = fiber.cache.span
    const span = parent && { traceId: parent.traceId, spanId: parent.spanId, sampled: parent.sampled }
    const priority = fiber.getRef(Priority.Current)
    const sentAt = process.hrtime.bigint()
    try {
      thread.send({ _tag: "Run", task, input, priority, remaining, sentAt, span }, Protocol.transferList(transfer))
      return undefined
    } catch (cause) {
      return Protocol.cloneFailure(`The input of task ${JSON.stringify(task)}`, cause)
    }
  }

/** Whether a job was cancelled, and so has no result or error of its own. */
const wasStopped = (outcome: JobOutcome): boolean =>
  outcome._tag === "Withdrawn" ||
  outcome._tag === "Terminated" ||
  (outcome._tag === "Failure" && outcome.reasons.every((reason) => reason._tag === "Interrupt"))

/** The result for a caller that is still waiting. If its job was cancelled, the deadline expired or the pool closed. */
const toResult = (outcome: JobOutcome, context: CallContext, call: TaskCall, fiber: AnyFiber): AnyEffect => {
  if (outcome._tag === "Expired" || (wasStopped(outcome) && remainingMillis(fiber) === 0))
    return interruptExpired(fiber)
  if (outcome._tag === "Withdrawn") return Effect.fail(context.closed(fiber))
  if (outcome._tag === "Died") {
    return Effect.fail(context.failed(fiber, outcome.death, outcome.started ? call.task : undefined, outcome.restartIn))
  }
  if (outcome._tag === "Terminated" || (context.pool.closed && wasStopped(outcome))) {
    return Effect.fail(context.failed(fiber, executorClosed, call.task, 0))
  }
  return Protocol.unpackExit(outcome, call.codecs)
}

/** Raises a job's defects, such as one in a finalizer. They are reported even to a caller that was interrupted. */
const raiseDefects = (outcome: JobOutcome): Effect.Effect<void> => {
  if (outcome._tag !== "Failure") return Effect.void
  const defects = outcome.reasons.flatMap((reason) =>
    reason._tag === "Die" ? Cause.makeDieReason(Protocol.unpackThrown(reason.defect)) : []
  )
  return defects.length > 0 ? Effect.failCause(Cause.fromReasons<never>(defects)) : Effect.void
}

const dispatch = (context: CallContext, call: TaskCall, input: unknown, fiber: AnyFiber): AnyEffect =>
  Effect.callback((resume) => {
    const supervisor = context.pool.pick()
    if (supervisor === undefined) return resume(Effect.fail(context.closed(fiber)))
    let ended: JobOutcome | undefined
    let deliver = (outcome: JobOutcome): void => resume(Effect.suspend(() => toResult(outcome, context, call, fiber)))

    // The owner of the deadline normally interrupts this fiber. The timer is for a fork that has outlived that owner.
    const timers = timersOf(fiber)
    const left = remainingMillis(fiber)
    const timer = left === Infinity ? undefined : timers.add(timers.now() + left, fiber, () => supervisor.cancel())

    supervisor.take({
      task: call.task,
      send: makeSend(call, input, fiber),
      settle(outcome) {
        timers.cancel(timer)
        deliver((ended = outcome))
      }
    })

    return Effect.callback<void>((stopped) => {
      deliver = (outcome) => stopped(raiseDefects(outcome))
      if (ended === undefined) supervisor.cancel()
      else deliver(ended)
    })
  })

/** Runs an admitted call. If the call is interrupted, it ends only once the task has really stopped. */
export const callTask = (context: CallContext, call: TaskCall): AnyEffect =>
  Effect.flatMap(call.codecs.input.encode(call.input), (input) =>
    Effect.withFiber((fiber) => dispatch(context, call, input, fiber))
  )
