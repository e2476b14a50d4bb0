import { describe, expect, it } from "@effect/vitest"
import { Bulkhead, Deadline, Policy, Timeout } from "@seawall/core"
import { Deferred, Duration, Effect, Exit, Fiber, Scope } from "effect"
import { TestConsole } from "effect/testing"
import {
  advance,
  after,
  defectOf,
  errorOf,
  finish,
  now,
  pendingSleeps,
  script,
  settle,
  start
} from "../support/index.ts"

const left = Effect.map(Deadline.remaining, Duration.toMillis)

describe("Deadline", () => {
  it.effect("interrupts the work, and fails once its clean-up is done", () =>
    Effect.gen(function* () {
      const { error, took } = yield* finish(
        Effect.onInterrupt(Effect.never, () => Effect.sleep(5)).pipe(Deadline.within("100 millis"))
      )
      expect(error).toMatchObject({ _tag: "DeadlineExceeded", inherited: false })
      expect(error.message).toContain("100 ms")
      expect(took).toBe(105)
    })
  )

  it.effect("passes on the value, error or defect of work that ends in time, and leaves no timer", () =>
    Effect.gen(function* () {
      for (const exit of [Exit.succeed(1), Exit.fail("no"), Exit.die("bug")]) {
        expect((yield* finish(Deadline.within(after(10, exit), "1 hour"), 10)).exit).toEqual(exit)
      }
      expect(yield* pendingSleeps).toBe(0)
    })
  )

  it.effect("keeps a defect in the clean-up of expired work", () =>
    Effect.gen(function* () {
      const { exit } = yield* finish(Deadline.within(Effect.ensuring(Effect.never, Effect.die("bug")), 10))
      expect(defectOf(exit)).toBe("bug")
    })
  )

  it.effect("counts down, reaches forks, and only shrinks", () =>
    Effect.gen(function* () {
      expect(yield* left).toBe(Infinity)
      const seen = Effect.all([
        after(30, left),
        Effect.flatMap(Effect.forkChild(left), Fiber.join),
        Deadline.within(left, 1000),
        Deadline.within(left, 20),
        left
      ])
      expect((yield* finish(Deadline.within(seen, 100))).value).toEqual([70, 70, 70, 20, 70])
    })
  )

  it.effect("is reported by the one that set it, so that inner handlers cannot swallow it", () =>
    Effect.gen(function* () {
      const inner = Deadline.within(Effect.never, 1000).pipe(Effect.orElseSucceed(() => "swallowed"))
      const { error, took } = yield* finish(Deadline.within(inner, 50))
      expect([error.inherited, took]).toEqual([false, 50])
    })
  )

  it.effect("still binds a fork that outlives the call that set it", () =>
    Effect.gen(function* () {
      const fork = yield* Deadline.within(Effect.forkDetach(Deadline.within(Effect.never, 1000)), 50)
      const { error, took } = yield* finish(Fiber.join(fork))
      expect([error.inherited, took]).toEqual([true, 50])
    })
  )

  it.effect.each([0, -5])("does not start work with %d ms to run in", (millis) =>
    Effect.gen(function* () {
      const { call, startedAt } = script(Effect.void)
      expect((yield* Effect.flip(Deadline.within(call, millis)))._tag).toBe("DeadlineExceeded")
      expect(startedAt).toEqual([])
    })
  )

  it.effect("lets no policy start work after it, and warns if nobody is left to report that", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.make({ name: "db", maxConcurrent: 1 })
      const { call, startedAt } = script(Effect.void)
      const fork = yield* Deadline.within(Effect.forkDetach(after(100, bulkhead.execute(call))), 50)
      expect(Exit.hasInterrupts((yield* finish(Fiber.join(fork))).exit)).toBe(true)
      expect(startedAt).toEqual([])
      expect(String(yield* TestConsole.logLines)).toContain("Deadline.detach")
    })
  )

  it.effect("can be detached from, so that a refund runs after it has expired", () =>
    Effect.gen(function* () {
      const stack = yield* Policy.make({ name: "refunds", deadline: 500 })
      const refund = script(Effect.sleep(200))
      const charge = Effect.onInterrupt(Effect.never, () => Deadline.detach(stack.execute(refund.call)))
      const { error, took } = yield* finish(Deadline.within(charge, 50))
      expect([error._tag, took, refund.startedAt]).toEqual(["DeadlineExceeded", 250, [50]])
    })
  )

  it.effect("checks for a minimum of time left", () =>
    Effect.gen(function* () {
      yield* Deadline.check("1 week")
      expect((yield* finish(Deadline.within(after(40, Deadline.check(60)), 100))).exit).toEqual(Exit.void)
      const { error, took } = yield* finish(Deadline.within(after(41, Deadline.check(60)), 100))
      expect([error.message, took]).toEqual([expect.stringContaining("59 ms is left of the 60 ms needed"), 41])
    })
  )

  it.effect("holds for longer than a JavaScript timer can", () =>
    Effect.gen(function* () {
      const { took } = yield* finish(Deadline.within(Effect.never, "90 days"), "100 days")
      expect(took).toBe(Duration.toMillis("90 days"))
    })
  )

  it.effect("dies on a duration that is not one", () =>
    Effect.gen(function* () {
      for (const effect of [Deadline.within(Effect.void, NaN), Deadline.check("soon")]) {
        expect(defectOf(yield* Effect.exit(effect))._tag).toBe("InvalidOptions")
      }
    })
  )

  it.effect("fires a thousand mixed deadlines each at its own time", () =>
    Effect.gen(function* () {
      const limits = Array.from({ length: 1000 }, (_, index) => 1 + ((index * 7919) % 500))
      // Every third call ends early, which takes its timer from the middle of the heap.
      const ends = limits.map((limit, index) => (index % 3 === 0 ? Math.floor(limit / 2) : limit))
      const calls = limits.map((limit, index) =>
        Deadline.within(index % 3 === 0 ? Effect.sleep(ends[index]) : Effect.never, limit).pipe(
          Effect.exit,
          Effect.andThen(now)
        )
      )
      expect((yield* finish(Effect.all(calls, { concurrency: "unbounded" }))).value).toEqual(ends)
    })
  )
})

describe("Timeout", () => {
  it.effect("fails with TimedOut, and is the deadline that the work sees", () =>
    Effect.gen(function* () {
      const timeout = yield* Timeout.make({ name: "api", duration: "500 millis" })
      expect(yield* timeout.execute(left)).toBe(500)
      const { error, took } = yield* finish(timeout.execute(Effect.never))
      expect(error).toMatchObject({ _tag: "TimedOut", policy: "api", timeout: Duration.millis(500) })
      expect([took, (yield* timeout.stats).timedOut]).toEqual([500, 1])
    })
  )

  it.effect("takes a call's own duration, up to the maximum", () =>
    Effect.gen(function* () {
      const timeout = yield* Timeout.make({ name: "api", duration: 100, maxDuration: 1000 })
      const durations = yield* Effect.forEach([undefined, 10, 700, "1 hour"], (asked) =>
        timeout.executeWith(left, { timeout: asked })
      )
      expect(durations).toEqual([100, 10, 700, 1000])
      for (const asked of [0, -1, NaN]) {
        expect(defectOf(yield* Effect.exit(timeout.executeWith(left, { timeout: asked }))).message).toContain(
          '"api": timeout'
        )
      }
    })
  )

  it.effect("gives way to an earlier deadline, and does not count that as its own", () =>
    Effect.gen(function* () {
      const timeout = yield* Timeout.make({ name: "api", duration: 500 })
      const { error, took } = yield* finish(Deadline.within(timeout.execute(Effect.never), 50))
      expect([error._tag, took, (yield* timeout.stats).timedOut]).toEqual(["DeadlineExceeded", 50, 0])
    })
  )

  it.effect("works inside a finalizer", () =>
    Effect.gen(function* () {
      const timeout = yield* Timeout.make({ name: "api", duration: 20 })
      expect((yield* finish(Effect.uninterruptible(timeout.execute(Effect.never)))).error._tag).toBe("TimedOut")
    })
  )

  it.effect("with runOn, returns on time while the work goes on under its permit, then releases its value", () =>
    Effect.gen(function* () {
      const released = []
      const inner = yield* Policy.make({ name: "inner", deadline: 1000 })
      const stack = yield* Policy.make({
        name: "api",
        bulkhead: { maxConcurrent: 1 },
        timeout: { duration: 100, runOn: true },
        release: (value) => Effect.sync(() => released.push(value))
      })
      const { error, took } = yield* finish(stack.execute(after(300, inner.execute(Effect.succeed("late")))), 100)
      expect([error._tag, took]).toEqual(["TimedOut", 100])
      expect(yield* stack.stats).toMatchObject({ bulkhead: { active: 1 }, timeout: { runningOn: 1 } })
      yield* advance(200)
      expect(yield* stack.stats).toMatchObject({ bulkhead: { active: 0 }, timeout: { runningOn: 0 } })
      expect(released).toEqual(["late"])
    })
  )

  it.effect("interrupts work beyond maxRunOn, work whose caller cancels, and the rest when its scope closes", () =>
    Effect.gen(function* () {
      const scope = yield* Scope.make()
      const timeout = yield* Scope.provide(Timeout.make({ name: "api", duration: 10, runOn: true, maxRunOn: 1 }), scope)
      const stopped = []
      const work = (name) =>
        timeout.execute(Effect.onInterrupt(Effect.never, () => Effect.sync(() => stopped.push(name))))
      yield* Effect.flatMap(start(work("cancelled")), Fiber.interrupt)
      yield* finish(work("first"))
      yield* finish(work("second"))
      expect(stopped).toEqual(["cancelled", "second"])
      yield* Scope.close(scope, Exit.void)
      expect(stopped).toEqual(["cancelled", "second", "first"])
    })
  )

  it.effect("logs the defect of work that ran on, since no caller can see it", () =>
    Effect.gen(function* () {
      const timeout = yield* Timeout.make({ name: "api", duration: 10, runOn: true })
      const crash = yield* Deferred.make()
      const caller = yield* start(timeout.execute(Deferred.await(crash)))
      yield* Effect.all([advance(10), Deferred.die(crash, new Error("late bug")), settle])
      expect(errorOf(caller.pollUnsafe())._tag).toBe("TimedOut")
      expect(String([...(yield* TestConsole.logLines), ...(yield* TestConsole.errorLines)])).toContain("late bug")
    })
  )
})
