/** Queries on the AST of a schema, for the code that converts text to its input. */
import * as Result from "effect/Result"
import * as Schema from "effect/Schema"
import * as SchemaAST from "effect/SchemaAST"
import { decodeOptions, KIND, type OptionIssue } from "../options/issues.ts"

type AST = SchemaAST.AST

/** The encoded side of a schema, which is what users write. */
const encodedSide = (ast: AST): AST => {
  const link = ast.encoding?.at(-1)
  return link === undefined ? ast : encodedSide(link.to)
}

/** The variants of a schema's input: the members of its unions, flattened. */
export const variantsOf = (ast: AST): ReadonlyArray<AST> => {
  const variant = encodedSide(ast)
  if (SchemaAST.isSuspend(variant)) return variantsOf(variant.thunk())
  return SchemaAST.isUnion(variant) ? variant.types.flatMap(variantsOf) : [variant]
}

export const isOptional = (ast: AST): boolean => SchemaAST.isOptional(encodedSide(ast))

export const isDuration = (variant: AST): boolean => variant.annotations?.[KIND] === "duration"

/** Whether a variant is the text of a size or a share, such as `10MB` or `50%`. */
export const unitKindOf = (variant: AST): "size" | "share" | undefined =>
  (["size", "share"] as const).find((kind) => variant.annotations?.[KIND] === kind)

/** Whether a variant can be written in a file or a variable. */
export const isWritable = (variant: AST): boolean =>
  variant.annotations?.[KIND] !== "code" && !SchemaAST.isUndefined(variant)

export const isCodeOnly = (ast: AST): boolean => !variantsOf(ast).some(isWritable)

/** Whether a variant is a set of options, rather than a map whose keys users choose. */
export const isOptions = (variant: AST): variant is SchemaAST.Objects =>
  SchemaAST.isObjects(variant) && variant.indexSignatures.length === 0

export const acceptsAnything = (variant: AST): boolean => SchemaAST.isUnknown(variant) || SchemaAST.isAny(variant)

export const schemaOf = (ast: AST): Schema.Codec<unknown> => Schema.make<Schema.Codec<unknown>>(ast)

export const issuesWith = (variant: AST, value: unknown): ReadonlyArray<OptionIssue> =>
  Result.match(decodeOptions(schemaOf(variant), value), { onSuccess: () => [], onFailure: (problems) => problems })
