/** Converts a user's values to and from the JSON that is stored. */
import * as Result from "effect/Result"
import * as Schema from "effect/Schema"
import { isDeepStrictEqual } from "node:util"
import { toJson, toLooseCodec } from "../../json.ts"
import { messageOf } from "../../messageOf.ts"

export type AnySchema = Schema.Codec<unknown, unknown>

/** Both functions throw an error that names the value if it does not fit the schema. */
export interface Codec {
  readonly encode: (value: unknown) => Schema.Json
  readonly decode: (stored: Schema.Json) => unknown
}

const strictly = { onExcessProperty: "error" } as const

type Parse<A> = (value: unknown, options?: typeof strictly) => Result.Result<A, unknown>

/** Without a strict parse first, a union takes the first member that partly fits, and drops a later member's fields. */
const strictlyFirst = <A>(parse: Parse<A>, value: unknown) => Result.orElse(parse(value, strictly), () => parse(value))

/** With `exact`, a key that the schema lacks is an error, where it would otherwise be dropped. */
export const codecOf = (what: string, schema: AnySchema, exact = false): Codec => {
  const json = Schema.toCodecJson(schema)
  const [encodeAsIs, decode] = [Schema.encodeUnknownResult(json), Schema.decodeUnknownResult(json)]
  let encodeLoosely: Parse<unknown> | undefined

  const encode: Parse<Schema.Json> = (value, options) =>
    Result.orElse(encodeAsIs(value, options), (problem) =>
      // `undefined` is not stored as null here: the user's function most likely lacks a `return`.
      value === undefined && !Schema.is(schema)(value)
        ? Result.fail(problem)
        : (encodeLoosely ??= Schema.encodeUnknownResult(toLooseCodec(schema)))(value, options).pipe(
            Result.flatMap((encoded) => Result.try(() => toJson(encoded))),
            // Never store a value that could not be decoded again.
            Result.flatMap((stored) => Result.map(decode(stored), () => stored))
          )
    )
  const schemaError = (error: unknown) =>
    new Error(`${what} does not fit its schema: ${messageOf(error).replace(/\s*\n\s*/g, " ")}`)
  return {
    encode: (value) =>
      Result.getOrThrowWith(exact ? encode(value, strictly) : strictlyFirst(encode, value), schemaError),
    decode: (stored) => Result.getOrThrowWith(strictlyFirst(decode, stored), schemaError)
  }
}

/** Whether two values of a schema are equal. It tries two comparisons, because each fails for some types. */
export const isSame = (schema: AnySchema, a: unknown, b: unknown): boolean =>
  isDeepStrictEqual(a, b) || Schema.toEquivalence(schema)(a, b)
