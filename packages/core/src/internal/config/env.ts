/** Reads variables from the `ConfigProvider` in the context, which by default is the environment. */
import * as ConfigProvider from "effect/ConfigProvider"
import * as Effect from "effect/Effect"
import type { InvalidConfig } from "../../Errors.ts"
import { invalidConfig } from "./diagnostics.ts"

export const ENVIRONMENT = "environment"

const loadPath = (path: ReadonlyArray<string>): Effect.Effect<ConfigProvider.Node | undefined, InvalidConfig> =>
  ConfigProvider.ConfigProvider.use((provider) => provider.load(path)).pipe(
    Effect.mapError(({ message }) =>
      invalidConfig([{ source: ENVIRONMENT, path: path.join("_"), message: `could not be read: ${message}` }])
    )
  )

/** The values of those variables that are set and not empty. */
export const loadValues = Effect.fnUntraced(function* (
  names: Iterable<string>
): Effect.fn.Return<Map<string, string>, InvalidConfig> {
  const values = new Map<string, string>()
  for (const name of names) {
    const value = (yield* loadPath([name]))?.value
    if (value !== undefined && value !== "") values.set(name, value)
  }
  return values
})

/** The names of the variables that are set and start with `prefix` and an underscore. */
export const namesUnder = Effect.fnUntraced(function* (
  prefix: string
): Effect.fn.Return<ReadonlyArray<string>, InvalidConfig> {
  const names = new Set<string>()
  // The environment's provider splits names at underscores, and others keep them whole. This walk suits both.
  const pending: Array<ReadonlyArray<string>> = [[], prefix.split("_")]
  for (const path of pending) {
    const node = yield* loadPath(path)
    const name = path.join("_")
    if (node?.value !== undefined && name.startsWith(`${prefix}_`)) names.add(name)
    if (node?._tag !== "Record") continue
    for (const key of node.keys) if (path.length > 0 || key.startsWith(`${prefix}_`)) pending.push([...path, key])
  }
  return [...names].sort()
})
