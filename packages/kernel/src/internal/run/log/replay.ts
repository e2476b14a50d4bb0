import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { ReplayFailed, RunNotFound, RunRefused, type RunStoreError } from "../../../RunErrors.ts"
import { messageOf } from "../../messageOf.ts"
import type { RunRecord, StoredEvent } from "../../eventStore/types.ts"
import { type Decision, decisionIn, type Entry } from "./events.ts"
import { withDeterminismGuard, DeterminismViolation } from "../definition/determinismGuard.ts"
import { canonical, chainHash, stateHash } from "./hashChain.ts"
import type { Machine } from "../definition/machine.ts"
import { parseEvent, RunState } from "./runState.ts"
import { masked } from "./secrets.ts"
import { restore, type Stores } from "./snapshots.ts"

// A type that is not exported is spelt out in a user's declarations, which could not import this one.
type LoadErrors = RunNotFound | ReplayFailed | RunStoreError

export type LoadError = LoadErrors

export interface LoadOptions {
  /** The run must be this kernel's, and its events are migrated to today's version. */
  readonly machine?: Machine | undefined
  /** Whether to run the reducer. */
  readonly withState?: boolean
  readonly fromSnapshot?: boolean
  /** Whether to set the determinism guard. */
  readonly guard?: boolean
  /** Whether to compare each step's decision, and each recorded state, with today's. It goes with `guard`. */
  readonly verify?: boolean
  readonly onEvent?: (event: StoredEvent, entry: Entry) => void
}

const FIRST_PAGE = 128
const LONGEST_PAGE = 1000
const PAGE_SIZE = 8 * 2 ** 20

/** How many events to read after these, so that a log of large ones is never all in memory. */
const nextPageSize = (events: ReadonlyArray<StoredEvent>): number => {
  const size = events.reduce((total, { data }) => total + data.length, 1)
  return Math.min(Math.ceil((events.length * PAGE_SIZE) / size), LONGEST_PAGE)
}

const replayFailed = (
  run: RunState,
  seq: number,
  reason: ReplayFailed["reason"],
  what: string,
  culprit?: string
): ReplayFailed =>
  new ReplayFailed({
    runId: run.id,
    seq,
    reason,
    culprit,
    message: `Run ${JSON.stringify(run.id)}, event ${seq}: ${what}.`
  })

const abbreviate = (value: unknown): string => {
  const text = JSON.stringify(masked(value))
  return text.length > 300 ? `${text.slice(0, 300)}...` : text
}

/** Today's decision, or why there is none. Even a replay asks, so that the guard sees `step` too. */
const decideAgain = (machine: Machine, state: unknown): Decision | string => {
  try {
    return machine.decide(state)
  } catch (thrown) {
    if (thrown instanceof DeterminismViolation) throw thrown
    return `an error: ${messageOf(thrown)}`
  }
}

/** Takes in one event, or says what is wrong with it. It throws if the user's code does. */
const replayEvent = (
  run: RunState,
  event: StoredEvent,
  { machine, guard, verify, onEvent }: LoadOptions
): ReplayFailed | undefined => {
  const seq = run.head.seq + 1
  if (event.seq !== seq) return replayFailed(run, seq, "dropped", "it is missing from the log")
  if (event.hash !== chainHash(run.id, run.head.hash, event)) {
    return replayFailed(run, seq, "changed", "it does not match its hash, so it is not as it was written")
  }
  const stored = parseEvent(event)
  const version = stored.type === "Started" || stored.type === "Migrated" ? stored.version : run.control.version
  const unreadable = machine?.cannotRead(version)
  if (unreadable !== undefined) return replayFailed(run, seq, "version", unreadable)
  const entry = machine?.upcast(stored, version) ?? stored

  const logged = guard === true && run.control.end === undefined ? decisionIn(entry) : undefined
  if (logged !== undefined && machine !== undefined) {
    const today = decideAgain(machine, run.state)
    if (verify === true && canonical(today) !== canonical(logged)) {
      return replayFailed(
        run,
        seq,
        "diverged",
        `the log has ${abbreviate(logged)}, and step now gives ${abbreviate(today)}`
      )
    }
  }
  run.replay(entry, event)
  const hashed = verify === true && stored.stateHash !== undefined && version === machine?.version
  if (hashed && stateHash(machine.state.encode(run.state)) !== stored.stateHash) {
    return replayFailed(run, seq, "diverged", "reduce now gives another state than the one that was recorded")
  }
  onEvent?.(event, entry)
  return undefined
}

const replayPage = (
  run: RunState,
  events: ReadonlyArray<StoredEvent>,
  options: LoadOptions
): ReplayFailed | undefined => {
  for (const event of events) {
    try {
      const wrong = replayEvent(run, event, options)
      if (wrong !== undefined) return wrong
    } catch (thrown) {
      return thrown instanceof DeterminismViolation
        ? replayFailed(run, event.seq, "nondeterministic", thrown.message, thrown.culprit)
        : replayFailed(run, event.seq, "unreadable", `today's code fails on it. ${messageOf(thrown)}`)
    }
  }
  return undefined
}

/** A run's record. If a kernel is named, the runs of others are not found. */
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

/** Folds a run's log up to event `seq`, checking its hashes on the way. */
export const replayTo = Effect.fnUntraced(function* (
  stores: Stores,
  record: RunRecord,
  seq: number,
  options: LoadOptions
): Effect.fn.Return<RunState, ReplayFailed | RunStoreError> {
  const { machine } = options
  const run = new RunState(record.id, record.kernel, options.withState === true ? machine : undefined)
  const mayHaveSnapshot = seq >= (machine?.snapshotEvery ?? 0)
  if (options.fromSnapshot === true && mayHaveSnapshot) yield* restore(stores, run, seq, machine?.version)
  for (let pages = 0, page = FIRST_PAGE; run.head.seq < seq; pages++) {
    if (pages > 0) yield* Effect.yieldNow
    const events = yield* stores.events.read(run.id, run.head.seq, Math.min(page, seq - run.head.seq))
    if (events.length === 0) return yield* replayFailed(run, run.head.seq + 1, "dropped", "it is missing from the log")
    const wrong =
      options.guard === true
        ? withDeterminismGuard(() => replayPage(run, events, options))
        : replayPage(run, events, options)
    if (wrong !== undefined) return yield* wrong
    page = nextPageSize(events)
  }
  if (seq === record.seq && run.head.hash !== record.hash) {
    return yield* replayFailed(
      run,
      seq,
      "changed",
      "the log does not end with the hash in the run's record, so it was rewritten"
    )
  }
  return run
})

/** A run as it now stands in the store. */
export const load = (stores: Stores, runId: string, options: LoadOptions): Effect.Effect<RunState, LoadError> =>
  Effect.flatMap(findRecord(stores, runId, options.machine?.name), (record) =>
    replayTo(stores, record, record.seq, options)
  )

/** A run as it stood after event `seq`. */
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
