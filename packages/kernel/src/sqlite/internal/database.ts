/** An open SQLite store: reads that run at once, and writes that share commits. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { makeGroupCommit } from "../../internal/eventStore/groupCommit.ts"
import type { RunStoreError } from "../../RunErrors.ts"
import { connect, retryWhileLocked, runSynchronously, type Sql, transaction } from "./connection.ts"
import { closedError, missingError, storeError } from "./errors.ts"
import { type OpenOptions, prepareFile, syncWal } from "./file.ts"
import { checkVersion, migrate, migrations, readVersion } from "./schema.ts"

type Work<A> = (sql: Sql) => Effect.Effect<A, RunStoreError>

export interface Database {
  readonly read: <A>(work: Work<A>) => Effect.Effect<A, RunStoreError>
  /** `size` is about how many bytes the work writes. The work runs again if its transaction is rolled back. */
  readonly write: <A>(size: number, work: Work<A>) => Effect.Effect<A, RunStoreError>
}

interface Write {
  readonly size: number
  readonly work: Work<unknown>
  /** When, by `performance.now()`, the write stops waiting for a lock. */
  readonly deadline: number
}

const setUp = Effect.fnUntraced(function* (sql: Sql, { path, readOnly, create }: OpenOptions) {
  const version = yield* transaction(sql, "DEFERRED", readVersion(sql, path))
  if (version === 0 && !create) return yield* missingError(path)
  if (readOnly) {
    if (version === migrations.length) return
    return yield* storeError(path, "readOnly", "has an older schema. Open it once for writing, which migrates it.")
  }
  yield* sql("PRAGMA synchronous = FULL")
  // On macOS a plain fsync leaves the data in the drive's cache.
  yield* sql("PRAGMA fullfsync = ON")
  yield* sql(`PRAGMA journal_size_limit = ${64 * 1024 * 1024}`)
  // Migrate before the switch to WAL, so that the application id is in the main file, where `prepareFile` reads it.
  if (version < migrations.length) yield* migrate(sql, path)
  yield* sql("PRAGMA journal_mode = WAL")
})

export const openDatabase: (options: OpenOptions) => Effect.Effect<Database, RunStoreError, Scope.Scope> =
  Effect.fnUntraced(function* (options) {
    const { path, readOnly } = options
    const lockDeadline = (): number => performance.now() + options.busyMillis
    const checkSameFile = yield* prepareFile(options)
    const sql = yield* connect(path, readOnly)
    let open = true
    yield* Effect.addFinalizer(() => Effect.sync(() => (open = false)))
    yield* retryWhileLocked(runSynchronously(setUp(sql, options)), lockDeadline())
    if (!readOnly) yield* syncWal(path)

    // A later release may migrate the file at any time, so every transaction checks the version.
    const transact = <A>(kind: "DEFERRED" | "IMMEDIATE", body: Effect.Effect<A, RunStoreError>, deadline: number) => {
      const attempt = transaction(sql, kind, Effect.andThen(checkVersion(sql, path), body))
      const ifOpen = Effect.suspend(() =>
        open ? Effect.andThen(checkSameFile, attempt) : Effect.fail(closedError(path))
      )
      return retryWhileLocked(runSynchronously(ifOpen), deadline)
    }

    const submit = yield* makeGroupCommit<Write, unknown, RunStoreError>({
      commit(writes) {
        const all = Effect.forEach(writes, ({ work }) => work(sql))
        return transact("IMMEDIATE", all, writes.at(-1)?.deadline ?? 0)
      },
      shouldSplit: ({ reason }) => reason === "full" || reason === "damaged" || reason === "unavailable",
      sizeOf: ({ size }) => size,
      // A commit blocks the event loop and other processes' writes, so it is kept to some milliseconds of work.
      maxWrites: 256,
      maxBytes: 4 * 1024 * 1024,
      closed: () => closedError(path)
    })

    return {
      read: (work) => Effect.suspend(() => transact("DEFERRED", work(sql), lockDeadline())),
      write: <A>(size: number, work: Work<A>) =>
        Effect.suspend(() =>
          readOnly
            ? Effect.fail(storeError(path, "readOnly", "was opened with readOnly. Open it without that to write."))
            : // A write's result is that of its own work, though one batch holds many kinds.
              (submit({ size, work, deadline: lockDeadline() }) as Effect.Effect<A, RunStoreError>)
        )
    }
  })
