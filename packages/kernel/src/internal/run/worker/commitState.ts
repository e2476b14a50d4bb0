import type { LogEvent } from "../../../Runs.ts"
import type { EventOf, PendingAction } from "../log/controlState.ts"
import type { LogPosition } from "../log/runState.ts"

type AttemptReleased = EventOf<"AttemptReleased">

/** Where the log would end if a commit that reported failure was written after all. */
interface UnconfirmedCommit {
  readonly head: LogPosition
  readonly workSeq: number
}

/** A commit that is still not in the log after this many later commits have failed is assumed lost. */
const MAX_UNCONFIRMED = 100

const releaseOf = ({ action, attempt }: PendingAction, started: boolean): AttemptReleased => ({
  type: "AttemptReleased",
  action,
  attempt,
  started
})

/**
 * What one worker knows about a run that the log may not show yet. It is kept when the store fails, so that a finished
 * action's outcome is committed later and the action does not run twice. Only the named transitions change it.
 */
export class CommitState {
  private recover: boolean
  /** The run's `workSeq` when this worker last read or wrote the run. */
  private workSeq: number | undefined
  /** This worker's attempts with no committed outcome, by operation id, each as the event that would release it. */
  private readonly attempts = new Map<number, AttemptReleased>()
  /** The outcomes that are not yet committed, by operation id. */
  private readonly outcomes = new Map<number, LogEvent>()
  private unconfirmed: ReadonlyArray<UnconfirmedCommit> = []

  constructor(recoverOrphans: boolean) {
    this.recover = recoverOrphans
  }

  /** Whether attempts that the log shows in flight are to be treated as orphans. */
  get recoverOrphans(): boolean {
    return this.recover
  }

  get hasOutcomes(): boolean {
    return this.outcomes.size > 0
  }

  get uncommittedOutcomes(): ReadonlyArray<LogEvent> {
    return [...this.outcomes.values()]
  }

  /** The commits that failed since the last success. The store may have written one, even after a later one failed. */
  get unconfirmedCommits(): ReadonlyArray<UnconfirmedCommit> {
    return this.unconfirmed
  }

  /** Whether the log may lack something that only this worker knows. */
  get hasUncommitted(): boolean {
    return this.attempts.size > 0 || this.hasOutcomes || this.unconfirmed.length > 0
  }

  /** Whether a log with this `workSeq` has since been written by another worker, or by an unconfirmed commit. */
  isBehind(workSeq: number): boolean {
    return workSeq !== (this.workSeq ?? workSeq)
  }

  /** The run was read, and no other worker has written to it. */
  loaded(workSeq: number): void {
    this.workSeq = workSeq
  }

  /** The store acknowledged a commit, which included every outcome and may have started an attempt. */
  committed(workSeq: number, started: PendingAction | undefined): void {
    this.advanceTo(workSeq)
    this.unconfirmed = []
    if (started !== undefined) this.attempts.set(started.id, releaseOf(started, false))
  }

  /** The store reported a failure, so it is unknown whether the commit was written. */
  commitFailed(commit: UnconfirmedCommit): void {
    this.unconfirmed = [...this.unconfirmed, commit].slice(-MAX_UNCONFIRMED)
  }

  /**
   * A commit that reported failure is in the log after all. Another worker could have written identical events, so the
   * attempts that they start are released as if their handlers had run.
   */
  foundInLog(workSeq: number, inFlight: ReadonlyArray<PendingAction>): void {
    this.advanceTo(workSeq)
    for (const action of inFlight) this.outcomes.set(action.id, releaseOf(action, true))
  }

  /** An attempt's handler is about to run, so from now on the attempt may have taken effect. */
  handlerStarted(action: PendingAction): void {
    this.attempts.set(action.id, releaseOf(action, true))
  }

  /** An attempt ended. Without an outcome it was interrupted, and is released. */
  attemptEnded({ id }: PendingAction, outcome: LogEvent | undefined): void {
    const event = outcome ?? this.attempts.get(id)
    if (event !== undefined) this.outcomes.set(id, event)
  }

  /** The worker is closing, so every attempt without an outcome is released. */
  closing(): void {
    for (const [id, release] of this.attempts) if (!this.outcomes.has(id)) this.outcomes.set(id, release)
  }

  /** Another worker has written to the run, so the outcomes are dropped. Returns the attempts that this worker had. */
  takenOver(): ReadonlyArray<AttemptReleased> {
    const attempts = [...this.attempts.values()]
    this.attempts.clear()
    this.outcomes.clear()
    return attempts
  }

  /** A worker wrote to the run while its recovery was deferred, so its attempts are not orphans. */
  recoveryCancelled(): void {
    this.recover = false
  }

  /** The run is driven again after a drive failed. With no outcome to protect, it continues from whatever the log now holds. */
  relaunched(recoverOrphans: boolean): void {
    if (this.hasOutcomes) return
    this.workSeq = undefined
    this.attempts.clear()
    this.recover ||= recoverOrphans
  }

  private advanceTo(workSeq: number): void {
    this.workSeq = workSeq
    this.recover = false
    for (const id of this.outcomes.keys()) this.attempts.delete(id)
    this.outcomes.clear()
  }
}
