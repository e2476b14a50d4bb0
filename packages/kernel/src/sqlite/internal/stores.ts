/** The event store and the snapshot store, as statements on an open SQLite database. */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type { Append, Service as EventStoreService, StoredEvent } from "../../EventStore.ts"
import { runDecoder, type RunRow as SqlRunRow, sizeOfAppend } from "../../internal/eventStore/sql.ts"
import {
  appendRefused,
  DEFAULT_PAGE_SIZE,
  withEventValidation,
  withSnapshotValidation
} from "../../internal/eventStore/validation.ts"
import type { Service as SnapshotStoreService, StoredSnapshot } from "../../SnapshotStore.ts"
import type { Sql, SqlValue } from "./connection.ts"
import type { Database } from "./database.ts"

const RUN = `number, id, kernel, version, status, finished, seq, lower(hex(hash)) AS hash, created_at, updated_at, wake_at`

const list = (filter: string): string =>
  `SELECT ${RUN} FROM runs WHERE ${filter} number < ? ORDER BY number DESC LIMIT ?`

const due = (filter: string): string =>
  `SELECT id, wake_at FROM runs WHERE kernel = ? AND wake_at IS NOT NULL ${filter} ORDER BY wake_at, id LIMIT ?`

const finished = (filter: string): string =>
  `SELECT number, id FROM runs WHERE ${filter} finished = 1 AND updated_at < ? ORDER BY updated_at, number LIMIT ?`

/** Every statement that the stores run. Each has an index that returns its rows in order. */
export const queries = {
  insertRun: `INSERT INTO runs (kernel, version, status, finished, seq, hash, created_at, updated_at, wake_at, id)
    VALUES (?, ?, ?, ?, ?, unhex(?), ?, ?, ?, ?) ON CONFLICT (id) DO NOTHING RETURNING number`,
  updateRun: `UPDATE runs SET (kernel, version, status, finished, seq, hash, created_at, updated_at, wake_at)
    = (?, ?, ?, ?, ?, unhex(?), ?, ?, ?) WHERE id = ? AND seq = ? RETURNING number`,
  // SQLite rewrites the index of every column that is set, even to the same value, and most appends change none of them.
  advanceRun: `UPDATE runs SET (version, seq, hash, created_at, updated_at) = (?, ?, unhex(?), ?, ?)
    WHERE id = ? AND seq = ? AND kernel = ? AND status = ? AND finished = 0 AND wake_at IS NULL RETURNING number`,
  insertEvent: "INSERT INTO events (run, seq, time, type, hash, data) VALUES (?, ?, ?, ?, unhex(?), ?)",
  read: `SELECT seq, time, type, lower(hex(hash)) AS hash, data FROM events
    WHERE run = (SELECT number FROM runs WHERE id = ?) AND seq > ? ORDER BY seq LIMIT ?`,
  get: `SELECT ${RUN} FROM runs WHERE id = ?`,
  list: list(""),
  listByKernel: list("kernel = ? AND"),
  listByStatus: list("status = ? AND"),
  listByBoth: list("kernel = ? AND status = ? AND"),
  due: due(""),
  dueAfter: due("AND (wake_at, id) > (?, ?)"),
  finished: finished(""),
  finishedByKernel: finished("kernel = ? AND"),
  deleteRun: "DELETE FROM runs WHERE number = ?",
  deleteEvents: "DELETE FROM events WHERE run = ?",
  // Some releases of Node bind an empty array as NULL.
  saveSnapshot: "INSERT OR REPLACE INTO snapshots (run_id, seq, bytes) VALUES (?, ?, coalesce(?, x''))",
  trimSnapshots: `DELETE FROM snapshots
    WHERE run_id = ? AND seq < (SELECT seq FROM snapshots WHERE run_id = ? ORDER BY seq DESC LIMIT 1 OFFSET 1)`,
  latestSnapshot: "SELECT seq, bytes FROM snapshots WHERE run_id = ? AND seq <= ? ORDER BY seq DESC LIMIT 1",
  deleteSnapshots: "DELETE FROM snapshots WHERE run_id = ?"
} as const

type StoredText = string | Uint8Array

// UTF-8 has no lone surrogates, and SQLite's functions and some releases of Node end a text at a NUL.
// oxlint-disable-next-line no-control-regex
const UNSAFE_IN_TEXT = /[\0\p{Surrogate}]/u

/** The string itself, or, if TEXT cannot hold it, a BLOB of its UTF-16LE code units. */
const toText = (text: string): StoredText => (UNSAFE_IN_TEXT.test(text) ? Buffer.from(text, "utf16le") : text)

const fromText = (stored: StoredText): string =>
  stored instanceof Uint8Array ? Buffer.from(stored).toString("utf16le") : String(stored)

type RunRow = SqlRunRow<StoredText, string>
type EventRow = Omit<StoredEvent, "type" | "data"> & Record<"type" | "data", StoredText>
type RunNumber = { readonly number: number }

const toRun = runDecoder(fromText, String)

const toEvent = ({ seq, time, type, data, hash }: EventRow): StoredEvent => ({
  seq,
  time,
  type: fromText(type),
  data: fromText(data),
  hash
})

/** SQLite takes no infinite LIMIT. */
const toLimit = (limit: number): number => Math.min(limit, Number.MAX_SAFE_INTEGER)

/** Returns false, and writes nothing, unless the run's last event is the one that the writer expects. */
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
  for (const { seq, time, type, hash, data } of events) {
    yield* sql(queries.insertEvent, row.number, seq, time, toText(type), hash, toText(data))
  }
  return true
})

export const makeEventStore = ({ read, write }: Database, pollMillis: number): EventStoreService => {
  const select = <Row>(query: string, ...values: ReadonlyArray<SqlValue>) => read((sql) => sql<Row>(query, ...values))
  return withEventValidation({
    append: (append) =>
      write(sizeOfAppend(append), (sql) => tryAppend(sql, append)).pipe(
        Effect.flatMap((added) => (added ? Effect.void : Effect.fail(appendRefused(append)))),
        Effect.uninterruptible
      ),

    read: (runId, after, limit) =>
      Effect.map(select<EventRow>(queries.read, toText(runId), after, toLimit(limit)), (rows) => rows.map(toEvent)),

    get: (runId) =>
      Effect.map(select<RunRow>(queries.get, toText(runId)), ([row]) => Option.fromUndefinedOr(row && toRun(row))),

    // The ids share one transaction, the costly part. A statement for each count of ids would fill the client's cache.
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
      const found = yield* select<RunRow>(status === undefined ? unfiltered : byStatus, ...filters, below, limit + 1)
      const page = found.slice(0, limit)
      return { runs: page.map(toRun), next: found.length > limit ? String(page.at(-1)?.number) : undefined }
    }),

    due: Effect.fnUntraced(function* (kernel, limit, after) {
      const query = after === undefined ? queries.due : queries.dueAfter
      const from = after === undefined ? [] : [after.wakeAt, toText(after.id)]
      const found = yield* select<{ id: StoredText; wake_at: number }>(query, toText(kernel), ...from, toLimit(limit))
      return found.map((row) => ({ id: fromText(row.id), wakeAt: row.wake_at }))
    }),

    // The size of a prune is not known beforehand, so it gets a commit of its own.
    prune: ({ kernel, before }, limit) =>
      write(
        Infinity,
        Effect.fnUntraced(function* (sql) {
          const query = kernel === undefined ? queries.finished : queries.finishedByKernel
          const filters = kernel === undefined ? [] : [toText(kernel)]
          const found = yield* sql<RunNumber & Pick<RunRow, "id">>(query, ...filters, before, toLimit(limit))
          for (const { number, id } of found) {
            yield* sql(queries.deleteEvents, number)
            yield* sql(queries.deleteRun, number)
            // In the same transaction, so that a crash cannot leave snapshots without a run.
            yield* sql(queries.deleteSnapshots, id)
          }
          return found.map(({ id }) => fromText(id))
        })
      ),

    pollMillis
  })
}

export const makeSnapshotStore = ({ read, write }: Database): SnapshotStoreService =>
  withSnapshotValidation({
    save: (runId, { seq, bytes }) =>
      write(
        bytes.length,
        Effect.fnUntraced(function* (sql) {
          const id = toText(runId)
          yield* sql(queries.saveSnapshot, id, seq, bytes)
          yield* sql(queries.trimSnapshots, id, id)
        })
      ),

    latest: Effect.fnUntraced(function* (runId, atMost) {
      const [row] = yield* read((sql) => sql<StoredSnapshot>(queries.latestSnapshot, toText(runId), atMost))
      return row === undefined ? Option.none() : Option.some({ seq: row.seq, bytes: row.bytes })
    }),

    delete: (runIds) =>
      write(0, (sql) =>
        Effect.forEach(runIds, (runId) => sql(queries.deleteSnapshots, toText(runId)), { discard: true })
      )
  })
