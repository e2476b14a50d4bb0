/** A suite's result as text. */
import { groupBy } from "effect/Array"
import type { Result, Spread } from "./run.ts"

const number = (value: number): string => value.toLocaleString("en", { maximumSignificantDigits: 3 })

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
  return [
    target.met === null ? "not run" : target.met ? "met" : "MISSED",
    target.claim,
    target.met === null ? "" : `${number(found)}${unit}`,
    "atLeast" in target ? `at least ${target.atLeast}${unit}` : `at most ${target.atMost}${unit}`
  ]
}

export const toText = (result: Result): string => {
  const { suite, title, leftOut, targets } = result
  return [
    `${suite}: ${title}`,
    ...tables(result),
    ...Object.entries(leftOut).map(([name, reason]) => `  ${name} was left out: ${reason}.`),
    "",
    ...table(targets.map(verdict)),
    ""
  ].join("\n")
}
