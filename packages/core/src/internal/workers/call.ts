/** The caller's side of one task, from its admission to the moment that its thread is free or gone. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type { BulkheadFull } from "../../Errors.ts"
import * as Priority from "../../Priority.ts"
import type { AnyEffect } from "../pipeline/call.ts"
import { interruptExpired, remainingMillis } from "../deadline/context.ts"
import { type AnyFiber, timersOf } from "../time/timers.ts"
import { type Death, unsendable, type WorkerFailed } from "./errors.ts"
import type { Pool } from "./pool.ts"
import { defectAnswer, defectsOf, type Run, unpackExit } from "./protocol.ts"
import type { Job, Outcome } from "./threadSupervisor.ts"
import type { TaskWires } from "./tasks.ts"
import { type Movable, transferList } from "./transfer.ts"

export interface TaskCall {
  readonly task: string
  readonly wires: TaskWires
  readonly input: unknown
  readonly transfer: ReadonlyArray<Movable>
}

/** How an executor words and reports a call's errors. */
export interface Reporter {
  readonly closed: (fiber: AnyFiber) => BulkheadFull
  readonly failed: (fiber: AnyFiber, death: Death, task: string | undefined, restartIn: number) => WorkerFailed
}

export const closing: Death = {
  reason: "closed",
  account: "was stopped, because the executor's scope closed. Keep that scope open for as long as it is used."
}

const sender =
  ({ task, transfer }: TaskCall, input: unknown, fiber: AnyFiber): Job["send"] =>
  (thread) => {
    // Read now, because the job may have waited for its thread to load.
    const remaining = remainingMillis(fiber)
    if (remaining === 0) return { _tag: "Expired" }
    const parent = fiber.cache.span
    const span = parent && { traceId: parent.traceId, spanId: parent.spanId, sampled: parent.sampled }
    const priority = fiber.getRef(Priority.Current)
    const run: Run = { _tag: "Run", task, input, priority, remaining, sentAt: process.hrtime.bigint(), span }
    try {
      thread.send(run, transferList(transfer))
      return undefined
    } catch (cause) {
      return defectAnswer(unsendable(`The input of task ${JSON.stringify(task)}`, cause))
    }
  }

/** Whether a job was cut short, and so has nothing of its own to report. */
const wasStopped = (outcome: Outcome): boolean =>
  outcome._tag === "Withdrawn" ||
  outcome._tag === "Terminated" ||
  (outcome._tag === "Failure" && outcome.reasons.every((reason) => reason._tag === "Interrupt"))

/** What a caller that is still waiting gets. Only its deadline, or the closing of the pool, can have stopped the job. */
const conclude = (outcome: Outcome, pool: Pool, report: Reporter, call: TaskCall, fiber: AnyFiber): AnyEffect => {
  if (outcome._tag === "Expired" || (wasStopped(outcome) && remainingMillis(fiber) === 0))
    return interruptExpired(fiber)
  if (outcome._tag === "Withdrawn") return Effect.fail(report.closed(fiber))
  if (outcome._tag === "Died") {
    return Effect.fail(report.failed(fiber, outcome.death, outcome.started ? call.task : undefined, outcome.restartIn))
  }
  if (outcome._tag === "Terminated" || (pool.closed && wasStopped(outcome))) {
    return Effect.fail(report.failed(fiber, closing, call.task, 0))
  }
  return unpackExit(outcome, call.wires)
}

/** What a caller that has given up still gets: a defect, such as one in a finalizer. */
const aftermath = (outcome: Outcome): Effect.Effect<void> => {
  const defects = outcome._tag === "Failure" ? defectsOf(outcome) : []
  return defects.length > 0 ? Effect.failCause(Cause.fromReasons(defects)) : Effect.void
}

const dispatch = (pool: Pool, report: Reporter, call: TaskCall, input: unknown, fiber: AnyFiber): AnyEffect =>
  Effect.callback((resume) => {
    const slot = pool.pick()
    if (slot === undefined) return resume(Effect.fail(report.closed(fiber)))
    let ended: Outcome | undefined
    let deliver = (outcome: Outcome): void => resume(Effect.suspend(() => conclude(outcome, pool, report, call, fiber)))

    // Whoever set the deadline interrupts this fiber, unless it is a fork that has outlived them.
    const timers = timersOf(fiber)
    const left = remainingMillis(fiber)
    const timer = left === Infinity ? undefined : timers.add(timers.now() + left, fiber, () => slot.cancel())

    slot.take({
      task: call.task,
      send: sender(call, input, fiber),
      settle(outcome) {
        timers.cancel(timer)
        deliver((ended = outcome))
      }
    })

    return Effect.callback<void>((stopped) => {
      deliver = (outcome) => stopped(aftermath(outcome))
      if (ended === undefined) slot.cancel()
      else deliver(ended)
    })
  })

/** Runs an admitted call. If it is interrupted, it ends only once the task has really stopped. */
export const callTask = (pool: Pool, report: Reporter, call: TaskCall): AnyEffect =>
  Effect.flatMap(call.wires.input.encode(call.input), (input) =>
    Effect.withFiber((fiber) => dispatch(pool, report, call, input, fiber))
  )
