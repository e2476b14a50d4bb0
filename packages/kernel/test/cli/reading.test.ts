import * as fs from "node:fs"
import { join } from "node:path"
import { Effect } from "effect"
import { describe, expect, it } from "vitest"
import { Job } from "../../../../test/fixtures/runs-0.1/job.ts"
import { node, scratchFolder, seawallKernel } from "../../../../test/support/process.ts"
import { expectError, JOB, jsonLines, onStore, UNSAFE } from "../../../../test/support/runsCommand.ts"
import { expected } from "../../../../test/support/storedRuns.ts"

const eventOf = (id, seq) => `run = (SELECT number FROM runs WHERE id = '${id}') AND seq = ${seq}`
const client = (effect) => Effect.provide(effect, Job.layerClient)
const startMany = (count) =>
  client(Effect.forEach(Array(count).keys(), (number) => Job.start(`many-${number}`, []), { concurrency: 100 }))

describe("seawall-kernel runs list", () => {
  it("lists each run once over its pages, and says how to get the next", async () => {
    const { text, json } = onStore()
    const first = await text("list", "--limit", "2")
    expect(first.split("\n").slice(0, 2)).toEqual([
      "RUN                   KERNEL  VERSION  STATUS   EVENTS  STARTED                   UPDATED",
      "running-cut-off-once  job     2        running  3       2025-01-01T00:10:00.000Z  2025-01-01T00:10:00.000Z"
    ])
    expect(await json("list", "--cursor", /add --cursor (\S+)\n$/.exec(first)[1])).toEqual({
      runs: expected.slice(2).map(({ record }) => record)
    })
  })

  it("filters by kernel and status", async () => {
    const { text, json } = onStore()
    const { runs } = await json("list", "--kernel", "job", "--status", "failed")
    expect(runs.map(({ id }) => id)).toEqual(["failed-reducer", "failed-late", "failed-recoverably", "failed"])
    expect(await text("list", "--kernel", "other")).toBe("There are no such runs.\n")
  })
})

describe("seawall-kernel runs show", () => {
  it("prints a timeline with ISO times, and the whole of it as JSON", async () => {
    const { text, json } = onStore()
    const shown = await Promise.all(["completed", "blocked-retry", "blocked-fork"].map((id) => text("show", id)))
    await expect(shown.join("\n")).toMatchFileSnapshot("fixtures/runs-show.txt")
    expect(await json("show", "completed")).toEqual(expected.at(-1).timeline)
  })

  it("lets no run's text drive the terminal or forge a line, and loses none of it in JSON", async () => {
    const { text, json, runs, direct } = onStore()
    const rude = "\u001b[2J\u009b\u007f\r\nforged\u202e\u2028"
    const id = "id\u202e\u2028"
    await direct(client(Effect.andThen(Job.start(id, [[rude]]), Job.cancel(id, rude))))
    const shown = await text("show", id)
    expect(shown.trimEnd().split("\n")).toHaveLength(7)
    expect(shown + (await text("list")) + (await text("verify", id))).not.toMatch(UNSAFE)
    expect((await json("show", id)).status.reason).toBe(rude)
    await expectError(runs("show", rude), /is not in the store/)
    await expectError(runs("list", "--status", rude), /--status.*See seawall-kernel runs list --help/)
  })
})

describe("seawall-kernel runs verify", () => {
  it("without a module says that it checks only hashes, goes past a page, and leaves the file as it was", async () => {
    const { text, direct, path } = onStore()
    await direct(startMany(100))
    const before = fs.readFileSync(path)
    expect(await text("verify")).toMatch(/"completed": ok, 33 events\n118 runs passed, 0 failed\. Only the hash chains/)
    expect(fs.readFileSync(path).equals(before)).toBe(true)
  })

  it("names the first event that was changed or dropped, and goes on to the other runs", async () => {
    const { runs, sql } = onStore()
    sql(`UPDATE events SET time = time + 1 WHERE ${eventOf("completed", 9)} OR ${eventOf("completed", 20)}`)
    sql(`DELETE FROM events WHERE ${eventOf("migrated", 4)}`)
    const { code, stdout, stderr } = await runs("verify", "completed", "migrated", "none", "failed", "--format", "json")
    expect([code, stderr]).toEqual([1, expect.stringMatching(/^Run "completed", event 9: .*\n.*event 4: .*\n.*\n$/)])
    expect(jsonLines(stdout)).toMatchObject([
      { runId: "completed", ok: false, reason: "changed", seq: 9 },
      { runId: "migrated", ok: false, reason: "dropped", seq: 4 },
      { runId: "none", ok: false, reason: "notFound" },
      { runId: "failed", ok: true, checked: "hashes", events: 2 }
    ])
    await expectError(runs("show", "completed"), /event 9/)
  })

  it("with a module finds where a deploy would decide otherwise, and exits though the module left a timer", async () => {
    const { runs, text } = onStore()
    expect(await text("verify", ...JOB)).toMatch(/18 runs passed, 0 failed\. .*each step was decided again/)
    const changed = await runs("verify", "--module", "packages/kernel/test/cli/fixtures/modules/changed.ts")
    expect([changed.code, changed.stdout]).toEqual([1, expect.stringContaining("14 runs passed, 4 failed")])
    expect(changed.stderr).toMatch(/^Run "completed", event 20: .*60000.*step now .*172800000/m)
    const impure = await runs(
      "verify",
      "failed",
      "--module",
      "packages/kernel/test/cli/fixtures/modules/impure.ts",
      "--format",
      "json"
    )
    expect(JSON.parse(impure.stdout)).toMatchObject({
      reason: "nondeterministic",
      culprit: expect.stringMatching(/Date.now/)
    })
  })

  it("does not pass the runs of a kernel that no module exports", async () => {
    const { runs, text } = onStore()
    const order = ["--module", "examples/order/order.ts"]
    expect(await runs("verify", "failed", ...order)).toMatchObject({
      code: 1,
      stderr: 'Run "failed" belongs to the kernel "job", and --module exports only "order".\n'
    })
    expect(await text("verify", "failed", ...order, ...JOB)).toMatch(/1 run passed/)
    expect(await text("verify", "--kernel", "order", ...order)).toBe("There are no such runs.\n")
  })

  it("keeps its exit status when its reader has gone", async () => {
    const { start, sql } = onStore()
    const unread = (...args) => {
      const { child, exited } = start(...args)
      child.stdout.destroy()
      return exited
    }
    expect(await unread("show", "completed")).toMatchObject({ code: 0, stderr: "" })
    expect(
      await unread("verify", "--module", "packages/kernel/test/cli/fixtures/modules/changed.ts", "failed")
    ).toMatchObject({
      code: 0,
      stderr: ""
    })
    sql(`DELETE FROM events WHERE ${eventOf("completed", 4)}`)
    await expectError(unread("verify"), /event 4/)
  })

  it("does not exit with 0 when a signal interrupts it", async () => {
    const module = join(scratchFolder(), "slow.mjs")
    fs.writeFileSync(module, 'console.log("loading"); await new Promise(() => setInterval(() => {}, 1000))')
    const { child, exited } = onStore().start("verify", "--module", module)
    child.stdout.once("data", () => child.kill("SIGTERM"))
    expect(await exited).toMatchObject({ code: 130, stderr: "" })
  })
})

describe("--store", () => {
  it("never makes a file, changes a foreign one, or repeats a URL", async () => {
    const folder = scratchFolder()
    const missing = onStore(join(folder, "new/runs.db"))
    await expectError(missing.runs("list"), /does not exist/)
    await expectError(missing.runs("cancel", "a"), /does not exist/)
    const notes = join(folder, "notes.txt")
    fs.writeFileSync(notes, "Dear diary")
    await expectError(onStore(notes).runs("retry", "a"), /is not a Seawall store/)
    expect([fs.readdirSync(folder), fs.readFileSync(notes, "utf8")]).toEqual([["notes.txt"], "Dear diary"])
    await expectError(onStore("mysql://me:secret@127.0.0.1/db").runs("list"), /^(?!.*secret).*starts with postgres:/)
    await expectError(seawallKernel("runs", "list").exited, /--store/)
    await expectError(onStore("").runs("list"), /--store must be the path/)
  })

  it("is the only thing that loads SQLite", async () => {
    const hook = `data:text/javascript,process.on("exit", () => console.log(process.moduleLoadList.includes("NativeModule sqlite")))`
    const loads = async (...args) =>
      (await node(["--import", hook, "packages/kernel/bin/seawall-kernel.js", "runs", ...args]).exited).stdout.endsWith(
        "true\n"
      )
    expect([await loads("--help"), await loads("list", "--store", onStore().path)]).toEqual([false, true])
  })
})
