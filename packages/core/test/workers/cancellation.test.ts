import { execFileSync } from "node:child_process"
import { open } from "node:fs/promises"
import { join } from "node:path"
import { describe, expect, it } from "@effect/vitest"
import { Deadline, Policy } from "@seawall/core"
import { Clock, Effect, Exit, Fiber, Scheduler } from "effect"
import { advance, collect, defectOf, errorOf, pendingSleeps, settle, start } from "../support/index.ts"
import { FINALIZED, FINALIZING, STARTED } from "./fixtures/tasks.ts"
import { begin, make, makeFlags, makeReady, release, scratchDirectory, scratchFile, until } from "./support.ts"

const test = (name, body) => it.effect(name, () => Effect.gen(body))

// A worker keeps real time, so these deadlines are long enough that only the test's clock can reach them.
const inAnHour = Deadline.within("1 hour")

describe("a cancellation", () => {
  test("runs the handler's finalizers, holds the permit meanwhile, and keeps the thread", function* () {
    const executor = yield* make({ maxQueue: 1 })
    const thread = yield* executor.run("threadId")
    const { flags, fiber } = yield* begin(executor, "linger")
    const next = yield* start(executor.run("threadId"))
    fiber.interruptUnsafe()
    yield* until(() => flags[FINALIZING] === 1)
    yield* advance(499)
    expect(fiber.pollUnsafe()).toBeUndefined()
    expect(yield* executor.stats).toMatchObject({ active: 1, queued: 1 })

    yield* release(flags)
    expect(Exit.hasInterrupts(yield* Fiber.await(fiber))).toBe(true)
    expect(flags[FINALIZED]).toBe(1)
    expect(yield* Fiber.join(next)).toBe(thread)
    yield* advance("1 hour")
    expect(yield* executor.run("threadId"), "the grace of a task that stopped is forgotten").toBe(thread)
  })

  it.effect.each(["spin", "linger", "insist"])("terminates and replaces a thread stuck in %s", (task) =>
    Effect.gen(function* () {
      const executor = yield* make({ maxQueue: 1, grace: "2 seconds" })
      const events = yield* collect(executor.events)
      const thread = yield* executor.run("threadId")
      const { fiber } = yield* begin(executor, task)
      const next = yield* start(executor.run("threadId"))
      fiber.interruptUnsafe()
      yield* advance(1999)
      expect(yield* executor.stats).toMatchObject({ active: 1, queued: 1, terminated: 0 })
      yield* advance(1)
      expect(Exit.hasInterrupts(yield* Fiber.await(fiber))).toBe(true)
      expect(yield* Fiber.join(next)).not.toBe(thread)
      expect(yield* executor.stats).toMatchObject({ active: 0, threads: 1, terminated: 1, died: 0 })
      expect(events.filter(({ _tag }) => _tag === "WorkerTerminated")).toMatchObject([{ threadId: thread, task }])
    })
  )

  test("terminates at once with a grace of zero", function* () {
    const executor = yield* make({ grace: 0 })
    yield* Fiber.interrupt((yield* begin(executor, "spin")).fiber)
    expect(yield* executor.stats).toMatchObject({ active: 0, terminated: 1 })
  })

  test("holds the permit of a terminated thread until it has really stopped", function* () {
    const pipe = join(yield* scratchDirectory, "pipe")
    execFileSync("mkfifo", [pipe])
    const executor = yield* make({ grace: 0 })
    const call = yield* start(executor.run("block", pipe))
    // Opening the pipe succeeds only once the task is reading it.
    const writer = yield* Effect.promise(() => open(pipe, "w"))
    call.interruptUnsafe()
    yield* advance("1 minute")
    const whileBlocked = [call.pollUnsafe(), (yield* executor.stats).active]
    yield* Effect.promise(() => writer.close())
    expect(whileBlocked).toEqual([undefined, 1])
    yield* Fiber.await(call)
    expect(yield* executor.stats).toMatchObject({ active: 0, terminated: 1 })
  })

  test("spares a thread whose reply a stalled main thread had not yet read", function* () {
    // Moving `TestClock` takes a turn of the event loop, which would read the reply. This clock moves synchronously.
    let nanos = 0n
    let wake
    const clock = Object.assign(Object.create(yield* Clock.Clock), {
      monotonicTimeNanosUnsafe: () => nanos,
      sleep: () => Effect.callback((resume) => void (wake = () => resume(Effect.void)))
    })
    const executor = yield* Effect.provideService(make({ grace: 10 }), Clock.Clock, clock)
    const { flags, fiber } = yield* begin(executor, "replyFirst")
    fiber.interruptUnsafe()
    while (Atomics.load(flags, FINALIZED) === 0);
    nanos = 10_000_000n
    wake()
    yield* Fiber.await(fiber)
    expect(yield* executor.stats).toMatchObject({ active: 0, spawned: 1, terminated: 0 })
  })

  test("that comes too late for its task does not touch the next", function* () {
    const executor = yield* makeReady({ maxQueue: 1 })
    const flags = yield* makeFlags
    const quick = yield* start(executor.run("double", 1))
    const next = yield* start(executor.run("hold", flags))
    yield* Fiber.interrupt(quick)
    yield* until(() => flags[STARTED] === 1)
    yield* release(flags)
    expect(yield* Fiber.join(next)).toBeGreaterThan(0)
  })

  test("while the thread loads sends nothing, and leaves the thread alone", function* () {
    const executor = yield* make()
    yield* Fiber.interrupt(yield* start(executor.run("count")))
    yield* advance("1 minute")
    expect(yield* executor.run("count")).toBe(1)
    expect((yield* executor.stats).spawned).toBe(1)
  })

  test("does not hide a defect in a finalizer", function* () {
    const executor = yield* make()
    const { fiber } = yield* begin(executor, "dieInFinalizer", inAnHour)
    yield* advance("1 hour")
    expect(defectOf(yield* Fiber.await(fiber)).message).toBe("rollback failed")
    const plain = yield* begin(executor, "dieInFinalizer")
    yield* Fiber.interrupt(plain.fiber)
    expect(defectOf(plain.fiber.pollUnsafe()).message).toBe("rollback failed")
  })

  // The shared sweep waits in virtual time, which a real thread does not keep.
  test("at every possible step leaves no permit, waiter, timer or busy thread", function* () {
    const executor = yield* makeReady({ maxQueue: 1 })
    const inner = yield* Scheduler.Scheduler
    const call = inAnHour(Effect.all([executor.run("double", 1), executor.run("double", 2)], { concurrency: 2 }))
    let landed = 0
    for (let ops = 3; ops <= 64; ops++) {
      for (let step = 0, reached = true; reached; step++) {
        let tasks = 0
        reached = false
        const makeDispatcher = () => {
          const dispatcher = inner.makeDispatcher()
          const trip = (task) => () => {
            if (tasks++ === step && caller.pollUnsafe() === undefined) {
              reached = true
              caller.interruptUnsafe()
            }
            task()
          }
          return {
            scheduleTask: (task, at) => dispatcher.scheduleTask(trip(task), at),
            flush: () => dispatcher.flush()
          }
        }
        const scheduler = { executionMode: "async", shouldYield: (fiber) => inner.shouldYield(fiber), makeDispatcher }
        const caller = yield* call.pipe(
          Effect.provideService(Scheduler.MaxOpsBeforeYield, ops),
          Effect.provideService(Scheduler.Scheduler, scheduler),
          start
        )
        yield* Fiber.await(caller)
        const where = `interrupted at step ${step}, yielding every ${ops} operations`
        expect(yield* executor.stats, where).toMatchObject({ active: 0, queued: 0, spawned: 1 })
        expect(yield* executor.run("double", 100 + step), where).toBe(200 + 2 * step)
        yield* settle
        expect(yield* pendingSleeps, where).toBe(0)
        if (reached) landed++
      }
    }
    expect(landed).toBeGreaterThan(100)
  })
})

describe("a deadline", () => {
  test("interrupts the handler, and is reported once its finalizers have run", function* () {
    const executor = yield* make()
    const { flags, fiber } = yield* begin(executor, "hold", inAnHour)
    yield* advance("1 hour")
    expect(errorOf(yield* Fiber.await(fiber))._tag).toBe("DeadlineExceeded")
    expect(flags[FINALIZED]).toBe(1)
    expect(yield* executor.stats).toMatchObject({ active: 0, terminated: 0 })
  })

  test("stops a busy loop", function* () {
    const executor = yield* make()
    const { fiber } = yield* begin(executor, "spin", inAnHour)
    yield* advance("1 hour")
    yield* advance(500)
    expect(errorOf(yield* Fiber.await(fiber))._tag).toBe("DeadlineExceeded")
    expect(yield* executor.run("double", 1)).toBe(2)
  })

  test("stops the task of a fork that has outlived the call that set it", function* () {
    const executor = yield* make()
    const flags = yield* makeFlags
    const fork = yield* inAnHour(Effect.forkDetach(executor.run("spin", flags)))
    yield* until(() => flags[STARTED] === 1)
    yield* advance("1 hour")
    yield* advance(500)
    expect(Exit.hasInterrupts(yield* Fiber.await(fork))).toBe(true)
    expect(yield* executor.stats).toMatchObject({ active: 0, terminated: 1 })
  })

  test("is kept by the worker even while the caller's clock stands still", function* () {
    const executor = yield* makeReady()
    let flags
    // The deadline can expire before the handler starts, which shows nothing. So double it until the handler has run.
    for (let millis = 1; flags?.[STARTED] !== 1; millis *= 2) {
      flags = yield* makeFlags
      expect((yield* Effect.flip(Deadline.within(executor.run("hold", flags), millis)))._tag).toBe("DeadlineExceeded")
    }
    expect(flags[FINALIZED]).toBe(1)
    expect(yield* executor.stats).toMatchObject({ active: 0, spawned: 1 })
  })

  test("that passes on the way to the thread starts nothing", function* () {
    const executor = yield* makeReady()
    expect((yield* Effect.flip(Deadline.within(executor.run("count"), "2 micros")))._tag).toBe("DeadlineExceeded")
    expect(yield* executor.run("count")).toBe(1)
  })

  test("that passes while the thread loads does not wait for it", function* () {
    const executor = yield* make({ worker: yield* scratchFile("stuck.mjs", "setInterval(() => {}, 1000)"), grace: 0 })
    const call = yield* start(inAnHour(executor.run("count")))
    yield* advance("1 hour")
    expect(errorOf(call.pollUnsafe())._tag).toBe("DeadlineExceeded")
    expect(yield* executor.stats).toMatchObject({ active: 0, terminated: 0 })
  })

  test("of a stack's timeout is that stack's TimedOut, and counts as a failure", function* () {
    const executor = yield* make()
    const stack = yield* Policy.make({ name: "s", circuitBreaker: { failureThreshold: 1 }, timeout: "1 hour" })
    const { fiber } = yield* begin(executor, "hold", stack.execute)
    yield* advance("1 hour")
    expect(errorOf(yield* Fiber.await(fiber))._tag).toBe("TimedOut")
    expect(yield* stack.circuitBreaker.state).toBe("open")
  })
})
