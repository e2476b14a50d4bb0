/** The stores that `--store`, `--from` and `--to` name. */
import type { InvalidOptions } from "@seawall/core"
import type { RunStoreError } from "@seawall/kernel"
import * as Flag from "effect/cli/Flag"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { type Access, nameOf, type Stores, layerFromLocation } from "../../../../../gateway/src/internal/store/open.ts"
import type { CommandFailed } from "../output.ts"
import { logToStderr, usageError } from "./output.ts"

export type { Stores }

export const store: Flag.Flag<string> = Flag.String("store").pipe(
  Flag.withDescription("The SQLite file or the postgres:// URL that holds the runs")
)

/** The name of the store that a flag gives, with no password. */
export const nameIn = (flag: string, location: string): Effect.Effect<string, CommandFailed> =>
  Effect.mapError(nameOf(location), (problem) => usageError(`${flag} ${problem}.`))

const open = (location: string, access: Access): Layer.Layer<Stores, CommandFailed | RunStoreError | InvalidOptions> =>
  Layer.unwrap(Effect.as(nameIn("--store", location), layerFromLocation(location, access)))

/** Makes any error the command's one-line message, and sends logs to stderr. */
export const asCommand = <A>(work: Effect.Effect<A, { readonly message: string }>): Effect.Effect<A, CommandFailed> =>
  work.pipe(
    Effect.provide(logToStderr),
    Effect.mapError(({ message }) => usageError(message))
  )

/** Opens a store that exists for the length of some work. */
export const onStore = <A>(
  location: string,
  access: "read" | "write",
  work: Effect.Effect<A, { readonly message: string }, Stores>
): Effect.Effect<A, CommandFailed> =>
  asCommand(Effect.provide(work, open(location, { readOnly: access === "read", create: false })))
