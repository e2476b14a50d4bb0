/** Checks a reading against its schema, and tells what is wrong in terms of what was written. */
import * as Result from "effect/Result"
import type * as Schema from "effect/Schema"
import * as SchemaAST from "effect/SchemaAST"
import { fixFor } from "../options/annotations.ts"
import { examine, formatPath, type Problem, quote } from "../options/problems.ts"
import type { ConfigProblem } from "./InvalidConfig.ts"
import { type Mistake, mistakesIn, type Reading } from "./read.ts"
import { toFlag, toNumber } from "./scalars.ts"
import { isDuration, isOptions } from "./shapes.ts"
import { likelyName, spellLike } from "./spelling.ts"
import { isBlank, isNull } from "./tree.ts"

/** Keeps the values of variables out of messages. */
export interface Discretion {
  /** What to call a scalar in place of its value, if that comes from a variable. */
  readonly standIn: (text: string) => string | undefined
  /** Removes them from a message that a schema's own rule has written. */
  readonly scrub: (message: string) => string
}

export const toConfigProblem = ({ at, path, message }: Mistake): ConfigProblem => ({
  ...at,
  path: formatPath(path),
  message: path.length === 0 ? `the file ${message}` : message
})

const wrongValue = ({ node, forms, value }: Reading, requirement: string, discretion: Discretion): string => {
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

const place = (root: Reading, problem: Problem, discretion: Discretion): ReadonlyArray<Mistake> => {
  let reading = root
  let depth = 0
  for (const key of problem.path) {
    const child = reading.children.get(key)
    if (child === undefined) break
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
  return [{ at: reading.at, path: [...reading.path, ...missing], message }]
}

/** The settings, or everything that is wrong with them. */
export const decode = <A>(
  schema: Schema.Codec<A, unknown>,
  reading: Reading,
  discretion: Discretion
): Result.Result<A, ReadonlyArray<ConfigProblem>> => {
  const result = examine(schema, reading.value)
  const mistakes = mistakesIn(reading)
  if (Result.isSuccess(result) && mistakes.length === 0) return Result.succeed(result.success)
  const refused = Result.isFailure(result) ? result.failure.flatMap((each) => place(reading, each, discretion)) : []
  return Result.fail([...mistakes, ...refused].map(toConfigProblem))
}
