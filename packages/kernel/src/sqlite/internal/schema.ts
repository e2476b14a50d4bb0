/** The SQLite tables, as a list of migrations. Never change a released migration: add another. */
import * as Effect from "effect/Effect"
import type { RunStoreError } from "../../RunErrors.ts"
import { type Sql, transaction } from "./connection.ts"
import { foreignError, storeError } from "./errors.ts"

/** "SWAL", in the header of every store. */
export const APPLICATION_ID = 0x5357414c

interface Migration {
  readonly name: string
  readonly statements: ReadonlyArray<string>
}

/** Version n is the first n of these. A column of type ANY holds what `toText` returns. */
export const migrations: ReadonlyArray<Migration> = [
  {
    name: "runs, events and snapshots",
    statements: [
      `CREATE TABLE runs (
        number INTEGER PRIMARY KEY AUTOINCREMENT,
        id ANY NOT NULL,
        kernel ANY NOT NULL,
        version INTEGER NOT NULL,
        status TEXT NOT NULL,
        finished INTEGER NOT NULL,
        seq INTEGER NOT NULL,
        hash BLOB NOT NULL,
        created_at INTEGER NOT NULL,
        updated_at INTEGER NOT NULL,
        wake_at INTEGER
      ) STRICT`,
      "CREATE UNIQUE INDEX runs_by_id ON runs (id)",
      // Every index ends in the run's number, which is the order of a listing.
      "CREATE INDEX runs_by_kernel ON runs (kernel)",
      "CREATE INDEX runs_by_status ON runs (status)",
      "CREATE INDEX runs_by_kernel_status ON runs (kernel, status)",
      "CREATE INDEX runs_due ON runs (kernel, wake_at, id) WHERE wake_at IS NOT NULL",
      "CREATE INDEX runs_finished ON runs (updated_at) WHERE finished = 1",
      "CREATE INDEX runs_finished_by_kernel ON runs (kernel, updated_at) WHERE finished = 1",
      // Not WITHOUT ROWID: a search of such a table reads the whole of each large row that it passes.
      `CREATE TABLE events (
        run INTEGER NOT NULL,
        seq INTEGER NOT NULL,
        time INTEGER NOT NULL,
        type ANY NOT NULL,
        hash BLOB NOT NULL,
        data ANY NOT NULL
      ) STRICT`,
      "CREATE UNIQUE INDEX events_by_run ON events (run, seq)",
      `CREATE TABLE snapshots (
        run_id ANY NOT NULL,
        seq INTEGER NOT NULL,
        bytes BLOB NOT NULL
      ) STRICT`,
      "CREATE UNIQUE INDEX snapshots_by_run ON snapshots (run_id, seq)"
    ]
  }
]

/** Returns the version of a store's schema, and fails if this release does not know it. */
export const checkVersion = (
  sql: Sql,
  path: string,
  latest: number = migrations.length
): Effect.Effect<number, RunStoreError> =>
  Effect.flatMap(sql<{ version: number | null }>("SELECT max(version) AS version FROM seawall_migrations"), ([row]) => {
    const version = row?.version ?? 0
    if (version <= latest) return Effect.succeed(version)
    const problem = `has schema version ${version}, and this release knows only up to ${latest}. Upgrade Seawall.`
    return Effect.fail(storeError(path, "newer", problem))
  })

/** Like `checkVersion`, but returns 0 for an empty database, and fails on another application's. */
export const readVersion: (sql: Sql, path: string, latest?: number) => Effect.Effect<number, RunStoreError> =
  Effect.fnUntraced(function* (sql, path, latest) {
    const [header] = yield* sql<{ application_id: number }>("PRAGMA application_id")
    if (header?.application_id === APPLICATION_ID) return yield* checkVersion(sql, path, latest)
    const tables = yield* sql("SELECT 1 FROM sqlite_schema LIMIT 1")
    return tables.length === 0 ? 0 : yield* foreignError(path)
  })

/** Applies the missing migrations atomically. It rereads the version under the lock, since another process may race. */
export const migrate = (
  sql: Sql,
  path: string,
  all: ReadonlyArray<Migration> = migrations
): Effect.Effect<void, RunStoreError> =>
  transaction(
    sql,
    "IMMEDIATE",
    Effect.gen(function* () {
      let version = yield* readVersion(sql, path, all.length)
      if (version === 0) {
        yield* sql(`PRAGMA application_id = ${APPLICATION_ID}`)
        yield* sql("CREATE TABLE seawall_migrations (version INTEGER PRIMARY KEY, name TEXT NOT NULL) STRICT")
      }
      for (const { name, statements } of all.slice(version)) {
        for (const statement of statements) yield* sql(statement)
        yield* sql("INSERT INTO seawall_migrations (version, name) VALUES (?, ?)", ++version, name)
      }
    })
  )
