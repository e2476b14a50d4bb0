/** Reads a piece of text as whatever the schema wants in its place. */
import * as SchemaAST from "effect/SchemaAST"
import { fold } from "../options/spelling.ts"
import { isAnything, isDuration, problemsWith } from "./schemaAst.ts"

/** Stands for a value that is of no form the schema takes, so that the schema says what it wanted. */
export const unreadable: unique symbol = Symbol("unreadable")

const DECIMAL = /^[+-]?(?:\d+(?:_\d+)*(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?$/i

export const toNumber = (text: string): number | undefined => {
  const word = text.trim()
  if (word.length > 64) return undefined
  return DECIMAL.test(word) || /^0(?:x[\da-f]+|o[0-7]+)$/i.test(word) ? Number(word.replaceAll("_", "")) : undefined
}

export const toFlag = (text: string): boolean | undefined =>
  /^\s*(?:true|yes|on)\s*$/i.test(text) ? true : /^\s*(?:false|no|off)\s*$/i.test(text) ? false : undefined

/** The value that YAML itself gives to unquoted text. */
const natural = (text: string): unknown =>
  /^(?:true|false)$/i.test(text) ? toFlag(text) : text.includes("_") ? text : (toNumber(text) ?? text)

const readAs = (form: SchemaAST.AST, text: string, plain: boolean): unknown => {
  if (isAnything(form)) return plain ? natural(text) : text
  if (isDuration(form)) return text.trim()
  switch (form._tag) {
    case "String":
    case "TemplateLiteral":
      return text
    case "Number":
      return toNumber(text)
    case "Boolean":
      return toFlag(text)
    case "Literal": {
      const { literal } = form
      if (typeof literal === "string") return fold(literal) === fold(text.trim()) ? literal : undefined
      return literal === (typeof literal === "boolean" ? toFlag(text) : toNumber(text)) ? literal : undefined
    }
    default:
      return undefined
  }
}

export const readScalar = (forms: ReadonlyArray<SchemaAST.AST>, text: string, plain: boolean): unknown => {
  const readings = forms.flatMap((form) => {
    const value = readAs(form, text, plain)
    return value === undefined ? [] : [{ form, value }]
  })
  if (readings.length === 0) {
    // Only for a bare flag: `budget: 0` must not be taken for `false`, which lifts the limit.
    return forms.every(SchemaAST.isBoolean) && /^[01]$/.test(text.trim()) ? text.trim() === "1" : unreadable
  }
  const valid = readings.length > 1 ? readings.filter(({ form, value }) => problemsWith(form, value).length === 0) : []
  const asWritten = plain ? natural(text) : text
  return (valid.find(({ value }) => value === asWritten) ?? valid[0] ?? readings[0])?.value
}
