/** The store that `--store` names. */
import type { EventStore, SnapshotStore } from "@seawall/kernel"
import * as Flag from "effect/cli/Flag"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type { CommandFailed } from "./output.ts"
import { logToStderr, mistake } from "./runsOutput.ts"

export type Stores = EventStore.EventStore | SnapshotStore.SnapshotStore

export const store: Flag.Flag<string> = Flag.String("store").pipe(
  Flag.withDescription("The SQLite file that holds the runs")
)

const open = Effect.fnUntraced(function* (path: string, readOnly: boolean) {
  if (path === "") return yield* mistake("--store is empty. Give the path of a SQLite file.")
  // A URL may hold a password, so it is not repeated.
  if (/^[a-z][a-z\d+.-]+:\/\//i.test(path)) return yield* mistake("--store takes the path of a SQLite file, not a URL.")
  const { SqliteStore } = yield* Effect.promise(() => import("@seawall/kernel/sqlite"))
  return SqliteStore.layer({ path, readOnly, create: false })
})

/** Opens a store that exists for the length of some work, and makes any error the command's one-line message. */
export const onStore = <A>(
  path: string,
  access: "read" | "write",
  work: Effect.Effect<A, { readonly message: string }, Stores>
): Effect.Effect<A, CommandFailed> =>
  work.pipe(
    Effect.provide(Layer.merge(Layer.unwrap(open(path, access === "read")), logToStderr)),
    Effect.mapError(({ message }) => mistake(message))
  )
