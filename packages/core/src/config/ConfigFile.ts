/**
 * Reads a YAML or JSON file with a schema of your own, and reports each error with its line and the likely fix.
 *
 * **Example**
 *
 * ```ts
 * import type { DurationInput } from "@seawall/core"
 * import { ConfigFile, SettingsSchema } from "@seawall/core/config"
 *
 * const schema = SettingsSchema.struct<{ maxUpload: number; idleTimeout: DurationInput }>({
 *   maxUpload: SettingsSchema.size(1),
 *   idleTimeout: SettingsSchema.positiveDuration
 * })
 *
 * // server.yaml: { max_upload: 10 MiB, idle_timeout: ${IDLE_TIMEOUT:-30s} }
 * const settings = ConfigFile.load(schema, "server.yaml")
 * ```
 */
import * as Effect from "effect/Effect"
import type { JsonSchema } from "effect/JsonSchema"
import type * as Schema from "effect/Schema"
import { loadFile, parseFile } from "../internal/config/file/load.ts"
import type { InvalidConfig } from "../Errors.ts"
import { jsonSchemaOf } from "../internal/config/jsonSchema.ts"

/** The options of `parse`. */
export interface ParseOptions {
  /** What messages call the content, such as the name of its file. */
  readonly source: string
}

/**
 * Reads the file at `path`. Keys and choices may be in any case style, and `${NAME}` is substituted from the
 * `ConfigProvider`. The error lists every problem with its line.
 */
export const load = <A>(schema: Schema.Codec<A, unknown>, path: string | URL): Effect.Effect<A, InvalidConfig> =>
  Effect.map(loadFile(schema, path), ({ value }) => value)

/** The same as `load`, for content in memory. */
export const parse = <A>(
  schema: Schema.Codec<A, unknown>,
  content: string | Uint8Array,
  options: ParseOptions
): Effect.Effect<A, InvalidConfig> => Effect.map(parseFile(schema, content, options.source), ({ value }) => value)

/**
 * A JSON Schema (draft 7) of the file, for editors. It allows `${NAME}` for any value, and keys and choices in camelCase,
 * snake_case or kebab-case. It does not check rules between options.
 */
export const jsonSchema = <A>(schema: Schema.Codec<A, unknown>): JsonSchema => jsonSchemaOf(schema.ast)
