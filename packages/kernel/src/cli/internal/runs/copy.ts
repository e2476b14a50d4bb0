/**
 * The rules for copying runs between stores. A copy only appends, and only to a log that is a prefix of the source's,
 * so it is safe to interrupt and repeat. It holds two pages of records and parts of a few dozen logs in memory.
 */
import * as Context from "effect/Context"
import * as Data from "effect/Data"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Stream from "effect/Stream"
import * as EventStore from "../../../EventStore.ts"
import type { RunStoreError } from "../../../RunErrors.ts"
import * as Runs from "../../../Runs.ts"
import { SnapshotStore } from "../../../SnapshotStore.ts"
import { quoted } from "../output.ts"

type StoreContext = Context.Context<EventStore.EventStore | SnapshotStore>

class NotCopied extends Data.TaggedError("NotCopied")<{
  readonly runId: string
  /** `conflict`: the target has another log under this id. `damaged`: the log does not verify. */
  readonly reason: "conflict" | "damaged"
  readonly message: string
}> {}

/** Counts of runs, apart from `events`, which counts the events that were appended. */
export type CopyTotals = Record<"copied" | "present" | "failed" | "events" | "unfinished", number>

/** How far the copy of one run has got. */
interface Progress {
  readonly run: EventStore.RunRecord
  /** How many of the run's events the target had before this copy. */
  readonly initialSeq: number
  /** How many of them the target has now. */
  readonly seq: number
  /** How many events to read next. It shrinks when they are large. */
  readonly pageSize: number
  /** Events that have been read, and are the next to append. */
  readonly buffered?: ReadonlyArray<EventStore.StoredEvent> | undefined
}

const RUNS_PER_PAGE = 1000
const FIRST_PAGE_SIZE = 64
const MAX_PAGE_SIZE = 1000
const MAX_APPEND_LENGTH = 4 * 2 ** 20

const conflict = (runId: string): NotCopied => {
  const message = `Run ${quoted(runId)} has another history in the target, which was left as it is.`
  return new NotCopied({ runId, reason: "conflict", message })
}

/** A store lists its latest runs first, so this collects the cursors and then reads the pages in reverse. */
const listOldestFirst = Effect.fnUntraced(function* (store: EventStore.Service) {
  const pageAt = (cursor: string | undefined) => store.list({ cursor, limit: RUNS_PER_PAGE })
  // The first page has no cursor. If it were read again, runs started meanwhile would push others off it.
  const latest = yield* pageAt(undefined)
  const cursors: Array<string> = []
  for (let next = latest.next; next !== undefined; next = (yield* pageAt(next)).next) cursors.push(next)
  return Stream.fromIterable([...cursors.toReversed(), undefined]).pipe(
    Stream.flatMap((cursor) => (cursor === undefined ? Stream.succeed(latest) : Stream.fromEffect(pageAt(cursor)))),
    Stream.flatMap(({ runs }) => Stream.fromIterable(runs.toReversed()))
  )
}, Stream.unwrap)

/** Checks a run's hash chain, and returns whether the store has the run. */
const verifyIn = (stores: StoreContext, runId: string, consequence: string) =>
  Runs.verifyLog(runId).pipe(
    Effect.provideContext(stores),
    Effect.as(true),
    Effect.catchTags({
      RunNotFound: () => Effect.succeed(false),
      ReplayFailed: ({ message }) => new NotCopied({ runId, reason: "damaged", message: `${message} ${consequence}` })
    })
  )

/** Copies every run, oldest first. A run that cannot be copied is passed to `onFailure`, and the copy continues. */
export const copyRuns = (
  from: StoreContext,
  to: StoreContext,
  onFailure: (error: NotCopied) => Effect.Effect<void>
): Effect.Effect<CopyTotals, RunStoreError> => {
  const [source, target] = [Context.get(from, EventStore.EventStore), Context.get(to, EventStore.EventStore)]
  const totals: CopyTotals = { copied: 0, present: 0, failed: 0, events: 0, unfinished: 0 }

  /** Reads the next events: at least one, and up to about `MAX_APPEND_LENGTH` of data. */
  const readPage = Effect.fnUntraced(function* ({ run, seq, pageSize }: Progress) {
    const events = yield* source.read(run.id, seq, Math.min(pageSize, run.seq - seq))
    let length = 0
    return events.filter(({ data }, index) => (length += data.length) <= MAX_APPEND_LENGTH || index === 0)
  })

  const copyPage = Effect.fnUntraced(function* (progress: Progress) {
    const { run, seq } = progress
    const events = progress.buffered ?? (yield* readPage(progress))
    const last = events.at(-1)
    if (last === undefined) {
      const message = `Run ${quoted(run.id)} was removed from the source while it was being copied.`
      return yield* new NotCopied({ runId: run.id, reason: "damaged", message })
    }
    // Until its log is complete the run is blocked with no timer, so that no worker takes it and repeats its actions.
    const partial = { status: "blocked", finished: false, wakeAt: undefined, seq: last.seq, hash: last.hash } as const
    yield* target
      .append({ expected: seq, events, run: last.seq === run.seq ? run : { ...run, ...partial } })
      .pipe(Effect.catchTag("AppendRefused", () => conflict(run.id)))
    return { ...progress, buffered: undefined, seq: last.seq, pageSize: Math.min(2 * events.length, MAX_PAGE_SIZE) }
  })

  const copySnapshots = Effect.fnUntraced(function* ({ id, seq }: EventStore.RunRecord) {
    for (let atMost = seq; atMost > 0;) {
      const found = yield* Context.get(from, SnapshotStore).latest(id, atMost)
      if (Option.isNone(found)) return
      yield* Context.get(to, SnapshotStore).save(id, found.value)
      atMost = found.value.seq - 1
    }
  })

  /** Checks a run and the target's part of it, and reads its first events. Returns undefined if the run was just pruned. */
  const prepare = Effect.fnUntraced(function* (run: EventStore.RunRecord) {
    if (!(yield* verifyIn(from, run.id, "It was not copied."))) return undefined
    const present = Option.getOrUndefined(yield* target.get(run.id))
    // An earlier copy that failed can have left events which the target's standby lacks.
    const seq = present !== undefined && (yield* target.confirm?.(present) ?? Effect.succeed(true)) ? present.seq : 0
    const progress: Progress = { run, initialSeq: seq, seq, pageSize: FIRST_PAGE_SIZE }
    if (seq === 0) return { ...progress, buffered: yield* readPage(progress) }
    // The hashes are chained, so if the last common event is equal, all the earlier ones are.
    const common = Math.min(seq, run.seq)
    const [inSource] = yield* source.read(run.id, common - 1, 1)
    const [inTarget] = yield* target.read(run.id, common - 1, 1)
    return inSource?.hash === inTarget?.hash ? progress : yield* conflict(run.id)
  })

  /** Creates the run in the target. Nothing is awaited before the append, so the target lists runs in the same order. */
  const create = (progress: Progress) => (progress.seq === 0 ? copyPage(progress) : Effect.succeed(progress))

  /** Copies the remaining events and the snapshots, and verifies the copy. */
  const finish = Effect.fnUntraced(function* (progress: Progress) {
    const { run, initialSeq } = progress
    while (progress.seq < run.seq) progress = yield* copyPage(progress)
    // Even if the log was already complete: an earlier copy may have been interrupted before the snapshots.
    if (progress.seq === run.seq) yield* copySnapshots(run)
    yield* verifyIn(to, run.id, "That is in the target's copy.")
    totals[progress.seq > initialSeq ? "copied" : "present"]++
    totals.events += progress.seq - initialSeq
    totals.unfinished += Number(!run.finished)
  })

  /** A run that fails one step passes through the later steps as undefined. */
  const step =
    <A, B>(work: (value: A) => Effect.Effect<B, NotCopied | RunStoreError>) =>
    (value: A | undefined): Effect.Effect<B | undefined, RunStoreError> =>
      value === undefined
        ? Effect.undefined
        : Effect.catchTag(work(value), "NotCopied", (error) => {
            totals.failed++
            return Effect.as(onFailure(error), undefined)
          })

  return listOldestFirst(source).pipe(
    Stream.mapEffect(step(prepare), { concurrency: 8 }),
    // These appends can share one commit.
    Stream.mapEffect(step(create), { concurrency: 64 }),
    Stream.mapEffect(step(finish), { concurrency: 8 }),
    Stream.runDrain,
    Effect.as(totals)
  )
}
