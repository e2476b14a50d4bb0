/** Single round trips to the server. No transaction spans two, so a process that freezes between them holds no lock. */
import type * as PgClient from "@effect/sql-pg/PgClient"
import { Timeout } from "@seawall/core"
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type { Connection } from "effect/sql/SqlConnection"
import type { SqlError } from "effect/sql/SqlError"
import { runDetached } from "../../internal/eventStore/sql.ts"
import { borrowAny, borrowWritable, detectCancelledWait } from "./connections.ts"
import { closed, toFault, type Fault, standbyBehind, timedOut } from "./errors.ts"

export type Statement = readonly [text: string, values: ReadonlyArray<unknown>]

/** What a synchronous standby is known to have: one server's transaction, and those that its `pg_snapshot` shows. */
interface ReplicatedCommit {
  readonly server: string
  readonly xid: string
  readonly snapshot: string
}

/** `Row` describes the selected columns, and is not checked. `size` is about how many bytes will be moved. */
export interface Session {
  readonly select: <Row>(statement: Statement, size?: number) => Effect.Effect<ReadonlyArray<Row>, Fault>
  /**
   * Runs the statements as one transaction, and returns the last one's rows once it is durable. `trackReplication`
   * updates `replicated`. That suits inserts and row locks, but not a plain DELETE, which can take a transaction id and
   * then write nothing, so that its commit waits for no standby.
   */
  readonly commit: <Row>(
    statements: ReadonlyArray<Statement>,
    size?: number,
    trackReplication?: boolean
  ) => Effect.Effect<ReadonlyArray<Row>, Fault>
  /** What the latest commit that waited for a standby has confirmed. */
  readonly replicated: () => ReplicatedCommit | undefined
}

const MILLIS_PER_BYTE = 1000 / 2 ** 20
const MAX_TIMER_MILLIS = 2 ** 31 - 1

/**
 * Settings for one transaction, which leave the session as its owner had it.
 *
 * - `synchronous_commit` is raised from `off`, and otherwise kept, since it may ask for more than `on`.
 * - `transaction_timeout`, from Postgres 17, ends the session of a client that froze in the middle of sending.
 * - `client_min_messages` lets through the warning that a wait for the standby was cancelled.
 * - The statistics of a table that is growing fast make a scan of it look cheaper than its index.
 */
const SETTINGS = `SELECT
  CASE WHEN current_setting('synchronous_commit') = 'off' THEN set_config('synchronous_commit', 'on', true) END,
  CASE WHEN current_setting('transaction_timeout', true) IS NOT NULL THEN set_config('transaction_timeout', $1, true) END,
  set_config('statement_timeout', $1, true), set_config('lock_timeout', $2, true),
  set_config('client_min_messages', 'warning', true),
  set_config('enable_seqscan', 'off', true), set_config('jit', 'off', true)`

export const HAS_STANDBY = "(current_setting('synchronous_standby_names') <> '')"

/** Identifies one start of one server. Another's transactions may have the same ids. */
export const SERVER_ID = "extract(epoch FROM pg_postmaster_start_time())::text"

/** The last statement with `trackReplication`. A transaction that has written nothing has no id, and returns no row. */
const REPLICATED: Statement = [
  `SELECT ${SERVER_ID} AS server, pg_current_xact_id_if_assigned()::text AS xid, pg_current_snapshot()::text AS snapshot
    WHERE ${HAS_STANDBY} AND pg_current_xact_id_if_assigned() IS NOT NULL`,
  []
]

export const makeSession = (client: PgClient.PgClient, timeoutMillis: number, readOnly = false): Session => {
  const borrow = readOnly ? borrowAny(client) : borrowWritable(client)
  let replicated: ReplicatedCommit | undefined
  /** The server says what a commit waited for only after a timeout has cancelled it. That explains the next timeout. */
  let lastWaitCancelled = false
  /** Whether the last read timed out, perhaps behind a lock on a table. */
  let readsAreStuck = false

  const timeoutFor = (size: number): number =>
    Math.min(Math.ceil(timeoutMillis + size * MILLIS_PER_BYTE), MAX_TIMER_MILLIS)

  const roundTrip = <A>(millis: number, use: (connection: Connection) => Effect.Effect<A, SqlError>) =>
    runDetached(
      Effect.suspend(() => {
        let sent = false
        return borrow((connection) => ((sent = true), use(connection))).pipe(
          Effect.mapError((error): Fault => (sent ? toFault(error) : { ...toFault(error), maybeCommitted: false })),
          runDetached,
          // A closing pool interrupts the fibers that wait for a connection. That must not look like the caller's
          // interruption.
          Effect.catchCause((cause) =>
            Cause.hasInterruptsOnly(cause) ? Effect.fail({ ...closed, maybeCommitted: true }) : Effect.failCause(cause)
          ),
          Effect.raceFirst(Effect.andThen(Timeout.sleep(millis), Effect.fail(timedOut)))
        )
      })
    )

  // The wait for a lock times out first, so that the error can name the lock as the cause.
  const lockMillis = String(Math.ceil(timeoutFor(0) / 2))

  /** Returns the rows of each statement. Every connection of a PgClient has `executeBatch`. */
  const send = (connection: Connection, millis: number, statements: ReadonlyArray<Statement>) =>
    Effect.map(connection.executeBatch!([[SETTINGS, [String(millis), lockMillis]], ...statements]), (all) =>
      all.slice(1)
    )

  return {
    select: ([text, values], size = 0) => {
      const millis = timeoutFor(size)
      return roundTrip(millis, (connection) =>
        // A batch is slower, since it is not prepared, but only a batch can limit its wait for a lock.
        readsAreStuck
          ? Effect.map(send(connection, millis, [[text, values]]), ([rows = []]) => rows)
          : connection.execute(text, values, undefined)
      ).pipe(
        Effect.tapError((fault) => Effect.sync(() => (readsAreStuck ||= fault === timedOut))),
        Effect.tap(() => Effect.sync(() => (readsAreStuck = false)))
      )
    },
    commit: (statements, size = 0, trackReplication = false) =>
      Effect.suspend(() => {
        const millis = timeoutFor(size)
        const batch = trackReplication ? [...statements, REPLICATED] : statements
        let cancelled = false
        const report = (seen: boolean): void => void (cancelled = lastWaitCancelled = seen)
        return roundTrip(millis, (connection) =>
          detectCancelledWait(connection, send(connection, millis, batch), report)
        ).pipe(
          Effect.mapError((fault) => (fault === timedOut && lastWaitCancelled ? standbyBehind : fault)),
          Effect.flatMap((results) => {
            if (cancelled) return Effect.fail(standbyBehind)
            replicated = results[statements.length]?.[0] ?? replicated
            return Effect.succeed(results[statements.length - 1] ?? [])
          })
        )
      }),
    replicated: () => replicated
  }
}
