/** Numbers and times, as people read them. */

const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 })
const clock = new Intl.DateTimeFormat(undefined, { timeStyle: "medium", hourCycle: "h23" })
const calendar = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "medium", hourCycle: "h23" })

export const count = (value: number): string => compact.format(value < 100 ? Math.round(value * 10) / 10 : value)

export const percent = (share: number): string => (share > 0 && share < 0.001 ? "<0.1%" : `${count(100 * share)}%`)

const units = [
  ["d", 86_400_000],
  ["h", 3_600_000],
  ["min", 60_000],
  ["s", 1000]
] as const

export const duration = (millis: number): string => {
  const [unit, size] = units.find(([, each]) => millis >= each) ?? ["ms", 1]
  const value = millis / size
  return `${count(value < 10 ? value : Math.round(value))} ${unit}`
}

export const timeOfDay = (time: number): string => clock.format(time)

export const dateAndTime = (time: number): string => calendar.format(time)
