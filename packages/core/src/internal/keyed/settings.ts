import * as Predicate from "effect/Predicate"
import * as Result from "effect/Result"
import { define, type Definition } from "../options/definition.ts"
import * as Field from "../options/fields.ts"
import { decodeOptions, type Problem } from "../options/issues.ts"
import type { Hooks } from "../pipeline/hooks.ts"
import { applyPatch } from "../stack/patch.ts"
import { stackFields, stackRule, type StackSettings } from "../stack/settings.ts"

export interface KeyedSettings extends StackSettings {
  /** How many keys have a stack at once. */
  readonly maxKeys: number
}

export interface KeyedOptions extends KeyedSettings, Hooks {
  readonly name: string
}

export const definition: Definition<KeyedSettings, Hooks> = define<KeyedSettings, Hooks>(
  { maxKeys: Field.count(1), ...stackFields },
  Field.hooks,
  stackRule
)

/** The options with a stack's patch, and perhaps a new `maxKeys`, laid over them. */
export const patchOptions = (
  current: KeyedOptions,
  patch: object,
  maxKeys: unknown = current.maxKeys
): Result.Result<KeyedOptions, ReadonlyArray<Problem>> =>
  Result.flatMap(applyPatch(current, patch), (merged) =>
    decodeOptions(definition.options, Predicate.isObject(merged) ? { ...merged, maxKeys } : merged)
  )
