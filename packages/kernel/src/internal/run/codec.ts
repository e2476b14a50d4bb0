import * as Result from "effect/Result"
import * as Schema from "effect/Schema"
import { isDeepStrictEqual } from "node:util"
import type { AnySchema } from "./definition.ts"

/** A schema's values to and from their stored form. Both throw an error that names the value. */
export interface Codec {
  readonly encode: (value: unknown) => Schema.Json
  readonly decode: (stored: Schema.Json) => unknown
}

const strictly = { onExcessProperty: "error" } as const

/** Left to itself, a union takes the first member that fits in part, and drops the fields that a later one has. */
const strictlyFirst = <A>(
  parse: (value: unknown, options?: typeof strictly) => Result.Result<A, Schema.SchemaError>,
  value: unknown
) => Result.orElse(parse(value, strictly), () => parse(value))

/** With `exact`, a key that the schema lacks is an error, where it would otherwise be dropped. */
export const codecOf = (what: string, schema: AnySchema, exact = false): Codec => {
  const json = Schema.toCodecJson(schema)
  const [encode, decode] = [Schema.encodeUnknownResult(json), Schema.decodeUnknownResult(json)]
  const misfit = ({ message }: Schema.SchemaError) =>
    new Error(`${what} does not fit its schema: ${message.replace(/\s*\n\s*/g, " ")}`)
  return {
    encode: (value) => Result.getOrThrowWith(exact ? encode(value, strictly) : strictlyFirst(encode, value), misfit),
    decode: (stored) => Result.getOrThrowWith(strictlyFirst(decode, stored), misfit)
  }
}

/** Whether two values of a schema are the same. Each way of comparing them misses some types. */
export const isSame = (schema: AnySchema, a: unknown, b: unknown): boolean =>
  isDeepStrictEqual(a, b) || Schema.toEquivalence(schema)(a, b)
