/** A drive of one run: load it, let the driver stage a batch of events, commit them, run the attempt they start, and repeat. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import { AppendRefused } from "../../../RunErrors.ts"
import { appendExternalEvent } from "../log/appendExternalEvent.ts"
import type { Stores } from "../log/commitBus.ts"
import { attemptsInFlight, type ControlState, type EventOf, type PendingAction } from "../log/controlState.ts"
import { confirm, findRecord } from "../log/replay.ts"
import type { RunState } from "../log/runState.ts"
import { type AttemptMonitor, awaitNoTakeover } from "./attemptMonitor.ts"
import type { CommitState } from "./commitState.ts"
import type { Activation, Batch } from "./driver.ts"
import type { Claim, DriveError, Ownership } from "./ownership.ts"
import { deferralFor, type RecoveryDeferral, recoveryEvent, type RecoveryRules } from "./recovery.ts"

/** What all the runs of one worker share. */
export interface WorkerContext extends RecoveryRules {
  readonly stores: Stores
  readonly ownership: Ownership
}

export interface DriveOptions {
  readonly commits: CommitState
  readonly claim: Claim
  readonly monitor: AttemptMonitor
  /** The run as `start` committed it. If the log has grown since, the first commit is refused and the run is loaded. */
  readonly newRun?: RunState | undefined
  /** Set if this drive is a recovery that an earlier drive deferred. */
  readonly recovery?: { readonly workSeq: number; readonly onCommit: (control: ControlState) => void } | undefined
}

export interface DriveResult {
  readonly run: RunState
  /** Set if the run has an orphan that must be recovered later. */
  readonly deferral?: RecoveryDeferral
}

/** Loads a run, and fails if another worker has written to it. Requests from outside the run do not count. */
const reload = Effect.fnUntraced(function* ({ stores, driver }: WorkerContext, runId: string, commits: CommitState) {
  const record = yield* findRecord(stores, runId, driver.kernel)
  const run = yield* driver.load(record)
  const { workSeq } = run.control
  // The checks below may drop outcomes because of this read, so a failover must not be able to undo what was read.
  if (commits.unconfirmedCommits.length > 0 || commits.isBehind(workSeq)) yield* confirm(stores, record)
  for (const commit of commits.unconfirmedCommits) {
    if (commit.workSeq !== workSeq || commit.head.seq > record.seq) continue
    const [event] = yield* stores.events.read(runId, commit.head.seq - 1, 1)
    if (event?.hash === commit.head.hash) commits.foundInLog(workSeq, attemptsInFlight(run.control))
  }
  if (commits.isBehind(workSeq)) {
    const message = `Another worker has taken over run ${JSON.stringify(runId)}, so this one has stopped.`
    return yield* new AppendRefused({ runId, message })
  }
  commits.loaded(workSeq)
  return { run, wakeAt: record.wakeAt }
})

/** Has the driver stage the uncommitted outcomes, and whatever follows them. */
const activate = (
  worker: WorkerContext,
  run: RunState,
  commits: CommitState,
  { now, mode, wakeAt }: Pick<Activation, "now" | "mode" | "wakeAt">
): Effect.Effect<Batch> => {
  const ended = run.control.end !== undefined
  const outcomes = commits.uncommittedOutcomes.filter(({ type }) => !ended || type !== "AttemptReleased")
  let crashLog: Effect.Effect<void> | undefined
  const recoverAttempt = (action: PendingAction) => {
    if (action.orphaned !== true && !commits.recoverOrphans) return undefined
    const event = recoveryEvent(worker, run.control, action)
    if (event.type === "Failed")
      crashLog = Effect.logError(`Run ${JSON.stringify(run.id)} has failed. ${event.message}`)
    return event
  }
  return Effect.map(worker.driver.activate(run, { now, outcomes, mode, wakeAt, recoverAttempt }), (batch) =>
    crashLog === undefined ? batch : { ...batch, logs: [...batch.logs, crashLog] }
  )
}

/** Commits a run's staged events, and records the result in `commits`. Returns false if the append is refused. */
const commit = ({ stores }: WorkerContext, run: RunState, commits: CommitState, { next }: Batch) => {
  const { head } = run
  const { workSeq } = run.control
  return stores.bus.commit(run).pipe(
    Effect.map(() => {
      commits.committed(workSeq, typeof next === "string" ? undefined : next)
      return true
    }),
    Effect.catchTag("AppendRefused", () => Effect.succeed(false)),
    Effect.tapError(() => Effect.sync(() => commits.commitFailed({ head, workSeq }))),
    Effect.uninterruptible
  )
}

/** The worker that took the run over counted this worker's attempt as a crash. This worker is alive, so undo that. */
const releaseLate = (stores: Stores, runId: string, release: EventOf<"AttemptReleased">) =>
  appendExternalEvent(stores, runId, undefined, ({ control }) =>
    control.end === undefined && control.crashes?.action === release.action ? { ...release, late: true } : undefined
  )

/** Runs `work` under the run's append lock, and releases this worker's attempts if the run has been taken over. */
const withAppendLock = <A>(
  { stores }: WorkerContext,
  runId: string,
  commits: CommitState,
  work: Effect.Effect<A, DriveError>
) =>
  Effect.tapErrorTag(stores.bus.appendLocks.withLock(runId, work), "AppendRefused", () =>
    Effect.forEach(commits.takenOver(), (release) => Effect.ignore(releaseLate(stores, runId, release)))
  )

/** Runs an attempt under the monitor. Returns its outcome, or undefined if the monitor interrupted it. */
const runAttempt = ({ stores, driver }: WorkerContext, run: RunState, action: PendingAction, options: DriveOptions) => {
  const { commits, claim, monitor } = options
  let started = false
  const start = Effect.suspend(() => {
    if (monitor.isClosing()) return Effect.never
    started = true
    commits.handlerStarted(action)
    return Effect.void
  })
  const beforeStart = Effect.suspend(() =>
    claim() === "held" ? start : Effect.andThen(awaitNoTakeover(stores, run), start)
  )
  return monitor.watch(run, () => started, driver.attempt(run, action, beforeStart))
}

/**
 * Advances a run until it waits or ends, and returns it. If the claim is no longer held, this commits the outcome of the
 * attempt in flight and leaves the rest to the run's next owner. If the worker is closing, it starts no attempt.
 */
export const drive = Effect.fnUntraced(function* (
  worker: WorkerContext,
  runId: string,
  options: DriveOptions
): Effect.fn.Return<DriveResult, DriveError> {
  const { commits, claim, monitor, recovery } = options
  let cached = options.newRun

  const commitBatch = Effect.gen(function* (): Effect.gen.Return<DriveResult & { batch?: Batch }, DriveError> {
    while (true) {
      const reloading = cached === undefined
      const { run, wakeAt } = cached ? { run: cached, wakeAt: undefined } : yield* reload(worker, runId, commits)
      cached = undefined
      const leaving = claim() !== "held"
      if (leaving && !commits.hasOutcomes) return { run }
      const now = yield* Clock.currentTimeMillis
      if (recovery !== undefined) {
        if (run.control.workSeq !== recovery.workSeq) commits.recoveryCancelled()
      } else if (commits.recoverOrphans && !commits.hasOutcomes) {
        const deferral = deferralFor(worker, run, now)
        if (deferral !== undefined) return { run, deferral }
      }

      const mode = leaving ? "outcomesOnly" : monitor.isClosing() ? "drain" : "run"
      const batch = yield* activate(worker, run, commits, { now, mode, wakeAt })
      // `runUntilBlocked` may return the status that was just read, and no append will prove that it is durable.
      if (reloading && !run.hasStaged) yield* confirm(worker.stores, run.record())
      if (yield* commit(worker, run, commits, batch)) return { run: (cached = run), batch }
    }
  })

  while (true) {
    const { batch, ...result } = yield* withAppendLock(worker, runId, commits, commitBatch)
    if (batch === undefined) return result
    recovery?.onCommit(result.run.control)
    for (const log of batch.logs) yield* log
    yield* batch.afterCommit
    if (batch.next === "stop") return result
    if (batch.next === "continue") yield* Effect.yieldNow
    else {
      const outcome = yield* runAttempt(worker, result.run, batch.next, options)
      commits.attemptEnded(batch.next, outcome)
      // The attempt may have been interrupted for a cancellation or a takeover, which the cached run does not show.
      if (outcome === undefined) cached = undefined
    }
  }
})

/**
 * For a run that a closing worker has stopped driving, commits the outcomes that the worker holds and releases its other
 * attempts. Either makes the run due, so that another worker takes it.
 */
export const handOver = (
  worker: WorkerContext,
  runId: string,
  commits: CommitState
): Effect.Effect<void, DriveError> => {
  commits.closing()
  const commitOutcomes = Effect.gen(function* () {
    while (true) {
      const { run } = yield* reload(worker, runId, commits)
      if (!commits.hasOutcomes) return
      const batch = yield* activate(worker, run, commits, { now: yield* Clock.currentTimeMillis, mode: "outcomesOnly" })
      if (yield* commit(worker, run, commits, batch)) return yield* Effect.all(batch.logs, { discard: true })
    }
  })
  return withAppendLock(worker, runId, commits, commitOutcomes)
}
