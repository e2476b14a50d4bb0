/** One connection to a file, whose transactions hold a lock only while they run. */
import type * as Sqlite from "node:sqlite"
import * as Effect from "effect/Effect"
import * as Reactivity from "effect/reactivity/Reactivity"
import type * as Scope from "effect/Scope"
import { runDetached } from "../../internal/eventStore/sql.ts"
import type { RunStoreError } from "../../RunErrors.ts"
import { toStoreError } from "./errors.ts"

export type SqlValue = string | number | Uint8Array | null

/** Runs one statement. `Row` describes the columns that it selects, and is not checked. */
export type Sql = <Row = never>(
  text: string,
  ...values: ReadonlyArray<SqlValue>
) => Effect.Effect<ReadonlyArray<Row>, RunStoreError>

/** Loads `node:sqlite` without Node 22's notice that it is experimental. No other code runs while the filter is on. */
export const loadSqlite = (): typeof Sqlite => {
  const { emitWarning } = process
  process.emitWarning = (...args: ReadonlyArray<unknown>) => {
    const isNotice = args[1] === "ExperimentalWarning" && String(args[0]).startsWith("SQLite ")
    if (!isNotice) Reflect.apply(emitWarning, process, args)
  }
  try {
    return process.getBuiltinModule("node:sqlite")
  } finally {
    process.emitWarning = emitWarning
  }
}

/** Connects without reading the file. SQLite's own wait for a lock would block the event loop, so it is turned off. */
export const connect: (path: string, readonly: boolean) => Effect.Effect<Sql, RunStoreError, Scope.Scope> =
  Effect.fnUntraced(function* (path, readonly) {
    const fail = (error: unknown): RunStoreError => toStoreError(path, error)
    const SqliteClient = yield* Effect.tryPromise({
      try: () => {
        loadSqlite()
        return import("@effect/sql-sqlite-node/SqliteClient")
      },
      catch: fail
    })
    const connection = yield* SqliteClient.make({ filename: path, readonly, disableWAL: true, busyTimeout: 0 }).pipe(
      Effect.provideServiceEffect(Reactivity.Reactivity, Reactivity.make),
      Effect.flatMap((client) => client.reserve),
      Effect.mapError(fail)
    )
    return (text, ...values) => Effect.mapError(connection.execute(text, values, undefined), fail)
  })

/** Runs statements synchronously, in a context of their own, so that no other fiber's statements can interleave. */
export const runSynchronously = <A, E>(statements: Effect.Effect<A, E>): Effect.Effect<A, E> =>
  Effect.suspend(() => Effect.runSyncExit(statements))

export const transaction = <A>(
  sql: Sql,
  kind: "DEFERRED" | "IMMEDIATE",
  body: Effect.Effect<A, RunStoreError>
): Effect.Effect<A, RunStoreError> =>
  sql(`BEGIN ${kind}`).pipe(
    Effect.andThen(body),
    Effect.tap(sql("COMMIT")),
    // After some errors SQLite has already rolled back, and refuses to do so again.
    Effect.onError(() => Effect.ignore(sql("ROLLBACK"))),
    runSynchronously
  )

/**
 * Retries while the file is locked, until `performance.now()` reaches `deadline`. Another process holds the lock in
 * real time, whatever Effect's clock says. The delays stay short, since a busy writer leaves only short gaps.
 */
export const retryWhileLocked = <A>(
  attempt: Effect.Effect<A, RunStoreError>,
  deadline: number,
  attempts = 1
): Effect.Effect<A, RunStoreError> =>
  Effect.catch(attempt, (error) => {
    if (error.reason !== "locked" || performance.now() >= deadline) return Effect.fail(error)
    const delay = runDetached(Effect.sleep(1 + (attempts % 7)))
    return Effect.flatMap(delay, () => retryWhileLocked(attempt, deadline, attempts + 1))
  })
