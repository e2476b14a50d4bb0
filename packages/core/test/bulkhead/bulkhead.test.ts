import { describe, expect, it } from "@effect/vitest"
import { Bulkhead, Deadline, Priority } from "@seawall/core"
import { Deferred, Effect, Exit, Fiber, Scope } from "effect"
import { advance, collect, errorOf, finish, settle, start } from "../support/index.ts"

/** Calls that each note when they start, and run until they are told to end. */
const callers = (bulkhead) => {
  const started = []
  const enter = Effect.fnUntraced(function* (name, wrap = (call) => call) {
    const done = yield* Deferred.make()
    const work = Effect.suspend(() => (started.push(name), Deferred.await(done)))
    const fiber = yield* start(wrap(bulkhead.execute(work)))
    return {
      fiber,
      end: Effect.andThen(Deferred.succeed(done, name), settle),
      error: () => errorOf(fiber.pollUnsafe())
    }
  })
  return { started, enter }
}

describe("Bulkhead", () => {
  it.effect("rejects at once when it is full and has no queue", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.make({ name: "db", maxConcurrent: 2 })
      const { started, enter } = callers(bulkhead)
      const [a, , c] = yield* Effect.forEach(["a", "b", "c"], (name) => enter(name))
      expect(started).toEqual(["a", "b"])
      expect(c.error()).toMatchObject({ _tag: "BulkheadFull", policy: "db", reason: "full" })
      expect(c.error().message).toContain("maxConcurrent 2")
      yield* a.end
      expect(yield* bulkhead.stats).toEqual({
        active: 1,
        queued: 0,
        available: 1,
        capacity: 2,
        admitted: 2,
        rejected: 1
      })
    })
  )

  it.effect("serves its queue first in, first out, and lets no newcomer pass", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.make({ name: "db", maxConcurrent: 1, maxQueue: 3 })
      const order = []
      const note = (name) =>
        bulkhead.execute(
          Effect.andThen(
            Effect.sleep(1),
            Effect.sync(() => order.push(name))
          )
        )
      // The first caller comes straight back for more, in the same tick as it frees the permit.
      yield* start(Effect.andThen(note("a"), note("a again")))
      yield* Effect.forEach(["b", "c", "d"], (name) => start(note(name)))
      expect((yield* Effect.flip(note("e"))).reason).toBe("full")
      yield* advance(10)
      expect(order).toEqual(["a", "b", "c", "d", "a again"])
    })
  )

  it.effect("starts the next waiter with no new arrival when the one before it is cancelled", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.make({ name: "db", maxConcurrent: 1, maxQueue: 2 })
      const { started, enter } = callers(bulkhead)
      const [a, b, c] = yield* Effect.forEach(["a", "b", "c"], (name) => enter(name))
      yield* Fiber.interrupt(b.fiber)
      yield* a.end
      expect(started).toEqual(["a", "c"])
      yield* c.end
      expect(yield* bulkhead.stats).toMatchObject({ active: 0, queued: 0, available: 1 })
    })
  )

  it.effect("rejects a call that has waited for maxWait, and queues ten for each permit by default", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.make({ name: "db", maxConcurrent: 2, maxWait: "100 millis" })
      const { enter } = callers(bulkhead)
      const all = yield* Effect.forEach(Array.from({ length: 23 }), () => enter("x"))
      expect(yield* bulkhead.stats).toMatchObject({ active: 2, queued: 20, rejected: 1 })
      yield* advance(99)
      expect(all[2].error()).toBeUndefined()
      yield* advance(1)
      expect(all[2].error()).toMatchObject({ reason: "maxWait" })
      expect(yield* bulkhead.stats).toMatchObject({ active: 2, queued: 0, rejected: 21 })
    })
  )

  it.effect("counts queue time against the deadline, and never starts the expired call", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.make({ name: "db", maxConcurrent: 1, maxWait: "1 minute" })
      const { started, enter } = callers(bulkhead)
      const a = yield* enter("a")
      const b = yield* enter("b", Deadline.within(50))
      yield* advance(50)
      expect(b.error()).toMatchObject({ _tag: "DeadlineExceeded", inherited: false })
      yield* a.end
      expect(started).toEqual(["a"])
    })
  )

  it.effect("returns the permit after a failure and after a defect", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.make({ name: "db", maxConcurrent: 1 })
      expect(yield* Effect.exit(bulkhead.execute(Effect.fail("no")))).toEqual(Exit.fail("no"))
      expect(yield* Effect.exit(bulkhead.execute(Effect.die("bug")))).toEqual(Exit.die("bug"))
      expect((yield* bulkhead.stats).active).toBe(0)
    })
  )

  it.effect("holds an acquired or retained permit until its scope closes", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.make({ name: "db", maxConcurrent: 2 })
      const scope = yield* Scope.make()
      yield* Scope.provide(bulkhead.acquire, scope)
      yield* Scope.provide(bulkhead.execute(Bulkhead.retain), scope)
      expect((yield* Effect.flip(Scope.provide(bulkhead.acquire, scope)))._tag).toBe("BulkheadFull")
      yield* Scope.close(scope, Exit.void)
      expect((yield* bulkhead.stats).active).toBe(0)
    })
  )

  it.effect("does not take back a permit for a fork that outlived its call", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.make({ name: "db", maxConcurrent: 1 })
      const late = yield* bulkhead.execute(Effect.forkChild(Effect.delay(Effect.scoped(Bulkhead.retain), 10)))
      yield* callers(bulkhead).enter("a")
      yield* finish(Fiber.join(late))
      expect((yield* bulkhead.stats).active).toBe(1)
    })
  )

  it.effect("admits waiters when it grows, and keeps counting held permits when it shrinks", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.make({ name: "db", maxConcurrent: 1, maxQueue: 5 })
      const { started, enter } = callers(bulkhead)
      const [a, b, c] = yield* Effect.forEach(["a", "b", "c", "d"], (name) => enter(name))
      yield* Effect.andThen(bulkhead.reconfigure({ maxConcurrent: 3 }), settle)
      expect(started).toEqual(["a", "b", "c"])
      yield* bulkhead.reconfigure({ maxConcurrent: 1 })
      expect(yield* bulkhead.stats).toMatchObject({ active: 3, available: 0, capacity: 1, queued: 1 })
      yield* Effect.all([a.end, b.end])
      expect(started).toHaveLength(3)
      yield* c.end
      expect(started).toEqual(["a", "b", "c", "d"])
    })
  )

  it.effect("drains a queue of 20,000 instant calls without overflowing the stack", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.make({ name: "db", maxConcurrent: 1, maxQueue: 20_000 })
      const first = yield* callers(bulkhead).enter("a")
      const waiting = yield* Effect.forEach(Array.from({ length: 20_000 }), (_, index) =>
        start(bulkhead.execute(Effect.succeed(index)))
      )
      yield* first.end
      expect((yield* Fiber.joinAll(waiting)).at(-1)).toBe(19_999)
    })
  )

  it.effect("rejects its waiters, and later calls, once its scope has closed", () =>
    Effect.gen(function* () {
      const scope = yield* Scope.make()
      const bulkhead = yield* Scope.provide(Bulkhead.make({ name: "db", maxConcurrent: 1, maxWait: 1000 }), scope)
      const { enter } = callers(bulkhead)
      const [a, b] = yield* Effect.all([enter("a"), enter("b")])
      yield* Effect.andThen(Scope.close(scope, Exit.void), a.end)
      expect(a.fiber.pollUnsafe()).toEqual(Exit.succeed("a"))
      expect(b.error().reason).toBe("closed")
      expect((yield* enter("c")).error().message).toContain("is closed")
    })
  )

  it.effect("reports permits and rejections as events", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.make({ name: "db", maxConcurrent: 1 })
      const events = yield* collect(bulkhead.events)
      const { enter } = callers(bulkhead)
      const [a] = yield* Effect.all([enter("a"), enter("b")])
      yield* Effect.andThen(advance(5), a.end)
      expect(events.map(({ _tag, policy, time }) => [_tag, policy, time])).toEqual([
        ["PermitAcquired", "db", 0],
        ["Rejected", "db", 0],
        ["PermitReleased", "db", 5]
      ])
    })
  )
})

describe("Priority", () => {
  it.effect("is normal unless set, and reaches forks", () =>
    Effect.gen(function* () {
      expect(yield* Priority.Current).toBe("normal")
      expect(yield* Priority.at(Effect.flatMap(Effect.forkChild(Priority.Current), Fiber.join), "low")).toBe("low")
      expect(Exit.hasDies(yield* Effect.exit(Priority.at(Effect.void, "urgent")))).toBe(true)
    })
  )

  it.effect("has a bulkhead serve the highest first, and shed the newest of the lowest", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.make({ name: "db", maxConcurrent: 1, maxQueue: 4 })
      const { started, enter } = callers(bulkhead)
      const running = yield* enter("running")
      const calls = {}
      for (const name of ["low 1", "low 2", "normal 1", "high 1", "critical 1", "low 3"]) {
        calls[name] = yield* enter(name, Priority.at(name.split(" ")[0]))
      }
      yield* running.end
      for (const call of Object.values(calls)) yield* call.end
      yield* settle
      expect(started).toEqual(["running", "critical 1", "high 1", "normal 1", "low 1"])
      expect([calls["low 2"].error().reason, calls["low 3"].error().reason]).toEqual(["shed", "full"])
    })
  )
})
