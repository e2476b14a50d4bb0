import * as ConfigProvider from "effect/ConfigProvider"
import * as Effect from "effect/Effect"
import { type InvalidConfig, invalidConfig } from "./InvalidConfig.ts"

export const ENVIRONMENT = "environment"

/** What the `ConfigProvider` in the context has at a path. By default that is the environment. */
export const lookUp = (path: ReadonlyArray<string>): Effect.Effect<ConfigProvider.Node | undefined, InvalidConfig> =>
  ConfigProvider.ConfigProvider.use((provider) => provider.load(path)).pipe(
    Effect.mapError(({ message }) =>
      invalidConfig([{ source: ENVIRONMENT, path: path.join("_"), message: `could not be read: ${message}` }])
    )
  )

/** The values of those variables that are set and not empty. */
export const valuesOf = Effect.fnUntraced(function* (
  names: Iterable<string>
): Effect.fn.Return<Map<string, string>, InvalidConfig> {
  const values = new Map<string, string>()
  for (const name of names) {
    const value = (yield* lookUp([name]))?.value
    if (value !== undefined && value !== "") values.set(name, value)
  }
  return values
})
