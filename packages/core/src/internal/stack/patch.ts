import * as Predicate from "effect/Predicate"
import * as Result from "effect/Result"
import type { Settings } from "../../Policy.ts"
import type { Problem } from "../options/issues.ts"
import { AccountKey } from "../retry/budget.ts"
import { toMillis } from "../time/duration.ts"
import { memberKeys } from "./policyTable.ts"

const isSettings = (u: unknown): u is Record<string, unknown> =>
  Predicate.isObject(u) && !(AccountKey in u) && Number.isNaN(toMillis(u))

/** A member's settings as its own `make` takes them, where a stack also allows a bare duration. */
export const longForm = (value: unknown): Record<string, unknown> => (isSettings(value) ? value : { duration: value })

const mergeOne = (key: string, current: unknown, change: unknown): unknown => {
  if (key === "timeout" && (isSettings(current) || isSettings(change))) {
    return { ...longForm(current), ...longForm(change) }
  }
  return isSettings(current) && isSettings(change) ? { ...current, ...change } : change
}

/**
 * A stack's options with a patch laid over them, still to be checked against the schema. A patch tunes the policies
 * that are there and cannot add one, because that would add an error that the stack's type does not have.
 */
export const applyPatch = (current: Settings, patch: object): Result.Result<unknown, ReadonlyArray<Problem>> => {
  const merged: Record<string, unknown> = { ...current }
  const problems: Array<Problem> = []
  const declared = memberKeys.filter((key) => current[key] !== undefined)
  for (const [key, change] of Object.entries(patch)) {
    // A policy cannot be taken away, but the budget has a default to go back to.
    if (change === undefined && key !== "budget") continue
    if (key === "budget" || declared.some((member) => member === key)) merged[key] = mergeOne(key, merged[key], change)
    else
      problems.push({ path: [key], message: `is not one of this stack's policies (${declared.join(", ") || "none"})` })
  }
  return problems.length > 0 ? Result.fail(problems) : Result.succeed(merged)
}
