import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import { AppendRefused } from "../../RunErrors.ts"
import { beginTurn, type Plan, type Rules } from "./advance.ts"
import type { Attempt } from "./attempt.ts"
import type { PendingAction } from "./control.ts"
import type { Entry } from "./entries.ts"
import { findRecord, fold, type LoadError } from "./load.ts"
import { localOf } from "./local.ts"
import type { Claim } from "./placement.ts"
import type { Position, Run } from "./run.ts"
import { inSinkOrder, report } from "./site.ts"
import { snapshotIfDue } from "./snapshots.ts"
import { untilTakenOver, whileWanted } from "./takeover.ts"

export interface Engine extends Rules {
  readonly attempt: Attempt
}

/** One worker's hold on a run. It outlives a failure of the store, so that an outcome in hand is not lost with it. */
export interface Hold {
  /** Whether an attempt that the log shows in progress is to be taken as cut off. */
  takeOver: boolean
  /** The run's `workSeq` as this worker last saw or left it. */
  workSeq: number | undefined
  /** How the last attempt ended, until that is committed. */
  outcome: Entry | undefined
  /**
   * Where the commits that failed since the last good one would have left the run. A store may have written one and
   * failed to say so, and may even write it after a later one has failed.
   */
  unsure: ReadonlyArray<{ readonly head: Position; readonly workSeq: number }>
}

/** What a worker brings to one spell of driving a run. */
export interface Stint {
  readonly hold: Hold
  readonly cancelled: Deferred.Deferred<void>
  readonly claim: Claim | undefined
  /** The run as `start` left it. If the log has moved on since, the first commit is refused and the run is read. */
  readonly known: Run | undefined
}

export type DriveError = LoadError | AppendRefused

/** A write that has not landed after this many later ones have failed is not going to. */
const MAX_UNSURE = 100

/** Runs an attempt, and gives undefined if this process first learns that the run is cancelled or taken over. */
const attemptWhileWanted = (
  { stores, attempt }: Engine,
  run: Run,
  pending: PendingAction,
  { cancelled, claim }: Stint
): Effect.Effect<Entry | undefined> => {
  if (Deferred.isDoneUnsafe(cancelled)) return Effect.undefined
  const unwanted = Effect.suspend(() =>
    claim === undefined
      ? Deferred.await(cancelled)
      : Effect.raceFirst(Deferred.await(cancelled), untilTakenOver(stores, run, claim))
  )
  const gate = claim && whileWanted(stores, run, claim)
  return Effect.raceFirst(attempt(run.id, pending, run.control.deadline, gate), Effect.as(unwanted, undefined))
}

/**
 * Takes a run as far as it can go, and gives it as it then stands. Once `claim` is not held, it commits the outcome of the
 * attempt in progress and leaves the rest to the run's next owner.
 */
export const drive = Effect.fnUntraced(function* (
  engine: Engine,
  runId: string,
  stint: Stint
): Effect.fn.Return<Run, DriveError> {
  const { stores, machine } = engine
  const local = localOf(stores.events)
  const { hold, claim } = stint
  let { known } = stint
  /** When the record of the run, as it was last read, says that it is due. */
  let listedAt: number | undefined

  /** Others may append requests at any time. An event of another worker's means that it has the run now. */
  const reload = Effect.gen(function* () {
    const record = yield* findRecord(stores, runId, machine.name)
    const run = yield* fold(stores, record, record.seq, { machine, fold: true, fromSnapshot: true })
    listedAt = record.wakeAt
    for (const { head, workSeq } of hold.unsure) {
      if (workSeq !== run.control.workSeq || head.seq > record.seq) continue
      const [event] = yield* stores.events.read(runId, head.seq - 1, 1)
      // Another worker could have written the very same events, so an attempt that they begin counts as cut off.
      if (event?.hash === head.hash) Object.assign(hold, { takeOver: true, workSeq, outcome: undefined })
    }
    if (run.control.workSeq !== (hold.workSeq ??= run.control.workSeq)) {
      const message = `Another worker has taken over run ${JSON.stringify(runId)}, so this one has stopped.`
      return yield* new AppendRefused({ runId, message })
    }
    return run
  })

  const takeTurn = Effect.gen(function* () {
    while (true) {
      const run = known ?? (yield* reload)
      known = undefined
      const turn = yield* beginTurn(run, engine)
      const leaving = claim !== undefined && claim() !== "held"
      if (leaving && hold.outcome === undefined) return { run, plan: "stop" as const, reports: [] }
      if (run.control.version !== machine.version && run.control.end === undefined) {
        turn.write({ type: "Migrated", version: machine.version })
      }
      if (hold.outcome !== undefined) turn.write(hold.outcome)
      const plan: Plan = leaving ? "stop" : yield* turn.advance(hold.takeOver)
      // A record that was written without the migrations can be due when its run is not. Any append puts it right.
      if (!run.hasStaged && turn.hasReached(listedAt)) turn.write({ type: "Migrated", version: machine.version })
      listedAt = undefined
      const { head, control } = run
      const refused = yield* Effect.as(local.commit(run), false).pipe(
        Effect.catchTag("AppendRefused", () => Effect.succeed(true)),
        Effect.tapError(() =>
          Effect.sync(() => (hold.unsure = [...hold.unsure, { head, workSeq: control.workSeq }].slice(-MAX_UNSURE)))
        )
      )
      if (refused) continue
      Object.assign(hold, { takeOver: false, workSeq: control.workSeq, outcome: undefined, unsure: [] })
      return { run: (known = run), plan, reports: turn.reports }
    }
  })

  while (true) {
    const { run, plan, reports } = yield* local.exclusively(runId, takeTurn)
    yield* inSinkOrder(engine, runId, report(engine.sink, reports))
    yield* snapshotIfDue(stores, run, machine)
    if (plan === "stop") return run
    if (plan === "goOn") yield* Effect.yieldNow
    else {
      hold.outcome = yield* attemptWhileWanted(engine, run, plan, stint)
      if (hold.outcome === undefined) known = undefined
    }
  }
})
