/** Validates a kernel's definition, as far as that is possible without running it. */
import { SettingsSchema as Field } from "@seawall/core/settings"
import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"
import * as Struct from "effect/Struct"
import type { Action, ActionRetry } from "../../../Kernel.ts"
import type { AnySchema } from "./codec.ts"
import { findUnwrappedRedacted } from "./maskSecrets.ts"

const aSchema = Field.codeOnly<AnySchema>("a Schema", Schema.isSchema).check(Schema.makeFilter(findUnwrappedRedacted))
const aFunction = <F>() => Field.codeOnly<F>("a function", Predicate.isFunction)
const optionalCount = (maximum?: number) => Schema.optional(Field.count(1, maximum))

const action = Field.struct<Action>({
  input: Schema.optional(aSchema),
  success: Schema.optional(aSchema),
  error: Schema.optional(aSchema),
  atMostOnce: Schema.optional(Field.flag),
  retry: Schema.optional(
    Field.struct<ActionRetry>(
      { ...Field.backoffFields, maxAttempts: optionalCount(), maxRateLimited: optionalCount() },
      Field.backoffRule
    )
  ),
  policy: Schema.optional(
    Field.struct<NonNullable<Action["policy"]>>(
      Struct.omit(Field.stackFields, ["retry", "hedge", "budget"]),
      Field.stackRule
    )
  )
})

export const definitionSchema: Schema.Codec<unknown> = Schema.Struct({
  name: Schema.String.check(Schema.isMinLength(1, { expected: "a name" })),
  version: Field.count(1, 2 ** 31 - 1),
  input: aSchema,
  state: aSchema,
  events: Schema.optional(aSchema),
  actions: Schema.optional(Schema.Record(Schema.String, action)),
  signals: Schema.optional(Schema.Record(Schema.String, aSchema)),
  resume: Schema.optional(aSchema),
  result: aSchema,
  initial: aFunction(),
  reduce: aFunction(),
  step: aFunction(),
  migrations: Schema.optional(Schema.Record(Schema.String, aFunction())),
  snapshotEvery: optionalCount(),
  maxEventBytes: Schema.optional(Field.size(1, 64 * 1024 * 1024)),
  maxIdleSteps: optionalCount(),
  onIgnoredFailure: Schema.optional(Field.oneOf("repeat", "fail"))
})
