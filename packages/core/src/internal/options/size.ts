/**
 * Sizes in bytes. The units mean what they do in Effect's `ByteSize`, whose parser is not used because it is unstable,
 * and rejects `10KB`, `10mb` and `1.1 GiB`.
 */
import * as Predicate from "effect/Predicate"
import type * as Schema from "effect/Schema"
import { count, withUnit } from "./fields.ts"

/** A number of bytes, an Effect `ByteSize`, or text such as `10MB` (powers of 1,000) or `1 MiB` (powers of 1,024). */
export type SizeInput =
  | number
  | bigint
  | `${number}${"" | " "}${"B" | "kB" | "KB" | "MB" | "GB" | "TB" | "KiB" | "MiB" | "GiB" | "TiB"}`

export const sizeUnits: ReadonlyMap<string, number> = new Map(
  (
    [
      [1, "b", "byte"],
      [1e3, "kb", "kilobyte"],
      [1e6, "mb", "megabyte"],
      [1e9, "gb", "gigabyte"],
      [1e12, "tb", "terabyte"],
      [2 ** 10, "kib", "kibibyte"],
      [2 ** 20, "mib", "mebibyte"],
      [2 ** 30, "gib", "gibibyte"],
      [2 ** 40, "tib", "tebibyte"]
    ] as const
  ).flatMap(([bytes, symbol, word]) => [symbol, word, `${word}s`].map((name) => [name, bytes] as const))
)

const SIZE = /^(\d+(?:\.\d+)?|\.\d+)\s*([a-z]*)$/i

/** The bytes in a size, or NaN for anything else. A size such as `1.1 MiB` is rounded to a whole byte. */
export const toBytes = (input: unknown): number => {
  if (Predicate.isNumber(input) || Predicate.isBigInt(input)) return Number(input)
  const [, amount, unit = ""] = (Predicate.isString(input) && SIZE.exec(input.trim())) || []
  const scale = unit === "" ? 1 : (sizeUnits.get(unit.toLowerCase()) ?? NaN)
  const bytes = Number(amount) * scale
  return scale === 1 ? bytes : Math.round(bytes)
}

const formatBytes = (bytes: number): string => {
  const unit = ["GiB", "MiB", "KiB"].find((name) => bytes > 0 && bytes % toBytes(`1${name}`) === 0)
  if (unit !== undefined) return `${bytes / toBytes(`1${unit}`)} ${unit}`
  return bytes === 1 ? "1 byte" : `${bytes} bytes`
}

/** nginx reads `80m` as 80 MiB and Kubernetes reads `80M` as 80 MB, so such a unit is rejected with both fixes. */
const fix = (input: unknown): string | undefined => {
  const [, amount, unit = ""] = (Predicate.isString(input) && SIZE.exec(input.trim())) || []
  if (!/^[kmgt]i?$/i.test(unit)) return undefined
  const prefix = `${amount}${unit.charAt(0).toUpperCase()}`
  return unit.length === 2 ? `write ${prefix}iB` : `write ${prefix}iB or ${prefix}B`
}

/** A size from `minimum` bytes up, to `maximum` if one is given. It decodes to a number of bytes. */
export const size = (minimum: number, maximum?: number): Schema.Codec<number> => {
  const range =
    maximum === undefined
      ? minimum > 0 && ` of at least ${formatBytes(minimum)}`
      : ` ${minimum > 0 ? `from ${formatBytes(minimum)}` : "of up"} to ${formatBytes(maximum)}`
  const expected = `a size${range || ""}, such as 64KB or 1 MiB`
  return withUnit(count(minimum, maximum), { kind: "size", expected, read: toBytes, fix })
}
