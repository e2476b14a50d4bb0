/** Copies one run between stores. It only ever appends, and only to a log that is the start of the one it copies. */
import { EventStore, Runs, type RunStoreError, SnapshotStore } from "@seawall/kernel"
import * as Context from "effect/Context"
import * as Data from "effect/Data"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type { Stores } from "../../../../../gateway/src/internal/store/open.ts"
import { quoted } from "./output.ts"

export class NotCopied extends Data.TaggedError("NotCopied")<{
  readonly runId: string
  /** `conflict`: the target has another log under this id. `damaged`: the log does not verify. */
  readonly reason: "conflict" | "damaged"
  readonly message: string
}> {}

/** How far a run has got. */
export interface Progress {
  readonly run: EventStore.RunRecord
  /** The number of events that the target had before, and has now. */
  readonly had: number
  readonly has: number
  /** How many events to read next. It follows their size. */
  readonly pageSize: number
  /** Events that have been read, and are to be appended next. */
  readonly buffered?: ReadonlyArray<EventStore.StoredEvent> | undefined
}

type Step<A> = Effect.Effect<A, NotCopied | RunStoreError>

export interface Copier {
  /** Checks the run, and what the target has of it, and reads its first events. It gives undefined for one just pruned. */
  readonly compare: (run: EventStore.RunRecord) => Step<Progress | undefined>
  /** Appends the first events unless the target has some. It does so at once, so runs are listed in the order of calls. */
  readonly begin: (progress: Progress) => Step<Progress>
  /** Copies the rest and the snapshots, and verifies the copy. */
  readonly finish: (progress: Progress) => Step<Progress>
}

const FIRST_STRIDE = 64
const LONGEST_STRIDE = 1000
const APPEND_SIZE = 4 * 2 ** 20

const conflict = (runId: string): NotCopied =>
  new NotCopied({
    runId,
    reason: "conflict",
    message: `Run ${quoted(runId)} has another history in the target, which was left as it is.`
  })

/** The first events, up to about `APPEND_SIZE`, and at least one. */
const firstFew = (events: ReadonlyArray<EventStore.StoredEvent>): ReadonlyArray<EventStore.StoredEvent> => {
  let size = 0
  return events.filter(({ data }, index) => (size += data.length) <= APPEND_SIZE || index === 0)
}

export const makeCopier = (from: Context.Context<Stores>, to: Context.Context<Stores>): Copier => {
  const [source, target] = [Context.get(from, EventStore.EventStore), Context.get(to, EventStore.EventStore)]

  /** Whether the run is there. */
  const verify = (runId: string, stores: Context.Context<Stores>, consequence: string): Step<boolean> =>
    Runs.verifyLog(runId).pipe(
      Effect.provideContext(stores),
      Effect.as(true),
      Effect.catchTags({
        RunNotFound: () => Effect.succeed(false),
        ReplayFailed: ({ message }) => new NotCopied({ runId, reason: "damaged", message: `${message} ${consequence}` })
      })
    )

  const readSome = ({ run, has, pageSize }: Progress) =>
    Effect.map(source.read(run.id, has, Math.min(pageSize, run.seq - has)), firstFew)

  const copySome = Effect.fnUntraced(function* (progress: Progress) {
    const { run, has } = progress
    const events = progress.buffered ?? (yield* readSome(progress))
    const last = events.at(-1)
    if (last === undefined) {
      const message = `Run ${quoted(run.id)} was removed from the source while it was being copied.`
      return yield* new NotCopied({ runId: run.id, reason: "damaged", message })
    }
    // Until its log is whole it is blocked with no timer, so that no worker takes it up and repeats its actions.
    const partial = { status: "blocked", finished: false, wakeAt: undefined, seq: last.seq, hash: last.hash } as const
    yield* target
      .append({ expected: has, events, run: last.seq === run.seq ? run : { ...run, ...partial } })
      .pipe(Effect.catchTag("AppendRefused", () => conflict(run.id)))
    return { ...progress, buffered: undefined, has: last.seq, pageSize: Math.min(2 * events.length, LONGEST_STRIDE) }
  })

  const copySnapshots = Effect.fnUntraced(function* ({ id, seq }: EventStore.RunRecord) {
    for (let atMost = seq; atMost > 0;) {
      const found = yield* Context.get(from, SnapshotStore.SnapshotStore).latest(id, atMost)
      if (Option.isNone(found)) return
      yield* Context.get(to, SnapshotStore.SnapshotStore).save(id, found.value)
      atMost = found.value.seq - 1
    }
  })

  return {
    compare: Effect.fnUntraced(function* (run) {
      if (!(yield* verify(run.id, from, "It was not copied."))) return undefined
      const present = Option.getOrUndefined(yield* target.get(run.id))
      // An earlier copy that failed can have left events which the target's standby lacks.
      const had = present !== undefined && (yield* target.confirm?.(present) ?? Effect.succeed(true)) ? present.seq : 0
      if (had > 0) {
        // The hashes are chained, so one that is equal vouches for all the events before it.
        const shared = Math.min(had, run.seq)
        const [[ours], [theirs]] = [
          yield* source.read(run.id, shared - 1, 1),
          yield* target.read(run.id, shared - 1, 1)
        ]
        if (ours?.hash !== theirs?.hash) return yield* conflict(run.id)
      }
      const progress = { run, had, has: had, pageSize: FIRST_STRIDE }
      return { ...progress, buffered: had === 0 ? yield* readSome(progress) : undefined }
    }),

    begin: (progress) => (progress.has === 0 ? copySome(progress) : Effect.succeed(progress)),

    finish: Effect.fnUntraced(function* (begun) {
      let progress = begun
      const { run } = progress
      while (progress.has < run.seq) progress = yield* copySome(progress)
      // Also when the log was whole already, since a copy may have been cut off just here.
      if (progress.has === run.seq) yield* copySnapshots(run)
      yield* verify(run.id, to, "That is in the target's copy.")
      return progress
    })
  }
}
