/** Resolves the options of a named policy or stack: from code, the global variables, the file, then its own variables. */
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import * as Result from "effect/Result"
import type * as Schema from "effect/Schema"
import type { InvalidConfig } from "../../../Errors.ts"
import { decodeOptions, formatPath, type OptionIssue, quote } from "../../options/issues.ts"
import { joinWords, likelyName, nearest, normalizeName } from "../../options/spelling.ts"
import { AccountKey } from "../../retry/budget.ts"
import { longForm } from "../../stack/make.ts"
import { policyKeys } from "../../stack/policyTable.ts"
import { stack } from "../../stack/settings.ts"
import { type ConfigProblem, invalidConfig, toConfigProblem } from "../diagnostics.ts"
import { ENVIRONMENT } from "../env.ts"
import { type Change, CurrentFile, type PolicyFile, type StackKey } from "./changes.ts"
import { globalVariables, namedVariables, prefixOf } from "./environment.ts"

type Path = ReadonlyArray<PropertyKey>

const valueAt = (options: unknown, path: Path): unknown =>
  path.reduce((value, key) => (Predicate.isObject(value) ? value[key] : undefined), options)

const withValue = (current: unknown, [key, ...rest]: Path, value: unknown): unknown => {
  if (key === undefined) return Predicate.isObject(value) && Predicate.isObject(current) ? current : value
  const options = Predicate.isObject(current) ? current : {}
  return { ...options, [key]: withValue(options[key], rest, value) }
}

const rejectChange = ({ origin }: Change, message: string): ConfigProblem => toConfigProblem({ ...origin, message })

/** The name of the shared budget that a change would replace with a private one. */
const sharedBudgetUnder = (code: object, { path }: Change): unknown => {
  const budget = valueAt(code, path.slice(0, path.indexOf("budget") + 1))
  return path.includes("budget") && Predicate.hasProperty(budget, AccountKey) ? valueAt(budget, ["name"]) : undefined
}

const startsWith = (path: Path, start: Path): boolean => start.every((key, index) => path[index] === key)

/** Reports a problem of the combined options at the source that caused it: a change, or else the code. */
const attributeProblem = (
  problem: OptionIssue,
  code: { readonly name: string },
  changes: ReadonlyArray<Change>
): ConfigProblem => {
  const { path, message } = problem
  const exact = changes.findLast((change) => startsWith(change.path, path))
  if (exact !== undefined) return rejectChange(exact, message)
  const parent = path.slice(0, -1)
  const siblings = problem.requirement === undefined ? changes.filter((each) => startsWith(each.path, parent)) : []
  const cause = siblings.at(-1)
  if (cause === undefined) return { source: "code", path: formatPath([code.name, ...path]), message }
  const option = String(path.at(-1))
  const isSection = cause.origin.at.line !== undefined
  const section = isSection ? (siblings.findLast((each) => each.path.length === parent.length) ?? cause) : cause
  const fix = valueAt(code, path) === undefined ? "" : `; code sets ${option}, so give it another value, or null`
  return rejectChange(section, `is not usable as it stands: ${option} ${message}${fix}`)
}

/** Applies changes to the options from code, and validates the result. */
const overlay = <O>(
  schema: Schema.Codec<O>,
  code: { readonly name: string },
  changes: ReadonlyArray<Change>
): Result.Result<O, ReadonlyArray<ConfigProblem>> => {
  const problems: Array<ConfigProblem> = []
  const applied: Array<Change> = []
  for (const change of changes) {
    const shared = sharedBudgetUnder(code, change)
    if (shared === undefined) applied.push(change)
    // A shared budget with the same name has already applied these settings itself.
    else if (shared !== code.name && !Predicate.isObject(change.value)) {
      const message = `cannot be set here, because code gives the shared budget "${shared}"; set it under that name`
      problems.push(rejectChange(change, message))
    }
  }
  const combined = applied.reduce<unknown>((options, { path, value }) => withValue(options, path, value), code)
  const result = decodeOptions(schema, combined)
  if (Result.isFailure(result))
    problems.push(...result.failure.map((problem) => attributeProblem(problem, code, applied)))
  return Result.isSuccess(result) && problems.length === 0 ? Result.succeed(result.success) : Result.fail(problems)
}

interface Lookup {
  readonly name: string
  /** The policy to resolve. Without it, the whole stack is resolved. */
  readonly key?: StackKey
  /** Whether code provides defaults. If not, the file or the environment must have the name. */
  readonly hasDefaults: boolean
  readonly inUse: (key: StackKey, named: ReadonlyArray<Change>) => boolean
}

const isFor = (key: StackKey | undefined) => (change: Change) => key === undefined || change.path[0] === key

const namesIn = (file: PolicyFile | undefined, key: StackKey | undefined): ReadonlyArray<string> =>
  Array.from(file?.changes ?? []).flatMap(([name, changes]) =>
    key === undefined || changes.some(isFor(key)) ? [name] : []
  )

const notFound = ({ name, key }: Lookup, file: PolicyFile | undefined): ConfigProblem => {
  const what = key === undefined ? "stack" : `${joinWords(key, " ").toLowerCase()} policy`
  const meant = likelyName(name, namesIn(file, key))
  const fix =
    meant !== undefined
      ? `did you mean ${quote(meant)}?`
      : `${file === undefined ? "provide PolicyConfig.layerFile" : "add it"}, set ${prefixOf(name)}_ variables, or give defaults in code`
  return { source: file?.source ?? ENVIRONMENT, path: "", message: `there is no ${what} named ${quote(name)}; ${fix}` }
}

/** The other names in the file that have settings which this name lacks and could use. */
const candidateNames = ({ name, inUse }: Lookup, file: PolicyFile, named: ReadonlyArray<Change>): Array<string> => {
  const own = file.changes.get(name)
  if (own === undefined) return [...file.changes.keys()]
  const lacking = policyKeys.filter((key) => inUse(key, named) && !own.some(isFor(key)))
  return lacking.flatMap((key) => namesIn(file, key))
}

/** A file may have names that this program does not use, so a similar name is only a warning. */
const warnOfLikelyTypo = (name: string, file: PolicyFile, names: ReadonlyArray<string>): Effect.Effect<void> => {
  const normalized = nearest(normalizeName(name), names.map(normalizeName), Math.min(2, name.length / 4))
  const meant = names.find((each) => normalizeName(each) === normalized)
  if (meant === undefined) return Effect.void
  const finding = file.changes.has(name)
    ? `has settings for ${quote(meant)} that it lacks for ${quote(name)}`
    : `has no settings for ${quote(name)}, but has some for ${quote(meant)}`
  return Effect.logWarning(`${file.source} ${finding}. If that is a slip, rename it.`)
}

const resolve = Effect.fnUntraced(function* <O>(
  lookup: Lookup,
  combine: (changes: ReadonlyArray<Change>) => Result.Result<O, ReadonlyArray<ConfigProblem>>
): Effect.fn.Return<O, InvalidConfig> {
  const { name, key } = lookup
  const file = yield* CurrentFile
  const own = yield* namedVariables(name)
  const named = [...(file?.changes.get(name) ?? []), ...own.changes].filter(isFor(key))
  const globals = yield* globalVariables((each) => lookup.inUse(each, named))
  // Stop here: with an invalid variable, any report of a missing option could be wrong.
  const invalid = [...globals.problems, ...own.problems]
  if (invalid.length > 0) return yield* invalidConfig(invalid)

  const isKnown =
    named.length > 0 || (file === undefined ? globals.changes.length > 0 : key === undefined && file.changes.has(name))
  if (!isKnown && !lookup.hasDefaults) return yield* invalidConfig([notFound(lookup, file)])
  if (file !== undefined) yield* warnOfLikelyTypo(name, file, candidateNames(lookup, file, named))

  const result = combine([...globals.changes, ...named])
  if (Result.isSuccess(result)) return result.success
  return yield* invalidConfig(
    result.failure.map((each) => ({ ...each, message: file?.redact(each.message) ?? each.message }))
  )
})

/** Resolves the options of a standalone policy, whose key in a stack is `key`. */
export const resolvePolicy = <O>(
  key: StackKey,
  schema: Schema.Codec<O>,
  name: string,
  defaults: object | undefined
): Effect.Effect<O, InvalidConfig> =>
  resolve({ name, key, hasDefaults: defaults !== undefined, inUse: (each) => each === key }, (changes) => {
    const within = changes.map((change) => ({
      ...change,
      path: key === "deadline" ? ["duration"] : change.path.slice(1)
    }))
    const switches = within.filter(({ path, value }) => path.length === 0 && !Predicate.isObject(value))
    return switches.length > 0
      ? Result.fail(
          switches.map((change) => rejectChange(change, "must be a set of options, because code makes this budget"))
        )
      : overlay(schema, { ...defaults, name }, within)
  })

/** Resolves the options of a stack. A `fixed` stack has only the policies in `code`, and naming another is an error. */
export const resolveStack = (
  name: string,
  code: { readonly [K in StackKey]?: unknown } | undefined,
  fixed: boolean
): Effect.Effect<unknown, InvalidConfig> => {
  const declared = policyKeys.filter((key) => code?.[key] !== undefined)
  const inUse: Lookup["inUse"] = (key, named) => code?.[key] !== undefined || (!fixed && named.some(isFor(key)))
  return resolve({ name, hasDefaults: code !== undefined, inUse }, (changes) => {
    const problems: Array<ConfigProblem> = []
    const rejected = new Set<unknown>()
    const allowed = changes.filter((change) => {
      const [key] = change.path
      const isDeclared = declared.some((each) => each === key)
      const removes = change.path.length === 1 && change.value === undefined
      if (!fixed || key === "budget" || isDeclared !== removes) return true
      // Report a policy in the file once, but each variable separately.
      if (rejected.has(key) && change.origin.at.line !== undefined) return false
      rejected.add(key)
      const message = removes
        ? "cannot be removed, because code declares it; give it a value"
        : `is not one of the policies that code declares for ${quote(name)} (${declared.join(", ") || "none"}); declare ${key} there, or remove this`
      problems.push(rejectChange(change, message))
      return false
    })
    const timeout = code?.timeout === undefined ? {} : { timeout: longForm(code.timeout) }
    const result = overlay(stack.options, { ...code, ...timeout, name }, allowed)
    if (Result.isFailure(result)) problems.push(...result.failure)
    return problems.length > 0 ? Result.fail(problems) : result
  })
}
