/** Joins a gate, a pool of threads and a monitor into an executor. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { BulkheadFull, type InvalidOptions } from "../../Errors.ts"
import { captureAsyncContext } from "../runtime/asyncContext.ts"
import { PermitQueue, type GateLimits, type RejectReason } from "../bulkhead/permitQueue.ts"
import { makePolicyError } from "../pipeline/localErrors.ts"
import { suggest } from "../options/issues.ts"
import { type Reconfigure, makeReconfigure, validate } from "../options/validate.ts"
import type { AnyEffect, Call } from "../pipeline/call.ts"
import { nestable, startWork } from "../pipeline/decisions.ts"
import { fromStage } from "../pipeline/stage.ts"
import { Admissions } from "../telemetry/admissions.ts"
import { annotate, annotateError, makeMonitor, type Observable } from "../telemetry/monitor.ts"
import { formatMillis } from "../time/duration.ts"
import { type AnyFiber, timersOf } from "../time/timers.ts"
import { callTask, closing, type Reporter } from "./call.ts"
import { type Death, WorkerFailed } from "./errors.ts"
import { Pool } from "./pool.ts"
import { adjustable, executor, type ExecutorSettings, type Resolved, resolve } from "./settings.ts"
import { wiresOf } from "./tasks.ts"
import { type Event, metrics, type Stats } from "./telemetry.ts"
import { Thread } from "./thread.ts"
import type { Movable } from "./transfer.ts"

/** An executor with the types of its tasks erased. */
export interface Untyped extends Observable<Stats, Event> {
  readonly run: (
    task: string,
    input?: unknown,
    options?: { readonly transfer?: ReadonlyArray<Movable> | undefined }
  ) => AnyEffect
  readonly ready: Effect.Effect<void, WorkerFailed>
  readonly reconfigure: Reconfigure<ExecutorSettings>
}

const explain = (reason: RejectReason, { size, maxQueue, maxWait }: Resolved): string => {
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

/** `task` is the one that the thread had been sent, if any. */
const workerFailed = (policy: string, death: Death, task: string | undefined, restartIn: number): WorkerFailed => {
  const { account, ...facts } = death
  const running = task === undefined ? "" : `, running task ${JSON.stringify(task)},`
  return makePolicyError(WorkerFailed, {
    ...facts,
    ...(restartIn > 0 && { retryAfter: Duration.millis(restartIn) }),
    policy,
    started: task !== undefined,
    message: `A thread of executor "${policy}"${running} ${account}`
  })
}

/** Waits until `outcome` gives an effect, asking whenever a thread loads or ends. */
const when = <E>(pool: Pool, outcome: () => Effect.Effect<void, E> | undefined): Effect.Effect<void, E> =>
  Effect.callback((resume) => {
    const check = (): void => {
      const effect = outcome()
      if (effect === undefined) return
      unwatch()
      resume(effect)
    }
    const unwatch = pool.watch(check)
    check()
    return Effect.sync(unwatch)
  })

export const makeExecutor: (options: unknown) => Effect.Effect<Untyped, InvalidOptions, Scope.Scope> =
  Effect.fnUntraced(function* (input) {
    const options = yield* validate(executor.options, input)
    const { name, size, maxQueue, maxWait, grace, loadTimeout } = options
    const tasks = wiresOf(options.tasks)
    let settings = resolve(options)
    const maker = yield* Effect.fiber
    const timers = timersOf(maker)
    const fork = Effect.runForkWith(maker.context)
    const enter = captureAsyncContext()
    const totals = { spawned: 0, died: 0, terminated: 0 }

    const pool: Pool = new Pool({
      settings: () => settings,
      now: () => timers.now(),
      after: (millis, fire) => timers.addExcludingStalls(millis, maker, () => enter(fire)),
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
        // With no task running there may be no caller to tell.
        if (task === undefined) fork(Effect.logWarning(error.message))
      },
      terminated({ id }, task) {
        totals.terminated++
        monitor.emit?.({ _tag: "WorkerTerminated", threadId: id, task })
      }
    })

    const admissions: Admissions<BulkheadFull> = new Admissions("executor", () => monitor.emit)
    const refuse = (fiber: AnyFiber, reason: RejectReason): BulkheadFull => {
      const message = `Executor "${name}" ${explain(reason, settings)}.`
      return admissions.reject(fiber, makePolicyError(BulkheadFull, { policy: name, reason, message }))
    }
    const limits = (): GateLimits => ({ ...settings, capacity: pool.capacity })
    const gate: PermitQueue<BulkheadFull> = new PermitQueue(limits(), timers, {
      admitted: (fiber, waited) => admissions.admit(fiber, waited),
      released() {
        monitor.emit?.routine?.({ _tag: "PermitReleased" })
        pool.fit(gate.active)
      },
      refused: refuse
    })
    pool.watch(() => gate.resize(limits()))

    const stats = (): Stats => {
      const { admitted, rejected } = admissions
      const { active, queued, available, capacity } = gate
      return { active, queued, available, capacity, threads: pool.threads, admitted, rejected, ...totals }
    }
    const monitor = yield* makeMonitor<Stats, Event>({ kind: "executor", name, stats }, metrics)
    yield* Effect.acquireRelease(
      Effect.sync(() => pool.fit(0)),
      () =>
        Effect.suspend(() => {
          gate.close()
          pool.close()
          return when(pool, () => (pool.stopped ? Effect.void : undefined))
        })
    )

    const report: Reporter = {
      closed: (fiber) => refuse(fiber, "closed"),
      failed: (fiber, death, task, restartIn) => annotateError(fiber, workerFailed(name, death, task, restartIn))
    }
    const { execute } = fromStage<BulkheadFull>({ wrap: (next) => gate.wrap(next) })

    return {
      ...monitor.observable,
      run: (task, input, { transfer = [] } = {}) => {
        const run = (fiber: AnyFiber, outer?: Call): AnyEffect => {
          const wires = tasks.get(task)
          if (wires === undefined) {
            const fix = suggest(String(task), [...tasks.keys()])
            return Effect.die(new TypeError(`Executor "${name}" has no task ${JSON.stringify(task)}; ${fix}`))
          }
          annotate(fiber, "executor.task", task)
          const call = execute(Effect.suspend(() => callTask(pool, report, { task, wires, input, transfer })))
          return startWork(call, fiber, outer)
        }
        return nestable(Effect.withFiber(run), run)
      },
      ready: when(pool, () => {
        const outage = pool.closed ? { death: closing, until: -Infinity } : pool.paused
        if (outage === undefined) return pool.ready ? Effect.void : undefined
        return Effect.fail(workerFailed(name, outage.death, undefined, outage.until - timers.now()))
      }),
      reconfigure: makeReconfigure(
        adjustable.options,
        { name, size, maxQueue, maxWait, grace, loadTimeout },
        (next) => {
          settings = resolve(next)
          pool.fit(gate.active)
          gate.resize(limits())
        }
      )
    }
  })
