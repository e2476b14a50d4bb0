/** Reads a YAML or JSON file as people save it, directed by a schema. */
import * as Effect from "effect/Effect"
import type { JsonSchema } from "effect/JsonSchema"
import type * as Schema from "effect/Schema"
import { loadFile, parseFile } from "../internal/config/file/load.ts"
import type { InvalidConfig } from "../internal/config/InvalidConfig.ts"
import { jsonSchemaOf } from "../internal/config/jsonSchema.ts"

/** Where some content came from. */
export interface ParseOptions {
  /** What messages call the content, such as the name of its file. */
  readonly source: string
}

/**
 * Reads the file at `path`. Keys and choices may be in any spelling style, and `${NAME}` is filled in from the
 * `ConfigProvider`. The error lists every problem with its line.
 */
export const load = <A>(schema: Schema.Codec<A, unknown>, path: string | URL): Effect.Effect<A, InvalidConfig> =>
  Effect.map(loadFile(schema, path), ({ value }) => value)

/** The same as `load`, for content that is already at hand. */
export const parse = <A>(
  schema: Schema.Codec<A, unknown>,
  content: string | Uint8Array,
  options: ParseOptions
): Effect.Effect<A, InvalidConfig> => Effect.map(parseFile(schema, content, options.source), ({ value }) => value)

/**
 * A JSON Schema (draft 7) of the file, for editors. It allows `${NAME}` for any value, and keys and choices in camelCase,
 * snake_case or kebab-case. Rules between options are beyond it.
 */
export const jsonSchema = <A>(schema: Schema.Codec<A, unknown>): JsonSchema => jsonSchemaOf(schema.ast)
