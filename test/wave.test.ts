import { readdirSync, statSync } from "node:fs"
import { join } from "node:path"
import { expect, it } from "vitest"
import { advance, digest, makePond } from "../examples/wave/simulation.ts"
import { node, scratchFolder } from "./support/process.ts"

const SIZE = 192
const STEPS = 8000
const STATE_BYTES = 2 * 8 * SIZE * SIZE

const wave = async (directory, { interval = 200, size = SIZE, plan } = {}) => {
  const preload = plan === undefined ? [] : ["--import", "./test/support/saboteur.ts"]
  const flags = Object.entries({ directory, size, steps: STEPS, interval }).map(([flag, value]) => `--${flag}=${value}`)
  const { child, exited } = node([...preload, "examples/wave/main.ts", ...flags], {
    env: { KILL_AT: JSON.stringify(plan) }
  })
  const { code, stdout, stderr } = await exited
  return {
    ending: child.signalCode ?? code,
    stderr,
    from: Number(/^(?:Starting|Resuming) at step (\d+)$/m.exec(stdout)?.[1]),
    shown: Array.from(stdout.matchAll(/^Step (\d+) of/gm), ([, step]) => Number(step)),
    digest: /^Digest at step \d+: (\w+)$/m.exec(stdout)?.[1]
  }
}

const filesIn = (directory) => {
  const names = readdirSync(directory)
  return {
    latest: Math.max(
      0,
      ...names.filter((name) => name.endsWith(".rkcp")).map((name) => Number(/_step_(\d+)/.exec(name)[1]))
    ),
    unfinished: names.filter((name) => name.endsWith(".tmp")).map((name) => statSync(join(directory, name)).size)
  }
}

it(
  "the wave simulation, killed at seeded moments, resumes each time and ends bit for bit the same",
  { timeout: 180_000 },
  async () => {
    const undisturbed = await wave(scratchFolder())
    const pond = makePond(SIZE)
    while (pond.step < STEPS) advance(pond)
    expect(undisturbed).toMatchObject({ ending: 0, from: 0, digest: digest(pond) })
    expect(pond.current.every(Number.isFinite) && new Set(pond.current).size > pond.current.length / 2).toBe(true)

    let seed = 20_261
    const between = (low, high) => low + ((seed = (seed * 48_271) % 2_147_483_647) % (high - low + 1))
    const midWrite = (file, bytes = between(1000, STATE_BYTES)) => ({ moment: "write", file, bytes })
    // The first two checkpoints of a run can come before its first step, and the very first before it has printed.
    const plans = [
      midWrite(1),
      midWrite(between(4, 7)),
      { moment: "computing", lines: between(10, 40) },
      midWrite(between(4, 7), between(1, 63)),
      { moment: "beforeRename", file: between(4, 7) },
      { moment: "afterRename", file: between(4, 7) },
      midWrite(between(4, 7))
    ]

    const directory = scratchFolder()
    let stored = 0
    for (const plan of plans) {
      const where = JSON.stringify(plan)
      const run = await wave(directory, { interval: 1, plan })
      expect(run, where).toMatchObject({ ending: "SIGKILL", digest: undefined })
      if (plan.file !== 1) expect(run.from, where).toBe(stored)
      const { latest, unfinished } = filesIn(directory)
      if (plan.moment === "write") expect(unfinished, where).toEqual([plan.bytes])
      if (plan.moment === "beforeRename") expect(unfinished[0], where).toBeGreaterThan(STATE_BYTES)
      if (plan.file > 1) expect(latest, where).toBeGreaterThan(stored)
      stored = latest
    }

    const last = await wave(directory)
    expect(last).toMatchObject({ ending: 0, stderr: "", from: stored, digest: undisturbed.digest })
    expect([last.shown[0], last.shown.length]).toEqual([stored + 10, (STEPS - stored) / 10])
    expect(filesIn(directory)).toEqual({ latest: STEPS, unfinished: [] })

    const resized = await wave(directory, { size: 64 })
    expect([resized.ending, resized.shown]).toEqual([1, []])
    expect(resized.stderr).toMatch(
      /^Actor "wave" could not get its state\..* has 294912 bytes, and restore expects 32768\.\n$/
    )
  }
)
