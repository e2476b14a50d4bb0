/** The snapshot store, as statements on an open database. */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { withSnapshotValidation } from "../../internal/eventStore/validation.ts"
import type { SnapshotStoreService, StoredSnapshot } from "../../internal/eventStore/types.ts"
import type { Database } from "./database.ts"
import { queries } from "./queries.ts"
import { toText } from "./text.ts"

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
