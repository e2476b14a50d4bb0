/** The parts of option schemas. Each schema accepts its own output, so validating twice is safe. */
import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"
import type * as SchemaAST from "effect/SchemaAST"
import * as SchemaTransformation from "effect/SchemaTransformation"
import type { Classifier, Hooks } from "../../Policy.ts"
import { type DurationInput, toMillis } from "../time/duration.ts"
import { FIX, type Fix, KIND } from "./issues.ts"

// Import `FieldsOf` and `Rule` by name for a public value: `Field.Rule` would put this whole file in the API report.

/** One schema for each key of `O`, so that an options interface and its schema cannot drift apart. */
export type FieldsOf<O> = {
  readonly [K in keyof O]-?: undefined extends O[K]
    ? Schema.optional<Schema.Codec<Exclude<O[K], undefined>>>
    : Schema.Codec<O[K]>
}

/** A rule across options. If the rule is broken, it returns the option at fault and what is wrong. */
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

/** Another way to write a number. */
interface UnitNotation {
  readonly kind: "size" | "share"
  readonly expected: string
  /** Returns the number, or NaN. */
  readonly read: (input: unknown) => number
  readonly fix: Fix
}

/** A number that may also be written with a unit. It decodes to a plain number. */
export const withUnit = (
  plain: Schema.Codec<number>,
  { kind, expected, read, fix }: UnitNotation
): Schema.Codec<number> => {
  const isValid = Schema.is(plain)
  const accepts = Schema.makeFilter((input) => isValid(read(input)), { expected })
  const text = Schema.String.annotate({ [KIND]: kind, [FIX]: fix }).check(accepts)
  // An Effect `ByteSize` is a bigint.
  const inCode = kind === "size" ? [codeOnly<bigint>(expected, Predicate.isBigInt).check(accepts)] : []
  const written: Schema.Codec<unknown> = Schema.Union([plain, text, ...inCode]).annotate({ expected })
  const transformation = SchemaTransformation.transform<number, unknown>({ decode: read, encode: (value) => value })
  // The schema also encodes to a number. Only its input is wider, which `Codec` cannot express.
  return written.pipe(Schema.decodeTo(plain, transformation)) as Schema.Codec<number>
}

/** An exponent shifts the decimal point exactly, whereas 1.1 / 100 is not 0.011. */
const fromPercent = (amount: string | undefined): number => Number(`${amount}e-2`)

/** Converts a share, such as 0.5 or `50%`, to a number. Anything else is NaN. */
export const toShare = (input: unknown): number =>
  Predicate.isNumber(input) ? input : fromPercent(/^(\d+(?:\.\d+)?|\.\d+)\s*%$/.exec(String(input).trim())?.[1])

/** A bare 50 is likely to mean 50%. */
const shareFix =
  (isValid: (share: number) => boolean): Fix =>
  (input) => {
    const amount = Predicate.isString(input) || Predicate.isNumber(input) ? String(input).trim() : ""
    const share = fromPercent(amount)
    if (Number(amount) >= 2 && isValid(share)) {
      return Predicate.isNumber(input) ? `for ${amount}%, write ${share}` : `write ${amount}% or ${share}`
    }
    return Number.isNaN(share) && Number.isNaN(toShare(amount)) ? "write it like 0.5 or 50%" : undefined
  }

/** A number between 0 and 1, with or without each end. It may be written as a percentage, such as `50%`. */
export const fraction = (ends: { readonly zero: boolean; readonly one: boolean }): Schema.Codec<number> => {
  const expected = `a number ${ends.zero ? "from" : "above"} 0 ${ends.one ? "up to" : "and below"} 1`
  const range = { minimum: 0, maximum: 1, exclusiveMinimum: !ends.zero, exclusiveMaximum: !ends.one }
  const plain = number(expected, Schema.isBetween(range, { expected }))
  return withUnit(plain, { kind: "share", expected, read: toShare, fix: shareFix(Schema.is(plain)) })
}

/** One of some strings. */
export const oneOf = <const L extends ReadonlyArray<string>>(...choices: L): Schema.Codec<L[number]> =>
  Schema.Literals(choices).annotate({ expected: `one of ${choices.join(", ")}` })

const durationWhere = (expected: string, accept: (millis: number) => boolean): Schema.Codec<DurationInput> =>
  Schema.declare(
    (u): u is DurationInput => {
      const millis = toMillis(u)
      return Number.isFinite(millis) && accept(millis)
    },
    { expected, [KIND]: "duration" }
  )

/** A duration of zero or more. It is not converted: use `toMillis`. */
export const duration: Schema.Codec<DurationInput> = durationWhere(
  "a duration of zero or more, such as 500ms or 2 seconds",
  (millis) => millis >= 0
)

/** A duration above zero. It is not converted: use `toMillis`. */
export const positiveDuration: Schema.Codec<DurationInput> = durationWhere(
  "a duration above zero, such as 500ms or 2 seconds",
  (millis) => millis > 0
)

/** A value that only code can provide, such as a function. A file that sets it gets an error. */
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

/** A rule that rejects an option which has no effect without another. */
export const needs =
  <O>(option: keyof O & string, other: keyof O & string): Rule<O> =>
  (options) =>
    options[option] !== undefined && options[other] === undefined && [option, `has no effect without ${other}`]

/** A policy's two schemas, made from one list of fields and rules. */
export interface Definition<Settings, Extra> {
  /** The settings under the policy's key in a stack or a file. */
  readonly settings: Schema.Codec<Settings>
  /** What the policy's own `make` takes: the settings, a name, and its hooks. */
  readonly options: Schema.Codec<Settings & Extra & { readonly name: string }>
}

export const define = <Settings, Extra = unknown>(
  fields: FieldsOf<Settings>,
  extra: FieldsOf<Extra>,
  ...rules: ReadonlyArray<Rule<Settings>>
): Definition<Settings, Extra> => {
  type Options = Settings & Extra & { readonly name: string }
  // The fields of an intersection are the fields of its parts, which the compiler cannot show for generic types.
  const all = { name, ...fields, ...extra } as FieldsOf<Options>
  return { settings: struct(fields, ...rules), options: struct<Options>(all, ...rules) }
}
