/** Parses text as one YAML document. JSON is parsed the same way, since it is valid YAML. */
import * as Result from "effect/Result"
import * as Yaml from "yaml"
import type { ConfigProblem } from "../diagnostics.ts"
import type { Position } from "../tree.ts"
import { unquotedIn } from "./quoting.ts"
import { mask, unmask } from "./variables.ts"

/** The most levels of maps, lists and merges, including the levels that aliases add. */
export const MAX_DEPTH = 32
export const TOO_DEEP = `the file is nested deeper than the limit of ${MAX_DEPTH} levels`

export interface ParsedYaml {
  readonly contents: Yaml.ParsedNode | null
  readonly positionOf: (offset: number) => Position
  /** The file's text, to which the nodes' offsets refer. */
  readonly text: string
}

const fixes: Partial<Record<Yaml.ErrorCode, string>> = {
  TAB_AS_INDENT: "indent with spaces",
  BAD_INDENT: "check the indentation, and that every bracket is closed",
  BLOCK_AS_IMPLICIT_KEY: "check the indentation, and put quotes around a value that holds a colon",
  MULTILINE_IMPLICIT_KEY: "check the indentation, and that a colon and a space follow the key",
  BAD_DQ_ESCAPE: "double the backslash, or use single quotes",
  BAD_SCALAR_START: "put quotes around the value"
}

const describe = ({ code, message }: Yaml.YAMLError): string => {
  // Drop the text after a colon: it is from the file, and may be an unquoted secret. The position is enough.
  const what = unmask(message)
    .replace(/(?<=\w): .*/s, "")
    .replace(/\p{C}/gu, " ")
    .slice(0, 160)
  return `not valid YAML or JSON: ${what}${fixes[code] === undefined ? "" : `; ${fixes[code]}`}`
}

/** Text copied from a web page has no-break spaces where YAML needs plain ones: in the indentation and after a key. */
const withPlainSpaces = (text: string): string =>
  text.replace(/^[ \u00A0-]*(?:[\w.-]{1,128}:[ \u00A0]+)?/gm, (start) => start.replaceAll("\u00A0", " "))

/** Blanks out the comments that editors allow in JSON. YAML is unchanged, because a path there may contain `//` or `/*`. */
const withoutJsonComments = (text: string): string => {
  if (!/^\s*[{/]/.test(text)) return text
  const blanked = text.replace(/"(?:[^"\\\n]|\\.)*"?|(?<!:)\/\/.*|\/\*[^]*?(?:\*\/|$)/g, (found) =>
    found.startsWith('"') ? found : found.replace(/[^\n]/g, " ")
  )
  return /^\s*\{\s*["}]/.test(blanked) ? blanked : text
}

/** Further syntax errors add nothing. */
const MAX_ERRORS = 100

/** The failsafe schema leaves every scalar as text. Repeated keys are found later, in whatever spelling. */
const compose = (tokens: ReadonlyArray<Yaml.CST.Token>, length: number): ReadonlyArray<Yaml.Document.Parsed> => {
  const composer = new Yaml.Composer({ schema: "failsafe", merge: false, uniqueKeys: false })
  // The composer creates an Error for each syntax error. In a file full of them, stack traces would take most of the time.
  const { stackTraceLimit } = Error
  Reflect.set(Error, "stackTraceLimit", 0)
  try {
    return Array.from(composer.compose(tokens, true, length))
  } finally {
    Reflect.set(Error, "stackTraceLimit", stackTraceLimit)
  }
}

const isEmpty = ({ contents }: Yaml.Document.Parsed): boolean =>
  contents === null || (Yaml.isScalar(contents) && contents.range[0] === contents.range[1])

export const parseDocument = (
  text: string,
  source: string
): Result.Result<ParsedYaml, ReadonlyArray<ConfigProblem>> => {
  const lines = new Yaml.LineCounter()
  lines.addNewLine(0)
  const positionOf = (offset: number): Position => {
    const { line, col } = lines.linePos(offset)
    return { source, line, column: col }
  }
  const problem = (offset: number, message: string): ConfigProblem => ({ ...positionOf(offset), path: "", message })

  // Feed the parser one lexeme at a time, to stop it before anything recurses into a file that is too deep.
  const parser = new Yaml.Parser(lines.addNewLine)
  const tokens: Array<Yaml.CST.Token> = []
  let errorTokens = 0
  for (const lexeme of new Yaml.Lexer().lex(mask(withoutJsonComments(withPlainSpaces(text))))) {
    for (const token of parser.next(lexeme)) {
      tokens.push(token)
      if (token.type === "error") errorTokens++
    }
    if (parser.stack.length > MAX_DEPTH + 2) return Result.fail([problem(parser.offset, TOO_DEEP)])
    if (errorTokens > MAX_ERRORS) break
  }
  tokens.push(...parser.end())

  const documents = compose(tokens, text.length)
  const errors = documents.flatMap((document) => document.errors)
  if (errors.length > 0 && /^\s*```/.test(text)) {
    return Result.fail([problem(text.indexOf("```"), "this is a Markdown fence; remove the ``` lines")])
  }
  // A tab or an unquoted value also causes errors on nearby lines, which would point away from the cause.
  const tabs = errors.filter((error) => error.code === "TAB_AS_INDENT")
  const errorLines = new Set(errors.slice(0, MAX_ERRORS).map((error) => lines.linePos(error.pos[0]).line))
  const unquoted = Array.from(errorLines).flatMap((line) => {
    const start = lines.lineStarts[line - 1] ?? 0
    const found = unquotedIn(text.slice(start, lines.lineStarts[line]).trimEnd())
    return found === undefined ? [] : [problem(start + found.index, found.message)]
  })
  if (tabs.length === 0 && unquoted.length > 0) return Result.fail(unquoted)
  const byLine = new Map<number | undefined, ConfigProblem>()
  for (const error of (tabs.length > 0 ? tabs : errors).slice(0, MAX_ERRORS)) {
    const found = problem(error.pos[0], describe(error))
    if (!byLine.has(found.line)) byLine.set(found.line, found)
  }
  if (byLine.size > 0) return Result.fail([...byLine.values()])

  const [first, second] = documents.filter((document) => !isEmpty(document))
  return second === undefined
    ? Result.succeed({ contents: first?.contents ?? null, positionOf, text })
    : Result.fail([problem(second.range[0], "a second document starts here; remove the --- and join the two")])
}
