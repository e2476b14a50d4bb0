/** What a schema takes, as far as a reader of text needs to know. */
import * as Result from "effect/Result"
import * as Schema from "effect/Schema"
import * as SchemaAST from "effect/SchemaAST"
import { KIND } from "../options/annotations.ts"
import { decodeOptions, type Problem } from "../options/issues.ts"

type AST = SchemaAST.AST

/** The side of a schema that is written down, if it transforms its input. */
const encodedSide = (ast: AST): AST => {
  const link = ast.encoding?.at(-1)
  return link === undefined ? ast : encodedSide(link.to)
}

/** The forms that a schema's input can take, with unions opened out. */
export const variantsOf = (ast: AST): ReadonlyArray<AST> => {
  const variant = encodedSide(ast)
  if (SchemaAST.isSuspend(variant)) return variantsOf(variant.thunk())
  return SchemaAST.isUnion(variant) ? variant.types.flatMap(variantsOf) : [variant]
}

export const isOptional = (ast: AST): boolean => SchemaAST.isOptional(encodedSide(ast))

export const isDuration = (variant: AST): boolean => variant.annotations?.[KIND] === "duration"

/** Whether a form is the text of a size or a share, such as `10MB` or `50%`. */
export const unitKindOf = (variant: AST): "size" | "share" | undefined =>
  (["size", "share"] as const).find((kind) => variant.annotations?.[KIND] === kind)

/** Whether a form can be written down at all. */
export const isWritable = (variant: AST): boolean =>
  variant.annotations?.[KIND] !== "code" && !SchemaAST.isUndefined(variant)

export const isCodeOnly = (ast: AST): boolean => !variantsOf(ast).some(isWritable)

/** Whether a form is a set of options, rather than a map whose keys are the user's own. */
export const isOptions = (variant: AST): variant is SchemaAST.Objects =>
  SchemaAST.isObjects(variant) && variant.indexSignatures.length === 0

export const acceptsAnything = (variant: AST): boolean => SchemaAST.isUnknown(variant) || SchemaAST.isAny(variant)

export const schemaOf = (ast: AST): Schema.Codec<unknown> => Schema.make<Schema.Codec<unknown>>(ast)

export const issuesWith = (variant: AST, value: unknown): ReadonlyArray<Problem> =>
  Result.match(decodeOptions(schemaOf(variant), value), { onSuccess: () => [], onFailure: (problems) => problems })
