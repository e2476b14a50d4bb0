import * as Result from "effect/Result"
import * as Schema from "effect/Schema"
import type { AnySchema } from "./definition.ts"

/** A schema's values to and from their stored form. Both throw an error that names the value. */
export interface Codec {
  readonly encode: (value: unknown) => Schema.Json
  readonly decode: (stored: Schema.Json) => unknown
}

/** With `exact`, a key that the schema lacks is an error, where it would otherwise be dropped. */
export const codecOf = (what: string, schema: AnySchema, exact = false): Codec => {
  const json = Schema.toCodecJson(schema)
  const encode = Schema.encodeUnknownResult(json, { onExcessProperty: exact ? "error" : "ignore" })
  const decode = Schema.decodeUnknownResult(json)
  const misfit = ({ message }: Schema.SchemaError) =>
    new Error(`${what} does not fit its schema: ${message.replace(/\s*\n\s*/g, " ")}`)
  return {
    encode: (value) => Result.getOrThrowWith(encode(value), misfit),
    decode: (stored) => Result.getOrThrowWith(decode(stored), misfit)
  }
}
