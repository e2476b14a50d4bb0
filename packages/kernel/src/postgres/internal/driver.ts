/**
 * What the driver knows and does not tell: which connection a pool has lent, and the server's warnings. Both come from
 * the connection's socket, which is not in the driver's types. The tests on real servers fail if the socket moves.
 */
import * as Effect from "effect/Effect"
import type { Connection } from "effect/sql/SqlConnection"
import type { Duplex } from "node:stream"

interface Reserved {
  readonly connection?: { readonly base?: { readonly session?: { readonly socket?: Duplex } } }
}

/** The socket of a reserved connection. */
export const socketOf = (connection: Connection): Duplex | undefined =>
  (connection as Reserved).connection?.base?.session?.socket

/** The field of a warning that names the server's function. Unlike the message, it is never translated. */
const FROM_STANDBY_WAIT = Buffer.from("\0RSyncRepWaitForLSN\0")

/**
 * Runs a commit, and also returns whether its wait for a synchronous standby was cancelled, as `pg_cancel_backend`
 * does. Postgres reports such a commit as a success, with only a warning.
 */
export const noticingCancelledWait = <A, E>(
  connection: Connection,
  commit: Effect.Effect<A, E>
): Effect.Effect<readonly [result: A, cancelled: boolean], E> =>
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
    return commit.pipe(
      Effect.map((result) => [result, cancelled] as const),
      Effect.ensuring(Effect.sync(() => socket?.off("data", scan)))
    )
  })
