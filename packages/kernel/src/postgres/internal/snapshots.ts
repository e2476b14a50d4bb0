/** The snapshot store, as statements on an open database. */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { withSnapshotValidation } from "../../internal/eventStore/validation.ts"
import type { SnapshotStoreService } from "../../internal/eventStore/types.ts"
import type { Database } from "./database.ts"
import { selectLarge } from "./largeRows.ts"
import { toBound, toBytes } from "./values.ts"

export const makeSnapshotStore = (database: Database): SnapshotStoreService => {
  const { schema, versionGuard, read, write, commit } = database
  const table = `${schema}.seawall_snapshots`
  // A statement does not see what it inserts, so the two to keep are chosen from what is there and the new one.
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
