import { getEventListeners } from "node:events"
import { rmSync, writeFileSync } from "node:fs"
import { join } from "node:path"
import { describe, expect, it } from "@effect/vitest"
import { Policy } from "@seawall/core"
import { WorkerFailed } from "@seawall/core/workers"
import { Duration, Effect, Fiber, Logger, Schema } from "effect"
import { onTestFinished, vi } from "vitest"
import { Thread } from "../../src/internal/workers/thread.ts"
import { advance, collect, errorOf, settle, start } from "../support/index.ts"
import { begin, make, makeFlags, makeReady, release, scratchDirectory, scratchFile, untilStats } from "./support.ts"

const test = (name, body) => it.effect(name, () => Effect.gen(body))

const workers = JSON.stringify(new URL("../../src/workers/index.ts", import.meta.url))
const effect = JSON.stringify(import.meta.resolve("effect/Effect"))

describe("a thread that dies during a task", () => {
  it.effect.each([
    ["exit", { reason: "exit", exitCode: 3 }, "exited with code 3"],
    ["uncaught", { reason: "uncaught", cause: { message: "stray" } }, "SyntaxError: stray"],
    ["rejection", { reason: "uncaught", cause: { message: "stray" } }, "SyntaxError: stray"],
    ["memory", { reason: "outOfMemory" }, "ran out of memory"]
  ])("reports the reason to its caller, and is replaced: %s", ([how, fields, words]) =>
    Effect.gen(function* () {
      const executor = yield* make({ maxQueue: 1, resourceLimits: { maxOldGenerationSizeMb: 32 } })
      const crash = yield* start(executor.run("crash", how))
      const next = yield* start(executor.run("double", 2))
      const error = errorOf(yield* Fiber.await(crash))
      expect(error).toBeInstanceOf(WorkerFailed)
      expect(error).toMatchObject({ policy: "cpu", started: true, ...fields })
      expect(error.message).toContain('running task "crash"')
      expect(error.message).toContain(words)
      expect(Schema.encodeSync(Schema.toCodecJson(WorkerFailed))(error).reason).toBe(fields.reason)
      expect(yield* Fiber.join(next)).toBe(4)
      expect(yield* executor.stats).toMatchObject({ active: 0, threads: 1, spawned: 2, died: 1 })
    })
  )

  test("harms no task on another thread", function* () {
    const executor = yield* make({ size: 2 })
    const { flags, fiber } = yield* begin(executor, "hold")
    yield* Effect.flip(executor.run("crash", "exit"))
    yield* release(flags)
    expect(yield* Fiber.join(fiber)).toBeGreaterThan(0)
  })

  test("is a failure to the policies around it, which may run the task again", function* () {
    const executor = yield* make()
    const stack = yield* Policy.make({ name: "s", retry: { maxAttempts: 2, initialDelay: 0 } })
    expect((yield* Effect.flip(stack.execute(executor.run("crash", "exit")))).reason).toBe("exit")
    expect((yield* executor.stats).died).toBe(2)
  })

  test("does not lose a reply that it had already sent", function* () {
    const executor = yield* makeReady()
    // Node can deliver the exit event ahead of the reply. With no listener a port holds its messages, so it does.
    const { send } = Thread.prototype
    const spy = vi.spyOn(Thread.prototype, "send").mockImplementationOnce(function (...args) {
      this.port.off("message", getEventListeners(this.port, "message")[0])
      send.apply(this, args)
    })
    onTestFinished(() => spy.mockRestore())
    expect(yield* executor.run("replyThenExit")).toBe("kept")
    expect(spy).toHaveBeenCalledOnce()
    yield* untilStats(executor, { died: 1 })
    expect(yield* executor.run("double", 1)).toBe(2)
  })
})

describe("a thread that dies while idle", () => {
  test("is replaced at once, with a warning, and no call fails", function* () {
    const warnings = []
    const logger = Logger.make(({ message }) => warnings.push(String(message)))
    const executor = yield* Effect.provide(make(), Logger.layer([logger]))
    for (const died of [1, 2]) {
      const flags = yield* makeFlags
      yield* executor.run("exitWhenReleased", flags)
      yield* release(flags)
      yield* untilStats(executor, { died, spawned: died + 1 })
    }
    expect(yield* executor.run("double", 1)).toBe(2)
    expect(warnings).toHaveLength(2)
    expect(warnings[0]).toContain('A thread of executor "cpu" exited with code 5')
  })

  test("again and again is replaced only after a pause", function* () {
    const executor = yield* make({ env: { EXIT_WHEN_IDLE: "1" } })
    yield* untilStats(executor, { died: 2 })
    expect(yield* Effect.flip(executor.run("count"))).toMatchObject({ reason: "exit", exitCode: 7, started: false })
    yield* advance(199)
    expect((yield* executor.stats).spawned).toBe(2)
    yield* advance(1)
    expect((yield* executor.stats).spawned).toBe(3)
  })
})

describe("a worker file that does not load", () => {
  const serving = (code) => `import { Executor } from ${workers}\nimport * as Effect from ${effect}\n${code}`

  it.effect.each([
    ["throws", 'throw new RangeError("no key")', "RangeError: no key"],
    ["throws something that is no error", "throw null", "null"],
    ["has a syntax error", "const = 1", "SyntaxError"],
    ["imports what is not there", 'import "./gone.mjs"', "gone.mjs"],
    ["never serves", "", "call Executor.serve"],
    ["lacks a handler", serving("Executor.serve({ hash: {} }, {})"), 'Task "hash" has no handler'],
    [
      "makes an executor of itself",
      serving(`await Effect.runPromise(Effect.scoped(
        Executor.make({ name: "again", tasks: {}, size: 1, worker: import.meta.url })))`),
      "threads would start threads without end"
    ]
  ])("reports to the caller that it %s", ([_name, code, words]) =>
    Effect.gen(function* () {
      const executor = yield* make({ worker: yield* scratchFile("a #1 100%.mjs", code) })
      const error = yield* Effect.flip(executor.run("count"))
      expect(error).toMatchObject({ _tag: "WorkerFailed", reason: "load", started: false })
      expect(error.message).toContain(words)
      expect((yield* Effect.flip(executor.ready)).message).toBe(error.message)
    })
  )

  test("is also how a missing file, or options that Node rejects, are reported", function* () {
    const missing = yield* make({ worker: join(yield* scratchDirectory, "missing.js") })
    expect((yield* Effect.flip(missing.ready)).message).toMatch(/could not load.*Cannot find module.*missing\.js/)
    const refused = yield* make({ execArgv: ["--no-such-option"] })
    expect((yield* Effect.flip(refused.run("count"))).message).toContain("--no-such-option")
  })

  test("is terminated after loadTimeout", function* () {
    const executor = yield* make({ worker: yield* scratchFile("stuck.mjs", "for (;;);"), loadTimeout: "5 seconds" })
    const call = yield* start(executor.run("count"))
    yield* advance("5 seconds")
    const error = errorOf(yield* Fiber.await(call))
    expect(error).toMatchObject({ reason: "load", started: false })
    expect(error.message).toContain("within 5 s")
  })

  test("is tried again after pauses that double up to 30 seconds, however many calls come", function* () {
    const executor = yield* make({ worker: yield* scratchFile("empty.mjs", "") })
    const pauses = []
    for (let died = 1; died <= 11; died++) {
      yield* untilStats(executor, { died })
      const errors = yield* Effect.replicateEffect(Effect.flip(executor.run("count")), 20)
      pauses.push(Duration.toMillis(errors[19].retryAfter))
      yield* advance(pauses.at(-1) - 1)
      expect((yield* executor.stats).spawned).toBe(died)
      yield* advance(1)
    }
    expect(pauses).toEqual([100, 200, 400, 800, 1600, 3200, 6400, 12_800, 25_600, 30_000, 30_000])
  })

  test("because of its layer names the layer's error, and serves once that is mended", function* () {
    const BROKEN_WHILE = yield* scratchFile("broken", "")
    const executor = yield* make({ env: { BROKEN_WHILE } })
    const events = yield* collect(executor.events)
    const error = yield* Effect.flip(executor.run("count"))
    expect(error).toMatchObject({ reason: "load", cause: { name: "RangeError", message: "no database" } })
    rmSync(BROKEN_WHILE)
    yield* advance(error.retryAfter)
    expect(yield* executor.run("count")).toBe(1)
    yield* settle
    const ofThreads = events.map(({ _tag }) => _tag).filter((tag) => tag.startsWith("Worker"))
    expect(ofThreads).toEqual(["WorkerFailed", "WorkerReady"])
  })

  test("on one thread does not fail the calls that another can serve", function* () {
    const BROKEN_WHILE = join(yield* scratchDirectory, "broken")
    const executor = yield* makeReady({ maxQueue: 5, env: { BROKEN_WHILE } })
    writeFileSync(BROKEN_WHILE, "")
    yield* executor.reconfigure({ size: 2 })
    yield* untilStats(executor, { died: 1 })
    expect((yield* executor.stats).capacity).toBe(1)
    const counts = yield* Effect.replicateEffect(executor.run("count"), 5, { concurrency: "unbounded" })
    expect(counts).toEqual([1, 2, 3, 4, 5])

    rmSync(BROKEN_WHILE)
    const { fiber } = yield* begin(executor, "hold")
    const queued = yield* start(executor.run("count"))
    yield* advance(100)
    expect(yield* Fiber.join(queued), "on the mended thread").toBe(1)
    expect(fiber.pollUnsafe()).toBeUndefined()
  })
})
