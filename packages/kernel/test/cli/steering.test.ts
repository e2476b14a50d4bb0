import { writeFileSync } from "node:fs"
import { join } from "node:path"
import { Runs } from "@seawall/kernel"
import { SqliteStore } from "@seawall/kernel/sqlite"
import { Deferred, Effect, Layer, ManagedRuntime } from "effect"
import { describe, expect, it, onTestFinished } from "vitest"
import { handlers, Job } from "../../../../test/fixtures/runs-0.1/job.ts"
import { scratchFolder } from "../../../../test/support/process.ts"
import { expectError, JOB, onStore } from "../../../../test/support/runsCommand.ts"

/** This process owns a new store, and runs a worker on it for the length of the test. */
const withOwner = (overrides, pollInterval = "20 millis") => {
  const path = join(scratchFolder(), "runs.db")
  const store = SqliteStore.layer({ path, pollInterval })
  const runtime = ManagedRuntime.make(Layer.provide(Job.layer({ ...handlers, ...overrides }), store))
  onTestFinished(() => runtime.dispose())
  const owner = (effect) => runtime.runPromise(effect)
  const block = (id, plan) => owner(Effect.andThen(Job.start(id, plan), Job.runUntilBlocked(id)))
  return { ...onStore(path), owner, block }
}

const ok = ["do", "work", "ok"]
const worked = "work.succeeded ok on attempt 1"

describe("while the owning process is running", () => {
  it("a signal makes that process go on, once for each key, with the payload decoded", async () => {
    const { text, json, owner, block } = withOwner()
    await block("a", [["waitSignal", "paid"], ok, ["waitSignal", ["paid", "go"]]])
    const paid = ["signal", "a", "paid", '{"cents":"9007199254740993","at":"2025-01-02T03:04:05.000Z"}', "--key", "k"]
    expect(await text(...paid, ...JOB)).toBe('Sent paid to run "a".\n')
    expect(await json(...paid, ...JOB)).toEqual({ runId: "a", signal: "paid", duplicate: true })
    await text("signal", "a", "go", ...JOB)
    // `result` only watches, so it is the owner's worker that has noticed.
    expect(await owner(Job.result("a"))).toEqual([
      "paid.received 9007199254740993 2025-01-02T03:04:05.000Z",
      worked,
      "go.received"
    ])
    expect(await text("verify", ...JOB)).toMatch(/1 run passed/)
  })

  it("resume, retry and fork are each taken up by that process", async () => {
    const { text, json, owner, block } = withOwner()
    await block("asks", [["interrupt", "May I?"], ok])
    expect(await text("show", "asks")).toContain('blocked, waiting to be resumed: "May I?"')
    await text("resume", "asks", '"yes"', ...JOB)
    expect(await owner(Job.result("asks"))).toEqual(["resumed yes", worked])

    await block("fails", [["fail", "Not yet.", { recoverable: true }], ok])
    await text("retry", "fails")
    expect(await owner(Job.result("fails"))).toEqual(["retried", worked])

    expect(await json("fork", "asks", "copy", "--at", "2")).toEqual({ runId: "copy", from: "asks", at: 2 })
    await text("resume", "copy", '"no"', ...JOB)
    expect(await owner(Job.result("copy"))).toEqual(["resumed no", worked])
  })

  it("an action that ends before its worker has seen a cancel has its outcome logged, and no other starts", async () => {
    const [begun, release] = [Deferred.makeUnsafe(), Deferred.makeUnsafe()]
    const work = () => Effect.andThen(Deferred.succeed(begun, undefined), Deferred.await(release))
    const { text, owner } = withOwner({ work }, "1 hour")
    await owner(Effect.andThen(Job.start("a", [ok, ok]), Deferred.await(begun)))
    await text("cancel", "a", "--reason", "Fraud")
    expect(await text("show", "a")).toContain('cancelled "Fraud", with no outcome logged for work')
    await owner(Effect.andThen(Deferred.succeed(release, "late"), Job.runUntilBlocked("a")))
    const { events } = await owner(Job.timeline("a"))
    expect(events.map(({ type }) => type)).toEqual(["Started", "ActionRequested", "Cancelled", "ActionSucceeded"])
  })
})

describe("a request that is rejected", () => {
  it.each([
    [["signal", "blocked-signal", "go"], /kernel "job", whose schemas are needed.*--module FILE/],
    [["signal", "blocked-signal", "goo", ...JOB], /no signal "goo"; did you mean go/],
    [["signal", "blocked-signal", "paid", ...JOB], /payload of paid is missing/],
    [["signal", "blocked-signal", "paid", '{"cents":"1","when":1}', ...JOB], /does not fit its schema.*when/],
    [["signal", "completed", "go", ...JOB], /finished run takes no signal/],
    [["signal", "none", "go", ...JOB], /"none" is not in the store/],
    [["resume", "blocked-interrupt", "yes", ...JOB], /not JSON.*needs its quotes/],
    [["resume", "blocked-sleep", '"yes"', ...JOB], /blocked on an interrupt/],
    [["retry", "failed"], /failed for good/],
    [["fork", "failed", "copy", "--at", "3"], /no event 3/],
    [["fork", "failed", "completed", "--at", "1"], /id is taken/],
    [["prune", "--older-than", "30"], /duration with a unit/],
    [["prune", "--older-than=-30d"], /duration with a unit/],
    [["prune"], /--older-than/]
  ])("is one line on stderr, and changes nothing: %j", async (args, message) => {
    const { runs, records } = onStore()
    const before = await records()
    await expectError(runs(...args), message)
    expect(await records()).toEqual(before)
  })

  it("says what is wrong with a module", async () => {
    const { runs } = onStore()
    const using = (file, ...more) => runs("signal", "blocked-signal", "go", "--module", file, ...more)
    const file = join(scratchFolder(), "a #1.mjs")
    await expectError(using(file), /there is no such file/)
    writeFileSync(file, "export const none = null")
    await expectError(using(file), /exports no kernel/)
    writeFileSync(file, 'throw new Error("No\\n\\u001b[2Jdatabase")')
    await expectError(using(file), /Cannot load the module .*: No \\u001b\[2Jdatabase/)
    await expectError(using("packages/kernel/test/cli/fixtures/modules/nonsense.ts"), /version/)
    await expectError(using("packages/kernel/test/cli/fixtures/modules/impure.ts", ...JOB), /two kernels named "job"/)
  })
})

it("prune removes only the finished runs that are old enough, of the kernel that is named", async () => {
  const { text, json, records, direct } = onStore()
  await direct(Runs.cancel("blocked-sleep"))
  const before = await records()
  expect(await json("prune", "--older-than", "1d", "--kernel", "other")).toEqual({ pruned: 0 })
  expect(await text("prune", "--older-than", "1d")).toBe("Removed 5 finished runs.\n")
  expect(await records()).toEqual(before.filter(({ id, finished }) => !finished || id === "blocked-sleep"))
})
