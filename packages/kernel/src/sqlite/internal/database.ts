/** An open store: reads that run at once, and writes that share commits. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { makeGroupCommit } from "../../internal/eventStore/groupCommit.ts"
import type { RunStoreError } from "../../RunErrors.ts"
import { atOnce, connect, type Sql, transaction, whenUnlocked } from "./connection.ts"
import { closed, missing, storeError } from "./errors.ts"
import { claimFile, type FileOptions, syncRecovered } from "./file.ts"
import { knownVersion, migrate, migrations, versionOf } from "./schema.ts"

export interface DatabaseOptions extends FileOptions {
  readonly busyMillis: number
}

type Work<A> = (sql: Sql) => Effect.Effect<A, RunStoreError>

export interface Database {
  readonly read: <A>(work: Work<A>) => Effect.Effect<A, RunStoreError>
  /** `size` is about the bytes that it writes. The work is run again if its transaction is rolled back. */
  readonly write: <A>(size: number, work: Work<A>) => Effect.Effect<A, RunStoreError>
}

interface Write {
  readonly size: number
  readonly work: Work<unknown>
  /** When it stops waiting for a lock. */
  readonly until: number
}

// A commit blocks the event loop and other processes' writes, so it is kept to some milliseconds of work.
const MAX_BATCH_WRITES = 256
const MAX_BATCH_BYTES = 4 * 1024 * 1024

const setUp = Effect.fnUntraced(function* (sql: Sql, { path, readOnly, create }: FileOptions) {
  const version = yield* transaction(sql, "DEFERRED", versionOf(sql, path))
  if (version === 0 && !create) return yield* missing(path)
  if (readOnly) {
    if (version === migrations.length) return
    return yield* storeError(path, "readOnly", "has an older schema. Open it once for writing, which migrates it.")
  }
  yield* sql("PRAGMA synchronous = FULL")
  // On macOS a plain fsync leaves the data in the drive's cache.
  yield* sql("PRAGMA fullfsync = ON")
  yield* sql(`PRAGMA journal_size_limit = ${64 * 1024 * 1024}`)
  // Before the switch to WAL, so that the application id is in the main file, where `claimFile` looks.
  if (version < migrations.length) yield* migrate(sql, path)
  yield* sql("PRAGMA journal_mode = WAL")
})

export const openDatabase: (options: DatabaseOptions) => Effect.Effect<Database, RunStoreError, Scope.Scope> =
  Effect.fnUntraced(function* (options) {
    const { path, readOnly } = options
    const deadline = (): number => performance.now() + options.busyMillis
    const stillThere = yield* claimFile(options)
    const sql = yield* connect(path, readOnly)
    let open = true
    yield* Effect.addFinalizer(() => Effect.sync(() => (open = false)))
    yield* whenUnlocked(atOnce(setUp(sql, options)), deadline())
    if (!readOnly) yield* syncRecovered(path)

    // A later release may migrate the file at any time, so every transaction checks the version.
    const run = <A>(kind: "DEFERRED" | "IMMEDIATE", body: Effect.Effect<A, RunStoreError>, until: number) => {
      const attempt = transaction(sql, kind, Effect.andThen(knownVersion(sql, path), body))
      return whenUnlocked(
        atOnce(Effect.suspend(() => (open ? Effect.andThen(stillThere, attempt) : Effect.fail(closed(path))))),
        until
      )
    }

    const submit = yield* makeGroupCommit<Write, unknown, RunStoreError>({
      commit: (writes) =>
        run(
          "IMMEDIATE",
          Effect.forEach(writes, ({ work }) => work(sql)),
          writes.at(-1)?.until ?? 0
        ),
      mayBeOneWrite: ({ reason }) => reason === "full" || reason === "damaged" || reason === "unavailable",
      sizeOf: ({ size }) => size,
      maxWrites: MAX_BATCH_WRITES,
      maxBytes: MAX_BATCH_BYTES,
      closed: () => closed(path)
    })

    return {
      read: (work) => Effect.suspend(() => run("DEFERRED", work(sql), deadline())),
      write: <A>(size: number, work: Work<A>) =>
        Effect.suspend(() =>
          readOnly
            ? Effect.fail(storeError(path, "readOnly", "was opened with readOnly. Open it without that to write."))
            : // A write's result is that of its own work, though one batch holds many kinds.
              (submit({ size, work, until: deadline() }) as Effect.Effect<A, RunStoreError>)
        )
    }
  })
