import { SettingsSchema } from "@seawall/core/config"

/** A doubt about one key: the way to it, and a message that reads on from there. */
export type Finding = readonly [path: ReadonlyArray<string | number>, message: string]

/** Milliseconds in a duration. One that is not given is NaN, and so neither longer nor shorter than any other. */
export const millis = (duration: unknown): number => SettingsSchema.toMillis(duration)

const units = [
  ["d", 86_400_000],
  ["h", 3_600_000],
  ["m", 60_000],
  ["s", 1000]
] as const

/** A duration as it would be written in the file. */
export const show = (time: number): string => {
  const [unit, size] = units.find(([unit, size]) => time >= size && (unit === "s" || time % size === 0)) ?? ["ms", 1]
  return `${Number((time / size).toFixed(2))}${unit}`
}
