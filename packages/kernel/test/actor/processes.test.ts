import { spawnSync } from "node:child_process"
import { mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { expect, it, onTestFinished } from "vitest"

const folder = () => {
  const directory = mkdtempSync(join(tmpdir(), "seawall-actor-"))
  onTestFinished(() => rmSync(directory, { recursive: true }))
  return directory
}

const run = (directory, ending) =>
  spawnSync(
    process.execPath,
    ["--conditions=seawall-source", join(import.meta.dirname, "fixtures/teller.ts"), directory, ending],
    {
      encoding: "utf8"
    }
  )

it("a durable reply survives SIGKILL, and a clean exit keeps the rest too", () => {
  const directory = folder()
  const runs = ["kill", "kill", "exit", "exit"].map((ending) => run(directory, ending))
  expect(runs.map(({ stdout, signal, status }) => [stdout, signal ?? status])).toEqual([
    ["0", "SIGKILL"],
    ["1", "SIGKILL"],
    ["2", 0],
    ["103", 0]
  ])
})

it("an actor whose checkpoints are all damaged does not start, and leaves them alone", () => {
  const directory = folder()
  run(directory, "exit")
  const names = readdirSync(directory)
  for (const name of names) writeFileSync(join(directory, name), readFileSync(join(directory, name)).subarray(0, -1))
  const { status, stdout, stderr } = run(directory, "exit")
  expect([status, stdout.endsWith("0"), readdirSync(directory)]).toEqual([1, false, names])
  expect(stderr).toContain('Every checkpoint of "teller" is damaged')
})
