/**
 * Derives the form in which a schema's values cross between threads. Structured cloning keeps primitives, plain
 * objects, dates and binary data exactly, so unlike in JSON those stay as they are. It drops prototypes, so `Option`,
 * `Duration`, `URL` and their like are taken apart in the way that their own schemas describe.
 */
import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"
import * as SchemaAST from "effect/SchemaAST"
import * as SchemaTransformation from "effect/SchemaTransformation"

/** Declared types that have a JSON form and do not need it. */
const nativelyCloneable: ReadonlySet<unknown> = new Set(["effect/schema/Uint8Array", "effect/schema/Date"])

const copy = <A extends SchemaAST.AST>(ast: A, changes: Partial<A>): A =>
  Object.assign(Object.create(Object.getPrototypeOf(ast)), ast, changes)

const deriveLink = (link: SchemaAST.Link): SchemaAST.Link => new SchemaAST.Link(derive(link.to), link.transformation)

/** Wraps a value under the name of its type, so that in a union a `URL` is not taken for the string that it became. */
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

const deriveOnce = (ast: SchemaAST.AST): SchemaAST.AST => {
  if (ast.encoding !== undefined) {
    // Only the far end of the schema's own encoding travels.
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
}

// Remembering each node closes the loop of a recursive schema.
const derived = new WeakMap<SchemaAST.AST, SchemaAST.AST>()

const derive = (ast: SchemaAST.AST): SchemaAST.AST => {
  let result = derived.get(ast)
  if (result === undefined) derived.set(ast, (result = deriveOnce(ast)))
  return result
}

/** A schema with the same values as `schema`, whose encoded side survives structured cloning. */
export const toCloneable = (schema: Schema.Constraint): Schema.Codec<unknown> => Schema.make(derive(schema.ast))
