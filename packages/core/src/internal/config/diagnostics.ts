/** Decodes a coerced value with its schema, and words each error in terms of what the user wrote. */
import * as Result from "effect/Result"
import type * as Schema from "effect/Schema"
import * as SchemaAST from "effect/SchemaAST"
import { InvalidConfig } from "../../Errors.ts"
import { decodeOptions, fixFor, formatPath, type OptionIssue, quote } from "../options/issues.ts"
import { likelyName, matchStyle } from "../options/spelling.ts"
import { type Coerced, type Diagnostic, diagnosticsIn, toFlag, toNumber } from "./coerce.ts"
import { isDuration, isOptions, issuesWith, unitKindOf, variantsOf } from "./schemaAst.ts"
import { isBlank, isNull } from "./tree.ts"

/** Keeps the values of variables out of messages. */
export interface Redactor {
  /** What a message says instead of a scalar, if the scalar comes from a variable. */
  readonly placeholder: (text: string) => string | undefined
  /** Removes the values from a message that a rule of the schema wrote. */
  readonly redact: (message: string) => string
}

export const toConfigProblem = ({ at, path, message }: Diagnostic): ConfigProblem => ({
  ...at,
  path: formatPath(path),
  message: path.length === 0 ? `the file ${message}` : message
})

const wrongValueMessage = ({ node, variants, value }: Coerced, requirement: string, redactor: Redactor): string => {
  if (node.kind === "list") return `${requirement}, not ${node.items.length === 0 ? "an empty list" : "this list"}`
  if (node.kind === "mapping") return `${requirement}, not a map`
  if (isBlank(node) || isNull(node)) return `has no value; it ${requirement}`
  const placeholder = redactor.placeholder(node.text)
  const shown = placeholder ?? (toNumber(node.text) === undefined ? quote(node.text) : node.text.trim())
  if (variants.some(isDuration) && typeof value === "string" && toNumber(value) !== undefined) {
    return placeholder === undefined
      ? `has no unit; write ${shown}ms or ${shown}s`
      : `has no unit; add one, such as ms or s, to ${placeholder}`
  }
  if (variants.some(isOptions) && toFlag(node.text) !== undefined && placeholder === undefined) {
    return `${requirement}, not ${node.text.trim()}; write {} for the defaults, or remove the key to leave it off`
  }
  const choices = variants.filter(SchemaAST.isLiteral).map((variant) => String(variant.literal))
  const meant = placeholder === undefined ? likelyName(node.text, choices) : undefined
  const fix =
    meant !== undefined
      ? `; did you mean ${matchStyle(meant, node.text)}?`
      : variants.some(SchemaAST.isArrays)
        ? "; put it in [ ]"
        : fixFor(variants, placeholder === undefined ? node.text : undefined)
  return `${requirement}, not ${shown}${fix}`
}

/** Whether a list or a map would have been valid as text, had it been in quotes. */
const isValidAsText = ({ node, variants }: Coerced): boolean => {
  const written = node.kind === "scalar" ? "" : (node.written?.trim() ?? "")
  // Any other map with no braces is plainly a map.
  if (!/^[[{].*[\]}]$|^\S+:$/.test(written)) return false
  return variants.some((variant) => SchemaAST.isString(variant) && issuesWith(variant, written).length === 0)
}

/** Whether the value is like `[::1]`, which YAML reads as a list of one address. */
const isBracketedAddress = ({ node }: Coerced): boolean =>
  node.kind === "list" && /^\[[\da-f.]*:[\da-f:.]*\]$/i.test(node.written ?? "")

/** The end of a message about a value that may be meant as text, but which YAML read as something else. */
const quotingFix = (coerced: Coerced): string => {
  const { node, variants } = coerced
  const takesText = variants.some((variant) => SchemaAST.isString(variant) && unitKindOf(variant) === undefined)
  if (takesText && isBracketedAddress(coerced)) return "; YAML takes [ ] for a list unless it is in quotes"
  if (node.kind !== "scalar") return isValidAsText(coerced) ? "; if it is meant as text, put quotes around it" : ""
  return node.lostAfter !== undefined && takesText ? `; a value that starts with ${node.lostAfter} needs quotes` : ""
}

/** The end of a message for `maxSize: 64MB` or `failureThreshold: 50%`: the key is a count, but a sibling takes that unit. */
const unitFix = ({ node, variants }: Coerced, parent: Coerced | undefined): string => {
  if (node.kind !== "scalar" || !variants.some(SchemaAST.isNumber) || variants.some(unitKindOf)) return ""
  const isSize = /^[\d.]+ *[kmgt](?:i?b|i)?$/i.test(node.text)
  if (!isSize && !/^(?:[\d.]+ *%|0?\.\d+)$/.test(node.text)) return ""
  const kind = isSize ? "size" : "share"
  const fields = (parent?.variants ?? []).filter(isOptions).flatMap((variant) => variant.propertySignatures)
  const siblings = fields.filter(({ type }) => variantsOf(type).some((variant) => unitKindOf(variant) === kind))
  return siblings.length === 0 ? "" : `; a ${kind} goes in ${siblings.map(({ name }) => String(name)).join(" or ")}`
}

const toDiagnostics = (root: Coerced, problem: OptionIssue, redactor: Redactor): ReadonlyArray<Diagnostic> => {
  let coerced = root
  let parent: Coerced | undefined
  let depth = 0
  for (const key of problem.path) {
    const child = coerced.children.get(key)
    if (child === undefined) break
    parent = coerced
    coerced = child
    depth++
  }
  const missing = problem.path.slice(depth).map((key) => (typeof key === "number" ? key : String(key)))
  if (missing.length === 0 && coerced.reported === true) return []
  const message =
    problem.requirement === undefined
      ? redactor.redact(problem.message)
      : missing.length === 0
        ? wrongValueMessage(coerced, problem.requirement, redactor)
        : problem.requirement
  const fix = missing.length === 0 ? quotingFix(coerced) + unitFix(coerced, parent) : ""
  return [{ at: coerced.at, path: [...coerced.path, ...missing], message: message + fix }]
}

/** Returns the settings, or all their problems. */
export const decode = <A>(
  schema: Schema.Codec<A, unknown>,
  coerced: Coerced,
  redactor: Redactor
): Result.Result<A, ReadonlyArray<ConfigProblem>> => {
  const result = decodeOptions(schema, coerced.value)
  const diagnostics = diagnosticsIn(coerced)
  if (Result.isSuccess(result) && diagnostics.length === 0) return Result.succeed(result.success)
  const rejected = Result.isFailure(result)
    ? result.failure.flatMap((each) => toDiagnostics(coerced, each, redactor))
    : []
  return Result.fail([...diagnostics, ...rejected].map(toConfigProblem))
}

export type ConfigProblem = InvalidConfig["problems"][number]

const MAX_LINES = 100

const format = ({ source, line, column, path, message }: ConfigProblem): string =>
  `${line === undefined ? source : `${source}:${line}:${column}`}: ${path === "" ? "" : `${path} `}${message}`

/** A typo such as `token:abc` or `headers: Authorization=abc` puts a secret in a key or value that a message quotes. */
const withoutSecrets = (text: string): string =>
  text.replace(/"(?:[^"\\]|\\.)*"/g, (quoted) =>
    quoted.replace(/((?:token|password|secret|authorization)[:= ]|(?:api.?|[?&])key[:=])(?! *\$\{).+"$/i, '$1***"')
  )

const byPosition = (a: ConfigProblem, b: ConfigProblem): number =>
  (a.line ?? Number.MAX_VALUE) - (b.line ?? Number.MAX_VALUE) || (a.column ?? 0) - (b.column ?? 0)

/** Lists problems in the order of the file. A problem under an anchor is listed once, however many aliases it has. */
export const invalidConfig = (found: ReadonlyArray<ConfigProblem>): InvalidConfig => {
  const distinct = new Map<string, ConfigProblem>()
  for (const each of found) {
    const problem = { ...each, path: withoutSecrets(each.path), message: withoutSecrets(each.message) }
    const { line, path } = problem
    const key = format({ ...problem, path: line === undefined ? path : path.slice(path.lastIndexOf(".") + 1) })
    if (!distinct.has(key)) distinct.set(key, problem)
  }
  const problems = [...distinct.values()].sort(byPosition)
  const lines = problems.slice(0, MAX_LINES).map(format)
  if (problems.length > MAX_LINES) lines.push(`and ${problems.length - MAX_LINES} more problems`)
  return new InvalidConfig({ problems, message: lines.join("\n") })
}
