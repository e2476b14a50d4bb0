/** Single round trips to the server. No transaction spans two, so a process that freezes between them holds no lock. */
import type * as PgClient from "@effect/sql-pg/PgClient"
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type { Connection } from "effect/sql/SqlConnection"
import type { SqlError } from "effect/sql/SqlError"
import { closed, explain, type Fault, silent } from "./errors.ts"

export type Statement = readonly [text: string, values: ReadonlyArray<unknown>]

/** `Row` is the caller's word for the columns that it selects. `size` is about the bytes that will be moved. */
export interface Session {
  readonly select: <Row>(statement: Statement, size?: number) => Effect.Effect<ReadonlyArray<Row>, Fault>
  /** Runs the statements as one transaction, and gives the rows of the last once that is durable. */
  readonly commit: <Row>(
    statements: ReadonlyArray<Statement>,
    size?: number
  ) => Effect.Effect<ReadonlyArray<Row>, Fault>
}

/**
 * Runs an effect in a context of its own, so that it sees no caller's clock, transaction or deadline. An interruption is
 * passed on but not waited for, since the driver takes seconds to give up on a server that is silent.
 */
export const detached = <A, E>(effect: Effect.Effect<A, E>): Effect.Effect<A, E> =>
  Effect.callback((resume) => {
    const fiber = Effect.runFork(effect)
    fiber.addObserver(resume)
    return Effect.sync(() => fiber.interruptUnsafe())
  })

const MILLIS_PER_BYTE = 1000 / 2 ** 20
const LONGEST_MILLIS = 2 ** 31 - 1

/**
 * Settings for one transaction, which leave the session as its owner had it.
 *
 * - `synchronous_commit` is raised from `off`, and otherwise kept, since it may ask for more than `on`.
 * - `transaction_timeout`, from Postgres 17, ends the session of a client that froze in the middle of sending.
 * - The statistics of a table that is growing fast make a scan of it look cheaper than its index.
 */
const SETTINGS = `SELECT
  CASE WHEN current_setting('synchronous_commit') = 'off' THEN set_config('synchronous_commit', 'on', true) END,
  CASE WHEN current_setting('transaction_timeout', true) IS NOT NULL THEN set_config('transaction_timeout', $1, true) END,
  set_config('statement_timeout', $1, true), set_config('lock_timeout', $2, true),
  set_config('enable_seqscan', 'off', true), set_config('jit', 'off', true)`

export const makeSession = (client: PgClient.PgClient, timeoutMillis: number): Session => {
  const allowance = (size: number): number =>
    Math.min(Math.ceil(timeoutMillis + size * MILLIS_PER_BYTE), LONGEST_MILLIS)

  const exchange = <A>(millis: number, use: (connection: Connection) => Effect.Effect<A, SqlError>) =>
    detached(
      Effect.timeoutOrElse(
        client.reserve.pipe(
          Effect.mapError((error): Fault => ({ ...explain(error), unsure: false })),
          Effect.flatMap((connection) => Effect.mapError(use(connection), explain)),
          Effect.scoped,
          detached,
          // A pool that closes interrupts those who wait for a connection, which must not pass for the caller's own end.
          Effect.catchCause((cause) =>
            Cause.hasInterruptsOnly(cause) ? Effect.fail({ ...closed, unsure: true }) : Effect.failCause(cause)
          )
        ),
        { duration: millis, orElse: () => Effect.fail(silent) }
      )
    )

  return {
    select: ([text, values], size = 0) =>
      exchange(allowance(size), (connection) => connection.execute(text, values, undefined)),
    commit: (statements, size = 0) => {
      const millis = allowance(size)
      // A lock is given up first, so that the error can name it.
      const settings: Statement = [SETTINGS, [String(millis), String(Math.ceil(allowance(0) / 2))]]
      // Every connection of a PgClient has `executeBatch`.
      const sent = exchange(millis, (connection) => connection.executeBatch!([settings, ...statements]))
      return Effect.map(sent, (results) => results.at(-1) ?? [])
    }
  }
}
