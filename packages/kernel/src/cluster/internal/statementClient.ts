import * as PgClient from "@effect/sql-pg/PgClient"
import * as Effect from "effect/Effect"
import * as Reactivity from "effect/reactivity/Reactivity"
import * as Semaphore from "effect/Semaphore"
import * as SqlClient from "effect/sql/SqlClient"
import type { Connection } from "effect/sql/SqlConnection"
import * as Stream from "effect/Stream"
import { type Borrow, borrowWritable } from "../../postgres/internal/connections.ts"

const connectionOver = (borrow: Borrow): Connection => ({
  execute: (...args) => borrow((connection) => connection.execute(...args)),
  executeRaw: (...args) => borrow((connection) => connection.executeRaw(...args)),
  executeValues: (...args) => borrow((connection) => connection.executeValues(...args)),
  executeValuesUnprepared: (...args) => borrow((connection) => connection.executeValuesUnprepared(...args)),
  executeUnprepared: (...args) => borrow((connection) => connection.executeUnprepared(...args)),
  executeStream: (...args) => Stream.fromIterableEffect(borrow((connection) => connection.execute(...args)))
})

/**
 * A client that borrows a connection for each statement, as the stores do, so that the leases too leave connections
 * that are read-only or old. It cannot hold a transaction, and leases in a table need none.
 */
export const statementClient = (pool: PgClient.PgClient): Effect.Effect<SqlClient.SqlClient> => {
  const borrow = borrowWritable(pool)
  return SqlClient.make({
    driver: "pg",
    compiler: PgClient.makeCompiler(),
    spanAttributes: [],
    acquirer: Effect.succeed(connectionOver(borrow)),
    // What the storage reserves for its leases runs one statement at a time, as a real connection does.
    transactionAcquirer: Effect.map(Semaphore.make(1), (turn) => connectionOver((use) => turn.withPermit(borrow(use))))
  }).pipe(Effect.provide(Reactivity.layer))
}
