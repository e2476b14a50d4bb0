/** Loads a run from its log. It checks the hash chain and, on request, the kernel's decisions and that the log is durable. */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type { RunRecord, StoredEvent } from "../../../EventStore.ts"
import { ReplayFailed, RunNotFound, RunRefused, RunStoreError } from "../../../RunErrors.ts"
import type { LogEvent, Timeline, TimelineOptions } from "../../../Runs.ts"
import { messageOf } from "../../messageOf.ts"
import { DeterminismViolation, withDeterminismGuard } from "../definition/determinismGuard.ts"
import { type Decision, decisionIn, type Machine } from "../definition/machine.ts"
import { maskSecrets } from "../definition/maskSecrets.ts"
import type { Stores } from "./commitBus.ts"
import { canonicalJson, chainHash, parseEvent, RunState, stateHash } from "./runState.ts"
import { restoreSnapshot } from "./snapshots.ts"
import { statusOf } from "./status.ts"

export type LoadError = RunNotFound | ReplayFailed | RunStoreError

interface LoadOptions {
  /** The run must belong to this kernel, and its events are migrated to the kernel's current version. */
  readonly machine?: Machine | undefined
  /** Whether to run the reducer. Otherwise only the control state is computed. */
  readonly withState?: boolean
  readonly fromSnapshot?: boolean
  /** Whether to install the determinism guard. */
  readonly guard?: boolean
  /** Whether to compare each logged decision and state hash with what the current code produces. Needs `guard`. */
  readonly verify?: boolean
  readonly onEvent?: (event: LogEvent, stored: StoredEvent) => void
}

const FIRST_PAGE_EVENTS = 128
const MAX_PAGE_EVENTS = 1000
const PAGE_BYTES = 8 * 2 ** 20

/** Sizes the next page from the last, so that a log of large events is never all in memory. */
const nextPageSize = (page: ReadonlyArray<StoredEvent>): number => {
  const bytes = page.reduce((total, { data }) => total + data.length, 1)
  return Math.min(Math.ceil((page.length * PAGE_BYTES) / bytes), MAX_PAGE_EVENTS)
}

const replayFailed = (run: RunState, seq: number, reason: ReplayFailed["reason"], what: string, culprit?: string) => {
  const message = `Run ${JSON.stringify(run.id)}, event ${seq}: ${what}.`
  return new ReplayFailed({ runId: run.id, seq, reason, culprit, message })
}

const abbreviate = (value: unknown): string => {
  const text = JSON.stringify(maskSecrets(value))
  return text.length > 300 ? `${text.slice(0, 300)}...` : text
}

/** Returns `step`'s decision or its error. A guarded replay calls this even without `verify`, to catch an impure `step`. */
const decideAgain = (machine: Machine, state: unknown): Decision | string => {
  try {
    return machine.decide(state)
  } catch (thrown) {
    if (thrown instanceof DeterminismViolation) throw thrown
    return `an error: ${messageOf(thrown)}`
  }
}

/** Applies one stored event, or returns what is wrong with it. Throws if the user's code does. */
const replayEvent = (run: RunState, stored: StoredEvent, options: LoadOptions): ReplayFailed | undefined => {
  const { machine, guard, verify, onEvent } = options
  const seq = run.head.seq + 1
  if (stored.seq !== seq) return replayFailed(run, seq, "dropped", "it is missing from the log")
  if (stored.hash !== chainHash(run.id, run.head.hash, stored)) {
    return replayFailed(run, seq, "changed", "it does not match its hash, so it is not as it was written")
  }
  const parsed = parseEvent(stored)
  const version = parsed.type === "Started" || parsed.type === "Migrated" ? parsed.version : run.control.version
  const unreadable = machine?.cannotRead(version)
  if (unreadable !== undefined) return replayFailed(run, seq, "version", unreadable)
  const event = machine?.upcast(parsed, version) ?? parsed

  const logged = guard === true && run.control.end === undefined ? decisionIn(event) : undefined
  if (logged !== undefined && machine !== undefined) {
    const current = decideAgain(machine, run.state)
    if (verify === true && canonicalJson(current) !== canonicalJson(logged)) {
      const difference = `the log has ${abbreviate(logged)}, and step now gives ${abbreviate(current)}`
      return replayFailed(run, seq, "diverged", difference)
    }
  }
  run.replay(event, stored)
  const hashed = verify === true && parsed.stateHash !== undefined && version === machine?.version
  if (hashed && stateHash(machine.state.encode(run.state)) !== parsed.stateHash) {
    return replayFailed(run, seq, "diverged", "reduce now gives another state than the one that was recorded")
  }
  onEvent?.(event, stored)
  return undefined
}

const replayPage = (run: RunState, page: ReadonlyArray<StoredEvent>, options: LoadOptions) => {
  for (const stored of page) {
    try {
      const failure = replayEvent(run, stored, options)
      if (failure !== undefined) return failure
    } catch (thrown) {
      return thrown instanceof DeterminismViolation
        ? replayFailed(run, stored.seq, "nondeterministic", thrown.message, thrown.culprit)
        : replayFailed(run, stored.seq, "unreadable", `today's code fails on it. ${messageOf(thrown)}`)
    }
  }
  return undefined
}

/** Reads a run's record. If `kernel` is given, another kernel's run counts as not found. */
export const findRecord = (
  stores: Stores,
  runId: string,
  kernel: string | undefined
): Effect.Effect<RunRecord, RunNotFound | RunStoreError> =>
  Effect.flatMap(stores.events.get(runId), (found) => {
    const record = Option.getOrUndefined(found)
    if (record !== undefined && record.kernel === (kernel ?? record.kernel)) return Effect.succeed(record)
    const why = record === undefined ? "is not in the store" : `belongs to the kernel ${JSON.stringify(record.kernel)}`
    return Effect.fail(new RunNotFound({ runId, message: `Run ${JSON.stringify(runId)} ${why}.` }))
  })

/** Loads a run as it was after event `seq`. */
export const replayTo = Effect.fnUntraced(function* (
  stores: Stores,
  record: RunRecord,
  seq: number,
  options: LoadOptions
): Effect.fn.Return<RunState, ReplayFailed | RunStoreError> {
  const { machine } = options
  const run = new RunState(record.id, record.kernel, options.withState === true ? machine : undefined)
  const mayHaveSnapshot = seq >= (machine?.snapshotEvery ?? 0)
  if (options.fromSnapshot === true && mayHaveSnapshot) yield* restoreSnapshot(stores, run, seq, machine?.version)
  for (let pages = 0, pageSize = FIRST_PAGE_EVENTS; run.head.seq < seq; pages++) {
    if (pages > 0) yield* Effect.yieldNow
    const page = yield* stores.events.read(run.id, run.head.seq, Math.min(pageSize, seq - run.head.seq))
    if (page.length === 0) return yield* replayFailed(run, run.head.seq + 1, "dropped", "it is missing from the log")
    const replay = () => replayPage(run, page, options)
    const failure = options.guard === true ? withDeterminismGuard(replay) : replay()
    if (failure !== undefined) return yield* failure
    pageSize = nextPageSize(page)
  }
  if (seq !== record.seq || run.head.hash === record.hash) return run
  const what = "the log does not end with the hash in the run's record, so it was rewritten"
  return yield* replayFailed(run, seq, "changed", what)
})

/** Loads a run up to its last event. */
export const load = (stores: Stores, runId: string, options: LoadOptions): Effect.Effect<RunState, LoadError> =>
  Effect.flatMap(findRecord(stores, runId, options.machine?.name), (record) =>
    replayTo(stores, record, record.seq, options)
  )

/** Like `replayTo`, for a `seq` that a user supplied. */
export const loadAt = (
  stores: Stores,
  record: RunRecord,
  seq: number,
  options: LoadOptions
): Effect.Effect<RunState, RunRefused | ReplayFailed | RunStoreError> => {
  if (Number.isInteger(seq) && seq >= 1 && seq <= record.seq) return replayTo(stores, record, seq, options)
  const message = `Run ${JSON.stringify(record.id)} has no event ${seq}. Its events are 1 to ${record.seq}.`
  return Effect.fail(new RunRefused({ runId: record.id, reason: "invalid", message }))
}

class LostEventsError extends RunStoreError {}

/** The error for a run that no longer has events that were just read. */
export const lostEventsError = (runId: string): RunStoreError =>
  new LostEventsError({
    reason: "unavailable",
    message: `Run ${JSON.stringify(runId)} was pruned, or set back by a failover, while it was being read. Try again.`
  })

/** Runs `work` once more if a failover has undone what it read. */
export const retryIfEventsLost = <A, E>(work: Effect.Effect<A, E>): Effect.Effect<A, E> =>
  Effect.catch(work, (error) => (error instanceof LostEventsError ? work : Effect.fail(error)))

/**
 * Waits until a run's log, as it was read, is durable. A replicated store can show an append that a failover then undoes, so
 * a run that was only read is confirmed before it is reported or acted on. A successful append to the run proves the same.
 */
export const confirm = ({ events }: Stores, record: RunRecord): Effect.Effect<void, RunStoreError> =>
  events.confirm === undefined
    ? Effect.void
    : Effect.flatMap(events.confirm(record), (kept) => (kept ? Effect.void : lostEventsError(record.id)))

/** Loads a run's control state for a report of its status. */
export const loadConfirmed = (stores: Stores, runId: string, machine?: Machine): Effect.Effect<RunState, LoadError> =>
  retryIfEventsLost(
    Effect.tap(load(stores, runId, { machine, fromSnapshot: true }), (run) => confirm(stores, run.record()))
  )

export const loadTimeline = Effect.fnUntraced(function* (
  stores: Stores,
  runId: string,
  options?: TimelineOptions
): Effect.fn.Return<Timeline, LoadError> {
  const events: Array<Timeline["events"][number]> = []
  const { kernel, control, head } = yield* load(stores, runId, {
    onEvent: (event, { seq, time, hash }) => events.push({ seq, time, ...event, hash })
  })
  const { version, createdAt, calls, cost } = control
  const status = statusOf(control)
  const timeline = { runId, kernel, version, createdAt, updatedAt: head.time, status, calls, cost, events }
  return options?.reveal === true ? timeline : maskSecrets(timeline)
})
