/** Decodes options, and turns the schema's issues into messages that name the option and the likely fix. */
import * as Formatter from "effect/Formatter"
import { identity } from "effect/Function"
import * as Predicate from "effect/Predicate"
import * as Result from "effect/Result"
import * as Schema from "effect/Schema"
import * as SchemaAST from "effect/SchemaAST"
import * as SchemaIssue from "effect/SchemaIssue"
import { likelyName } from "./spelling.ts"
import { explainUnknownKey } from "./unknownKey.ts"

/** The annotation with a variant's kind: `duration`, `size`, `share`, or `code` for a value that only code can provide. */
export const KIND = "seawallOptionKind"

/** The annotation with a variant's `Fix`. */
export const FIX = "seawallOptionFix"

/** Says how to write a rejected value. It receives `undefined` for a value that a message must not repeat. */
export type Fix = (input: unknown) => string | undefined

/** The end of a message about a value that fits none of the variants, such as `; write 80MiB or 80MB`. */
export const fixFor = (variants: ReadonlyArray<SchemaAST.AST>, input: unknown): string => {
  const fix: unknown = variants.map((variant) => variant.annotations?.[FIX]).find(Predicate.isFunction)?.(input)
  return Predicate.isString(fix) ? `; ${fix}` : ""
}

export interface OptionIssue {
  readonly path: ReadonlyArray<PropertyKey>
  /** Continues a sentence that starts with the option's name: "must be a number above 0, not -1". */
  readonly message: string
  /** For a value of the wrong type or range, the message without the value: "must be a number above 0". */
  readonly requirement?: string
}

/** The likely fix for an unknown word: "did you mean ...?" for a typo, or else "choose from ...". */
export const suggest = (word: string, known: ReadonlyArray<string>): string => {
  const meant = likelyName(word, known)
  return meant === undefined ? `choose from ${known.join(", ")}` : `did you mean ${meant}?`
}

/** Makes text fit for a message: truncates it, and hides the credentials of a URL. */
const excerpt = (whole: string): string => {
  const start = whole.indexOf("://") + 3
  const end = whole.lastIndexOf("@")
  const text = start > 2 && end > start ? `${whole.slice(0, start)}***${whole.slice(end)}` : whole
  return text.length > 60 ? `${text.slice(0, 57)}...` : text
}

const show = (value: unknown): string => excerpt(Predicate.isFunction(value) ? "a function" : Formatter.format(value))

const plainKinds: Partial<Record<SchemaAST.AST["_tag"], string>> = {
  String: "text",
  Number: "a number",
  Boolean: "true or false",
  Arrays: "a list",
  Objects: "a map of keys and values"
}

/** What a schema accepts, in words. Its `expected` annotation takes precedence. */
const expectedOf = (ast: SchemaAST.AST): string | undefined => {
  const own = ast.annotations?.["expected"]
  if (Predicate.isString(own)) return own
  if (SchemaAST.isLiteral(ast)) return String(ast.literal)
  if (!SchemaAST.isUnion(ast)) return plainKinds[ast._tag]
  return [...new Set(ast.types.map(expectedOf).filter(Predicate.isString))].join(", or ") || undefined
}

const flatten = (
  issue: SchemaIssue.Issue,
  path: ReadonlyArray<PropertyKey>,
  root: SchemaAST.AST
): ReadonlyArray<OptionIssue> => {
  const here = (message: string) => [{ path, message }]
  const mustBe = (expected: unknown, variants: ReadonlyArray<SchemaAST.AST> = []) => {
    const requirement = Predicate.isString(expected) ? `must be ${expected}` : "is not valid"
    const message = SchemaIssue.hasInput(issue)
      ? `${requirement}, not ${show(issue.input)}${fixFor(variants, issue.input)}`
      : requirement
    return [{ path, message, requirement }]
  }
  switch (issue._tag) {
    case "Pointer":
      return flatten(issue.issue, [...path, ...issue.path], root)
    case "Composite":
      return issue.issues.flatMap((inner) => flatten(inner, path, root))
    case "Encoding":
      return flatten(issue.issue, path, root)
    case "Filter": {
      const { expected, message } = issue.filter.annotations ?? {}
      if (Predicate.isString(message)) return here(message)
      return expected === undefined ? flatten(issue.issue, path, root) : mustBe(expected)
    }
    case "AnyOf": {
      // If a variant failed only on something inside the value, that variant was the intended one.
      const inner = issue.issues.flatMap((member) => flatten(member, path, root))
      const deeper = inner.filter((problem) => problem.path.length > path.length)
      if (deeper.length > 0) return deeper
      const described = issue.ast.annotations?.["expected"] !== undefined
      return inner.length > 0 && !described ? inner : mustBe(expectedOf(issue.ast), issue.ast.types)
    }
    case "MissingKey":
      return here("is required")
    case "UnexpectedKey": {
      if (!SchemaAST.isObjects(issue.ast)) return here("is one item too many")
      const [names] = issue.ast.indexSignatures
      if (names !== undefined) {
        const expected =
          SchemaAST.resolveAt<string>("expected")(names.parameter) ?? names.parameter.annotations?.["expected"]
        return here(`is not a valid name${Predicate.isString(expected) ? `; it must be ${expected}` : ""}`)
      }
      const known = issue.ast.propertySignatures.map(({ name }) => String(name))
      const [key, parent] = [String(path.at(-1)), path.at(-2)]
      return here(explainUnknownKey({ key, parent, options: issue.ast, known, root, restyle: identity }).message)
    }
    case "InvalidType":
      return mustBe(expectedOf(issue.ast))
    default:
      return here(SchemaIssue.defaultLeafHook(issue))
  }
}

const escapeCharacter = (character: string): string => `\\u${character.codePointAt(0)?.toString(16).padStart(4, "0")}`

/** Quotes text, truncates it if it is long, and escapes any character that is invisible or would break the line. */
export const quote = (text: string): string =>
  JSON.stringify(excerpt(text)).replace(/(?! )[\p{C}\p{Z}]/gu, escapeCharacter)

const formatKey = (key: PropertyKey, index: number): string => {
  if (Predicate.isNumber(key)) return `[${key}]`
  const word = String(key)
  return /^[\p{L}\p{N}_$-]{1,128}$/u.test(word) ? `${index > 0 ? "." : ""}${word}` : `[${quote(word)}]`
}

/** Formats a path of keys: `retry.maxAttempts`, `routes[2].pool`, `pools["api.example"]`. */
export const formatPath = (path: ReadonlyArray<PropertyKey>): string => path.map(formatKey).join("")

const strictly: SchemaAST.ParseOptions = { errors: "all", onExcessProperty: "error", reportInput: true }

/** Returns the decoded value, or its problems, at most one for each option. */
export const decodeOptions = <A>(
  schema: Schema.Codec<A, unknown>,
  input: unknown
): Result.Result<A, ReadonlyArray<OptionIssue>> =>
  Result.mapError(Schema.decodeUnknownResult(schema)(input, strictly), ({ issue }) => {
    const byOption = new Map<string, OptionIssue>()
    for (const problem of flatten(issue, [], schema.ast)) {
      const option = formatPath(problem.path)
      if (!byOption.has(option)) byOption.set(option, problem)
    }
    return [...byOption.values()]
  })

/** Escapes control characters, so that users' text in a message cannot drive a terminal or forge a line. */
export const printable = (text: string): string =>
  text.replace(/[\p{Cc}\p{Bidi_Control}\p{Zl}\p{Zp}]/gu, escapeCharacter)
