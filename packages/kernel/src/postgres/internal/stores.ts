/** The event store and the snapshot store, as statements on an open Postgres database. */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import type { Service as EventStoreService } from "../../EventStore.ts"
import { type Int8, runDecoder, type RunRow as SqlRunRow } from "../../internal/eventStore/sql.ts"
import { DEFAULT_PAGE_SIZE, withEventValidation, withSnapshotValidation } from "../../internal/eventStore/validation.ts"
import type { Service as SnapshotStoreService } from "../../SnapshotStore.ts"
import { makeAppend } from "./append.ts"
import type { Database } from "./database.ts"
import { selectLarge } from "./largeRows.ts"
import { fromBytes, fromHex, toBound, toBytes, toHex } from "./values.ts"

type RunRow = SqlRunRow<Uint8Array, Uint8Array>

interface EventRow {
  readonly time: Int8
  readonly type: Uint8Array
  readonly hash: Uint8Array
}

const RUN = "number, id, kernel, version, status, finished, seq, hash, created_at, updated_at, wake_at"

const toRun = runDecoder(fromBytes, toHex)

/** The server commits only after sending its rows, so they must fit the socket's buffer if the client stops reading. */
const PRUNE_BATCH_RUNS = 64

/** Deleting long logs takes time, so a prune gets the timeout of a write of this size. */
const PRUNE_SIZE = 60 * 2 ** 20

/** Returns an `AND column = $n` for each column that has a value, and pushes those values onto `values`. */
const where = (values: Array<unknown>, columns: Readonly<Record<string, string | Uint8Array | undefined>>): string =>
  Object.entries(columns)
    .flatMap(([column, value]) => (value === undefined ? [] : `AND ${column} = $${values.push(value)}`))
    .join(" ")

const kernelBytes = (kernel: string | undefined) => (kernel === undefined ? undefined : toBytes(kernel))

export const makeEventStore: (
  database: Database,
  pollMillis: number
) => Effect.Effect<EventStoreService, never, Scope.Scope> = Effect.fnUntraced(function* (database, pollMillis) {
  const { schema, versionGuard, read, write, select, selectConfirmed, commit } = database
  const [runs, events] = [`${schema}.seawall_runs`, `${schema}.seawall_events`]

  const pruneBatch = (kernel: string | undefined, before: number, limit: number) => {
    const values: Array<unknown> = [toBound(before), limit]
    const query = `WITH old AS MATERIALIZED (
        SELECT number, id, finished_at FROM ${runs}
        WHERE ${versionGuard} AND finished_at < $1 ${where(values, { kernel: kernelBytes(kernel) })}
        ORDER BY finished_at, number LIMIT $2 FOR UPDATE SKIP LOCKED
      ),
      runs AS (DELETE FROM ${runs} WHERE number = ANY (ARRAY(SELECT number FROM old))),
      events AS (DELETE FROM ${events} WHERE run = ANY (ARRAY(SELECT number FROM old))),
      snapshots AS (DELETE FROM ${schema}.seawall_snapshots WHERE run_id = ANY (ARRAY(SELECT id FROM old)))
      SELECT id FROM old ORDER BY finished_at, number`
    return write(() => commit<Pick<RunRow, "id">>([[query, values]], PRUNE_SIZE))
  }

  return withEventValidation({
    append: yield* makeAppend(database),

    read: Effect.fnUntraced(function* (runId, after, limit) {
      const query = `SELECT seq, time, type, hash, data FROM ${events}
        WHERE ${versionGuard} AND run = (SELECT number FROM ${runs} WHERE id = $1) AND seq > $2 ORDER BY seq LIMIT $3`
      const values = [toBytes(runId), toBound(after), toBound(limit)]
      const rows = yield* read(selectLarge<EventRow>(database, [query, values], ["time", "type", "hash"]))
      return rows.map((row) => ({
        seq: Number(row.seq),
        time: Number(row.time),
        type: fromBytes(row.type),
        data: fromBytes(row.data),
        hash: toHex(row.hash)
      }))
    }),

    get: (runId) =>
      Effect.map(
        read(select<RunRow>([`SELECT ${RUN} FROM ${runs} WHERE ${versionGuard} AND id = $1`, [toBytes(runId)]])),
        ([row]) => Option.map(Option.fromUndefinedOr(row), toRun)
      ),

    getMany: (runIds) => {
      const query = `SELECT ${RUN} FROM ${runs} WHERE ${versionGuard} AND id = ANY ($1::bytea[])`
      return Effect.map(read(select<RunRow>([query, [runIds.map(toBytes)]])), (rows) => rows.map(toRun))
    },

    confirm: ({ id, seq, hash }) => {
      const query = `SELECT xmin::text AS writer FROM ${events}
        WHERE ${versionGuard} AND run = (SELECT number FROM ${runs} WHERE id = $1) AND seq = $2 AND hash = $3`
      const rows = read(selectConfirmed([query, [toBytes(id), toBound(seq), fromHex(hash)]]))
      return Effect.map(rows, ({ length }) => length > 0)
    },

    list: Effect.fnUntraced(function* ({ kernel, status, cursor, limit = DEFAULT_PAGE_SIZE } = {}) {
      const values: Array<unknown> = [toBound(Number(cursor ?? Infinity)), limit + 1]
      const query = `SELECT ${RUN} FROM ${runs}
        WHERE ${versionGuard} AND number < $1 ${where(values, { kernel: kernelBytes(kernel), status })}
        ORDER BY number DESC LIMIT $2`
      const found = yield* read(select<RunRow>([query, values]))
      const page = found.slice(0, limit)
      return { runs: page.map(toRun), next: found.length > limit ? String(page.at(-1)?.number) : undefined }
    }),

    due: Effect.fnUntraced(function* (kernel, limit, after) {
      const query = `SELECT id, wake_at FROM ${runs}
        WHERE ${versionGuard} AND kernel = $1 AND wake_at IS NOT NULL AND (wake_at, id) > ($2, $3) ORDER BY wake_at, id LIMIT $4`
      const values = [toBytes(kernel), toBound(after?.wakeAt ?? -Infinity), toBytes(after?.id ?? ""), toBound(limit)]
      const found = yield* read(select<Pick<RunRow, "id" | "wake_at">>([query, values]))
      return found.map((row) => ({ id: fromBytes(row.id), wakeAt: Number(row.wake_at) }))
    }),

    prune: Effect.fnUntraced(function* ({ kernel, before }, limit) {
      const ids: Array<string> = []
      for (;;) {
        const rows = yield* pruneBatch(kernel, before, Math.min(limit - ids.length, PRUNE_BATCH_RUNS))
        ids.push(...rows.map(({ id }) => fromBytes(id)))
        if (rows.length < PRUNE_BATCH_RUNS || ids.length === limit) return ids
      }
    }),

    pollMillis
  })
})

export const makeSnapshotStore = (database: Database): SnapshotStoreService => {
  const { schema, versionGuard, read, write, commit } = database
  const table = `${schema}.seawall_snapshots`
  // A statement does not see what it inserts, so the two to keep are chosen from the stored ones and the new one.
  const save = `WITH kept AS (
      SELECT seq FROM ${table} WHERE run_id = $1 UNION SELECT $2 ORDER BY seq DESC LIMIT 2
    ), trimmed AS (
      DELETE FROM ${table} WHERE run_id = $1 AND seq NOT IN (TABLE kept)
    )
    INSERT INTO ${table} (run_id, seq, data) SELECT $1, $2, $3 WHERE ${versionGuard} AND $2 IN (TABLE kept)
    ON CONFLICT (run_id, seq) DO UPDATE SET data = excluded.data`
  const latest = `SELECT seq, data FROM ${table} WHERE ${versionGuard} AND run_id = $1 AND seq <= $2 ORDER BY seq DESC LIMIT 1`
  const remove = `DELETE FROM ${table} WHERE ${versionGuard} AND run_id = ANY ($1::bytea[])`

  return withSnapshotValidation({
    save: (runId, { seq, bytes }) =>
      Effect.asVoid(write(() => commit([[save, [toBytes(runId), BigInt(seq), bytes]]], bytes.length))),

    latest: Effect.fnUntraced(function* (runId, atMost) {
      const [row] = yield* read(selectLarge(database, [latest, [toBytes(runId), toBound(atMost)]]))
      return row === undefined ? Option.none() : Option.some({ seq: Number(row.seq), bytes: row.data })
    }),

    delete: (runIds) => Effect.asVoid(write(() => commit([[remove, [runIds.map(toBytes)]]])))
  })
}
