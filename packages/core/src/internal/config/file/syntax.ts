/** From text to one YAML document. JSON is read the same way, being YAML too. */
import * as Result from "effect/Result"
import * as Yaml from "yaml"
import type { ConfigProblem } from "../InvalidConfig.ts"
import type { Place } from "../tree.ts"
import { MAX_DEPTH, TOO_DEEP } from "./limits.ts"
import { mask, unmask } from "./variables.ts"

export interface Parsed {
  readonly contents: Yaml.ParsedNode | null
  readonly placeOf: (offset: number) => Place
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
  const what = unmask(message).replace(/\p{C}/gu, " ").slice(0, 160)
  return `not valid YAML or JSON: ${what}${fixes[code] === undefined ? "" : `; ${fixes[code]}`}`
}

const isEmpty = ({ contents }: Yaml.Document.Parsed): boolean =>
  contents === null || (Yaml.isScalar(contents) && contents.range[0] === contents.range[1])

export const parseDocument = (text: string, source: string): Result.Result<Parsed, ReadonlyArray<ConfigProblem>> => {
  const lines = new Yaml.LineCounter()
  lines.addNewLine(0)
  const placeOf = (offset: number): Place => {
    const { line, col } = lines.linePos(offset)
    return { source, line, column: col }
  }
  const problem = (offset: number, message: string): ConfigProblem => ({ ...placeOf(offset), path: "", message })

  // The parser is fed by hand so that it can be stopped before anything recurses into a file that is too deep.
  const parser = new Yaml.Parser(lines.addNewLine)
  const tokens: Array<Yaml.CST.Token> = []
  for (const lexeme of new Yaml.Lexer().lex(mask(text))) {
    tokens.push(...parser.next(lexeme))
    if (parser.stack.length > MAX_DEPTH + 2) return Result.fail([problem(parser.offset, TOO_DEEP)])
  }
  tokens.push(...parser.end())

  // The failsafe schema leaves every scalar as text. Repeated keys are found later, in whatever spelling.
  const composer = new Yaml.Composer({ schema: "failsafe", merge: false, uniqueKeys: false })
  const documents = Array.from(composer.compose(tokens, true, text.length))
  const byLine = new Map<number | undefined, ConfigProblem>()
  for (const error of documents.flatMap((document) => document.errors)) {
    const found = problem(error.pos[0], describe(error))
    if (!byLine.has(found.line)) byLine.set(found.line, found)
  }
  if (byLine.size > 0) return Result.fail([...byLine.values()])

  const [first, second] = documents.filter((document) => !isEmpty(document))
  return second === undefined
    ? Result.succeed({ contents: first?.contents ?? null, placeOf })
    : Result.fail([problem(second.range[0], "a second document starts here; remove the --- and join the two")])
}
