/** One worker's work on one run: read it, commit a turn, make the attempt that the turn began, and so on. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import { AppendRefused } from "../../../RunErrors.ts"
import { beginTurn, type Plan, type DecisionBatch } from "../reducer/decisionBatch.ts"
import type { Attempt } from "../reducer/actionAttempt.ts"
import { confirm } from "../log/confirm.ts"
import { attemptInProgress, type ControlState, type PendingAction } from "../log/controlState.ts"
import type { Entry, AttemptReleased } from "../log/events.ts"
import { findRecord, replayTo, type LoadError } from "../log/replay.ts"
import { commitBusOf } from "../log/commitBus.ts"
import type { Claim } from "./ownership.ts"
import { type TakeoverDeferral, deferralFor, type RecoveryRules } from "./recovery.ts"
import { releaseLate } from "../service/requests.ts"
import type { LogPosition, RunState } from "../log/runState.ts"
import { inSinkOrder, report } from "../reducer/context.ts"
import { snapshotIfDue } from "../log/snapshots.ts"
import { type AttemptMonitor, awaitOwnership } from "./attemptMonitor.ts"

export interface Engine extends RecoveryRules {
  readonly attempt: Attempt
}

/** One worker's hold on a run. It outlives a failure of the store, so that an outcome in hand is not lost with it. */
export interface CommitState {
  /** Whether an attempt that the log shows in progress is to be taken as cut off. */
  takeOver: boolean
  /** The run's `workSeq` as this worker last saw or left it. */
  workSeq: number | undefined
  /** The attempt that this worker has committed, as the event that would release it, until its outcome is committed. */
  attempt: AttemptReleased | undefined
  /** How the last attempt ended, until that is committed. */
  outcome: Entry | undefined
  /**
   * Where the commits that failed since the last good one would have left the run. A store may have written one and
   * failed to say so, and may even write it after a later one has failed.
   */
  unconfirmedCommits: ReadonlyArray<{ readonly head: LogPosition; readonly workSeq: number }>
}

/** What a worker brings to one spell of driving a run. */
export interface RunLoopOptions {
  readonly hold: CommitState
  readonly claim: Claim | undefined
  readonly monitor: AttemptMonitor
  /** The run as `start` left it. If the log has moved on since, the first commit is refused and the run is read. */
  readonly known: RunState | undefined
  /** Set if this is the takeover that an earlier drive deferred. */
  readonly deferred: { readonly workSeq: number; readonly onCommit: (control: ControlState) => void } | undefined
}

/** A run as a drive left it. With a `deferral`, the takeover of its attempt is still to be made. */
export interface DriveResult {
  readonly run: RunState
  readonly deferral?: TakeoverDeferral
}

export type DriveError = LoadError | AppendRefused

/** A write that has not landed after this many later ones have failed is not going to. */
const MAX_UNSURE = 100

const releaseOf = ({ action, attempt }: PendingAction, started: boolean): AttemptReleased => ({
  type: "AttemptReleased",
  action,
  attempt,
  started
})

/** Reads a run. Others may append requests at any time. An event of another worker's means that it has the run now. */
const reload = Effect.fnUntraced(function* ({ stores, machine }: Engine, runId: string, hold: CommitState) {
  const record = yield* findRecord(stores, runId, machine.name)
  const run = yield* replayTo(stores, record, record.seq, { machine, withState: true, fromSnapshot: true })
  const { control } = run
  // The hold is about to change for good on the word of this read.
  if (hold.unconfirmedCommits.length > 0 || control.workSeq !== (hold.workSeq ?? control.workSeq))
    yield* confirm(stores, record)
  for (const { head, workSeq } of hold.unconfirmedCommits) {
    if (workSeq !== control.workSeq || head.seq > record.seq) continue
    const [event] = yield* stores.events.read(runId, head.seq - 1, 1)
    if (event?.hash !== head.hash) continue
    const begun = attemptInProgress(control)
    // Another worker could have written the very same events, so an attempt that they begin may have started.
    Object.assign(hold, { takeOver: false, workSeq, attempt: undefined, outcome: begun && releaseOf(begun, true) })
  }
  if (control.workSeq !== (hold.workSeq ??= control.workSeq)) {
    const message = `Another worker has taken over run ${JSON.stringify(runId)}, so this one has stopped.`
    return yield* new AppendRefused({ runId, message })
  }
  return { run, listedAt: record.wakeAt }
})

/** Begins a turn with the outcome in hand, if there is one. */
const beginWithOutcome = Effect.fnUntraced(function* (engine: Engine, run: RunState, { outcome }: CommitState) {
  const turn = yield* beginTurn(run, engine)
  const { version } = engine.machine
  const ended = run.control.end !== undefined
  if (run.control.version !== version && !ended) turn.write({ type: "Migrated", version })
  if (outcome !== undefined && !(ended && outcome.type === "AttemptReleased")) turn.write(outcome)
  return turn
})

/** Commits what a run has staged, and returns false if that is refused. The hold is then as the log is, whatever happens. */
const commit = ({ stores }: Engine, run: RunState, hold: CommitState, plan: Plan) => {
  const { head, control } = run
  const { workSeq } = control
  const attempt = typeof plan === "string" ? undefined : releaseOf(plan, false)
  return commitBusOf(stores.events)
    .commit(run)
    .pipe(
      Effect.map(() => {
        Object.assign(hold, { takeOver: false, workSeq, attempt, outcome: undefined, unconfirmedCommits: [] })
        return true
      }),
      Effect.catchTag("AppendRefused", () => Effect.succeed(false)),
      Effect.tapError(() =>
        Effect.sync(
          () => (hold.unconfirmedCommits = [...hold.unconfirmedCommits, { head, workSeq }].slice(-MAX_UNSURE))
        )
      ),
      Effect.uninterruptible
    )
}

/** Runs `turns` under the run's lock. If the run has been taken over, the log is told that this worker did not crash. */
const exclusively = <A>({ stores }: Engine, runId: string, hold: CommitState, turns: Effect.Effect<A, DriveError>) =>
  Effect.tapErrorTag(commitBusOf(stores.events).withRunLock(runId, turns), "AppendRefused", () => {
    const { attempt } = hold
    hold.attempt = hold.outcome = undefined
    return attempt === undefined ? Effect.void : Effect.ignore(releaseLate(stores, runId, attempt))
  })

/** Makes an attempt, and returns its outcome. If the attempt is stopped first, that is the event which releases it. */
const runAttempt = (
  { stores, attempt }: Engine,
  run: RunState,
  pending: PendingAction,
  { hold, claim, monitor }: RunLoopOptions
): Effect.Effect<Entry> => {
  let started = false
  const start = Effect.suspend(() => {
    if (monitor.isClosing()) return Effect.never
    started = true
    hold.attempt = releaseOf(pending, true)
    return Effect.void
  })
  const gate = claim === undefined ? start : Effect.andThen(awaitOwnership(stores, run, claim), start)
  const work = attempt(run.id, pending, run.control.deadline, gate)
  return Effect.map(
    monitor.watch(run, () => started, work),
    (outcome) => outcome ?? releaseOf(pending, started)
  )
}

/**
 * Takes a run as far as it can go, and returns it as it then stands. Once `claim` is not held, it commits the outcome of
 * the attempt in progress and leaves the rest to the run's next owner. Once the worker is closing, it begins no attempt.
 */
export const drive = Effect.fnUntraced(function* (
  engine: Engine,
  runId: string,
  stint: RunLoopOptions
): Effect.fn.Return<DriveResult, DriveError> {
  const { stores, machine } = engine
  const { hold, claim, monitor, deferred } = stint
  let { known } = stint

  const takeTurn = Effect.gen(function* (): Effect.gen.Return<
    DriveResult & { plan: Plan; turn?: DecisionBatch },
    DriveError
  > {
    while (true) {
      const read = known === undefined
      // `listedAt` is when the run's record says that it is due.
      const { run, listedAt } = known ? { run: known, listedAt: undefined } : yield* reload(engine, runId, hold)
      known = undefined
      const leaving = claim !== undefined && claim() !== "held"
      if (leaving && hold.outcome === undefined) return { run, plan: "stop" }
      if (deferred !== undefined) hold.takeOver &&= run.control.workSeq === deferred.workSeq
      else if (hold.takeOver && hold.outcome === undefined) {
        const deferral = deferralFor(engine, run, yield* Clock.currentTimeMillis)
        if (deferral !== undefined) return { run, deferral, plan: "stop" }
      }

      const turn = yield* beginWithOutcome(engine, run, hold)
      const plan = leaving ? "stop" : yield* turn.advance(hold.takeOver, !monitor.isClosing())
      // A record that was written without the migrations can be due when its run is not. Any append puts it right.
      if (!run.hasStaged && turn.hasReached(listedAt) && !monitor.isClosing()) {
        turn.write({ type: "Migrated", version: machine.version })
      }
      // A caller may be told how the run stands, and no append of this turn's vouches for that.
      if (read && !run.hasStaged) yield* confirm(stores, run.record())
      if (yield* commit(engine, run, hold, plan)) return { run: (known = run), plan, turn }
    }
  })

  while (true) {
    const { plan, turn, ...driven } = yield* exclusively(engine, runId, hold, takeTurn)
    if (turn === undefined) return driven
    const { run } = driven
    deferred?.onCommit(run.control)
    for (const log of turn.logs) yield* log
    yield* inSinkOrder(engine, runId, report(engine.sink, turn.reports))
    yield* snapshotIfDue(stores, run, machine)
    if (plan === "stop") return driven
    if (plan === "goOn") yield* Effect.yieldNow
    else {
      hold.outcome = yield* runAttempt(engine, run, plan, stint)
      if (hold.outcome.type === "AttemptReleased") known = undefined
    }
  }
})

/** Whether the log may lack something that only this worker knows. */
export const hasUncommitted = ({ attempt, outcome, unconfirmedCommits }: CommitState): boolean =>
  attempt !== undefined || outcome !== undefined || unconfirmedCommits.length > 0

/**
 * Commits what a closing worker has in hand for a run that it has stopped driving: an outcome, or else the release of its
 * attempt. Either makes the run due, so that another worker takes it.
 */
export const handOver = (engine: Engine, runId: string, hold: CommitState): Effect.Effect<void, DriveError> => {
  hold.outcome ??= hold.attempt
  const commitOutcome = Effect.gen(function* () {
    while (true) {
      const { run } = yield* reload(engine, runId, hold)
      if (hold.outcome === undefined) return
      const { logs } = yield* beginWithOutcome(engine, run, hold)
      if (yield* commit(engine, run, hold, "stop")) return yield* Effect.all(logs, { discard: true })
    }
  })
  return exclusively(engine, runId, hold, commitOutcome)
}
