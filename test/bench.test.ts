import { readFileSync, writeFileSync } from "node:fs"
import { join } from "node:path"
import { describe, expect, it } from "vitest"
import { node, scratchFolder } from "./support/process.ts"

const [STEADY, CRASHING] = ["test/fixtures/bench/steady.ts", "test/fixtures/bench/crashing.ts"]

/** Runs the harness. `turns` are the contenders in the order that they ran, and `pids` their processes. */
const bench = async (args, env = {}) => {
  const TURNS = join(scratchFolder(), "turns")
  writeFileSync(TURNS, "")
  const ended = await node(["bench/main.ts", ...args], { env: { TURNS, ...env } }).exited
  const log = readFileSync(TURNS, "utf8")
  return { ...ended, turns: log.match(/^\w+/gm) ?? [], pids: log.match(/\d+$/gm) ?? [] }
}

describe("the benchmarks' harness", () => {
  it("alternates contenders in fresh processes, and reports medians, ranges, ratios and targets", async () => {
    const { code, stdout, turns, pids } = await bench([STEADY])
    expect([code, turns.join(" "), new Set(pids).size]).toEqual([0, "hare tortoise tortoise hare hare tortoise", 6])
    expect(stdout.split("\n")).toEqual([
      expect.stringMatching(/^Node v[\d.]+ on \d+ cores of .+, with \d+ GiB$/),
      "",
      `${STEADY}: fixed figures`,
      "  median (range) of 3   rate                    errors",
      "  hare                  1,000 (900 to 12,300)   0 (0 to 0)",
      "  tortoise              200 (100 to 250)        2 (1 to 3)",
      "  ghost was left out: it needs seawall-no-such-program on the PATH.",
      "  fish was left out: it needs a pond.",
      "",
      "  met       just enough         5x       at least 5x",
      "  MISSED    too little          5x       at least 6x",
      "  MISSED    nearly enough       4.999x   at least 5x",
      "  met       hare's errors       0        at most 0",
      "  MISSED    tortoise's errors   2        at most 1",
      "  not run   over the ghost               at least 1x",
      "",
      ""
    ])
  })

  it("prints nothing but JSON with --json, for the --rounds and the contenders that are asked for", async () => {
    const { code, stdout, stderr, turns } = await bench([CRASHING, STEADY, "--json", "--rounds", "4", "--only", "^HA"])
    expect([code, turns]).toEqual([0, Array(4).fill("hare")])
    expect(stderr).toContain("hare chatters")
    const { machine, results } = JSON.parse(stdout)
    expect(machine.node).toBe(process.version)
    expect(results).toEqual([
      {
        suite: STEADY,
        title: "fixed figures",
        rounds: 4,
        figures: { hare: { rate: { median: 1500, min: 900, max: 12_345 }, errors: { median: 0, min: 0, max: 0 } } },
        leftOut: {},
        failed: {},
        targets: expect.arrayContaining([
          { claim: "just enough", ratio: null, atLeast: 5, met: null },
          { claim: "hare's errors", value: 0, atMost: 0, met: true }
        ])
      }
    ])
  })

  it("takes the flags that npm keeps for itself when there is no --", async () => {
    const { stdout } = await bench([STEADY, "--only=hare"], { npm_config_json: "true", npm_config_rounds: "1" })
    expect(JSON.parse(stdout).results).toMatchObject([{ rounds: 1, figures: { hare: { rate: { median: 900 } } } }])
  })

  it("says how a contender failed, counts none of its figures, goes on with the rest, and exits with 1", async () => {
    const { code, stdout, stderr, turns } = await bench([CRASHING, STEADY, "--only", "^(?!tortoise)"])
    expect([code, turns.join(" ")]).toEqual([1, "killed quitter vague thrower sound sound thrower hare hare hare"])
    expect(stderr).toContain("Error: out of luck")
    expect(stdout.split("\n").slice(3, 13)).toEqual([
      "  median (range) of 2   rate",
      "  sound                 5 (4 to 6)",
      "  killed FAILED: in round 1, it was killed by SIGKILL.",
      "  quitter FAILED: in round 1, it ended without figures.",
      '  vague FAILED: in round 1, it gave no number for "rate".',
      "  thrower FAILED: in round 2, it ended with status 1.",
      "",
      "  not run   over the thrower      at least 1x",
      "",
      `${STEADY}: fixed figures`
    ])
  })

  it.each([
    ["stak", 'There is no suite "stak".'],
    ["missing.ts", 'There is no suite "missing.ts".'],
    ["test/fixtures/bench/fixed.ts", "fixed.ts exports no suite."],
    ["--round=2", "Unknown option '--round'"],
    ["--rounds", "argument missing"],
    ["--rounds=0", "--rounds takes a whole number above 0."],
    ["--rounds=1.5", "--rounds takes a whole number above 0."],
    ["--only=(", "Invalid regular expression"],
    ["--only=badger", "No contender's name matches --only badger."]
  ])("refuses %s before it runs anything", async (argument, message) => {
    const { code, stdout, stderr, turns } = await bench([STEADY, argument])
    expect([code, stdout, turns]).toEqual([2, "", []])
    expect(stderr.split("\n")).toEqual([expect.stringContaining(message), expect.stringMatching(/^Usage: .*stack/), ""])
  })
})
