/** Parses and formats durations. */
import * as Duration from "effect/Duration"
import * as Predicate from "effect/Predicate"

/** Effect's `Duration.Input`, or the short form of configuration files, such as `500ms` or `1.5s`. */
export type DurationInput = Duration.Input | `${number}${"ms" | "s" | "m" | "h" | "d"}`

/** The milliseconds in each unit, by every spelling of it. */
export const units: ReadonlyMap<string, number> = new Map(
  (
    [
      [1e-6, "ns nano nanos nanosecond nanoseconds"],
      [1e-3, "us µs μs micro micros microsecond microseconds"],
      [1, "ms msec msecs milli millis millisecond milliseconds"],
      [1000, "s sec secs second seconds"],
      [60_000, "m min mins minute minutes"],
      [3_600_000, "h hr hrs hour hours"],
      [86_400_000, "d day days"],
      [604_800_000, "w week weeks"]
    ] as const
  ).flatMap(([millis, names]) => names.split(" ").map((name) => [name, millis] as const))
)

const objectKeys = new Set([
  "weeks",
  "days",
  "hours",
  "minutes",
  "seconds",
  "milliseconds",
  "microseconds",
  "nanoseconds"
])

const parse = (input: string): number => {
  const text = input.trim()
  if (text === "Infinity" || text === "-Infinity") return Number(text)
  const negative = text.startsWith("-")
  const part = /\s*(\d+(?:\.\d+)?|\.\d+)\s*(\p{L}+)/uy
  part.lastIndex = negative ? 1 : 0
  let total = 0
  let previous = Infinity
  do {
    const [, amount, unit = ""] = part.exec(text) ?? []
    // A capital M alone could mean months.
    const scale = unit === "M" ? undefined : units.get(unit.toLowerCase())
    // Units must descend, since `1m30m` is more likely a typo for `1m30s` than a way to write 31 minutes.
    if (scale === undefined || scale >= previous) return NaN
    previous = scale
    total += Number(amount) * scale
  } while (part.lastIndex < text.length)
  return negative ? -total : total
}

const isAmount = (u: unknown): boolean => Predicate.isNumber(u) && !Number.isNaN(u)

const isCompound = (u: unknown): u is Duration.Input => {
  if (Array.isArray(u)) return u.length === 2 && u.every(isAmount)
  if (!Predicate.isObject(u)) return false
  const entries = Object.entries(u).filter(([, value]) => value !== undefined)
  return entries.length > 0 && entries.every(([key, value]) => objectKeys.has(key) && isAmount(value))
}

/** Milliseconds in a duration, or NaN for anything else. (`Duration` itself reads NaN and `{}` as zero.) */
export const toMillis = (input: unknown): number => {
  if (Predicate.isNumber(input)) return input
  if (Predicate.isString(input)) return parse(input)
  return Duration.isDuration(input) || Predicate.isBigInt(input) || isCompound(input) ? Duration.toMillis(input) : NaN
}

/** Milliseconds in an optional duration. */
export const millisOr = (input: DurationInput | undefined, fallback: number): number =>
  input === undefined ? fallback : toMillis(input)

/** A duration as it appears in messages. */
export const formatMillis = (millis: number): string =>
  millis < 1000 ? `${Number(millis.toFixed(1))} ms` : `${Number((millis / 1000).toFixed(2))} s`
