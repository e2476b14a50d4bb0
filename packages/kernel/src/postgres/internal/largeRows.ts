/** Reads rows that may be very large. The driver rejects a row over 16 MiB, and the timeout must fit the size. */
import * as Effect from "effect/Effect"
import type { Int8 } from "../../internal/eventStore/sql.ts"
import type { Fault } from "./errors.ts"
import type { Session, Statement } from "./session.ts"

const MAX_INLINE_BYTES = 2 ** 20
const SLICE_BYTES = 8 * 2 ** 20

type SizedRow<Data = Uint8Array> = { readonly seq: Int8; readonly size: number; readonly data: Data }

/**
 * Returns the rows of a query in the order of `seq`. The query selects `seq`, `data` and the other `columns`. Up to a
 * MiB comes in one round trip. Later rows come with null `data`, and then all are fetched again, in slices.
 */
export const selectLarge = <Row>(
  session: Session,
  [query, values]: Statement,
  columns: ReadonlyArray<string> = []
): Effect.Effect<ReadonlyArray<Row & SizedRow>, Fault> =>
  Effect.gen(function* () {
    const select = `SELECT ${["seq", ...columns].join(", ")}, octet_length(data) AS size`
    const rows = yield* session.select<Row & SizedRow<Uint8Array | null>>([
      `${select}, CASE WHEN sum(octet_length(data)) OVER (ORDER BY seq) <= ${MAX_INLINE_BYTES} THEN data END AS data
        FROM (${query}) AS found ORDER BY seq`,
      values
    ])
    if (rows.every((row): row is Row & SizedRow => row.data !== null)) return rows

    // No ORDER BY here: it would make the server sort the slices on disk.
    const slices = yield* session.select<Row & SizedRow & { readonly at: number }>(
      [
        `${select}, at, substring(data FROM at + 1 FOR ${SLICE_BYTES}) AS data
          FROM (${query}) AS found, generate_series(0, octet_length(data), ${SLICE_BYTES}) AS at`,
        values
      ],
      rows.reduce((total, { size }) => total + size, 0)
    )
    const whole = new Map<number, Row & SizedRow>()
    for (const slice of slices) {
      const row = whole.get(Number(slice.seq)) ?? { ...slice, data: new Uint8Array(slice.size) }
      row.data.set(slice.data, slice.at)
      whole.set(Number(slice.seq), row)
    }
    return [...whole.values()].toSorted((a, b) => Number(a.seq) - Number(b.seq))
  })
