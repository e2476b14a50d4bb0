import * as Schema from "effect/Schema"

/** An optional key of the file, with what editors show for it: its description, and its default if it has one. */
export const optionalField = <A>(
  schema: Schema.Codec<A>,
  description: string,
  value?: A
): Schema.optional<Schema.Codec<A>> =>
  Schema.optional(schema).annotate(value === undefined ? { description } : { description, default: value })
