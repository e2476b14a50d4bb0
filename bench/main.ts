/** `npm run bench -- [SUITE...] [--json] [--rounds N] [--only PATTERN]`. It exits with 1 if a contender fails. */
import { availableParallelism, cpus, totalmem } from "node:os"
import { parseArgs } from "node:util"
import { isSuite, load } from "./harness/load.ts"
import { toText } from "./harness/report.ts"
import { runSuite } from "./harness/run.ts"
import { suiteNames } from "./suites/index.ts"

const refuse = (message: string): never => {
  console.error(
    `${message}\nUsage: npm run bench -- [${suiteNames.join(" | ")} | FILE.ts]... [--json] [--rounds N] [--only PATTERN]`
  )
  return process.exit(2)
}

const readArguments = () => {
  try {
    const options = { json: { type: "boolean" }, rounds: { type: "string" }, only: { type: "string" } } as const
    const { values, positionals } = parseArgs({ options, allowPositionals: true })
    // Without the `--`, npm keeps a flag for itself, and passes it on in the environment.
    const json = values.json ?? process.env["npm_config_json"] === "true"
    const rounds = values.rounds ?? process.env["npm_config_rounds"]
    return { names: positionals, json, rounds, only: new RegExp(values.only ?? "", "i") }
  } catch (error) {
    return refuse(error instanceof Error ? error.message : String(error))
  }
}

const { names, json, rounds, only } = readArguments()
for (const name of names) if (!isSuite(name)) refuse(`There is no suite ${JSON.stringify(name)}.`)
if (rounds !== undefined && !/^[1-9]\d*$/.test(rounds)) refuse("--rounds takes a whole number above 0.")

const chosen = []
for (const name of names.length > 0 ? names : suiteNames) {
  const suite = (await load(name)) ?? refuse(`${name} exports no suite.`)
  if (Object.keys(suite.contenders).some((contender) => only.test(contender))) chosen.push({ name, suite })
}
if (chosen.length === 0) refuse(`No contender's name matches --only ${only.source}.`)

const machine = {
  node: process.version,
  cores: availableParallelism(),
  cpu: cpus()[0]?.model ?? "unknown",
  memoryGiB: Math.round(totalmem() / 2 ** 30)
}
if (!json)
  console.log(`Node ${machine.node} on ${machine.cores} cores of ${machine.cpu}, with ${machine.memoryGiB} GiB\n`)

const results = []
for (const { name, suite } of chosen) {
  const result = await runSuite(name, suite, Number(rounds ?? suite.rounds), only)
  results.push(result)
  if (!json) console.log(toText(result))
}
if (json) console.log(JSON.stringify({ machine, results }, undefined, 2))
if (results.some(({ failed }) => Object.keys(failed).length > 0)) process.exitCode = 1
