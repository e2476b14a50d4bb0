/** Runs a suite's contenders in turn, round after round, each time in a fresh process. */
import { fork } from "node:child_process"
import { existsSync } from "node:fs"
import { delimiter, join } from "node:path"
import type { Figures, Suite, Target } from "./suite.ts"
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
  /** `met` is null where a contender was left out. */
  readonly targets: ReadonlyArray<Target & { readonly met: boolean | null }>
}

const isOnPath = (program: string): boolean =>
  (process.env["PATH"] ?? "").split(delimiter).some((folder) => existsSync(join(folder, program)))

const runOnce = (suite: string, contender: string): Promise<Figures> =>
  new Promise((resolve, reject) => {
    let figures: Figures | undefined
    const execArgv = ["--conditions=seawall-source", "--expose-gc", "--no-warnings"]
    // What a peer prints goes to stderr, which keeps `--json` clean.
    fork(new URL("contender.ts", import.meta.url), [suite, contender], { execArgv, stdio: ["ignore", 2, 2, "ipc"] })
      .on("message", (message) => (figures = message as Figures))
      .on("error", reject)
      .on("close", (code) =>
        figures === undefined
          ? reject(new Error(`${suite}: ${contender} ended with status ${code}.`))
          : resolve(figures)
      )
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
  const samples = new Map<string, Array<Figures>>()
  for (const [contender, { needs = [] }] of Object.entries(suite.contenders)) {
    const missing = needs.filter((program) => !isOnPath(program))
    if (missing.length > 0) leftOut[contender] = `it needs ${missing.join(" and ")} on the PATH`
    else if (only.test(contender)) samples.set(contender, [])
  }
  for (let round = 0; round < rounds; round++) {
    process.stderr.write(`${name}: round ${round + 1} of ${rounds}\n`)
    // Every other round goes backwards, so that a machine that drifts favours nobody.
    for (const [contender, own] of round % 2 === 0 ? samples : [...samples].reverse()) {
      own.push(await runOnce(name, contender))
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
    targets: targets.map((target) => ({ ...target, met: isMet(target) }))
  }
}
