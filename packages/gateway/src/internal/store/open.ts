/** The stores of runs at a location, which is a SQLite file's path or a Postgres URL. What it needs loads on first use. */
import type { InvalidOptions } from "@seawall/core"
import type { EventStore, RunStoreError, SnapshotStore } from "@seawall/kernel"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Result from "effect/Result"

export type Stores = EventStore.EventStore | SnapshotStore.SnapshotStore

export interface Access {
  readonly readOnly?: boolean
  /** Whether to make a store that is not there. The default is true, unless `readOnly`. */
  readonly create?: boolean
}

export const isPostgresUrl = (location: string): boolean => /^postgres(ql)?:\/\//i.test(location)

/** Another kind of URL, a mistyped one, or libpq's list of keywords. As a path, it would be printed with its password. */
const isNoPath = (location: string): boolean =>
  /^\s*(?:[a-z][a-z\d+.-]+:\/\/|postgres(?:ql)?(?::|\/\/))|password\s*=|^(?![a-z]:[\\/]).*:.*@/is.test(location)

/** What a location must be, if it is neither kind. It does not quote the location, and does not look inside a URL. */
export const locationProblem = (location: string): string | undefined =>
  location === "" || (!isPostgresUrl(location) && isNoPath(location))
    ? "must be the path of a SQLite file, or a URL that starts with postgres:// or postgresql://"
    : undefined

const postgres = Effect.promise(() => import("@seawall/kernel/postgres"))

/** A location as it may be printed. The failure says what it must be instead. */
export const nameOf = (location: string): Effect.Effect<string, string> => {
  const problem = locationProblem(location)
  if (problem !== undefined) return Effect.fail(problem)
  if (!isPostgresUrl(location)) return Effect.succeed(location)
  return Effect.flatMap(postgres, ({ PostgresStore }) =>
    Result.match(PostgresStore.describeUrl(location), { onSuccess: Effect.succeed, onFailure: Effect.fail })
  )
}

/** Opens the stores. No error holds a password. */
export const layerFromLocation = (
  location: string,
  access: Access = {}
): Layer.Layer<Stores, RunStoreError | InvalidOptions> =>
  Layer.unwrap(
    Effect.gen(function* () {
      const kernel = yield* Effect.promise(() => import("@seawall/kernel"))
      yield* Effect.mapError(
        nameOf(location),
        (problem) => new kernel.RunStoreError({ reason: "unavailable", message: `The store ${problem}.` })
      )
      if (isPostgresUrl(location)) return (yield* postgres).PostgresStore.layer({ url: location, ...access })
      const { SqliteStore } = yield* Effect.promise(() => import("@seawall/kernel/sqlite"))
      return SqliteStore.layer({ path: location, ...access })
    })
  )
