/**
 * Borrows connections from the pool, and closes read-only ones: a connection that was opened to a standby, or under
 * `default_transaction_read_only`, stays read-only after new connections can write.
 */
import type { Duplex } from "node:stream"
import type * as PgClient from "@effect/sql-pg/PgClient"
import * as Effect from "effect/Effect"
import type { Connection } from "effect/sql/SqlConnection"
import type { SqlError } from "effect/sql/SqlError"
import { toFault, READ_ONLY_TRANSACTION } from "./errors.ts"

interface ReservedConnection {
  readonly connection?: { readonly base?: { readonly session?: { readonly socket?: Duplex } } }
}

/** The driver's types expose neither which connection a pool lent nor the server's warnings. The socket shows both. */
const socketOf = (connection: Connection): Duplex | undefined =>
  (connection as ReservedConnection).connection?.base?.session?.socket

/** Whether `socketOf` finds no socket, as could happen with a later release of the driver. */
export const isSocketHidden = (client: PgClient.PgClient): Effect.Effect<boolean> =>
  client.reserve.pipe(
    Effect.map((connection) => socketOf(connection) === undefined),
    Effect.scoped,
    Effect.timeout("1 second"),
    Effect.orElseSucceed(() => false)
  )

/** The field of a warning that names the server's function. Unlike the message, it is never translated. */
const FROM_STANDBY_WAIT = Buffer.from("\0RSyncRepWaitForLSN\0")

/**
 * Runs a commit. When it ends, even by interruption, reports whether its wait for a synchronous standby was cancelled.
 * Postgres treats such a commit as a success, with only a warning.
 */
export const detectCancelledWait = <A, E>(
  connection: Connection,
  commit: Effect.Effect<A, E>,
  report: (cancelled: boolean) => void
): Effect.Effect<A, E> =>
  Effect.suspend(() => {
    const socket = socketOf(connection)
    let received = Buffer.alloc(0)
    let cancelled = false
    const scan = (chunk: Buffer): void => {
      received = Buffer.concat([received.subarray(-FROM_STANDBY_WAIT.length), chunk])
      cancelled ||= received.includes(FROM_STANDBY_WAIT)
    }
    // This must run before the driver's listener, which ends the commit.
    socket?.prependListener("data", scan)
    return Effect.ensuring(
      commit,
      Effect.sync(() => {
        socket?.off("data", scan)
        report(cancelled)
      })
    )
  })

/** Lends a connection for one piece of work. */
export type Borrow = <A>(use: (connection: Connection) => Effect.Effect<A, SqlError>) => Effect.Effect<A, SqlError>

/** Lends any connection of the pool, for a store that only reads. */
export const borrowAny =
  (client: PgClient.PgClient): Borrow =>
  (use) =>
    Effect.scoped(Effect.flatMap(client.reserve, use))

/** How long a read-only connection serves reads, so that a read-only server does not get a login for every read. */
const READ_ONLY_MILLIS = 1000

/** When, by `performance.now()`, to stop using each socket that has been checked. */
const expiries = new WeakMap<object, number>()

const hasExpired = (connection: Connection): Effect.Effect<boolean, SqlError> => {
  const socket = socketOf(connection)
  if (socket === undefined) return Effect.succeed(false)
  const expiry = expiries.get(socket)
  if (expiry !== undefined) return Effect.succeed(performance.now() > expiry)
  return Effect.map(connection.executeValuesUnprepared("SHOW transaction_read_only", []), ([row]) => {
    expiries.set(socket, row?.[0] === "on" ? performance.now() + READ_ONLY_MILLIS : Infinity)
    return false
  })
}

/** The driver closes a connection that is returned inside a transaction, and a pooler then closes its own to the server. */
const closeOnReturn = (connection: Connection): Effect.Effect<void> =>
  Effect.ignore(connection.executeUnprepared("BEGIN", [], undefined))

const isReadOnly = (error: SqlError): boolean => toFault(error).state === READ_ONLY_TRANSACTION

/** Lends connections for a store that writes. Each is checked once, when it is first used. */
export const borrowWritable = (client: PgClient.PgClient): Borrow => {
  // A client from `PgClient.makeClient` has one connection, and cannot replace it.
  const canReplace = Effect.map(client.poolStats, ({ min, max }) => min < max || "maxConnections" in client.config)
  const discard = (connection: Connection) =>
    Effect.tap(canReplace, (can) => (can ? closeOnReturn(connection) : Effect.void))

  const borrow: Borrow = (use) =>
    borrowAny(client)(
      Effect.fnUntraced(function* (connection) {
        if ((yield* hasExpired(connection)) && (yield* discard(connection))) return undefined
        const used = Effect.tapError(use(connection), (error) =>
          isReadOnly(error) ? discard(connection) : Effect.void
        )
        return { result: yield* used }
      })
    ).pipe(Effect.flatMap((used) => (used === undefined ? borrow(use) : Effect.succeed(used.result))))
  return borrow
}
