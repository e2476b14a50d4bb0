/** Runs a suite's contenders in turn, round after round, each time in a fresh process. */
import { fork } from "node:child_process"
import { findProgram } from "../../test/support/lookup.ts"
import type { Contender, Figures, Suite, Target } from "./suite.ts"
import { median } from "./timing.ts"

export interface Spread {
  readonly median: number
  readonly min: number
  readonly max: number
}

export interface Result {
  readonly suite: string
  readonly title: string
  readonly rounds: number
  /** By contender, and then by measure. */
  readonly figures: Readonly<Record<string, Readonly<Record<string, Spread>>>>
  /** The contenders that did not run, each with the reason. */
  readonly leftOut: Readonly<Record<string, string>>
  /** The contenders that crashed or gave something other than a number, each with how. None of their figures count. */
  readonly failed: Readonly<Record<string, string>>
  /** `met` is null where a contender was left out or failed. */
  readonly targets: ReadonlyArray<Target & { readonly met: boolean | null }>
}

const lackOf = ({ needs = [], lacks }: Contender): string | undefined => {
  const missing = needs.filter((program) => findProgram(program) === undefined)
  return missing.length > 0 ? `${missing.join(" and ")} on the PATH` : lacks
}

/** Gives the contender's figures, or how it failed. */
const runOnce = (suite: string, contender: string): Promise<Figures | string> =>
  new Promise((resolve, reject) => {
    let figures: Figures | undefined
    const execArgv = ["--conditions=seawall-source", "--expose-gc", "--no-warnings"]
    // What a peer prints goes to stderr, which keeps `--json` clean.
    fork(new URL("contender.ts", import.meta.url), [suite, contender], { execArgv, stdio: ["ignore", 2, 2, "ipc"] })
      .on("message", (message) => (figures = message as Figures))
      .on("error", reject)
      .on("close", (code, signal) => {
        if (code !== 0) return resolve(signal === null ? `it ended with status ${code}` : `it was killed by ${signal}`)
        if (figures === undefined) return resolve("it ended without figures")
        const broken = Object.keys(figures).find((measure) => !Number.isFinite(figures?.[measure]))
        resolve(broken === undefined ? figures : `it gave no number for ${JSON.stringify(broken)}`)
      })
  })

const spreadOf = (values: ReadonlyArray<number>): Spread => ({
  median: median(values),
  min: Math.min(...values),
  max: Math.max(...values)
})

const isMet = (target: Target): boolean | null => {
  const found = "ratio" in target ? target.ratio : target.value
  if (Number.isNaN(found)) return null
  return "atLeast" in target ? found >= target.atLeast : found <= target.atMost
}

export const runSuite = async (name: string, suite: Suite, rounds: number, only: RegExp): Promise<Result> => {
  const leftOut: Record<string, string> = {}
  const failed: Record<string, string> = {}
  const samples = new Map<string, Array<Figures>>()
  for (const [contender, needs] of Object.entries(suite.contenders)) {
    if (!only.test(contender)) continue
    const lack = lackOf(needs)
    if (lack === undefined) samples.set(contender, [])
    else leftOut[contender] = `it needs ${lack}`
  }
  for (let round = 0; round < rounds && samples.size > 0; round++) {
    process.stderr.write(`${name}: round ${round + 1} of ${rounds}\n`)
    // Every other round goes backwards, so that a machine that drifts favours nobody.
    for (const [contender, own] of round % 2 === 0 ? samples : [...samples].reverse()) {
      const outcome = await runOnce(name, contender)
      if (typeof outcome !== "string") own.push(outcome)
      else {
        failed[contender] = `in round ${round + 1}, ${outcome}`
        samples.delete(contender)
      }
    }
  }

  const figures: Result["figures"] = Object.fromEntries(
    Array.from(samples, ([contender, own]) => {
      const measures = Object.keys(own[0] ?? {})
      return [
        contender,
        Object.fromEntries(measures.map((key) => [key, spreadOf(own.map((each) => each[key] ?? NaN))]))
      ]
    })
  )
  const targets = suite.targets((contender, measure) => figures[contender]?.[measure]?.median ?? NaN)
  return {
    suite: name,
    title: suite.title,
    rounds,
    figures,
    leftOut,
    failed,
    targets: targets.map((target) => ({ ...target, met: isMet(target) }))
  }
}
