/**
 * Reads whose rows a failover cannot lose. If a timeout or a restart ends a commit's wait for a synchronous standby,
 * the commit is visible on the primary although the standby lacks it. The standby receives the WAL in order, so a later
 * commit that it acknowledges confirms every earlier one.
 */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import { type Fault, INSUFFICIENT_PRIVILEGE } from "./errors.ts"
import { HAS_STANDBY, SERVER_ID, type Session, type Statement } from "./session.ts"

/** The statement must be a plain SELECT from one table, with `xmin::text AS writer` among its columns. */
export type SelectConfirmed = <Row>(statement: Statement) => Effect.Effect<ReadonlyArray<Row>, Fault>

/** A row's transaction id, from the 32 bits that the row has. A very old row is taken for a newer, which is safe. */
const WRITER = `(SELECT (next - ((next - writer::bigint) & 4294967295))::text::xid8
  FROM (SELECT pg_snapshot_xmax(pg_current_snapshot())::text::bigint AS next) AS ids)`

/** Whether the role or the URL, rather than the whole server, is set to read only, as for reports. */
const IS_READ_ONLY_USER = `(SELECT setting = 'on' AND source IN ('user', 'database user', 'client')
  FROM pg_settings WHERE name = 'default_transaction_read_only')`

const isDenied = ({ state }: Fault): boolean => state === INSUFFICIENT_PRIVILEGE

export const makeSelectConfirmed = (session: Session): SelectConfirmed => {
  /** Reads share one commit, or during an outage each would hold a connection until its timeout. */
  let inFlight: Deferred.Deferred<void, Fault> | undefined

  const confirmByCommit = <Row>([query, values]: Statement) =>
    Effect.suspend(() => {
      const done = (inFlight = Deferred.makeUnsafe<void, Fault>())
      // A commit waits for the standby only if it has written to the WAL, which locking a row does.
      return session.commit<Row>([[`${query} FOR KEY SHARE`, values]], 0, true).pipe(
        Effect.tapError((fault) => Deferred.fail(done, fault)),
        Effect.ensuring(Effect.suspend(() => ((inFlight = undefined), Deferred.succeed(done, undefined))))
      )
    })

  return <Row>(statement: Statement): Effect.Effect<ReadonlyArray<Row>, Fault> =>
    Effect.gen(function* () {
      const [query, values] = statement
      const [server, xid, snapshot] = [1, 2, 3].map((offset) => `$${values.length + offset}`)
      const text = `SELECT *, CASE WHEN NOT ${HAS_STANDBY} OR pg_is_in_recovery() THEN true
          WHEN current_setting('transaction_read_only') = 'on' AND ${IS_READ_ONLY_USER} THEN true
          WHEN ${SERVER_ID} = ${server}
            THEN ${WRITER} = ${xid}::text::xid8 OR pg_visible_in_snapshot(${WRITER}, ${snapshot}::text::pg_snapshot)
          ELSE false END AS confirmed
        FROM (${query}) AS found`
      while (true) {
        const latest = session.replicated()
        const rows = yield* session.select<Row & { readonly confirmed: boolean }>([
          text,
          [...values, latest?.server ?? null, latest?.xid ?? null, latest?.snapshot ?? null]
        ])
        if (rows.every(({ confirmed }) => confirmed)) return rows
        if (inFlight !== undefined) yield* Effect.catchIf(Deferred.await(inFlight), isDenied, () => Effect.void)
        // A role that may only read cannot wait for the standby, and gets what the primary shows.
        else return yield* Effect.catchIf(confirmByCommit<Row>(statement), isDenied, () => Effect.succeed(rows))
      }
    })
}
