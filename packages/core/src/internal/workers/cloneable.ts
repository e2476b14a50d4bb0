/**
 * Derives the encoding in which a schema's values pass between threads. Structured cloning preserves primitives, plain
 * objects, dates and binary data, so those are left as they are. It drops prototypes, so `Option`, `Duration`, `URL`
 * and the like are encoded as their own schemas describe.
 */
import { memoize } from "effect/Function"
import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"
import * as SchemaAST from "effect/SchemaAST"
import * as SchemaTransformation from "effect/SchemaTransformation"

/** Effect's ids of the types that have a JSON encoding but clone without it. A test fails if these ids change. */
const nativelyCloneable: ReadonlySet<unknown> = new Set(["effect/schema/Uint8Array", "effect/schema/Date"])

const copy = <A extends SchemaAST.AST>(ast: A, changes: Partial<A>): A =>
  Object.assign(Object.create(Object.getPrototypeOf(ast)), ast, changes)

const deriveLink = (link: SchemaAST.Link): SchemaAST.Link => new SchemaAST.Link(derive(link.to), link.transformation)

/** Wraps a value under the id of its type, so that in a union an encoded `URL` is not decoded as a string. */
const wrapInTypeId = (key: string, context: SchemaAST.Context | undefined): SchemaAST.Link =>
  new SchemaAST.Link(
    copy(Schema.Struct({ [key]: Schema.Unknown }).ast, {
      context: context && new SchemaAST.Context(context.isOptional, context.isMutable)
    }),
    SchemaTransformation.transform({
      decode: (wrapped: Record<string, unknown>) => wrapped[key],
      encode: (value: unknown) => ({ [key]: value })
    })
  )

const deriveDeclaration = (ast: SchemaAST.Declaration): SchemaAST.AST => {
  const { representation, expected, toCodec, toCodecJson } = ast.annotations ?? {}
  const id = Predicate.hasProperty(representation, "id") ? representation.id : expected
  const toLink = toCodecJson ?? toCodec
  if (nativelyCloneable.has(id) || !Predicate.isFunction(toLink)) return ast
  const parameters = ast.typeParameters.map((parameter) => Schema.make(SchemaAST.toEncoded(parameter)))
  const link: SchemaAST.Link | undefined = toLink(parameters)
  return link === undefined
    ? ast
    : copy(ast, { encoding: [deriveLink(link), wrapInTypeId(`~${String(id)}`, ast.context)] })
}

// Memoizing each node ends the recursion of a recursive schema.
const derive: (ast: SchemaAST.AST) => SchemaAST.AST = memoize((ast) => {
  if (ast.encoding !== undefined) {
    // Only the last link of the schema's own encoding produces the value that is sent.
    const [first, ...rest] = ast.encoding
    const last = rest.pop()
    return copy(ast, { encoding: last === undefined ? [deriveLink(first)] : [first, ...rest, deriveLink(last)] })
  }
  switch (ast._tag) {
    case "Declaration":
      return deriveDeclaration(ast)
    case "Arrays":
      return copy(ast, { elements: ast.elements.map(derive), rest: ast.rest.map(derive) })
    case "Objects":
      return copy(ast, {
        propertySignatures: ast.propertySignatures.map(
          ({ name, type }) => new SchemaAST.PropertySignature(name, derive(type))
        ),
        indexSignatures: ast.indexSignatures.map(
          ({ parameter, type }) => new SchemaAST.IndexSignature(parameter, derive(type))
        )
      })
    case "Union":
      return copy(ast, { types: ast.types.map(derive) })
    case "Suspend":
      return new SchemaAST.Suspend(() => derive(ast.thunk()), ast.annotations, undefined, undefined, ast.context)
    default:
      return ast
  }
})

/** A schema with the same values as `schema`, whose encoded side survives structured cloning. */
export const toCloneable = (schema: Schema.Constraint): Schema.Codec<unknown> => Schema.make(derive(schema.ast))
