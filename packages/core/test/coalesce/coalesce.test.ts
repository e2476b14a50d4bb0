import { describe, expect, it } from "@effect/vitest"
import { Bulkhead, Coalesce, Deadline, Policy, Priority, ResultCache } from "@seawall/core"
import { Context, Data, Duration, Effect, Exit, Fiber, Redacted, References, Scope } from "effect"
import {
  advance,
  after,
  collect,
  defectOf,
  errorOf,
  finish,
  pendingSleeps,
  script,
  settle,
  start,
  sweepInterruptions
} from "../support/index.ts"
import { attributesOf, counted, seriesOf } from "../support/lookups.ts"

const coalescers = {
  Coalesce: (options = {}) => Coalesce.make({ name: "users", ...options }),
  ResultCache: (options = {}) => ResultCache.make({ name: "users", maxSize: 10, ...options })
}

describe.each(Object.entries(coalescers))("a lookup shared by %s", (_, make) => {
  const test = (name, body) => it.effect(name, () => Effect.gen(body))

  test("runs once for 100 concurrent callers of a key, and once more for another key", function* () {
    const coalescer = yield* make()
    const { lookup, runs } = counted()
    const keys = [...Array(100).fill("a"), "b"]
    const { value, took } = yield* finish(
      Effect.forEach(keys, (key) => coalescer.through(lookup, key), { concurrency: "unbounded" })
    )
    expect(value).toEqual([...Array(100).fill("v1"), "v2"])
    expect([took, runs.started]).toEqual([100, 2])
  })

  test("returns the value of one call to B when A, who started it, is cancelled", function* () {
    const coalescer = yield* make()
    const { lookup, runs } = counted()
    const a = yield* start(lookup.pipe(coalescer.through("k")))
    const b = yield* start(lookup.pipe(coalescer.through("k")))
    yield* advance(50)
    yield* Fiber.interrupt(a)
    yield* advance(50)
    expect(b.pollUnsafe()).toEqual(Exit.succeed("v1"))
    expect(runs).toEqual({ started: 1, stopped: 0, finished: 1 })
  })

  test("stops when both callers cancel, and leaves nothing for the next", function* () {
    const coalescer = yield* make()
    const { lookup, runs } = counted()
    const callers = [yield* start(coalescer.through(lookup, "k")), yield* start(coalescer.through(lookup, "k"))]
    yield* Fiber.interruptAll(callers)
    expect(runs).toEqual({ started: 1, stopped: 1, finished: 0 })
    expect((yield* finish(coalescer.through(lookup, "k"))).value).toBe("v2")
  })

  test("holds its last caller until it has stopped, while a newcomer starts afresh", function* () {
    const coalescer = yield* make()
    const last = yield* start(coalescer.through(Effect.uninterruptible(after(100, Effect.succeed("abandoned"))), "k"))
    last.interruptUnsafe()
    const newcomer = yield* start(coalescer.through(after(200, Effect.succeed("new")), "k"))
    yield* advance(99)
    expect([last.pollUnsafe(), (yield* coalescer.stats).running]).toEqual([undefined, 2])
    yield* advance(1)
    expect(Exit.hasInterrupts(last.pollUnsafe())).toBe(true)
    expect((yield* finish(coalescer.through(Effect.succeed("unused"), "k"))).value).toBe("new")
    expect(newcomer.pollUnsafe()).toEqual(Exit.succeed("new"))
  })

  test("passes an error or a defect to every caller, and keeps neither", function* () {
    const coalescer = yield* make()
    const { call } = script(after(10, Effect.fail("down")), after(10, Effect.die("bug")), Effect.succeed("up"))
    const pair = Effect.forEach([1, 2], () => Effect.exit(coalescer.through(call, "k")), { concurrency: 2 })
    expect((yield* finish(pair)).value.map(errorOf)).toEqual(["down", "down"])
    expect((yield* finish(pair)).value.map(defectOf)).toEqual(["bug", "bug"])
    expect(yield* coalescer.through(call, "k")).toBe("up")
  })

  test("outlasts its first caller's deadline, while each caller leaves at its own", function* () {
    const coalescer = yield* make()
    const stack = yield* Policy.make({ name: "s", timeout: "1 second", circuitBreaker: { failureThreshold: 1 } })
    const lookup = after(100, Deadline.remaining).pipe(stack.execute, coalescer.through("k"))
    const callers = yield* Effect.forEach([20, 50, 500], (millis) => start(Deadline.within(lookup, millis)))
    const ended = () => callers.map((caller) => errorOf(caller.pollUnsafe())?._tag)
    yield* advance(20)
    expect(ended()).toEqual(["DeadlineExceeded", undefined, undefined])
    yield* advance(30)
    expect(ended()).toEqual(["DeadlineExceeded", "DeadlineExceeded", undefined])
    yield* advance(50)
    expect(Duration.toMillis(yield* Fiber.join(callers[2]))).toBe(900)
    expect((yield* stack.circuitBreaker.stats).failures).toBe(0)
  })

  test("loses a fork at the deadline that it inherited, even after the deadline's owner has returned", function* () {
    const coalescer = yield* make()
    const { lookup, runs } = counted()
    const fork = yield* Deadline.within(Effect.forkDetach(coalescer.through(lookup, "k")), 30)
    const { value, took } = yield* finish(Fiber.await(fork))
    expect([Exit.hasInterrupts(value), took, runs.stopped]).toEqual([true, 30, 1])
  })

  test("is not started for a caller whose deadline has passed", function* () {
    const coalescer = yield* make()
    const { lookup, runs } = counted()
    const late = Effect.uninterruptible(after(20, coalescer.through(lookup, "k")))
    const fork = yield* Deadline.within(Effect.forkDetach(late), 10).pipe(
      Effect.provideService(References.MinimumLogLevel, "None")
    )
    expect(Exit.hasInterrupts((yield* finish(Fiber.await(fork))).value)).toBe(true)
    expect(runs.started).toBe(0)
  })

  test("keeps the permit that it started under until it ends, though its first caller has gone", function* () {
    const coalescer = yield* make()
    const bulkhead = yield* Bulkhead.make({ name: "b", maxConcurrent: 1 })
    const call = coalescer.through(counted().lookup, "k")
    const first = yield* start(bulkhead.execute(call))
    const second = yield* start(Effect.andThen(call, bulkhead.stats))
    yield* Fiber.interrupt(first)
    expect((yield* bulkhead.stats).active).toBe(1)
    yield* advance(100)
    expect((yield* Fiber.join(second)).active).toBe(0)
  })

  test("has the first caller's services and priority, and a scope of its own", function* () {
    const coalescer = yield* make()
    const Region = Context.Service("Region")
    const log = []
    const lookup = Effect.gen(function* () {
      yield* Effect.addFinalizer(() => Effect.sync(() => log.push("closed")))
      yield* Effect.sleep(100)
      log.push("used")
      return [yield* Region, yield* Priority.Current]
    }).pipe(coalescer.through("k"))
    const first = yield* start(lookup.pipe(Effect.scoped, Effect.provideService(Region, "eu"), Priority.at("high")))
    const second = yield* start(Effect.provideService(lookup, Region, "us"))
    yield* Fiber.interrupt(first)
    yield* advance(100)
    expect(yield* Fiber.join(second)).toEqual(["eu", "high"])
    expect(log).toEqual(["used", "closed"])
  })

  test("is retried by its more urgent callers when a bulkhead sheds it", function* () {
    const coalescer = yield* make()
    const bulkhead = yield* Bulkhead.make({ name: "b", maxConcurrent: 1, maxQueue: 1 })
    const { lookup, runs } = counted()
    const call = lookup.pipe(bulkhead.execute, coalescer.through("k"))
    yield* start(bulkhead.execute(Effect.sleep(50)))
    const callers = yield* Effect.forEach(["low", "low", "normal", "critical", "critical"], (priority) =>
      start(Priority.at(call, priority))
    )
    yield* start(Priority.at(bulkhead.execute(Effect.void), "high"))
    yield* settle
    yield* advance(50)
    yield* advance(100)
    const outcomes = callers.map((caller) => errorOf(caller.pollUnsafe())?._tag ?? caller.pollUnsafe()?.value)
    expect(outcomes).toEqual(["BulkheadFull", "BulkheadFull", "BulkheadFull", "v1", "v1"])
    expect(runs.started).toBe(1)
  })

  test("is not repeated for a more urgent caller when the dependency itself failed", function* () {
    const coalescer = yield* make()
    const { call, startedAt } = script(after(10, Effect.fail("down")))
    yield* start(Priority.at(coalescer.through(call, "k"), "low"))
    expect((yield* finish(Priority.at(coalescer.through(call, "k"), "critical"))).error).toBe("down")
    expect(startedAt).toHaveLength(1)
  })

  test("cannot block its key for good by hanging while callers overlap", function* () {
    const coalescer = yield* make({ maxLookupAge: "3 seconds" })
    const { call, startedAt } = script(Effect.never, Effect.succeed("up"))
    const callers = []
    for (let second = 0; second <= 3; second++) {
      callers.push(yield* start(Deadline.within(coalescer.through(call, "k"), 1500)))
      yield* advance(1000)
    }
    expect(startedAt).toEqual([0, 3000])
    expect(callers.at(-1).pollUnsafe()).toEqual(Exit.succeed("up"))
    expect((yield* coalescer.stats).running).toBe(0)
  })

  test("does not wait for itself when it looks up its own key", function* () {
    const coalescer = yield* make()
    const { lookup, runs } = counted()
    const nested = lookup.pipe(coalescer.through("a"), coalescer.through("b"), coalescer.through("a"))
    expect((yield* finish(nested)).value).toBe("v1")
    expect(runs.started).toBe(1)
  })

  test("can depend on a chain of 5,000 others", function* () {
    const coalescer = yield* make()
    const chain = (end, n) => coalescer.through(n === 0 ? end : Effect.suspend(() => chain(end, n - 1)), n)
    const abandoned = yield* start(chain(Effect.never, 5000))
    yield* Effect.repeat(Effect.andThen(Effect.yieldNow, coalescer.stats), {
      until: ({ running }) => running > 5000,
      times: 5000
    })
    yield* Fiber.interrupt(abandoned)
    expect((yield* coalescer.stats).running).toBe(0)
    expect(yield* chain(Effect.succeed("end"), 5000)).toBe("end")
  })

  test("is found by equal keys, and never by keys that only look alike", function* () {
    const coalescer = yield* make()
    class UserId extends Data.Class {}
    const keys = [new UserId({ id: 1 }), new UserId({ id: 1 }), ["a", 1], ["a", 1], ["a", "1"], 1, "1", "__proto__"]
    const urls = [new URL("http://localhost/a"), new URL("http://localhost/b")]
    const { lookup } = counted()
    const { value } = yield* finish(
      Effect.forEach([...keys, ...urls], (key) => coalescer.through(lookup, key), { concurrency: "unbounded" })
    )
    expect(value).toEqual(["v1", "v1", "v2", "v2", "v3", "v4", "v5", "v6", "v7", "v8"])
  })

  test("rejects a key whose contents cannot be compared, rather than return another key's value", function* () {
    const coalescer = yield* make()
    class Hidden {
      #id = 1
      toString() {
        return String(this.#id)
      }
    }
    class Wrapper extends Data.Class {}
    const { lookup, runs } = counted()
    for (const [key, name] of [
      [new URLSearchParams("user=1"), "URLSearchParams"],
      [new Hidden(), "Hidden"],
      [["GET", { headers: new Headers({ authorization: "one" }) }], "Headers"],
      [new Wrapper({ ids: new Map([["id", new Hidden()]]) }), "Hidden"]
    ]) {
      expect(defectOf(yield* Effect.exit(coalescer.through(lookup, key))).message).toContain(`an instance of ${name},`)
      if (coalescer.set) expect(defectOf(yield* Effect.exit(coalescer.set(key, "v"))).message).toContain(name)
    }
    expect([runs.started, (yield* coalescer.stats).running]).toEqual([0, 0])

    const cyclic = { all: [] }
    cyclic.all.push(cyclic)
    for (const key of [{}, [], new Set(), new Date(1), new Uint8Array(0), Redacted.make("token"), cyclic]) {
      expect(yield* coalescer.through(Effect.succeed("fine"), key)).toBe("fine")
    }
  })

  test("is made again for B when it is interrupted by something that ended with A", function* () {
    const coalescer = yield* make()
    const { lookup, runs } = counted()
    const a = yield* start(
      Effect.flatMap(Effect.forkChild(Effect.never), (own) => coalescer.through(Fiber.join(own), "k"))
    )
    const others = [yield* start(coalescer.through(lookup, "k")), yield* start(coalescer.through(lookup, "k"))]
    yield* Fiber.interrupt(a)
    yield* advance(100)
    expect(others.map((other) => other.pollUnsafe())).toEqual([Exit.succeed("v1"), Exit.succeed("v1")])
    expect(runs.started).toBe(1)
  })

  test("that always interrupts itself is tried once for each caller, and no more", function* () {
    const coalescer = yield* make()
    const { call, startedAt } = script(after(10, Effect.interrupt))
    const callers = yield* Effect.forEach([1, 2, 3], () => start(coalescer.through(call, "k")))
    yield* advance(100)
    expect(callers.map((caller) => Exit.hasInterrupts(caller.pollUnsafe()))).toEqual([true, true, true])
    expect(startedAt).toHaveLength(3)
  })

  test("goes on for its callers when the scope closes", function* () {
    const scope = yield* Scope.make()
    const coalescer = yield* Scope.provide(make(), scope)
    const caller = yield* start(coalescer.through(counted().lookup, "k"))
    yield* Scope.close(scope, Exit.void)
    yield* advance(100)
    expect(caller.pollUnsafe()).toEqual(Exit.succeed("v1"))
    expect(yield* pendingSleeps).toBe(0)
  })

  it.effect("leaves no lookup, permit or timer when its callers are interrupted at any step", () =>
    sweepInterruptions(
      Effect.gen(function* () {
        const coalescer = yield* make()
        const bulkhead = yield* Bulkhead.make({ name: "b", maxConcurrent: 3 })
        const { lookup, runs } = counted(500)
        const one = bulkhead.execute(coalescer.through(lookup, "k"))
        const check = Effect.fnUntraced(function* (where) {
          const { running, waiting = 0 } = yield* coalescer.stats
          expect([running, waiting, (yield* bulkhead.stats).active], where).toEqual([0, 0, 0])
          // A straggler may start a second lookup after the first caller has left, but then the first was stopped.
          expect(runs.finished, where).toBeLessThanOrEqual(1)
          const next = yield* coalescer.through(Effect.succeed("next"), "k")
          expect(runs.finished === 0 ? ["next"] : ["next", `v${runs.started}`], where).toContain(next)
        })
        return { call: Effect.all([Deadline.within(one, 5000), one], { concurrency: 2 }), check }
      })
    )
  )

  it.effect("still reaches B, from one call, when A is interrupted at any step", () =>
    sweepInterruptions(
      Effect.gen(function* () {
        const coalescer = yield* make()
        const { lookup, runs } = counted(20)
        const call = coalescer.through(lookup, "k")
        const run = Effect.runForkWith(yield* Effect.context())
        let b
        const startB = Effect.sync(() => (b = run(call)))
        const check = Effect.fnUntraced(function* (where) {
          if (b === undefined) return
          yield* advance(20)
          expect(b.pollUnsafe(), where).toEqual(Exit.succeed("v1"))
          expect(runs.started, where).toBe(1)
        })
        return { call: coalescer.through(Effect.andThen(startB, lookup), "k"), check }
      })
    )
  )
})

describe("Coalesce", () => {
  it.effect("keeps nothing once a lookup has ended", () =>
    Effect.gen(function* () {
      const coalesce = yield* coalescers.Coalesce()
      const call = coalesce.through(counted().lookup, "k")
      expect((yield* finish(Effect.all([call, call]))).value).toEqual(["v1", "v2"])
    })
  )

  it.effect("starts a new lookup after forget, and still returns to the existing waiters", () =>
    Effect.gen(function* () {
      const coalesce = yield* coalescers.Coalesce()
      const call = coalesce.through(counted().lookup, "k")
      const before = yield* start(call)
      yield* advance(50)
      yield* coalesce.forget("k")
      const since = yield* start(call)
      yield* advance(50)
      const later = yield* start(call)
      yield* advance(50)
      expect(yield* Fiber.joinAll([before, since, later])).toEqual(["v1", "v2", "v2"])
    })
  )

  it.effect("applies a new maxLookupAge to a running lookup, and rejects a bad one", () =>
    Effect.gen(function* () {
      const coalesce = yield* coalescers.Coalesce()
      yield* start(coalesce.through(Effect.never, "k"))
      yield* advance(10)
      yield* coalesce.reconfigure({ maxLookupAge: 10 })
      expect(yield* coalesce.through(Effect.succeed("own"), "k")).toBe("own")
      const error = yield* Effect.flip(coalesce.reconfigure({ maxLookupAge: 0 }))
      expect(error.message).toContain("maxLookupAge must be a duration above zero")
    })
  )

  it.effect("shows in stats, events, metrics and spans", () =>
    Effect.gen(function* () {
      const coalesce = yield* coalescers.Coalesce()
      const events = yield* collect(coalesce.events)
      const call = attributesOf(coalesce.through(counted().lookup, "k"))
      const callers = [yield* start(call), yield* start(call), yield* start(call)]
      expect(yield* coalesce.stats).toEqual({ running: 1, waiting: 3, lookups: 1, shared: 2 })
      expect(yield* seriesOf("seawall_coalesce_calls_total")).toEqual([
        [{ policy: "users", result: "started" }, 1],
        [{ policy: "users", result: "shared" }, 2]
      ])
      yield* advance(100)
      expect((yield* Fiber.joinAll(callers)).map((span) => span["seawall.coalesce.shared"])).toEqual([
        false,
        true,
        true
      ])
      expect(events.map(({ _tag, key }) => `${_tag} ${key}`)).toEqual([
        "LookupStarted k",
        "LookupShared k",
        "LookupShared k"
      ])
    })
  )
})
