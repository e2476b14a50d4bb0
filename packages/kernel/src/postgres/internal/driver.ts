/**
 * What the driver knows and does not tell: which connection a pool has lent, and the server's warnings. Both come from
 * the connection's socket, which is not in the driver's types.
 */
import type * as PgClient from "@effect/sql-pg/PgClient"
import * as Effect from "effect/Effect"
import type { Connection } from "effect/sql/SqlConnection"
import type { Duplex } from "node:stream"

interface ReservedConnection {
  readonly connection?: { readonly base?: { readonly session?: { readonly socket?: Duplex } } }
}

/** The socket of a reserved connection. */
export const socketOf = (connection: Connection): Duplex | undefined =>
  (connection as ReservedConnection).connection?.base?.session?.socket

/** Whether the socket is not where it is looked for, as could be with a later release of the driver. */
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
 * Runs a commit, and at its end, even by an interruption, reports whether its wait for a synchronous standby was
 * cancelled. Postgres takes such a commit for a success, with only a warning.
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
    // Ahead of the driver's listener, which ends the commit.
    socket?.prependListener("data", scan)
    return Effect.ensuring(
      commit,
      Effect.sync(() => {
        socket?.off("data", scan)
        report(cancelled)
      })
    )
  })
