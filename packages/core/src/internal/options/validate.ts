/** Validates the options of a policy, when it is made and when it is reconfigured. */
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import * as Result from "effect/Result"
import type * as Schema from "effect/Schema"
import { InvalidOptions } from "../../Errors.ts"
import { decodeOptions, formatPath, type OptionIssue } from "./issues.ts"

/** Some of a policy's settings. `undefined` resets a setting to its default. */
export type Patch<S> = { readonly [K in keyof S]?: S[K] | (undefined extends S[K] ? undefined : never) }

/** Changes settings in place, keeping the policy's state. A rejected patch changes nothing. */
export type Reconfigure<S> = (patch: Patch<S>) => Effect.Effect<void, InvalidOptions>

export const invalidOptions = (policy: string, found: ReadonlyArray<OptionIssue>): InvalidOptions => {
  const problems = found.map(({ path, message }) => ({ option: formatPath(path) || "options", message }))
  const list = problems.map(({ option, message }) => `${option} ${message}`).join("; ")
  return new InvalidOptions({ policy, problems, message: `Invalid options for ${JSON.stringify(policy)}: ${list}` })
}

/** Options that were validated as part of a larger set, and that no user can mutate. `validate` does not check them again. */
export class Validated {
  readonly options: object

  constructor(options: object) {
    this.options = options
  }
}

/** Validates options with their schema. The error is labelled with their `name`, or else with `subject`. */
export const validate = <O>(
  schema: Schema.Codec<O>,
  options: unknown,
  subject = "unnamed"
): Effect.Effect<O, InvalidOptions> =>
  Effect.suspend(() => {
    // The code that wrapped the options guarantees their type.
    if (options instanceof Validated) return Effect.succeed(options.options as O)
    const result = decodeOptions(schema, options)
    if (Result.isSuccess(result)) return Effect.succeed(result.success)
    const name = Predicate.hasProperty(options, "name") && Predicate.isString(options.name) ? options.name : subject
    return Effect.fail(invalidOptions(name, result.failure))
  })

/** The `reconfigure` of a policy that was made with `initial`. */
export const makeReconfigure = <O extends { readonly name: string }>(
  schema: Schema.Codec<O>,
  initial: O,
  apply: (options: O) => void
): ((patch: object) => Effect.Effect<void, InvalidOptions>) => {
  let current = initial
  // One synchronous step, so that concurrent patches cannot undo each other.
  return (patch) =>
    Effect.suspend(() => {
      const result = decodeOptions(schema, { ...current, ...patch, name: initial.name })
      if (Result.isFailure(result)) return Effect.fail(invalidOptions(initial.name, result.failure))
      apply((current = result.success))
      return Effect.void
    })
}
