/** Reads a piece of text as whatever the schema wants in its place. */
import * as SchemaAST from "effect/SchemaAST"
import { normalizeName } from "../options/spelling.ts"
import { acceptsAnything, isDuration, issuesWith } from "./schemaAst.ts"

/** Stands for a value that is of no form the schema takes, so that the schema says what it wanted. */
export const INVALID: unique symbol = Symbol("unreadable")

const DECIMAL = /^[+-]?(?:\d+(?:_\d+)*(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?$/i

export const toNumber = (text: string): number | undefined => {
  const word = text.trim()
  if (word.length > 64) return undefined
  return DECIMAL.test(word) || /^0(?:x[\da-f]+|o[0-7]+)$/i.test(word) ? Number(word.replaceAll("_", "")) : undefined
}

export const toFlag = (text: string): boolean | undefined =>
  /^\s*(?:true|yes|on)\s*$/i.test(text) ? true : /^\s*(?:false|no|off)\s*$/i.test(text) ? false : undefined

/** The value that YAML itself gives to unquoted text. */
const yamlValueOf = (text: string): unknown =>
  /^(?:true|false)$/i.test(text) ? toFlag(text) : text.includes("_") ? text : (toNumber(text) ?? text)

const coerceAs = (variant: SchemaAST.AST, text: string, plain: boolean): unknown => {
  if (acceptsAnything(variant)) return plain ? yamlValueOf(text) : text
  if (isDuration(variant)) return text.trim()
  switch (variant._tag) {
    case "String":
    case "TemplateLiteral":
      return text
    case "Number":
      return toNumber(text)
    case "Boolean":
      return toFlag(text)
    case "Literal": {
      const { literal } = variant
      if (typeof literal === "string")
        return normalizeName(literal) === normalizeName(text.trim()) ? literal : undefined
      return literal === (typeof literal === "boolean" ? toFlag(text) : toNumber(text)) ? literal : undefined
    }
    default:
      return undefined
  }
}

export const coerceScalar = (variants: ReadonlyArray<SchemaAST.AST>, text: string, plain: boolean): unknown => {
  const candidates = variants.flatMap((variant) => {
    const value = coerceAs(variant, text, plain)
    return value === undefined ? [] : [{ variant, value }]
  })
  if (candidates.length === 0) {
    // Only for a bare flag: `budget: 0` must not be taken for `false`, which lifts the limit.
    return variants.every(SchemaAST.isBoolean) && /^[01]$/.test(text.trim()) ? text.trim() === "1" : INVALID
  }
  const valid =
    candidates.length > 1 ? candidates.filter(({ variant, value }) => issuesWith(variant, value).length === 0) : []
  const asWritten = plain ? yamlValueOf(text) : text
  return (valid.find(({ value }) => value === asWritten) ?? valid[0] ?? candidates[0])?.value
}
