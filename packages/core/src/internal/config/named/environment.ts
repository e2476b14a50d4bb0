/** Reads `RESILIENCE_<NAME>_<POLICY>_<OPTION>`, and the two global variables that apply to every name. */
import * as Effect from "effect/Effect"
import { constant, identity } from "effect/Function"
import * as Result from "effect/Result"
import type * as SchemaAST from "effect/SchemaAST"
import type { InvalidConfig } from "../../../Errors.ts"
import { otherLibraryKeys } from "../../options/otherLibraryKeys.ts"
import { joinWords, likelyName, nearest, normalizeName } from "../../options/spelling.ts"
import { otherLibraryAdvice } from "../../options/unknownKey.ts"
import { coerce } from "../coerce.ts"
import { type ConfigProblem, decode, type Redactor } from "../diagnostics.ts"
import { ENVIRONMENT, loadValues, namesUnder } from "../env.ts"
import { isOptions, isWritable, schemaOf, variantsOf } from "../schemaAst.ts"
import { type Change, changesOf, partialSettings, type StackKey } from "./changes.ts"

interface EnvSettings {
  readonly changes: ReadonlyArray<Change>
  readonly problems: ReadonlyArray<ConfigProblem>
}

interface EnvOption {
  readonly path: ReadonlyArray<string>
  readonly ast: SchemaAST.AST
}

const constantCase = (name: string): string => joinWords(name, "_").toUpperCase()

export const prefixOf = (name: string): string => `RESILIENCE_${constantCase(name)}`

const optionsUnder = (ast: SchemaAST.AST, path: ReadonlyArray<string>): ReadonlyArray<EnvOption> => {
  const variants = variantsOf(ast).filter(isWritable)
  const fields = variants.filter(isOptions).flatMap((variant) => variant.propertySignatures)
  const inner = fields.flatMap(({ name, type }) => optionsUnder(type, [...path, String(name)]))
  return variants.every(isOptions) ? inner : [{ path, ast }, ...inner]
}

let table: ReadonlyMap<string, EnvOption> | undefined

/** Every option that a variable can set, by the suffix of its name, such as `RETRY_MAX_ATTEMPTS`. */
const envOptions = (): ReadonlyMap<string, EnvOption> =>
  (table ??= new Map(
    optionsUnder(partialSettings().ast, []).map((each) => [each.path.map(constantCase).join("_"), each])
  ))

const globals = [
  {
    key: "circuitBreaker",
    variable: "RESILIENCE_CIRCUIT_BREAKER_THRESHOLD",
    suffix: "CIRCUIT_BREAKER_FAILURE_THRESHOLD",
    prefixes: ["RESILIENCE_CIRCUIT_BREAKER"]
  },
  {
    key: "rateLimiter",
    variable: "RESILIENCE_RATE_LIMIT_CAPACITY",
    suffix: "RATE_LIMITER_CAPACITY",
    prefixes: ["RESILIENCE_RATE_LIMIT", "RESILIENCE_RATE_LIMITER"]
  }
] as const

const redactor: Redactor = { placeholder: constant("the value given"), redact: identity }

/** Shells strip the quotes in an env file, but `docker run --env-file` does not. */
const unquote = (value: string): string => value.trim().replace(/^(["'])(.*)\1$/, "$2")

/** Reads variables. `suffixes` maps the name of each to the suffix of its option. */
const readVariables = Effect.fnUntraced(function* (
  suffixes: ReadonlyMap<string, string>
): Effect.fn.Return<EnvSettings, InvalidConfig> {
  const changes: Array<Change> = []
  const problems: Array<ConfigProblem> = []
  const at = { source: ENVIRONMENT }
  for (const [variable, value] of yield* loadValues(suffixes.keys())) {
    const option = envOptions().get(suffixes.get(variable) ?? "")
    const text = unquote(value)
    if (option === undefined || text === "") continue
    const scalar = { kind: "scalar", at, text, plain: true } as const
    const coerced = coerce(option.ast, scalar, { path: [variable], at }, Result.succeed)
    const result = decode(schemaOf(option.ast), coerced, redactor)
    if (Result.isFailure(result)) problems.push(...result.failure)
    else changes.push(...changesOf(coerced, option.path))
  }
  return { changes, problems }
})

/** The suffixes of the policy that `rest` starts with, if any. */
const siblingsOf = (rest: string): ReadonlyArray<string> =>
  Array.from(envOptions()).flatMap(([suffix, { path }]) =>
    path.length > 1 && `${rest}_`.startsWith(`${constantCase(path[0] ?? "")}_`) ? [suffix] : []
  )

/** Whether a variable's name ends in a policy and one of its options, which is unlikely to be a typo. */
const endsInOption = (rest: string): boolean =>
  Array.from(envOptions()).some(([suffix, { path }]) => path.length > 1 && `_${rest}`.endsWith(`_${suffix}`))

/** Whether `rest`, such as `EU_RETRY_MAX_ATTEMPTS`, shows that the variable is for another policy with a longer name. */
const belongsToLongerName = (rest: string): boolean => {
  if (endsInOption(rest)) return true
  // Many typos end in TIMEOUT, which is also a complete suffix.
  const others = [...envOptions().keys()].filter((suffix) => !rest.endsWith(`_${suffix}`))
  return others.length < envOptions().size && siblingsOf(rest).length === 0 && nearest(rest, others, 2) === undefined
}

/** The advice for another library's key, with or without its policy before it, as in `RETRY_WAIT_DURATION`. */
const adviceOn = (suffix: string, prefix: string): string | undefined => {
  const normalized = normalizeName(suffix)
  const named = otherLibraryKeys.find(({ policy }) => normalized.startsWith(normalizeName(policy)))
  const adviceFor = (key: string, policies: typeof otherLibraryKeys) =>
    otherLibraryAdvice(key, policies, ({ policy }, option) => {
      const variable = `${constantCase(policy)}_${constantCase(option)}`
      return envOptions().has(variable) ? `${prefix}_${variable}` : option
    })?.replace(/\b([A-Z_]{8,}): /g, "$1=")
  return (named && adviceFor(normalized.slice(named.policy.length), [named])) ?? adviceFor(normalized, otherLibraryKeys)
}

/** Reports the variables under a prefix that are no setting of any name, each with the likely fix. */
const unknownVariablesUnder = Effect.fnUntraced(function* (
  prefix: string,
  isValid: (rest: string) => boolean,
  fixFor: (rest: string) => string
): Effect.fn.Return<ReadonlyArray<ConfigProblem>, InvalidConfig> {
  return (yield* namesUnder(prefix)).flatMap((variable) => {
    const rest = variable.slice(prefix.length + 1)
    const isKnown = isValid(rest) || globals.some((each) => each.variable === variable)
    return isKnown ? [] : [{ source: ENVIRONMENT, path: variable, message: `is not a setting; ${fixFor(rest)}` }]
  })
})

/** Reads the variables of one name. */
export const namedVariables = Effect.fnUntraced(function* (name: string): Effect.fn.Return<EnvSettings, InvalidConfig> {
  if (constantCase(name) === "") return { changes: [], problems: [] }
  const prefix = prefixOf(name)
  const suffixes = [...envOptions().keys()]
  const { changes, problems } = yield* readVariables(new Map(suffixes.map((suffix) => [`${prefix}_${suffix}`, suffix])))
  const isValid = (rest: string) => envOptions().has(rest) || belongsToLongerName(rest)
  const unknown = yield* unknownVariablesUnder(prefix, isValid, (rest) => {
    const advice = adviceOn(rest, prefix)
    if (advice !== undefined) return advice
    const siblings = siblingsOf(rest)
    const meant = likelyName(rest, suffixes)
    if (meant !== undefined) return `did you mean ${prefix}_${meant}?`
    return siblings.length > 0
      ? `after ${prefix}_ choose from ${siblings.join(", ")}`
      : `write ${prefix}_<POLICY>_<OPTION>, as in ${prefix}_RETRY_MAX_ATTEMPTS`
  })
  return { changes, problems: [...problems, ...unknown] }
})

/** Reads the global variables of the policies that are in use. */
export const globalVariables = Effect.fnUntraced(function* (
  inUse: (key: StackKey) => boolean
): Effect.fn.Return<EnvSettings, InvalidConfig> {
  const relevant = globals.filter(({ key }) => inUse(key))
  const { changes, problems } = yield* readVariables(
    new Map(relevant.map(({ variable, suffix }) => [variable, suffix]))
  )
  const unknown = yield* Effect.forEach(
    relevant.flatMap((each) => each.prefixes.map((prefix) => ({ ...each, prefix }))),
    ({ key, variable, suffix, prefix }) =>
      unknownVariablesUnder(prefix, endsInOption, (rest) => {
        const named = `${constantCase(key)}_${rest}`
        const byName = "options go by name: RESILIENCE_<NAME>_<POLICY>_<OPTION>"
        if (likelyName(`${prefix}_${rest}`, [variable, `RESILIENCE_${suffix}`]) !== undefined) {
          return `did you mean ${variable}? Other ${byName}`
        }
        return adviceOn(named, "RESILIENCE_<NAME>") ?? byName
      })
  )
  return { changes, problems: [...problems, ...unknown.flat()] }
})
