/** The settings that a file or a variable has for a name, as a list of changes to a stack of that name. */
import * as Context from "effect/Context"
import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"
import * as SchemaAST from "effect/SchemaAST"
import type { Settings } from "../../../Policy.ts"
import * as Field from "../../options/fields.ts"
import { stackFields } from "../../stack/settings.ts"
import type { Coerced, Location } from "../coerce.ts"
import { isOptions, schemaOf } from "../schemaAst.ts"
import { isNull } from "../tree.ts"

export type StackKey = keyof Settings

export interface Change {
  /** Such as `["retry", "maxAttempts"]`. */
  readonly path: ReadonlyArray<string>
  /** `undefined` resets an option to its default. An object only marks that a set of options exists at the path. */
  readonly value: unknown
  readonly origin: Location
}

export interface PolicyFile {
  readonly source: string
  /** The changes for each name, from the lowest precedence to the highest. */
  readonly changes: ReadonlyMap<string, ReadonlyArray<Change>>
  /** Keeps the values of the file's variables out of a message. */
  readonly redact: (message: string) => string
}

export const CurrentFile: Context.Reference<PolicyFile | undefined> = Context.Reference<PolicyFile | undefined>(
  "seawall/PolicyFile",
  { defaultValue: () => undefined }
)

/** A schema with nothing required and no rules between options. Those are checked once all sources are combined. */
const deepPartial = (ast: SchemaAST.AST): Schema.Codec<unknown> => {
  if (SchemaAST.isUnion(ast)) return Schema.Union(ast.types.map(deepPartial)).annotate({ ...ast.annotations })
  if (!isOptions(ast)) return schemaOf(ast)
  const fields = ast.propertySignatures.map(({ name, type }) => [name, Schema.optional(deepPartial(type))])
  return Field.struct<unknown>(Object.fromEntries(fields))
}

/** The schema of any part of a stack's settings, or of the settings under one `key`. */
export const partialSettings = (key?: StackKey): Schema.Codec<unknown> =>
  deepPartial(key === undefined ? Field.struct<Settings>(stackFields).ast : stackFields[key].schema.ast)

/** The changes that a valid value makes at `path` in a stack. */
export const changesOf = (coerced: Coerced, path: ReadonlyArray<string>): ReadonlyArray<Change> => {
  const origin = { path: coerced.path, at: coerced.at }
  const { value } = coerced
  if (Predicate.isObject(value)) {
    const inner = Array.from(coerced.children).flatMap(([key, child]) => changesOf(child, [...path, String(key)]))
    return path.length === 0 ? inner : [{ path, value: {}, origin }, ...inner]
  }
  // A variable that expanded to nothing leaves the option to the other sources.
  if (value === undefined && !isNull(coerced.node)) return []
  const isBareTimeout = path.length === 1 && path[0] === "timeout"
  return [{ path: isBareTimeout ? [...path, "duration"] : path, value, origin }]
}
