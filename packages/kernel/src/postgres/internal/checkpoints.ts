/** Keeps checkpoint files as rows in Postgres. */
import * as Effect from "effect/Effect"
import { CheckpointStoreError } from "../../CheckpointErrors.ts"
import { catchInvalid } from "../../internal/checkpoint/format/errors.ts"
import { type Backend, concatPieces, notFound } from "../../internal/checkpoint/store.ts"
import type { RunStoreError } from "../../RunErrors.ts"
import type { Database } from "./database.ts"
import type { Fault } from "./errors.ts"
import { selectLarge } from "./largeRows.ts"
import { SERVER_ID, type Statement } from "./session.ts"
import { newToken } from "./values.ts"

/** Postgres holds at most 1 GiB in a value, and needs memory to copy it. */
export const MAX_CHECKPOINT_BYTES: number = 512 * 2 ** 20

export const asCheckpointError = ({ reason, message }: RunStoreError): Effect.Effect<never, CheckpointStoreError> =>
  Effect.fail(new CheckpointStoreError({ reason: reason === "full" ? "full" : "io", message }))

export const makeBackend = (database: Database): Backend => {
  const { schema, versionGuard, select, selectConfirmed } = database
  const table = `${schema}.seawall_checkpoints`
  const read = <A>(work: Effect.Effect<A, Fault>) => Effect.catch(database.read(work), asCheckpointError)

  const versionQuery = `SELECT token::text, octet_length(data) AS size, xmin::text AS writer
    FROM ${table} WHERE ${versionGuard} AND name = $1`
  const versionOf = (name: string) =>
    Effect.map(read(selectConfirmed<{ token: string; size: number }>([versionQuery, [name]])), ([row]) => row)

  /**
   * An attempt that timed out can reach the server after a later save, so each write names the version that it
   * replaces. If that version is gone, another save overlapped this one, and counts as the later of the two. But a
   * failover can also lose that version, so a write that ends on another server than it began on is repeated.
   */
  const replace = Effect.fnUntraced(function* (
    name: string,
    statements: (token: string | null) => ReadonlyArray<Statement>,
    size?: number
  ): Effect.fn.Return<void, CheckpointStoreError> {
    const version = `SELECT ${SERVER_ID} AS server, (SELECT token::text FROM ${table} WHERE ${versionGuard} AND name = $1)`
    while (true) {
      const [before] = yield* read(select<{ server: string; token: string | null }>([version, [name]]))
      const all = [...statements(before?.token ?? null), [`SELECT ${SERVER_ID} AS server`, []] as const]
      const [after] = yield* database
        .write(() => database.commit<{ server: string }>(all, size, true))
        .pipe(Effect.catch(asCheckpointError))
      if (after?.server === before?.server) return
    }
  })

  const save = `INSERT INTO ${table} AS old (name, token, data) SELECT $1, $2, $3 WHERE ${versionGuard}
    ON CONFLICT (name) DO UPDATE SET token = excluded.token, data = excluded.data WHERE old.token = $4`
  // A retried delete finds no row, and a commit that writes nothing waits for no standby. So add a row to delete.
  const addMarker = `INSERT INTO ${table} (name, token, data) SELECT $1, 0, '' WHERE ${versionGuard}`
  const remove = `DELETE FROM ${table} WHERE (name = $1 AND token = $2) OR name = $3`
  const selectPrefix = `SELECT 0 AS seq, token::text,
      CASE WHEN $2 < octet_length(data) THEN substring(data FOR $2) ELSE data END AS data
    FROM ${table} WHERE ${versionGuard} AND name = $1`

  return {
    write: Effect.fnUntraced(function* (name, file) {
      const bytes = yield* catchInvalid(() => concatPieces(file))
      const token = newToken()
      yield* replace(name, (old) => [[save, [name, token, bytes, old]]], bytes.length)
    }),

    read: Effect.fnUntraced(function* (name, bytesToRead) {
      for (let found = yield* versionOf(name); found !== undefined; found = yield* versionOf(name)) {
        const { size, token } = found
        const wanted = yield* catchInvalid(() => bytesToRead(size))
        const [row] = yield* read(selectLarge<{ token: string }>(database, [selectPrefix, [name, wanted]], ["token"]))
        if (row?.token === token) return row.data
        // The checkpoint was replaced or deleted between the two reads.
      }
      return yield* notFound(name)
    }),

    names: Effect.map(read(select<{ name: string }>([`SELECT name FROM ${table} WHERE ${versionGuard}`, []])), (rows) =>
      rows.map(({ name }) => name)
    ),

    remove: (name) =>
      replace(name, (old) => {
        // No checkpoint's name starts with a dot.
        const marker = `.${newToken()}`
        return [
          [addMarker, [marker]],
          [remove, [name, old, marker]]
        ]
      }),

    exists: (name) => Effect.map(versionOf(name), (found) => found !== undefined)
  }
}
