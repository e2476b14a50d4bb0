import * as Formatter from "effect/Formatter"
import * as Predicate from "effect/Predicate"
import * as Result from "effect/Result"
import * as Schema from "effect/Schema"
import * as SchemaAST from "effect/SchemaAST"
import * as SchemaIssue from "effect/SchemaIssue"

export interface Problem {
  readonly path: ReadonlyArray<PropertyKey>
  /** Reads on from the option's name: "must be a number above 0, not -1". */
  readonly message: string
}

/** The number of single-character edits between two words. */
const distance = (a: string, b: string): number => {
  let row = Array.from({ length: b.length + 1 }, (_, index) => index)
  for (let i = 0; i < a.length; i++) {
    const next = [i + 1]
    for (let j = 0; j < b.length; j++) {
      next.push(Math.min((row[j + 1] ?? 0) + 1, (next[j] ?? 0) + 1, (row[j] ?? 0) + (a[i] === b[j] ? 0 : 1)))
    }
    row = next
  }
  return row[b.length] ?? 0
}

/** The likely fix for an unknown word: the nearest known one, or else all of them. */
export const suggest = (word: string, known: ReadonlyArray<string>): string => {
  const typed = word.slice(0, 64).toLowerCase()
  const [nearest] = known
    .map((candidate) => ({ candidate, edits: distance(typed, candidate.toLowerCase()) }))
    .sort((a, b) => a.edits - b.edits)
  return nearest !== undefined && nearest.edits <= Math.max(2, typed.length / 3)
    ? `did you mean ${nearest.candidate}?`
    : `choose from ${known.join(", ")}`
}

const show = (value: unknown): string => {
  const text = Predicate.isFunction(value) ? "a function" : Formatter.format(value)
  return text.length > 60 ? `${text.slice(0, 57)}...` : text
}

const mustBe = (expected: unknown, issue: SchemaIssue.Issue): string => {
  const what = Predicate.isString(expected) ? `must be ${expected}` : "is not valid"
  return SchemaIssue.hasInput(issue) ? `${what}, not ${show(issue.input)}` : what
}

const expectedOf = (ast: SchemaAST.AST): unknown =>
  ast.annotations?.["expected"] ??
  (SchemaAST.isUnion(ast) ? ast.types.map(expectedOf).find(Predicate.isString) : undefined)

const flatten = (issue: SchemaIssue.Issue, path: ReadonlyArray<PropertyKey>): ReadonlyArray<Problem> => {
  const here = (message: string) => [{ path, message }]
  switch (issue._tag) {
    case "Pointer":
      return flatten(issue.issue, [...path, ...issue.path])
    case "Composite":
      return issue.issues.flatMap((inner) => flatten(inner, path))
    case "Encoding":
      return flatten(issue.issue, path)
    case "Filter": {
      const expected = issue.filter.annotations?.["expected"]
      return expected === undefined ? flatten(issue.issue, path) : here(mustBe(expected, issue))
    }
    case "AnyOf": {
      // A member that got inside the value is the one that was meant.
      const inner = issue.issues.flatMap((member) => flatten(member, path))
      const deeper = inner.filter((problem) => problem.path.length > path.length)
      if (deeper.length > 0) return deeper
      const described = issue.ast.annotations?.["expected"] !== undefined
      return inner.length > 0 && !described ? inner : here(mustBe(expectedOf(issue.ast), issue))
    }
    case "MissingKey":
      return here("is required")
    case "UnexpectedKey": {
      const known = SchemaAST.isObjects(issue.ast) ? issue.ast.propertySignatures.map(({ name }) => String(name)) : []
      return here(`is not an option; ${suggest(String(path.at(-1)), known)}`)
    }
    case "InvalidType":
      return here(mustBe(expectedOf(issue.ast), issue))
    default:
      return here(SchemaIssue.defaultLeafHook(issue))
  }
}

/** `retry.maxAttempts`, `routes[2].pool`. */
export const formatPath = (path: ReadonlyArray<PropertyKey>): string =>
  path.map((key, index) => (Predicate.isNumber(key) ? `[${key}]` : `${index > 0 ? "." : ""}${String(key)}`)).join("")

const strictly: SchemaAST.ParseOptions = { errors: "all", onExcessProperty: "error", reportInput: true }

/** The value if it fits the schema, or else everything that is wrong with it, once for each option. */
export const examine = <A>(
  schema: Schema.Codec<A, unknown>,
  input: unknown
): Result.Result<A, ReadonlyArray<Problem>> =>
  Result.mapError(Schema.decodeUnknownResult(schema)(input, strictly), ({ issue }) => {
    const byOption = new Map<string, Problem>()
    for (const problem of flatten(issue, [])) {
      const option = formatPath(problem.path)
      if (!byOption.has(option)) byOption.set(option, problem)
    }
    return [...byOption.values()]
  })
