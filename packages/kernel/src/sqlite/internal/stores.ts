/** The event store, as statements on an open database. */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import {
  withEventValidation,
  DEFAULT_PAGE_SIZE,
  appendRefused,
  sizeOfAppend
} from "../../internal/eventStore/validation.ts"
import type {
  Append,
  EventStoreService,
  RunRecord,
  RunStatusName,
  StoredEvent
} from "../../internal/eventStore/types.ts"
import type { Sql } from "./connection.ts"
import type { Database } from "./database.ts"
import { queries } from "./queries.ts"
import { fromText, type StoredText, toText } from "./text.ts"

interface RunRow {
  readonly number: number
  readonly id: StoredText
  readonly kernel: StoredText
  readonly version: number
  readonly status: RunStatusName
  readonly finished: number
  readonly seq: number
  readonly hash: string
  readonly created_at: number
  readonly updated_at: number
  readonly wake_at: number | null
}

interface EventRow extends Omit<StoredEvent, "type" | "data"> {
  readonly type: StoredText
  readonly data: StoredText
}

const toRun = (row: RunRow): RunRecord => ({
  id: fromText(row.id),
  kernel: fromText(row.kernel),
  version: row.version,
  status: row.status,
  finished: row.finished === 1,
  seq: row.seq,
  hash: row.hash,
  createdAt: row.created_at,
  updatedAt: row.updated_at,
  wakeAt: row.wake_at ?? undefined
})

const toEvent = ({ seq, time, type, data, hash }: EventRow): StoredEvent => ({
  seq,
  time,
  type: fromText(type),
  data: fromText(data),
  hash
})

/** SQLite takes no infinite LIMIT. */
const toLimit = (limit: number): number => Math.min(limit, Number.MAX_SAFE_INTEGER)

type RunNumber = Pick<RunRow, "number">

/** Whether the run ended where the writer expected. If not, nothing is written. */
const tryAppend = Effect.fnUntraced(function* (sql: Sql, { expected, events, run }: Append) {
  const { version, status, finished, seq, hash, createdAt, updatedAt, wakeAt = null } = run
  const [id, kernel] = [toText(run.id), toText(run.kernel)]
  let row: RunNumber | undefined
  if (expected > 0 && !finished && wakeAt === null) {
    const values = [version, seq, hash, createdAt, updatedAt, id, expected, kernel, status]
    row = (yield* sql<RunNumber>(queries.advanceRun, ...values))[0]
  }
  if (row === undefined) {
    const values = [kernel, version, status, Number(finished), seq, hash, createdAt, updatedAt, wakeAt, id]
    row = (yield* expected === 0
      ? sql<RunNumber>(queries.insertRun, ...values)
      : sql<RunNumber>(queries.updateRun, ...values, expected))[0]
  }
  if (row === undefined) return false
  for (const event of events) {
    yield* sql(
      queries.insertEvent,
      row.number,
      event.seq,
      event.time,
      toText(event.type),
      event.hash,
      toText(event.data)
    )
  }
  return true
})

export const makeEventStore = ({ read, write }: Database, pollMillis: number): EventStoreService =>
  withEventValidation({
    append: (append) =>
      write(sizeOfAppend(append), (sql) => tryAppend(sql, append)).pipe(
        Effect.flatMap((added) => (added ? Effect.void : Effect.fail(appendRefused(append)))),
        Effect.uninterruptible
      ),

    read: (runId, after, limit) =>
      Effect.map(
        read((sql) => sql<EventRow>(queries.read, toText(runId), after, toLimit(limit))),
        (found) => found.map(toEvent)
      ),

    get: (runId) =>
      Effect.map(
        read((sql) => sql<RunRow>(queries.get, toText(runId))),
        ([row]) => Option.map(Option.fromUndefinedOr(row), toRun)
      ),

    // The transaction is what costs, so the ids share one. A statement for each number of ids would fill the client's cache.
    getMany: (runIds) =>
      Effect.map(
        read((sql) => Effect.forEach(new Set(runIds), (id) => sql<RunRow>(queries.get, toText(id)))),
        (found) => found.flat().map(toRun)
      ),

    list: Effect.fnUntraced(function* ({ kernel, status, cursor, limit = DEFAULT_PAGE_SIZE } = {}) {
      const [unfiltered, byStatus] =
        kernel === undefined ? [queries.list, queries.listByStatus] : [queries.listByKernel, queries.listByBoth]
      const filters = [kernel, status].filter((value) => value !== undefined).map(toText)
      const below = Number(cursor ?? Number.MAX_SAFE_INTEGER)
      const found = yield* read((sql) =>
        sql<RunRow>(status === undefined ? unfiltered : byStatus, ...filters, below, limit + 1)
      )
      const page = found.slice(0, limit)
      return { runs: page.map(toRun), next: found.length > limit ? String(page.at(-1)?.number) : undefined }
    }),

    due: Effect.fnUntraced(function* (kernel, limit, after) {
      const query = after === undefined ? queries.due : queries.dueAfter
      const from = after === undefined ? [] : [after.wakeAt, toText(after.id)]
      const found = yield* read((sql) =>
        sql<{ id: StoredText; wake_at: number }>(query, toText(kernel), ...from, toLimit(limit))
      )
      return found.map((row) => ({ id: fromText(row.id), wakeAt: row.wake_at }))
    }),

    // Its size is not known beforehand, so it has a commit to itself.
    prune: ({ kernel, before }, limit) =>
      write(
        Infinity,
        Effect.fnUntraced(function* (sql) {
          const query = kernel === undefined ? queries.finished : queries.finishedByKernel
          const filters = kernel === undefined ? [] : [toText(kernel)]
          const found = yield* sql<Pick<RunRow, "number" | "id">>(query, ...filters, before, toLimit(limit))
          for (const { number, id } of found) {
            yield* sql(queries.deleteEvents, number)
            yield* sql(queries.deleteRun, number)
            // Here too, so that a crash cannot leave snapshots that no run leads to.
            yield* sql(queries.deleteSnapshots, id)
          }
          return found.map(({ id }) => fromText(id))
        })
      ),

    pollMillis
  })
