import { readFileSync } from "node:fs"
import { describe, expect, it } from "@effect/vitest"
import { CircuitBreaker, Deadline, Priority, Telemetry } from "@seawall/core"
import { Executor } from "@seawall/core/workers"
import { Effect, Exit, Fiber, Metric, Schema, Scope } from "effect"
import { advance, collect, errorOf, pendingSleeps, settle, start } from "../support/index.ts"
import { FINALIZED, STARTED } from "./fixtures/tasks.ts"
import { begin, make, makeFlags, makeReady, release, scratchFile, until, untilStats } from "./support.ts"

const test = (name, body) => it.effect(name, () => Effect.gen(body))

describe("an executor", () => {
  test("leaves the main thread free while a task spins", function* () {
    const executor = yield* make()
    // The task ends only if the main thread gets to run while it spins.
    const { flags, fiber } = yield* begin(executor, "spin")
    expect(fiber.pollUnsafe()).toBeUndefined()
    yield* release(flags)
    expect(yield* Fiber.join(fiber)).toBeGreaterThan(0)
  })

  test("runs `size` tasks at once on different threads, queues `maxQueue` and rejects the rest", function* () {
    const executor = yield* make({ size: 2, maxQueue: 1 })
    const running = [yield* begin(executor, "hold"), yield* begin(executor, "hold")]
    const queued = yield* start(executor.run("double", 1))
    const bytes = new Uint8Array(3)
    expect(yield* Effect.flip(executor.run("sum", bytes, { transfer: [bytes] }))).toMatchObject({
      _tag: "BulkheadFull",
      policy: "cpu",
      reason: "full",
      message: 'Executor "cpu" has no free thread (size 2, maxQueue 1). Try again later, or raise these.'
    })
    expect(bytes.length, "a refused call keeps its buffers").toBe(3)
    expect(yield* executor.stats).toMatchObject({ active: 2, queued: 1, available: 0, admitted: 2, rejected: 1 })

    yield* Effect.forEach(running, ({ flags }) => release(flags))
    expect(new Set(yield* Fiber.joinAll(running.map(({ fiber }) => fiber))).size).toBe(2)
    expect(yield* Fiber.join(queued)).toBe(2)
  })

  test("starts no queued task once a breaker around `run` has opened", function* () {
    const executor = yield* make({ maxQueue: 1 })
    const breaker = yield* CircuitBreaker.make({ name: "cpu" })
    const { flags } = yield* begin(executor, "hold")
    const queued = yield* start(Effect.flip(breaker.execute(executor.run("double", 1))))
    yield* Effect.andThen(breaker.forceOpen, release(flags))
    expect((yield* Fiber.join(queued))._tag).toBe("CircuitOpen")
  })

  test("returns its own result to each of many callers", function* () {
    const executor = yield* make({ size: 2, maxQueue: 500 })
    const inputs = Array.from({ length: 500 }, (_, n) => n)
    const results = yield* Effect.forEach(inputs, (n) => executor.run("double", n), { concurrency: "unbounded" })
    expect(results).toEqual(inputs.map((n) => 2 * n))
    expect(yield* executor.stats).toMatchObject({ active: 0, queued: 0, spawned: 2 })
  })

  test("serves the highest priority first, and sheds the lowest", function* () {
    const executor = yield* make({ maxQueue: 2 })
    const { flags } = yield* begin(executor, "hold")
    const [low, normal, high] = yield* Effect.forEach(["low", "normal", "high"], (priority) =>
      start(Priority.at(executor.run("count"), priority))
    )
    yield* release(flags)
    expect(errorOf(yield* Fiber.await(low)).reason).toBe("shed")
    expect(yield* Fiber.joinAll([high, normal])).toEqual([1, 2])
  })

  test("never starts a call that left the queue by maxWait, its deadline or a cancellation", function* () {
    const executor = yield* make({ maxWait: 100 })
    const { flags, fiber } = yield* begin(executor, "hold")
    const patient = yield* start(executor.run("count"))
    const late = yield* start(Deadline.within(executor.run("count"), 50))
    yield* Fiber.interrupt(yield* start(executor.run("count")))
    yield* advance(100)
    expect(errorOf(patient.pollUnsafe())).toMatchObject({ _tag: "BulkheadFull", reason: "maxWait" })
    expect(errorOf(late.pollUnsafe())._tag).toBe("DeadlineExceeded")
    yield* release(flags)
    yield* Fiber.join(fiber)
    expect(yield* executor.run("count")).toBe(1)
  })

  test("reports through stats, metrics, events and the registry", function* () {
    const executor = yield* make({ name: "seen" })
    const events = yield* collect(executor.events)
    yield* executor.ready
    const crashed = yield* start(executor.run("crash", "exit"))
    yield* Effect.flip(executor.run("threadId"))
    yield* Fiber.await(crashed)
    yield* executor.ready
    yield* settle

    const tags = ["WorkerReady", "PermitAcquired", "Rejected", "WorkerFailed", "PermitReleased", "WorkerReady"]
    expect(events.map(({ _tag }) => _tag)).toEqual(tags)
    expect(events[3]).toMatchObject({ policy: "seen", threadId: events[0].threadId, error: { reason: "exit" } })
    const stats = { active: 0, queued: 0, available: 1, capacity: 1, threads: 1 }
    const totals = { admitted: 1, rejected: 1, spawned: 2, died: 1, terminated: 0 }
    expect(yield* Telemetry.snapshot).toEqual([{ kind: "executor", name: "seen", stats: { ...stats, ...totals } }])
    const metrics = (yield* Metric.snapshot).filter(({ attributes }) => attributes?.policy === "seen")
    expect(Object.fromEntries(metrics.map(({ id, state }) => [id, state.value ?? state.count]))).toEqual({
      seawall_executor_active: 0,
      seawall_executor_queued: 0,
      seawall_executor_capacity: 1,
      seawall_executor_threads: 1,
      seawall_executor_admitted_total: 1,
      seawall_executor_rejected_total: 1,
      seawall_executor_threads_spawned_total: 2,
      seawall_executor_threads_died_total: 1,
      seawall_executor_threads_terminated_total: 0
    })
  })
})

describe("resizing", () => {
  test("up admits waiting calls, and keeps the threads that there were", function* () {
    const executor = yield* make({ maxQueue: 1 })
    yield* executor.run("count")
    const { flags, fiber } = yield* begin(executor, "hold")
    const queued = yield* start(executor.run("count"))
    yield* executor.reconfigure({ size: 2 })
    expect(yield* Fiber.join(queued), "on a new thread").toBe(1)
    yield* release(flags)
    yield* Fiber.join(fiber)
    expect(yield* executor.run("count"), "on the old thread").toBe(2)
    expect(yield* executor.stats).toMatchObject({ capacity: 2, threads: 2, spawned: 2 })
  })

  test("down stops no task, and releases the layer of each thread that leaves", function* () {
    const JOURNAL = yield* scratchFile("journal", "")
    const executor = yield* makeReady({ size: 3, maxQueue: 1, env: { JOURNAL } })
    const [first, second] = [yield* begin(executor, "hold"), yield* begin(executor, "hold")]
    yield* executor.reconfigure({ size: 1 })
    yield* untilStats(executor, { threads: 2 })
    const queued = yield* start(executor.run("threadId"))

    yield* release(first.flags)
    yield* Fiber.join(first.fiber)
    yield* untilStats(executor, { threads: 1 })
    expect(yield* executor.stats).toMatchObject({ active: 1, queued: 1, capacity: 1 })
    yield* release(second.flags)
    expect(yield* Fiber.join(queued)).toBe(yield* Fiber.join(second.fiber))
    expect(readFileSync(JOURNAL, "utf8").match(/closed/g)).toHaveLength(2)
    expect(yield* executor.stats).toMatchObject({ spawned: 3, died: 0, terminated: 0 })
  })

  test("down keeps a thread for a call that was admitted a moment before", function* () {
    const executor = yield* make({ maxQueue: 1 })
    yield* begin(executor, "hold")
    const queued = yield* start(executor.run("double", 1))
    yield* executor.reconfigure({ size: 2 })
    yield* executor.reconfigure({ size: 1 })
    expect(yield* Fiber.join(queued)).toBe(2)
    yield* untilStats(executor, { threads: 1 })
  })

  test("rejects invalid options, and those that are fixed", function* () {
    const executor = yield* make()
    const error = yield* Effect.flip(executor.reconfigure({ size: 0, worker: "/other.js" }))
    expect(error.problems.map(({ option }) => option).sort()).toEqual(["size", "worker"])
    expect((yield* executor.stats).capacity).toBe(1)
  })
})

describe("closing the scope", () => {
  const inScope = Effect.fnUntraced(function* (effect) {
    const scope = yield* Scope.fork(yield* Effect.scope)
    return [yield* Scope.provide(effect, scope), Scope.close(scope, Exit.void)]
  })

  test("interrupts tasks, rejects waiting and later calls, and releases the layer", function* () {
    const JOURNAL = yield* scratchFile("journal", "")
    const [executor, close] = yield* inScope(make({ maxQueue: 1, env: { JOURNAL } }))
    const { flags, fiber } = yield* begin(executor, "hold")
    const queued = yield* start(executor.run("count"))
    yield* close
    expect(flags[FINALIZED]).toBe(1)
    expect(readFileSync(JOURNAL, "utf8")).toBe("opened\nclosed\n")
    expect(errorOf(yield* Fiber.await(fiber))).toMatchObject({ _tag: "WorkerFailed", reason: "closed", started: true })
    expect(errorOf(yield* Fiber.await(queued))).toMatchObject({ _tag: "BulkheadFull", reason: "closed" })
    expect(yield* Effect.flip(executor.run("count"))).toMatchObject({ _tag: "BulkheadFull", reason: "closed" })
    expect(yield* Effect.flip(executor.ready)).toMatchObject({ reason: "closed", started: false })
    yield* executor.reconfigure({ size: 4 })
    expect(yield* executor.stats).toMatchObject({ active: 0, threads: 0, spawned: 1, died: 0, terminated: 0 })
    yield* settle
    expect(yield* pendingSleeps).toBe(0)
  })

  test("terminates a spinning thread after the grace", function* () {
    const [executor, close] = yield* inScope(make())
    const { fiber } = yield* begin(executor, "spin")
    const closing = yield* start(close)
    yield* advance(499)
    expect(closing.pollUnsafe()).toBeUndefined()
    yield* advance(1)
    yield* Fiber.join(closing)
    expect(errorOf(yield* Fiber.await(fiber))).toMatchObject({ _tag: "WorkerFailed", reason: "closed" })
    expect(yield* executor.stats).toMatchObject({ threads: 0, spawned: 1, terminated: 1 })
  })

  test("delivers a result that was already in flight", function* () {
    const [executor, close] = yield* inScope(makeReady())
    const call = yield* start(executor.run("double", 4))
    yield* close
    expect(yield* Fiber.join(call)).toBe(8)
  })

  test("rejects a call whose thread was still loading", function* () {
    const [executor, close] = yield* inScope(make())
    const flags = yield* makeFlags
    const call = yield* start(executor.run("hold", flags))
    yield* close
    expect(errorOf(yield* Fiber.await(call))).toMatchObject({ _tag: "BulkheadFull", reason: "closed" })
    expect(flags[STARTED]).toBe(0)
  })

  test("starts no thread after a pause", function* () {
    const [executor, close] = yield* inScope(make({ worker: yield* scratchFile("empty.mjs", "") }))
    yield* until(Effect.map(executor.stats, ({ died }) => died === 1))
    yield* close
    yield* advance("1 hour")
    expect((yield* executor.stats).spawned).toBe(1)
  })
})

describe("bad options", () => {
  it.effect.each([
    [{ size: 0 }, "size must be a whole number from 1 to 1024, not 0"],
    [{ worker: "./worker.js" }, "worker must be a file URL or an absolute path, such as new URL("],
    [{ worker: new URL("node:fs") }, "worker must be a file URL"],
    [{ grace: -1 }, "grace must be a duration of zero or more"],
    [{ maxQeue: 1 }, "did you mean maxQueue?"],
    [{ resourceLimits: { maxOldGenerationSizeMB: 8 } }, "did you mean maxOldGenerationSizeMb?"],
    [{ env: { PORT: 80 } }, "env.PORT must be text, not 80"],
    [{ tasks: { hash: { input: "string" } } }, "tasks.hash.input must be a Schema"]
  ])("are rejected with the cause: %j", ([options, message]) =>
    Effect.map(Effect.flip(make(options)), (error) => {
      expect(error._tag).toBe("InvalidOptions")
      expect(error.message).toContain(message)
    })
  )

  it("in a declaration are rejected when it is declared", () => {
    expect(() => Executor.tasks({ hash: { sucess: Schema.String } })).toThrow("did you mean success?")
  })

  it("include serving on the main thread", () => {
    expect(() => Executor.serve({}, {})).toThrow("outside an executor's thread")
  })
})
