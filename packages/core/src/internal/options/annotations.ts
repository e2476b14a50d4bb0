/** What Seawall's schemas tell the readers of files and the writers of messages, beyond what they accept. */
import * as Predicate from "effect/Predicate"
import type * as SchemaAST from "effect/SchemaAST"

/** What kind of value a form is: `duration`, `size`, `share`, or `code` for one that only code can give. */
export const KIND = "seawallOptionKind"

/** Holds a form's `Fix`. */
export const FIX = "seawallOptionFix"

/** How to write a value that was refused. It gets `undefined` in place of a value that a message must not repeat. */
export type Fix = (input: unknown) => string | undefined

/** The end of a message about a value that none of these forms took, such as `; write 80MiB or 80MB`. */
export const fixFor = (variants: ReadonlyArray<SchemaAST.AST>, input: unknown): string => {
  const fix: unknown = variants.map((variant) => variant.annotations?.[FIX]).find(Predicate.isFunction)?.(input)
  return Predicate.isString(fix) ? `; ${fix}` : ""
}
