import { Context, Effect, Exit, Fiber, Scheduler, Stream, Supervisor } from "effect"
import { TestClock } from "effect/testing"
import { expect } from "vitest"

/** Lets every fiber that can run do so, without moving the clock. */
export const settle = Effect.forEach(Array.from({ length: 8 }), () => Effect.yieldNow, { discard: true })

export const advance = (duration) => Effect.andThen(TestClock.adjust(duration), settle)

/** Forks an effect, which runs up to its first wait before this returns. */
export const start = (effect) => Effect.forkChild(effect, { startImmediately: true })

export const now = Effect.clockWith((clock) => clock.currentTimeMillis)

/** Runs an effect to its end in virtual time. It returns the value or the error, and the milliseconds that it took. */
export const finish = Effect.fnUntraced(function* (effect, limit = "1 hour") {
  const began = yield* now
  const fiber = yield* start(Effect.all([Effect.exit(effect), now]))
  yield* settle
  if (fiber.pollUnsafe() === undefined) yield* advance(limit)
  expect(fiber.pollUnsafe(), "the effect should have ended").toBeDefined()
  const [exit, ended] = yield* Fiber.join(fiber)
  return { exit, value: Exit.isSuccess(exit) ? exit.value : undefined, error: errorOf(exit), took: ended - began }
})

export const errorOf = (exit) =>
  exit !== undefined && Exit.isFailure(exit)
    ? exit.cause.reasons.find((reason) => reason._tag === "Fail")?.error
    : undefined

export const defectOf = (exit) =>
  Exit.isFailure(exit) ? exit.cause.reasons.find((reason) => reason._tag === "Die")?.defect : undefined

/** A dependency that plays one effect for each attempt, repeating the last, and records when each began. */
export const script = (...attempts) => {
  const startedAt = []
  const call = Effect.flatMap(now, (time) => attempts[Math.min(startedAt.push(time), attempts.length) - 1])
  return { call, startedAt }
}

export const after = (duration, effect) => Effect.andThen(Effect.sleep(duration), effect)

/** Subscribes to a stream, and returns the array that its elements arrive in. */
export const collect = Effect.fnUntraced(function* (stream) {
  const seen = []
  yield* Effect.forkScoped(Stream.runForEach(stream, (element) => Effect.sync(() => seen.push(element))))
  yield* settle
  return seen
})

export const pendingSleeps = TestClock.testClockWith((clock) => Effect.sync(() => clock.stateUnsafe().sleeps.length))

/** A scheduler that calls `act` just before the task numbered `step`. */
const tripwire = (inner, step, act) => {
  let tasks = 0
  return {
    executionMode: inner.executionMode,
    shouldYield: (fiber) => inner.shouldYield(fiber),
    makeDispatcher() {
      const dispatcher = inner.makeDispatcher()
      const run = (task) => () => {
        if (tasks++ === step) act()
        task()
      }
      return {
        scheduleTask: (task, priority) => dispatcher.scheduleTask(run(task), priority),
        flush: () => dispatcher.flush()
      }
    }
  }
}

/** Runs one case of a sweep, and returns whether the interruption landed before the call had ended. */
const interruptAt = Effect.fnUntraced(function* (scenario, ops, step) {
  const { call, check } = yield* scenario
  const sleepsBefore = yield* pendingSleeps
  const live = new Set()
  const supervisor = {
    onStart: (fiber) => live.add(fiber),
    onEnd: (fiber) => live.delete(fiber),
    onBlock() {},
    onUnblock() {}
  }
  let landed = false
  const scheduler = tripwire(yield* Scheduler.Scheduler, step, () => {
    landed = caller.pollUnsafe() === undefined
    caller.interruptUnsafe()
  })
  const context = (yield* Effect.context()).pipe(
    Context.add(Scheduler.Scheduler, scheduler),
    Context.add(Scheduler.MaxOpsBeforeYield, ops),
    Context.add(Supervisor.Supervisor, supervisor)
  )
  const caller = Effect.runForkWith(context)(call)
  for (let round = 0; live.size > 0 && round < 2000; round++) yield* TestClock.adjust(10)
  yield* settle

  const where = `interrupted at step ${step}, yielding every ${ops} operations`
  expect(live.size, `fibers left, ${where}`).toBe(0)
  yield* check(where, caller.pollUnsafe())
  yield* settle
  expect(yield* pendingSleeps, `timers left, ${where}`).toBeLessThanOrEqual(sleepsBefore)
  return landed
}, Effect.scoped)

/**
 * Interrupts a caller at every step at which it can yield, for each `MaxOpsBeforeYield` from 3 to 64, and expects no
 * fiber or timer to be left. `scenario` is a scoped effect that returns a fresh `{ call, check(where, exit) }` each time.
 * The clock moves 10 ms at a time until every fiber that the call started has ended.
 */
export const sweepInterruptions = Effect.fnUntraced(function* (scenario) {
  let interrupted = 0
  for (let ops = 3; ops <= 64; ops++) {
    for (let step = 0; yield* interruptAt(scenario, ops, step); step++) interrupted++
  }
  expect(interrupted, "calls that were interrupted").toBeGreaterThan(20)
})
