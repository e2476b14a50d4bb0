/** Generates the JSON Schema of a file. It allows all that coerce.ts accepts, which is more than the schema itself does. */
import type { JsonSchema } from "effect/JsonSchema"
import * as Schema from "effect/Schema"
import * as SchemaAST from "effect/SchemaAST"
import { sizeUnits } from "../options/size.ts"
import { joinWords } from "../options/spelling.ts"
import { units } from "../time/duration.ts"
import {
  variantsOf,
  acceptsAnything,
  isCodeOnly,
  isDuration,
  isOptional,
  isOptions,
  isWritable,
  schemaOf,
  unitKindOf
} from "./schemaAst.ts"

type AST = SchemaAST.AST

const ref = (name: string): JsonSchema => ({ $ref: `#/definitions/${name}` })

const matching = (pattern: string): JsonSchema => ({ type: "string", pattern })

const oneOf = (variants: ReadonlyArray<JsonSchema>): JsonSchema =>
  variants.length === 1 ? { ...variants[0] } : { anyOf: variants }

/** JSON Schema patterns have no flag to ignore case. */
const inAnyCase = (word: string): string => word.replace(/[a-z]/g, (letter) => `[${letter}${letter.toUpperCase()}]`)

const AMOUNT = String.raw`\s*(\d+(\.\d+)?|\.\d+)\s*`

/** The shared definitions: how any option, or any option of one kind, may be written. */
const sharedDefinitions = (): Record<string, JsonSchema> => ({
  variable: matching(String.raw`\$\{[A-Za-z_]\w*(:-[^}]*)?\}`),
  duration: matching(String.raw`^(${AMOUNT}(${[...units.keys()].join("|")}))+\s*$`),
  size: matching(String.raw`^${AMOUNT}(${[...sizeUnits.keys()].map(inAnyCase).join("|")})\s*$`),
  share: matching(String.raw`^\s*(100(\.0+)?|\d{1,2}(\.\d+)?|\.\d+)\s*%\s*$`),
  quotedNumber: matching(String.raw`^[+-]?(\d+(_\d+)*(\.\d*)?|\.\d+)([eE][+-]?\d+)?$`),
  // Editors parse YAML 1.2, in which yes, no, on and off are strings.
  flagWord: matching("^(true|false|yes|no|on|off|Yes|No|On|Off|YES|NO|ON|OFF)$")
})

/** The snake_case and kebab-case spellings of a name, if they differ from it. */
const otherSpellings = (name: string): ReadonlyArray<string> =>
  /^[a-z][a-z\d]*([A-Z][a-z\d]+)+$/.test(name) ? ["_", "-"].map((mark) => joinWords(name, mark).toLowerCase()) : []

/** Effect's JSON Schema for a number or a string, with its bounds and its pattern. */
const constraintsOf = (variant: AST): JsonSchema => {
  const { description: _, default: __, ...constraints } = Schema.toJsonSchemaDocument(schemaOf(variant)).schema
  return constraints
}

/** The description and the default of a key, or else of its only type. */
const annotationsOf = (ast: AST): JsonSchema => {
  const inner = SchemaAST.isUnion(ast) ? ast.types.filter((type) => !SchemaAST.isUndefined(type)) : []
  const notes = (["description", "default"] as const).flatMap((name) => {
    const note = SchemaAST.resolveAt(name)(ast) ?? ast.annotations?.[name]
    return note === undefined ? [] : [[name, note]]
  })
  return { ...(inner.length === 1 && inner[0] !== undefined && annotationsOf(inner[0])), ...Object.fromEntries(notes) }
}

export const jsonSchemaOf = (root: AST): JsonSchema => {
  const definitions = sharedDefinitions()
  const names = new Map<AST, string>()

  const variantOf = (variant: AST, path: ReadonlyArray<string>): ReadonlyArray<JsonSchema> => {
    if (acceptsAnything(variant)) return [{}]
    if (isDuration(variant)) return [ref("duration")]
    const unitKind = unitKindOf(variant)
    if (unitKind !== undefined) return [ref(unitKind)]
    if (SchemaAST.isObjects(variant) && variant.indexSignatures[0] !== undefined) {
      return [{ type: ["object", "null"], additionalProperties: valueOf(variant.indexSignatures[0].type, path) }]
    }
    if (isOptions(variant)) return [ref(names.get(variant) ?? define(variant, path))]
    switch (variant._tag) {
      case "Arrays": {
        const items = [...variant.elements, ...variant.rest].map((item) => valueOf(item, path))
        return [{ type: ["array", "null"], items: items.length === 0 ? false : oneOf(items) }]
      }
      case "Boolean":
        return [{ type: "boolean" }, ref("flagWord")]
      case "Number":
        return [constraintsOf(variant), ref("quotedNumber")]
      case "String":
      case "TemplateLiteral":
        // coerce.ts reads `listen: 8080` and `version: 2` as strings, but an editor reads them as numbers.
        return [constraintsOf(variant), { type: "number" }]
      case "Null":
        return [{ type: "null" }]
      default:
        return [{}]
    }
  }

  const valueOf = (ast: AST, path: ReadonlyArray<string>): JsonSchema => {
    const variants = variantsOf(ast).filter(isWritable)
    const choices = variants.filter(SchemaAST.isLiteral).map((variant) => variant.literal)
    const spellings = choices.flatMap((choice) => (typeof choice === "string" ? otherSpellings(choice) : []))
    const isScalar = variants.some((variant) => !SchemaAST.isObjects(variant) && !SchemaAST.isArrays(variant))
    return oneOf([
      ...(choices.length > 0 ? [{ enum: choices }] : []),
      ...(spellings.length > 0 ? [matching(`^(${spellings.join("|")})$`)] : []),
      ...variants.flatMap((variant) => (SchemaAST.isLiteral(variant) ? [] : variantOf(variant, path))),
      ...(isScalar ? [ref("variable")] : []),
      ...(isScalar && isOptional(ast) && !variants.some(isOptions) ? [{ type: "null" }] : [])
    ])
  }

  /** Other spellings go under `patternProperties`, so that an editor accepts them and suggests only one. */
  const optionsOf = (variant: SchemaAST.Objects, path: ReadonlyArray<string>, pointer: string) => {
    const fields = variant.propertySignatures
      .filter(({ type }) => !isCodeOnly(type))
      .map(({ name, type }) => ({ name: String(name), type, others: otherSpellings(String(name)) }))
    const required = fields.filter(({ type }) => !isOptional(type))
    const plain = required.filter(({ others }) => others.length === 0)
    const respelled = required.filter(({ others }) => others.length > 0)
    const property = ({ name, type }: (typeof fields)[number]) => {
      const value = valueOf(type, [...path, name])
      // In draft 7, the siblings of a `$ref` are ignored.
      return [name, { ...annotationsOf(type), ...("$ref" in value ? { allOf: [value] } : value) }]
    }
    return {
      // A key with nothing after it turns its policy on with the defaults.
      type: required.length > 0 ? "object" : ["object", "null"],
      properties: Object.fromEntries(fields.map(property)),
      patternProperties: Object.fromEntries(
        fields
          .filter(({ others }) => others.length > 0)
          .map(({ name, others }) => [`^(${others.join("|")})$`, { $ref: `${pointer}/properties/${name}` }])
      ),
      additionalProperties: false,
      ...(plain.length > 0 && { required: plain.map(({ name }) => name) }),
      ...(respelled.length > 0 && {
        allOf: respelled.map(({ name, others }) => ({ anyOf: [name, ...others].map((key) => ({ required: [key] })) }))
      })
    }
  }

  const define = (variant: SchemaAST.Objects, path: ReadonlyArray<string>): string => {
    const base = path.join(".").replaceAll(/[^\w.-]/g, "_") || "options"
    let name = base
    for (let count = 2; Object.hasOwn(definitions, name); count++) name = `${base}${count}`
    names.set(variant, name)
    // Reserve the name first, since the options may be recursive.
    definitions[name] = {}
    definitions[name] = optionsOf(variant, path, `#/definitions/${name}`)
    return name
  }

  const $schema = "http://json-schema.org/draft-07/schema#"
  const [variant, ...others] = variantsOf(root)
  if (variant === undefined || others.length > 0 || !isOptions(variant))
    return { $schema, allOf: [valueOf(root, [])], definitions }
  const top = optionsOf(variant, [], "#")
  return { $schema, ...top, patternProperties: { ...top.patternProperties, "^([xX][-_]|\\$schema$)": {} }, definitions }
}
