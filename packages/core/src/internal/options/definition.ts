import type * as Schema from "effect/Schema"
import * as Field from "./fields.ts"

/** A policy's two schemas, made from one list of fields and rules. */
export interface Definition<Settings, Extra> {
  /** What stands under the policy's key in a stack or a file. */
  readonly settings: Schema.Codec<Settings>
  /** What the policy's own `make` takes: the settings, a name, and its hooks. */
  readonly options: Schema.Codec<Settings & Extra & { readonly name: string }>
}

export const define = <Settings, Extra = unknown>(
  fields: Field.FieldsOf<Settings>,
  extra: Field.FieldsOf<Extra>,
  ...rules: ReadonlyArray<Field.Rule<Settings>>
): Definition<Settings, Extra> => {
  type Options = Settings & Extra & { readonly name: string }
  // The fields of an intersection are the fields of its parts, which the compiler cannot show for generic types.
  const all = { name: Field.name, ...fields, ...extra } as Field.FieldsOf<Options>
  return { settings: Field.struct(fields, ...rules), options: Field.struct<Options>(all, ...rules) }
}
