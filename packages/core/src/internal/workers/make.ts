/** Builds an executor from a permit queue, a thread pool and a monitor. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { BulkheadFull, type InvalidOptions } from "../../Errors.ts"
import type { Event, Executor, Options, RunOptions, Stats, Tasks } from "../../workers/Executor.ts"
import { WorkerFailed } from "../../workers/WorkerErrors.ts"
import { PermitQueue, type QueueLimits, type RejectReason } from "../bulkhead/permitQueue.ts"
import { suggest } from "../options/issues.ts"
import { makeReconfigure, validate } from "../options/validate.ts"
import type { AnyEffect, Call } from "../pipeline/call.ts"
import { nestable, startWork } from "../pipeline/decisions.ts"
import { makePolicyError } from "../pipeline/localErrors.ts"
import { fromStage } from "../pipeline/stage.ts"
import { type AnyFiber, captureAsyncContext } from "../runtime/fibers.ts"
import { counter, gauge, type MetricSpec } from "../telemetry/metrics.ts"
import { AdmissionCounter, annotate, annotateError, makeMonitor } from "../telemetry/monitor.ts"
import { formatMillis } from "../time/duration.ts"
import { timersOf } from "../time/timers.ts"
import { type CallContext, callTask, executorClosed } from "./call.ts"
import { ThreadPool } from "./pool.ts"
import { codecsOf, type ThreadDeath } from "./protocol.ts"
import { definition, type ExecutorConfig, reconfigurable, resolve } from "./settings.ts"
import { Thread } from "./thread.ts"

const metrics: ReadonlyArray<MetricSpec<Stats>> = [
  gauge("executor_active", "Calls that hold a thread", (stats) => stats.active),
  gauge("executor_queued", "Calls waiting for a thread", (stats) => stats.queued),
  gauge("executor_capacity", "Calls that can run at once", (stats) => stats.capacity),
  gauge("executor_threads", "Threads that have loaded and not ended", (stats) => stats.threads),
  counter("executor_admitted_total", "Calls given a thread", (stats) => stats.admitted),
  counter("executor_rejected_total", "Calls refused a thread", (stats) => stats.rejected),
  counter("executor_threads_spawned_total", "Threads started", (stats) => stats.spawned),
  counter("executor_threads_died_total", "Threads that died or failed to load", (stats) => stats.died),
  counter("executor_threads_terminated_total", "Threads stopped by force", (stats) => stats.terminated)
]

const explainRejection = (reason: RejectReason, { size, maxQueue, maxWait }: ExecutorConfig): string => {
  switch (reason) {
    case "full":
      return `has no free thread (size ${size}, maxQueue ${maxQueue}). Try again later, or raise these`
    case "maxWait":
      return `had no free thread within ${formatMillis(maxWait)}. Try again later, or raise size or maxWait`
    case "shed":
      return "gave this call's place in its queue to one of higher priority. Try again later"
    case "closed":
      return "is closed. Keep the scope that made it open for as long as it is used"
  }
}

/** Builds the error for a thread's death. `task` is the task that had been sent to the thread, if any. */
const workerFailed = (policy: string, death: ThreadDeath, task: string | undefined, restartIn: number) => {
  const { description, ...facts } = death
  const running = task === undefined ? "" : `, running task ${JSON.stringify(task)},`
  return makePolicyError(WorkerFailed, {
    ...facts,
    ...(restartIn > 0 && { retryAfter: Duration.millis(restartIn) }),
    policy,
    started: task !== undefined,
    message: `A thread of executor "${policy}"${running} ${description}`
  })
}

export const makeExecutor = Effect.fnUntraced(function* <T extends Tasks>(
  input: Options<T>
): Effect.fn.Return<Executor<T>, InvalidOptions, Scope.Scope> {
  const options = yield* validate(definition.options, input)
  const { name, size, maxQueue, maxWait, grace, loadTimeout } = options
  const tasks = codecsOf(options.tasks)
  let settings = resolve(options)
  const owner = yield* Effect.fiber
  const timers = timersOf(owner)
  const fork = Effect.runForkWith(owner.context)
  const runInContext = captureAsyncContext()
  const totals = { spawned: 0, died: 0, terminated: 0 }

  const pool: ThreadPool = new ThreadPool({
    settings: () => settings,
    now: () => timers.now(),
    after: (millis, fire) => timers.addExcludingStalls(millis, owner, () => runInContext(fire)),
    cancel: (timer) => timers.cancel(timer),
    spawn(listener) {
      totals.spawned++
      return new Thread(options, listener)
    },
    ready: ({ id }) => monitor.emit?.({ _tag: "WorkerReady", threadId: id }),
    died({ id }, death, task, restartIn) {
      totals.died++
      const error = workerFailed(name, death, task, restartIn)
      monitor.emit?.({ _tag: "WorkerFailed", threadId: id, error })
      // With no task running, there may be no caller to receive the error.
      if (task === undefined) fork(Effect.logWarning(error.message))
    },
    terminated({ id }, task) {
      totals.terminated++
      monitor.emit?.({ _tag: "WorkerTerminated", threadId: id, task })
    }
  })

  const admissions: AdmissionCounter<BulkheadFull> = new AdmissionCounter("executor", () => monitor.emit)
  const reject = (fiber: AnyFiber, reason: RejectReason): BulkheadFull => {
    const message = `Executor "${name}" ${explainRejection(reason, settings)}.`
    return admissions.reject(fiber, makePolicyError(BulkheadFull, { policy: name, reason, message }))
  }
  const limits = (): QueueLimits => ({ ...settings, capacity: pool.capacity })
  const permits: PermitQueue<BulkheadFull> = new PermitQueue(limits(), timers, {
    admitted: (fiber, waited) => admissions.admit(fiber, waited),
    released() {
      monitor.emit?.routine?.({ _tag: "PermitReleased" })
      pool.resize(permits.active)
    },
    rejected: reject
  })
  pool.watchers.add(() => permits.resize(limits()))

  const stats = (): Stats => {
    const { admitted, rejected } = admissions
    const { active, queued, available, capacity } = permits
    return { active, queued, available, capacity, threads: pool.threads, admitted, rejected, ...totals }
  }
  const monitor = yield* makeMonitor<Stats, Event>({ kind: "executor", name, stats }, metrics)
  yield* Effect.acquireRelease(
    Effect.sync(() => pool.resize(0)),
    () =>
      Effect.suspend(() => {
        permits.close()
        pool.close()
        return pool.waitFor(() => (pool.stopped ? Effect.void : undefined))
      })
  )

  const context: CallContext = {
    pool,
    closed: (fiber) => reject(fiber, "closed"),
    failed: (fiber, death, task, restartIn) => annotateError(fiber, workerFailed(name, death, task, restartIn))
  }
  const { execute } = fromStage<BulkheadFull>({ wrap: (next) => permits.wrap(next) })

  const run = (task: string, input?: unknown, { transfer = [] }: RunOptions = {}) => {
    const start = (fiber: AnyFiber, outer?: Call): AnyEffect => {
      const codecs = tasks.get(task)
      if (codecs === undefined) {
        const fix = suggest(String(task), [...tasks.keys()])
        return Effect.die(new TypeError(`Executor "${name}" has no task ${JSON.stringify(task)}; ${fix}`))
      }
      annotate(fiber, "executor.task", task)
      const call = execute(Effect.suspend(() => callTask(context, { task, codecs, input, transfer })))
      return startWork(call, fiber, outer)
    }
    return nestable(Effect.withFiber(start), start)
  }

  return {
    ...monitor.observable,
    // The cast is safe: every value and error of `run` has been decoded by the schemas in `T`.
    run: run as Executor<T>["run"],
    ready: pool.waitFor(() => {
      const outage = pool.closed ? { death: executorClosed, until: -Infinity } : pool.pendingRestart
      if (outage === undefined) return pool.ready ? Effect.void : undefined
      return Effect.fail(workerFailed(name, outage.death, undefined, outage.until - timers.now()))
    }),
    reconfigure: makeReconfigure(reconfigurable, { name, size, maxQueue, maxWait, grace, loadTimeout }, (next) => {
      settings = resolve(next)
      pool.resize(permits.active)
      permits.resize(limits())
    })
  }
})
