/** Checks a reading against its schema, and tells what is wrong in terms of what was written. */
import * as Result from "effect/Result"
import type * as Schema from "effect/Schema"
import * as SchemaAST from "effect/SchemaAST"
import { fixFor } from "../options/annotations.ts"
import { decodeOptions, formatPath, type Problem, quote } from "../options/issues.ts"
import { likelyName, spellLike } from "../options/spelling.ts"
import type { ConfigProblem } from "./InvalidConfig.ts"
import { type Diagnostic, mistakesIn, type Coerced } from "./coerce.ts"
import { toFlag, toNumber } from "./scalars.ts"
import { formsOf, isDuration, isOptions, problemsWith, unitKindOf } from "./schemaAst.ts"
import { isBlank, isNull } from "./tree.ts"

/** Keeps the values of variables out of messages. */
export interface Discretion {
  /** What to call a scalar in place of its value, if that comes from a variable. */
  readonly standIn: (text: string) => string | undefined
  /** Removes them from a message that a schema's own rule has written. */
  readonly scrub: (message: string) => string
}

export const toConfigProblem = ({ at, path, message }: Diagnostic): ConfigProblem => ({
  ...at,
  path: formatPath(path),
  message: path.length === 0 ? `the file ${message}` : message
})

const wrongValue = ({ node, forms, value }: Coerced, requirement: string, discretion: Discretion): string => {
  if (node.kind === "list") return `${requirement}, not ${node.items.length === 0 ? "an empty list" : "this list"}`
  if (node.kind === "mapping") return `${requirement}, not a map`
  if (isBlank(node) || isNull(node)) return `has no value; it ${requirement}`
  const standIn = discretion.standIn(node.text)
  const shown = standIn ?? (toNumber(node.text) === undefined ? quote(node.text) : node.text.trim())
  if (forms.some(isDuration) && typeof value === "string" && toNumber(value) !== undefined) {
    return standIn === undefined
      ? `has no unit; write ${shown}ms or ${shown}s`
      : `has no unit; add one, such as ms or s, to ${standIn}`
  }
  if (forms.some(isOptions) && toFlag(node.text) !== undefined && standIn === undefined) {
    return `${requirement}, not ${node.text.trim()}; write {} for the defaults, or remove the key to leave it off`
  }
  const choices = forms.filter(SchemaAST.isLiteral).map((form) => String(form.literal))
  const meant = standIn === undefined ? likelyName(node.text, choices) : undefined
  const fix =
    meant !== undefined
      ? `; did you mean ${spellLike(meant, node.text)}?`
      : forms.some(SchemaAST.isArrays)
        ? "; put it in [ ]"
        : fixFor(forms, standIn === undefined ? node.text : undefined)
  return `${requirement}, not ${shown}${fix}`
}

/** Whether a list or a map would have been valid as text, had it been in quotes. */
const isValidAsText = ({ node, forms }: Coerced): boolean => {
  const written = node.kind === "scalar" ? "" : (node.written?.trim() ?? "")
  // Any other map with no braces is plainly a map.
  if (!/^[[{].*[\]}]$|^\S+:$/.test(written)) return false
  return forms.some((form) => SchemaAST.isString(form) && problemsWith(form, written).length === 0)
}

/** `[::1]`, which is a list of one address to YAML. */
const isBracketedAddress = ({ node }: Coerced): boolean =>
  node.kind === "list" && /^\[[\da-f.]*:[\da-f:.]*\]$/i.test(node.written ?? "")

/** The end of a message about a value that YAML did not read as the text that it may be. */
const quotingFix = (reading: Coerced): string => {
  const { node, forms } = reading
  const takesText = forms.some((form) => SchemaAST.isString(form) && unitKindOf(form) === undefined)
  if (takesText && isBracketedAddress(reading)) return "; YAML takes [ ] for a list unless it is in quotes"
  if (node.kind !== "scalar") return isValidAsText(reading) ? "; if it is meant as text, put quotes around it" : ""
  return node.lostAfter !== undefined && takesText ? `; a value that starts with ${node.lostAfter} needs quotes` : ""
}

/** For `maxSize: 64MB` or `failureThreshold: 50%`, where the key is a count and one beside it takes such a value. */
const unitFix = ({ node, forms }: Coerced, parent: Coerced | undefined): string => {
  if (node.kind !== "scalar" || !forms.some(SchemaAST.isNumber) || forms.some(unitKindOf)) return ""
  const isSize = /^[\d.]+ *[kmgt](?:i?b|i)?$/i.test(node.text)
  if (!isSize && !/^(?:[\d.]+ *%|0?\.\d+)$/.test(node.text)) return ""
  const kind = isSize ? "size" : "share"
  const fields = (parent?.forms ?? []).filter(isOptions).flatMap((form) => form.propertySignatures)
  const takers = fields.filter(({ type }) => formsOf(type).some((form) => unitKindOf(form) === kind))
  return takers.length === 0 ? "" : `; a ${kind} goes in ${takers.map(({ name }) => String(name)).join(" or ")}`
}

const place = (root: Coerced, problem: Problem, discretion: Discretion): ReadonlyArray<Diagnostic> => {
  let reading = root
  let parent: Coerced | undefined
  let depth = 0
  for (const key of problem.path) {
    const child = reading.children.get(key)
    if (child === undefined) break
    parent = reading
    reading = child
    depth++
  }
  const missing = problem.path.slice(depth).map((key) => (typeof key === "number" ? key : String(key)))
  if (missing.length === 0 && reading.faulted === true) return []
  const message =
    problem.requirement === undefined
      ? discretion.scrub(problem.message)
      : missing.length === 0
        ? wrongValue(reading, problem.requirement, discretion)
        : problem.requirement
  const fix = missing.length === 0 ? quotingFix(reading) + unitFix(reading, parent) : ""
  return [{ at: reading.at, path: [...reading.path, ...missing], message: message + fix }]
}

/** The settings, or everything that is wrong with them. */
export const decode = <A>(
  schema: Schema.Codec<A, unknown>,
  reading: Coerced,
  discretion: Discretion
): Result.Result<A, ReadonlyArray<ConfigProblem>> => {
  const result = decodeOptions(schema, reading.value)
  const mistakes = mistakesIn(reading)
  if (Result.isSuccess(result) && mistakes.length === 0) return Result.succeed(result.success)
  const refused = Result.isFailure(result) ? result.failure.flatMap((each) => place(reading, each, discretion)) : []
  return Result.fail([...mistakes, ...refused].map(toConfigProblem))
}
