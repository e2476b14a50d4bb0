/** A suite's result as text. */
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

export const toText = ({ suite, title, rounds, figures, leftOut, targets }: Result): string => {
  const measures = [...new Set(Object.values(figures).flatMap(Object.keys))]
  const rows = Object.entries(figures).map(([name, own]) => [name, ...measures.map((key) => cell(own[key], rounds))])
  const verdicts = targets.map((target) => [
    target.met === null ? "not run" : target.met ? "met" : "MISSED",
    target.claim,
    target.met === null ? "" : `${number(target.ratio)}x`,
    "atLeast" in target ? `at least ${target.atLeast}x` : `at most ${target.atMost}x`
  ])
  return [
    `${suite}: ${title}`,
    ...table([[rounds === 1 ? "" : `median (range) of ${rounds}`, ...measures], ...rows]),
    ...Object.entries(leftOut).map(([name, reason]) => `  ${name} was left out: ${reason}.`),
    "",
    ...table(verdicts),
    ""
  ].join("\n")
}
