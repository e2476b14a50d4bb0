/** A suite's result as text. */
import { groupBy } from "effect/Array"
import type { Result, Spread } from "./run.ts"

const number = (value: number, digits = 3): string => value.toLocaleString("en", { maximumSignificantDigits: digits })

/** With as many digits as it takes to tell a value from the bound that it only just meets or misses. */
const beside = (bound: number, value: number, digits = 3): string =>
  value !== bound && Number(value.toPrecision(digits)) === bound
    ? beside(bound, value, digits + 1)
    : number(value, digits)

const cell = (spread: Spread | undefined, rounds: number): string => {
  if (spread === undefined) return ""
  return rounds === 1
    ? number(spread.median)
    : `${number(spread.median)} (${number(spread.min)} to ${number(spread.max)})`
}

const table = (rows: ReadonlyArray<ReadonlyArray<string>>): ReadonlyArray<string> => {
  const width = (column: number) => Math.max(...rows.map((row) => row[column]?.length ?? 0))
  return rows.map((row) => `  ${row.map((text, column) => text.padEnd(width(column))).join("   ")}`.trimEnd())
}

/** A row for each contender. Those with other measures get a table of their own, and one with many gets a list. */
const tables = ({ figures, rounds }: Result): ReadonlyArray<string> => {
  const corner = rounds === 1 ? "" : `median (range) of ${rounds}`
  const groups = groupBy(Object.entries(figures), ([, own]) => Object.keys(own).join())
  return Object.values(groups).flatMap((group, index) => {
    const measures = Object.keys(group[0]?.[1] ?? {})
    const head = [corner, ...measures]
    const rows = [head, ...group.map(([name, own]) => [name, ...measures.map((key) => cell(own[key], rounds))])]
    const turned = head.map((_, column) => rows.map((row) => row[column] ?? ""))
    return [...(index > 0 ? [""] : []), ...table(measures.length > 3 && group.length < 3 ? turned : rows)]
  })
}

const verdict = (target: Result["targets"][number]): ReadonlyArray<string> => {
  const [found, unit] = "ratio" in target ? [target.ratio, "x"] : [target.value, ""]
  const [side, bound] = "atLeast" in target ? ["at least", target.atLeast] : ["at most", target.atMost]
  return [
    target.met === null ? "not run" : target.met ? "met" : "MISSED",
    target.claim,
    target.met === null ? "" : `${beside(bound, found)}${unit}`,
    `${side} ${bound}${unit}`
  ]
}

export const toText = (result: Result): string => {
  const { suite, title, leftOut, failed, targets } = result
  return [
    `${suite}: ${title}`,
    ...tables(result),
    ...Object.entries(leftOut).map(([name, reason]) => `  ${name} was left out: ${reason}.`),
    ...Object.entries(failed).map(([name, how]) => `  ${name} FAILED: ${how}.`),
    "",
    ...table(targets.map(verdict)),
    ""
  ].join("\n")
}
