/** What a schema takes, as far as a reader of text needs to know. */
import * as Result from "effect/Result"
import * as Schema from "effect/Schema"
import * as SchemaAST from "effect/SchemaAST"
import { KIND } from "../options/annotations.ts"
import { decodeOptions, type Problem } from "../options/issues.ts"

type AST = SchemaAST.AST

/** The side of a schema that is written down, if it transforms its input. */
const written = (ast: AST): AST => {
  const link = ast.encoding?.at(-1)
  return link === undefined ? ast : written(link.to)
}

/** The forms that a schema's input can take, with unions opened out. */
export const formsOf = (ast: AST): ReadonlyArray<AST> => {
  const form = written(ast)
  if (SchemaAST.isSuspend(form)) return formsOf(form.thunk())
  return SchemaAST.isUnion(form) ? form.types.flatMap(formsOf) : [form]
}

export const isOptional = (ast: AST): boolean => SchemaAST.isOptional(written(ast))

export const isDuration = (form: AST): boolean => form.annotations?.[KIND] === "duration"

/** Whether a form is the text of a size or a share, such as `10MB` or `50%`. */
export const unitKindOf = (form: AST): "size" | "share" | undefined =>
  (["size", "share"] as const).find((kind) => form.annotations?.[KIND] === kind)

/** Whether a form can be written down at all. */
export const isWritable = (form: AST): boolean => form.annotations?.[KIND] !== "code" && !SchemaAST.isUndefined(form)

export const isCodeOnly = (ast: AST): boolean => !formsOf(ast).some(isWritable)

/** Whether a form is a set of options, rather than a map whose keys are the user's own. */
export const isOptions = (form: AST): form is SchemaAST.Objects =>
  SchemaAST.isObjects(form) && form.indexSignatures.length === 0

export const isAnything = (form: AST): boolean => SchemaAST.isUnknown(form) || SchemaAST.isAny(form)

export const schemaOf = (ast: AST): Schema.Codec<unknown> => Schema.make<Schema.Codec<unknown>>(ast)

export const problemsWith = (form: AST, value: unknown): ReadonlyArray<Problem> =>
  Result.match(decodeOptions(schemaOf(form), value), { onSuccess: () => [], onFailure: (problems) => problems })
