/** The building blocks of option schemas. They check values and leave them as they are, so checking twice is safe. */
import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"
import type * as SchemaAST from "effect/SchemaAST"
import type { Classifier, Hooks } from "../pipeline/hooks.ts"
import { type DurationInput, toMillis } from "../time/duration.ts"

/** One schema for each key of `O`, so that an options interface and its schema cannot drift apart. */
export type FieldsOf<O> = {
  readonly [K in keyof O]-?: undefined extends O[K]
    ? Schema.optional<Schema.Codec<Exclude<O[K], undefined>>>
    : Schema.Codec<O[K]>
}

/** A rule across options: it returns the option at fault and what is wrong, if anything is. */
export type Rule<O> = (options: O) => readonly [option: keyof O & string, problem: string] | false | undefined

/** The schema of an options interface. */
export const struct = <O>(fields: FieldsOf<O>, ...rules: ReadonlyArray<Rule<O>>): Schema.Codec<O> => {
  // `FieldsOf` has tied each field to its key's type, which the compiler cannot fold back into a generic `O`.
  const schema = Schema.Struct(fields as Schema.Struct.Fields).annotate({
    expected: "a set of options"
  }) as unknown as Schema.Codec<O>
  if (rules.length === 0) return schema
  return schema.check(
    Schema.makeFilter((options) =>
      rules.flatMap((rule) => {
        const broken = rule(options)
        return broken ? [{ path: [broken[0]], issue: broken[1] }] : []
      })
    )
  )
}

export const name: Schema.Codec<string> = Schema.String.annotate({ expected: "a name" }).check(
  Schema.isMinLength(1, { expected: "a name" })
)

/** True or false. */
export const flag: Schema.Codec<boolean> = Schema.Boolean.annotate({ expected: "true or false" })

const number = (expected: string, ...checks: ReadonlyArray<SchemaAST.Check<number>>): Schema.Codec<number> =>
  Schema.Number.annotate({ expected }).check(Schema.isFinite({ expected }), ...checks)

/** A whole number from `minimum` up, to `maximum` if one is given. */
export const count = (minimum: number, maximum?: number): Schema.Codec<number> => {
  const expected = `a whole number ${maximum === undefined ? `of at least ${minimum}` : `from ${minimum} to ${maximum}`}`
  const range =
    maximum === undefined
      ? Schema.isGreaterThanOrEqualTo(minimum, { expected })
      : Schema.isBetween({ minimum, maximum }, { expected })
  return number(expected, Schema.isInt({ expected }), range)
}

export const atLeast = (minimum: number): Schema.Codec<number> => {
  const expected = `a number of at least ${minimum}`
  return number(expected, Schema.isGreaterThanOrEqualTo(minimum, { expected }))
}

export const positive: Schema.Codec<number> = number(
  "a number above 0",
  Schema.isGreaterThan(0, { expected: "a number above 0" })
)

/** A number between 0 and 1, with or without each end. */
export const fraction = (ends: { readonly zero: boolean; readonly one: boolean }): Schema.Codec<number> => {
  const expected = `a number ${ends.zero ? "from" : "above"} 0 ${ends.one ? "up to" : "and below"} 1`
  const range = { minimum: 0, maximum: 1, exclusiveMinimum: !ends.zero, exclusiveMaximum: !ends.one }
  return number(expected, Schema.isBetween(range, { expected }))
}

/** One of some strings. */
export const oneOf = <const L extends ReadonlyArray<string>>(...choices: L): Schema.Codec<L[number]> =>
  Schema.Literals(choices).annotate({ expected: `one of ${choices.join(", ")}` })

/** The annotation that tells readers of files and the environment what kind of option a declared schema is. */
export const KIND = "seawallOptionKind"

const durationWhere = (expected: string, accept: (millis: number) => boolean): Schema.Codec<DurationInput> =>
  Schema.declare(
    (u): u is DurationInput => {
      const millis = toMillis(u)
      return Number.isFinite(millis) && accept(millis)
    },
    { expected, [KIND]: "duration" }
  )

/** A duration of zero or more. It stays as it was written. */
export const duration: Schema.Codec<DurationInput> = durationWhere(
  "a duration of zero or more, such as 500ms or 2 seconds",
  (millis) => millis >= 0
)

/** A duration above zero. It stays as it was written. */
export const positiveDuration: Schema.Codec<DurationInput> = durationWhere(
  "a duration above zero, such as 500ms or 2 seconds",
  (millis) => millis > 0
)

/** A value that only code can give. */
export const codeOnly = <T>(expected: string, is: (u: unknown) => boolean): Schema.Codec<T> =>
  Schema.declare((u): u is T => is(u), { expected, [KIND]: "code" })

export const callback = <F>(): Schema.optional<Schema.Codec<F>> =>
  Schema.optional(codeOnly<F>("a function", Predicate.isFunction))

export const classifier: FieldsOf<Classifier> = { classifyError: callback(), classifyResult: callback() }

export const hooks: FieldsOf<Hooks> = {
  ...classifier,
  shouldRetryError: callback(),
  shouldRetryResult: callback(),
  retryAfter: callback(),
  release: callback()
}

/** A rule that one duration is no longer than another, where both are given. */
export const notLongerThan =
  <O>(shorter: keyof O & string, longer: keyof O & string): Rule<O> =>
  (options) =>
    toMillis(options[shorter]) > toMillis(options[longer]) && [shorter, `must not be longer than ${longer}`]

/** Refuses an option that would do nothing because another is missing. */
export const needs =
  <O>(option: keyof O & string, other: keyof O & string): Rule<O> =>
  (options) =>
    options[option] !== undefined && options[other] === undefined && [option, `has no effect without ${other}`]
