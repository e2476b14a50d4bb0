/** Values that a run stores and no tool shows. Their mark is a stored format: an object whose only key is `$secret`. */
import * as Predicate from "effect/Predicate"
import * as Redacted from "effect/Redacted"
import * as Schema from "effect/Schema"
import * as SchemaTransformation from "effect/SchemaTransformation"

/**
 * The schema of a value that is stored whole, but shown as `"<redacted>"` by timelines, the sink and the command. The
 * kernel's own code gets it as a `Redacted`. It is not encrypted.
 */
export const secret = <A, Encoded>(
  schema: Schema.Codec<A, Encoded>
): Schema.Codec<Redacted.Redacted<A>, { readonly $secret: Encoded }> =>
  Schema.Struct({ $secret: schema }).pipe(
    Schema.decodeTo(
      Schema.Redacted(Schema.toType(schema)),
      SchemaTransformation.transform({
        decode: ({ $secret }) => Redacted.make($secret),
        encode: (value) => ({ $secret: Redacted.value(value) })
      })
    )
  )

const mask = (value: unknown): unknown => {
  if (Array.isArray(value)) return value.map(mask)
  if (!Predicate.isObject(value)) return value
  const entries = Object.entries(value)
  if (entries.length === 1 && entries[0]?.[0] === "$secret") return "<redacted>"
  return Object.fromEntries(entries.map(([key, item]) => [key, mask(item)]))
}

/** A copy of plain data, with no secret in it. A secret only ever stands where any JSON may, so the type holds. */
export const masked = <A>(value: A): A => mask(value) as A
