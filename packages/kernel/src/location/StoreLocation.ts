/**
 * Opens the stores of durable runs from a location: the path of a SQLite file, or a `postgres://` URL. Use it where
 * users choose the store. Importing this module loads no store and no database driver.
 *
 * **Example**
 *
 * ```ts
 * import { Runs } from "@seawall/kernel"
 * import { StoreLocation } from "@seawall/kernel/location"
 * import { Effect } from "effect"
 *
 * const stores = StoreLocation.layer(process.env["STORE"] ?? "runs.db", { readOnly: true })
 *
 * const failedRuns = Runs.list({ status: "failed" }).pipe(Effect.provide(stores))
 * ```
 */
import type { InvalidOptions } from "@seawall/core"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type { EventStore } from "../EventStore.ts"
import { RunStoreError } from "../RunErrors.ts"
import type { SnapshotStore } from "../SnapshotStore.ts"

/** How to open a store. */
export interface Options {
  /** Whether to reject every write. Default: false. */
  readonly readOnly?: boolean | undefined
  /** Whether to create the file or the tables if they are missing. Default: true, unless `readOnly`. */
  readonly create?: boolean | undefined
}

/** Whether a location starts with `postgres://` or `postgresql://`. */
export const isPostgresUrl = (location: string): boolean => /^postgres(ql)?:\/\//i.test(location)

/** Another kind of URL, a mistyped URL, or libpq's keywords. Taken for a path, it would be printed with its password. */
const NOT_A_PATH = /^\s*(?:[a-z][a-z\d+.-]+:\/\/|postgres(?:ql)?(?::|\/\/))|password\s*=|^(?![a-z]:[\\/]).*:.*@/is

/**
 * Returns what is wrong with a location that is neither a path nor a Postgres URL, as text that starts with "must" and
 * does not quote the location. Only `describe` and `layer` check the rest of a URL.
 */
export const findProblem = (location: string): string | undefined =>
  location === "" || (!isPostgresUrl(location) && NOT_A_PATH.test(location))
    ? "must be the path of a SQLite file, or a URL that starts with postgres:// or postgresql://"
    : undefined

const loadPostgres = Effect.promise(() => import("../postgres/PostgresStore.ts"))
const loadSqlite = Effect.promise(() => import("../sqlite/SqliteStore.ts"))

/** Succeeds with a location without its password, to print, or fails with text as from `findProblem`. It opens nothing. */
export const describe = (location: string): Effect.Effect<string, string> => {
  if (isPostgresUrl(location))
    return Effect.flatMap(loadPostgres, (store) => Effect.fromResult(store.describeUrl(location)))
  const problem = findProblem(location)
  return problem === undefined ? Effect.succeed(location) : Effect.fail(problem)
}

/** Opens the event store and the snapshot store at a location. No error contains a password. */
export const layer = (
  location: string,
  options: Options = {}
): Layer.Layer<EventStore | SnapshotStore, RunStoreError | InvalidOptions> =>
  describe(location).pipe(
    Effect.mapError((problem) => new RunStoreError({ reason: "unavailable", message: `The store ${problem}.` })),
    Effect.andThen(
      isPostgresUrl(location)
        ? Effect.map(loadPostgres, (store) => store.layer({ ...options, url: location }))
        : Effect.map(loadSqlite, (store) => store.layer({ ...options, path: location }))
    ),
    Layer.unwrap
  )
