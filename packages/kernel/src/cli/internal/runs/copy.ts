/** What `seawall runs copy` does. It holds two pages of records and parts of some dozens of runs at a time. */
import { EventStore, type RunStoreError } from "@seawall/kernel"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Stream from "effect/Stream"
import { layerFromLocation } from "../../../../../gateway/src/internal/store/open.ts"
import { makeCopier, type NotCopied } from "./copyOne.ts"
import { type CommandFailed, printable, printFailure } from "../output.ts"
import { counted, type Format, report } from "./output.ts"
import { asCommand, nameIn } from "./store.ts"

const PAGE = 1000
const AT_A_TIME = { concurrency: 8 }
const IN_ONE_COMMIT = { concurrency: 64 }

/** A store lists its latest runs first, so this walks it once for the cursors and then takes the pages backwards. */
const oldestFirst = (store: EventStore.Service): Stream.Stream<EventStore.RunRecord, RunStoreError> =>
  Stream.unwrap(
    Effect.gen(function* () {
      const pageAt = (cursor: string | undefined) => store.list({ cursor, limit: PAGE })
      // Kept, because it has no cursor, and runs that are started meanwhile would push some off it.
      const latest = yield* pageAt(undefined)
      const cursors: Array<string> = []
      for (let next = latest.next; next !== undefined; next = (yield* pageAt(next)).next) cursors.push(next)
      return Stream.fromIterable([...cursors.toReversed(), undefined]).pipe(
        Stream.flatMap((cursor) => (cursor === undefined ? Stream.succeed(latest) : Stream.fromEffect(pageAt(cursor)))),
        Stream.flatMap(({ runs }) => Stream.fromIterable(runs.toReversed()))
      )
    })
  )

export interface Copy {
  readonly from: string
  readonly to: string
  readonly format: Format
}

/** Copies every run, and goes on past those that it cannot. */
export const copyRuns: (copy: Copy) => Effect.Effect<void, CommandFailed> = Effect.fnUntraced(
  function* (copy: Copy) {
    const names = { from: yield* nameIn("--from", copy.from), to: yield* nameIn("--to", copy.to) }
    // The source first, so that a mistake in it makes no target.
    const from = yield* Layer.build(layerFromLocation(copy.from, { readOnly: true }))
    const { compare, begin, finish } = makeCopier(from, yield* Layer.build(layerFromLocation(copy.to)))
    const totals = { copied: 0, present: 0, failed: 0, events: 0, unfinished: 0 }

    const setAside = Effect.fnUntraced(function* ({ runId, reason, message }: NotCopied) {
      totals.failed++
      if (copy.format === "json") yield* report("json", { runId, reason, message }, () => [])
      yield* printFailure(printable(message))
      return undefined
    })
    /** A run that an earlier stage has set aside goes through as undefined. */
    const stage =
      <A, B>(step: (value: A) => Effect.Effect<B, NotCopied | RunStoreError>) =>
      (value: A | undefined): Effect.Effect<B | undefined, RunStoreError> =>
        value === undefined ? Effect.undefined : Effect.catchTag(step(value), "NotCopied", setAside)

    yield* oldestFirst(Context.get(from, EventStore.EventStore)).pipe(
      Stream.mapEffect(stage(compare), AT_A_TIME),
      Stream.mapEffect(stage(begin), IN_ONE_COMMIT),
      Stream.mapEffect(stage(finish), AT_A_TIME),
      Stream.runForEach((done) =>
        Effect.sync(() => {
          if (done === undefined) return
          totals[done.has > done.had ? "copied" : "present"]++
          totals.events += done.has - done.had
          totals.unfinished += Number(!done.run.finished)
        })
      )
    )

    const { copied, present, failed, events, unfinished } = totals
    yield* report(copy.format, { ...names, ...totals }, () => [
      `Copied ${counted(copied, "run")} (${counted(events, "event")}) from ${names.from} to ${names.to}. ` +
        `Already there: ${present}. Failed: ${failed}.`,
      ...(unfinished === 0
        ? []
        : [`The source has ${counted(unfinished, "unfinished run")}. Start workers on only one of the two stores.`])
    ])
  },
  Effect.scoped,
  asCommand
)
