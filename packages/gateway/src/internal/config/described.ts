import * as Schema from "effect/Schema"

/** An optional key, with what editors show for it. */
export const described = <A>(
  schema: Schema.Codec<A>,
  description: string,
  byDefault?: NoInfer<A>
): Schema.optional<Schema.Codec<A>> =>
  Schema.optional(schema.annotate(byDefault === undefined ? { description } : { description, default: byDefault }))

const expected = "the path of a file"

export const file: Schema.Codec<string> = Schema.String.annotate({ expected }).check(
  Schema.isMinLength(1, { expected })
)
