/** Finds the values that are not valid YAML only because they lack quotes. */

interface UnquotedValue {
  /** The offset in the line, from 0. */
  readonly index: number
  readonly message: string
}

const QUOTED_OR_COMMENT = /(?<=^|[\s[{,])(?:"(?:[^"\\]|\\.)*"|'[^']*')|(?<=^|\s)#.*/g

/** `START` matches where a value can start, and `REST` matches a later character of a value. */
const START = String.raw`(?<=[:-] +|[[,] *)`
const REST = String.raw`[^\s,[\]{}]`

const IPV6 = String.raw`\[[\da-f.]*:[\da-f:.]*\]`

const example = (text: string): string => `put quotes around it, as in "${text}"`

/** A message repeats the value only if the pattern shows that it is an address. Any other value may be a secret. */
const shapes: ReadonlyArray<readonly [pattern: RegExp, explain: (found: string) => string]> = [
  [
    new RegExp(String.raw`${START}(?:${IPV6}:\d+|https?://${IPV6}(?::\d+)?)(?=[\s,;\]}]|$)`, "i"),
    (found) => `YAML takes the brackets of this address for a list; write it in quotes: "${found}"`
  ],
  [
    new RegExp(String.raw`${START}(?:\w+://${REST}*)?${IPV6}${REST}`, "i"),
    () => `YAML takes the brackets in this value for a list; ${example("[::1]:8080")}`
  ],
  [
    new RegExp(String.raw`(?<=: +)[\da-f:]*::(?= *$)`, "i"),
    (found) => `YAML takes the last colon of this address for the end of a key; write it in quotes: "${found}"`
  ],
  [
    new RegExp(String.raw`${START}\*(?=[\s,\]}]|$)`),
    () => 'YAML takes * for the start of an alias; write it in quotes: "*"'
  ],
  [
    new RegExp(String.raw`(?<=[[{].*)${START}(?:/|\w+://)${REST}*\{`),
    () => `YAML takes the braces in this value for a map; ${example("/a/{b}")}`
  ],
  [
    new RegExp(String.raw`(?<=^[\s-]*[\w-]+: +)\[[^[\]]*\] *[^\s,\]}]`),
    () => `YAML takes the brackets at the start of this value for a list; ${example("[a] b")}`
  ]
]

/** Longer lines are left to the parser's own message, which bounds the work of the patterns. */
const MAX_LINE = 2000

/** Finds the value that lacks quotes, on a line with a syntax error. */
export const unquotedIn = (line: string): UnquotedValue | undefined => {
  if (line.length > MAX_LINE) return undefined
  const unquoted = line.replace(QUOTED_OR_COMMENT, (match) => " ".repeat(match.length))
  for (const [pattern, explain] of shapes) {
    const found = pattern.exec(unquoted)
    if (found !== null) return { index: found.index, message: explain(found[0]) }
  }
  return undefined
}

/** The message for an alias with no anchor, if it is more likely a wildcard, such as `*.example.com` or `*:8080`. */
export const wildcardAdvice = (alias: string): string | undefined => {
  if (!/^[.:/]/.test(alias)) return undefined
  const fix = /^(?:(?:\.[a-z\d-]+){2,}|:\d{1,5})$/.test(alias)
    ? `write it in quotes: "*${alias}"`
    : example("*.example.com")
  return `YAML takes * for the start of an alias; ${fix}`
}
