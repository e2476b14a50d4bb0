import * as Schema from "effect/Schema"

/** A configuration file or the environment has errors. The message has a line for each. */
export class InvalidConfig extends Schema.TaggedError<InvalidConfig>("seawall/InvalidConfig")("InvalidConfig", {
  message: Schema.String,
  problems: Schema.Array(
    Schema.Struct({
      /** The file's name, `environment` or `code`. */
      source: Schema.String,
      /** Counted from 1, if the problem has a position in a file. */
      line: Schema.optional(Schema.Int),
      column: Schema.optional(Schema.Int),
      /** The keys as they were written, or the name of a variable. It is empty for the file as a whole. */
      path: Schema.String,
      /** Continues a sentence that starts with the path, and ends with the likely fix. */
      message: Schema.String
    })
  )
}) {}

export type ConfigProblem = InvalidConfig["problems"][number]

const MAX_LINES = 100

const format = ({ source, line, column, path, message }: ConfigProblem): string =>
  `${line === undefined ? source : `${source}:${line}:${column}`}: ${path === "" ? "" : `${path} `}${message}`

/** A typo such as `token:abc` or `headers: Authorization=abc` puts a secret in a key or value that a message quotes. */
const withoutSecrets = (text: string): string =>
  text.replace(/"(?:[^"\\]|\\.)*"/g, (quoted) =>
    quoted.replace(/((?:token|password|secret|authorization)[:= ]|(?:api.?|[?&])key[:=])(?! *\$\{).+"$/i, '$1***"')
  )

const byPosition = (a: ConfigProblem, b: ConfigProblem): number =>
  (a.line ?? Number.MAX_VALUE) - (b.line ?? Number.MAX_VALUE) || (a.column ?? 0) - (b.column ?? 0)

/** Lists problems in the order of the file. A problem under an anchor is listed once, however many aliases it has. */
export const invalidConfig = (found: ReadonlyArray<ConfigProblem>): InvalidConfig => {
  const distinct = new Map<string, ConfigProblem>()
  for (const each of found) {
    const problem = { ...each, path: withoutSecrets(each.path), message: withoutSecrets(each.message) }
    const { line, path } = problem
    const key = format({ ...problem, path: line === undefined ? path : path.slice(path.lastIndexOf(".") + 1) })
    if (!distinct.has(key)) distinct.set(key, problem)
  }
  const problems = [...distinct.values()].sort(byPosition)
  const lines = problems.slice(0, MAX_LINES).map(format)
  if (problems.length > MAX_LINES) lines.push(`and ${problems.length - MAX_LINES} more problems`)
  return new InvalidConfig({ problems, message: lines.join("\n") })
}
