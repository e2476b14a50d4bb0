/** Checkpoint files as rows. */
import * as Effect from "effect/Effect"
import { CheckpointStoreError } from "../../CheckpointErrors.ts"
import { attempt } from "../../internal/checkpoint/format.ts"
import { type Backend, notFound } from "../../internal/store/make.ts"
import { gather } from "../../internal/store/memory.ts"
import type { RunStoreError } from "../../RunErrors.ts"
import type { Database } from "./database.ts"
import { selectLarge } from "./large.ts"
import type { Statement } from "./session.ts"
import { newToken } from "./values.ts"

/** Postgres holds at most 1 GiB in a value, and needs room to copy it. */
export const MAX_CHECKPOINT_BYTES: number = 512 * 2 ** 20

export const asCheckpointError = ({ reason, message }: RunStoreError): Effect.Effect<never, CheckpointStoreError> =>
  Effect.fail(new CheckpointStoreError({ reason: reason === "full" ? "full" : "io", message }))

interface Head {
  readonly token: string
  readonly size: number
}

export const postgresBackend = (database: Database): Backend => {
  const { schema, known, select } = database
  const table = `${schema}.seawall_checkpoints`
  const read: <A>(...args: Parameters<typeof database.read<A>>) => Effect.Effect<A, CheckpointStoreError> = (work) =>
    Effect.catch(database.read(work), asCheckpointError)
  const write = (statement: Statement, size?: number) =>
    database.write(() => database.commit([statement], size)).pipe(Effect.asVoid, Effect.catch(asCheckpointError))

  const head = (name: string): Effect.Effect<Head | undefined, CheckpointStoreError> => {
    const query = `SELECT token::text, octet_length(data) AS size FROM ${table} WHERE ${known} AND name = $1`
    return Effect.map(read(select<Head>([query, [name]])), ([row]) => row)
  }

  // A try that was given up on can reach the server after a later save, so each write names the version that it
  // replaces. If that has gone, another save overlapped this one, and counts as having come after it.
  const save = `INSERT INTO ${table} AS old (name, token, data) SELECT $1, $2, $3 WHERE ${known}
    ON CONFLICT (name) DO UPDATE SET token = excluded.token, data = excluded.data WHERE old.token = $4`
  const remove = `DELETE FROM ${table} WHERE ${known} AND name = $1 AND token = $2`
  const start = `SELECT 0 AS seq, octet_length(data) AS length,
      CASE WHEN $2 < octet_length(data) THEN substring(data FOR $2) ELSE data END AS data
    FROM ${table} WHERE ${known} AND name = $1`

  return {
    write: Effect.fnUntraced(function* (name, file) {
      const bytes = yield* attempt(() => gather(file))
      yield* write([save, [name, newToken(), bytes, (yield* head(name))?.token ?? null]], bytes.length)
    }),

    read: Effect.fnUntraced(function* (name, count) {
      for (let length = (yield* head(name))?.size; length !== undefined;) {
        const size = length
        const wanted = yield* attempt(() => count(size))
        const [row] = yield* read(selectLarge<{ length: number }>(database, [start, [name, wanted]], ["length"]))
        if (row?.length === length) return row.data
        // It has been replaced by one of another size, or deleted.
        length = row?.length
      }
      return yield* notFound(name)
    }),

    names: Effect.map(read(select<{ name: string }>([`SELECT name FROM ${table} WHERE ${known}`, []])), (rows) =>
      rows.map(({ name }) => name)
    ),

    remove: Effect.fnUntraced(function* (name) {
      yield* write([remove, [name, (yield* head(name))?.token ?? null]])
    }),

    exists: (name) => Effect.map(head(name), (found) => found !== undefined)
  }
}
