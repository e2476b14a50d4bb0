/** Applies changes to the options from code, and attributes each resulting error to the source that caused it. */
import * as Predicate from "effect/Predicate"
import * as Result from "effect/Result"
import type * as Schema from "effect/Schema"
import { decodeOptions, formatPath, type OptionIssue } from "../../options/issues.ts"
import { AccountKey } from "../../retry/budget.ts"
import { toConfigProblem } from "../diagnostics.ts"
import type { ConfigProblem } from "../InvalidConfig.ts"
import type { Change } from "./changes.ts"

type Path = ReadonlyArray<PropertyKey>

const valueAt = (options: unknown, path: Path): unknown =>
  path.reduce((value, key) => (Predicate.isObject(value) ? value[key] : undefined), options)

const withValue = (current: unknown, [key, ...rest]: Path, value: unknown): unknown => {
  if (key === undefined) return Predicate.isObject(value) && Predicate.isObject(current) ? current : value
  const options = Predicate.isObject(current) ? current : {}
  return { ...options, [key]: withValue(options[key], rest, value) }
}

export const rejectChange = ({ origin }: Change, message: string): ConfigProblem =>
  toConfigProblem({ ...origin, message })

/** The name of the shared budget that a change would replace with a private one. */
const sharedBudgetUnder = (code: object, { path }: Change): unknown => {
  const budget = valueAt(code, path.slice(0, path.indexOf("budget") + 1))
  return path.includes("budget") && Predicate.hasProperty(budget, AccountKey) ? valueAt(budget, ["name"]) : undefined
}

const startsWith = (path: Path, start: Path): boolean => start.every((key, index) => path[index] === key)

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

export const overlay = <O>(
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
      problems.push(
        rejectChange(
          change,
          `cannot be set here, because code gives the shared budget "${shared}"; set it under that name`
        )
      )
    }
  }
  const result = decodeOptions(
    schema,
    applied.reduce<unknown>((options, { path, value }) => withValue(options, path, value), code)
  )
  if (Result.isFailure(result))
    problems.push(...result.failure.map((problem) => attributeProblem(problem, code, applied)))
  return Result.isSuccess(result) && problems.length === 0 ? Result.succeed(result.success) : Result.fail(problems)
}
