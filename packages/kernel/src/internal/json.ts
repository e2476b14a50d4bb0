/**
 * Stores what `Schema.Unknown`, `Schema.Json` and their like hold as `JSON.stringify` would. Effect's own codec refuses
 * such a value for one `undefined` or `Date` anywhere in it, and does not say where.
 */
import * as Predicate from "effect/Predicate"
import * as Redacted from "effect/Redacted"
import * as Schema from "effect/Schema"
import * as SchemaAST from "effect/SchemaAST"
import * as SchemaTransformation from "effect/SchemaTransformation"

type AST = SchemaAST.AST

/** A value that has no JSON form, or whose JSON form would lose what it holds. */
export class NotJson extends Error {}

/** The id by which Effect names one of its own declared schemas, such as `effect/schema/Json`. */
export const representationOf = (ast: AST): unknown => {
  const representation = ast.annotations?.["representation"]
  return Predicate.hasProperty(representation, "id") ? representation.id : undefined
}

const JSON_SCHEMAS = new Set<unknown>(["effect/schema/Json", "effect/schema/MutableJson"])

const copyWith = (ast: AST, fields: object): AST =>
  Object.assign(Object.create(Object.getPrototypeOf(ast)), ast, fields)

const undefinedAsNull = SchemaTransformation.transform<unknown, unknown>({
  decode: (stored) => stored,
  encode: (value) => value ?? null
})

/** Only the schemas that take any JSON can produce `undefined`. JSON would drop the key, so a required field gets null. */
const keepRequiredKey = (ast: AST): AST =>
  SchemaAST.isOptional(ast) || SchemaAST.toEncoded(ast)._tag !== "Unknown"
    ? ast
    : copyWith(ast, { encoding: [...(ast.encoding ?? []), new SchemaAST.Link(SchemaAST.unknown, undefinedAsNull)] })

const loosened = new WeakMap<AST, AST>()

/** The same schema, with `Unknown` wherever it has `Json`. */
const loosen = (ast: AST): AST => {
  const known = loosened.get(ast)
  if (known !== undefined) return known
  const encoding = ast.encoding?.map(({ to, transformation }) => new SchemaAST.Link(loosen(to), transformation))
  const base = JSON_SCHEMAS.has(representationOf(ast))
    ? new SchemaAST.Unknown(undefined, ast.checks, undefined, ast.context)
    : ast
  const result = copyWith(base, { ...loosenParts(base), encoding })
  loosened.set(ast, result)
  return result
}

const loosenParts = (ast: AST): object => {
  switch (ast._tag) {
    case "Declaration":
      return { typeParameters: ast.typeParameters.map(loosen) }
    case "Arrays":
      return { elements: ast.elements.map(loosen), rest: ast.rest.map(loosen) }
    case "Objects":
      return {
        propertySignatures: ast.propertySignatures.map(
          ({ name, type }) => new SchemaAST.PropertySignature(name, keepRequiredKey(loosen(type)))
        ),
        indexSignatures: ast.indexSignatures.map(
          ({ parameter, type }) => new SchemaAST.IndexSignature(parameter, loosen(type))
        )
      }
    case "Union":
      return { types: ast.types.map(loosen) }
    case "Suspend":
      return { thunk: () => loosen(ast.thunk()) }
    default:
      return {}
  }
}

/** A schema's JSON codec, except that the parts which take any JSON take any value. Pass what it encodes to `toJson`. */
export const toLooseCodec = <A, R>(schema: Schema.Codec<A, unknown, R, R>): Schema.Codec<A, unknown, R, R> =>
  Schema.make(loosen(Schema.toCodecJson(schema).ast))

const notJson = (what: string, path: ReadonlyArray<string | number>): NotJson =>
  new NotJson(
    `Expected JSON value, got ${what}${path.length === 0 ? "" : ` at ${path.map((key) => `[${JSON.stringify(key)}]`).join("")}`}`
  )

const convert = (given: unknown, path: Array<string | number>, ancestors: Set<object>): Schema.Json | undefined => {
  if (Redacted.isRedacted(given)) throw notJson("a Redacted", path)
  const hasToJson = Predicate.hasProperty(given, "toJSON") && Predicate.isFunction(given.toJSON)
  const value: unknown = hasToJson ? Reflect.apply(given.toJSON as () => unknown, given, []) : given
  if (value === null || Predicate.isString(value) || Predicate.isBoolean(value)) return value
  if (Predicate.isNumber(value)) return Number.isFinite(value) ? value : null
  if (Predicate.isBigInt(value)) throw notJson("a bigint", path)
  if (typeof value !== "object") return undefined
  if (ancestors.has(value)) throw notJson("a circular reference", path)
  const kind = Object.prototype.toString.call(value).slice("[object ".length, -1)
  // JSON would store a Map, a Set or a promise as `{}`.
  if (kind !== "Object" && kind !== "Array" && !(value instanceof Error)) throw notJson(`an instance of ${kind}`, path)

  ancestors.add(value)
  const at = (key: string | number, item: unknown) => {
    path.push(key)
    const converted = convert(item, path, ancestors)
    path.pop()
    return converted
  }
  const json = Array.isArray(value)
    ? Array.from(value, (item, index) => at(index, item) ?? null)
    : Object.fromEntries(
        Object.entries(value instanceof Error ? { ...value, name: value.name, message: value.message } : value).flatMap(
          ([key, item]) => {
            const converted = at(key, item)
            return converted === undefined ? [] : [[key, converted]]
          }
        )
      )
  ancestors.delete(value)
  return json
}

/** A value as JSON would store it, except that an `Error` keeps its name and message. It throws `NotJson`, with the path. */
export const toJson = (value: unknown): Schema.Json => {
  const json = convert(value, [], new Set())
  if (json === undefined && value !== undefined) throw notJson(`a ${typeof value}`, [])
  return json ?? null
}
