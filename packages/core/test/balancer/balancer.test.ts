import { describe, expect } from "@effect/vitest"
import { Balancer, Bulkhead, Deadline, Health, NoHealthyTarget, Policy, Telemetry } from "@seawall/core"
import { Clock, Context, Effect, Exit, Fiber, Metric, Random, Scope } from "effect"
import { column, failOn, makeBalancer, occurrences, picks, targetsOf, test } from "./support.ts"
import {
  advance,
  after,
  collect,
  defectOf,
  finish,
  pendingSleeps,
  settle,
  start,
  sweepInterruptions
} from "../support/index.ts"

const strategies = [undefined, "firstAvailable", "roundRobin", "weighted", "random", "leastLoaded"]
const atOnce = { initialDelay: 0, budget: false }

/** Options for checks that return what `states` holds for each target, and that act on a single result. */
const checkedBy = (states) => ({
  check: (id) => Effect.sync(() => states[id]),
  healthCheck: { interval: 100, failureThreshold: 1 }
})

describe("strategies", () => {
  test("firstAvailable keeps to the first target that is fit, and returns to it", function* () {
    const states = {}
    const balancer = yield* makeBalancer("abc", { strategy: "firstAvailable", ...checkedBy(states) })
    expect(yield* picks(balancer, 3)).toBe("aaa")
    states.a = false
    yield* advance(100)
    expect(yield* picks(balancer, 3)).toBe("bbb")
    states.a = true
    yield* advance(100)
    expect(yield* picks(balancer, 3)).toBe("aaa")
  })

  test("roundRobin takes turns, whatever the weights", function* () {
    expect(yield* picks(yield* makeBalancer({ a: 5, b: 1, c: 1 }, { strategy: "roundRobin" }), 6)).toBe("abcabc")
  })

  test("the default takes turns, and follows weights where they differ", function* () {
    expect(yield* picks(yield* makeBalancer("abc"), 6)).toBe("abcabc")
    expect(yield* picks(yield* makeBalancer({ a: 2, b: 1 }), 6)).toBe("abaaba")
  })

  test("weighted spreads a heavy target's turns through the cycle", function* () {
    const balancer = yield* makeBalancer({ a: 5, b: 1, c: 1 }, { strategy: "weighted" })
    expect(yield* picks(balancer, 14)).toBe("aabacaa".repeat(2))
  })

  test("weighted gives exact shares in every cycle, for any weights", function* () {
    for (let round = 0; round < 30; round++) {
      const weights = {}
      for (const id of "abcde") weights[id] = yield* Random.nextIntBetween(1, 12)
      const balancer = yield* makeBalancer(weights, { strategy: "weighted" })
      const cycle = Object.values(weights).reduce((sum, weight) => sum + weight)
      for (let repeat = 0; repeat < 2; repeat++) {
        const seen = yield* picks(balancer, cycle)
        expect(Object.keys(weights).map((id) => occurrences(seen, id))).toEqual(Object.values(weights))
      }
    }
  })

  test("weighted sends no burst when a far heavier target leaves in mid-cycle", function* () {
    const balancer = yield* makeBalancer({ a: 1000, b: 2, c: 1 })
    yield* picks(balancer, 300)
    yield* balancer.setTargets(targetsOf({ b: 2, c: 1 }))
    expect(yield* picks(balancer, 6)).toBe("bcbbcb")
  })

  test("weighted sends no burst when a weight falls in mid-cycle", function* () {
    const balancer = yield* makeBalancer({ a: 1000, b: 1 })
    yield* picks(balancer, 300)
    yield* balancer.setTargets(targetsOf({ a: 2, b: 1 }))
    expect(yield* picks(balancer, 6)).toBe("abaaba")
  })

  test("random follows the weights, and a seed reproduces it", function* () {
    const run = (weights) =>
      Effect.flatMap(makeBalancer(weights, { strategy: "random" }), (balancer) =>
        Random.withSeed(picks(balancer, 4000), 7)
      )
    const seen = yield* run({ a: 3, b: 1 })
    expect(occurrences(seen, "a") / 4000).toBeCloseTo(0.75, 1)
    expect(yield* run({ a: 3, b: 1 })).toBe(seen)
    expect(occurrences(yield* run("abcd"), "d") / 4000).toBeCloseTo(0.25, 1)
  })

  test("leastLoaded never picks the one busy target, and shares out the rest", function* () {
    const balancer = yield* makeBalancer("a", { strategy: "leastLoaded" })
    yield* start(balancer.execute(() => Effect.never))
    yield* balancer.setTargets(targetsOf("abc"))
    const seen = yield* picks(balancer, 1000)
    expect(seen).not.toContain("a")
    expect(occurrences(seen, "b") / 1000).toBeCloseTo(0.5, 1)
  })

  test("leastLoaded fills targets in proportion to their weights", function* () {
    const balancer = yield* makeBalancer({ a: 3, b: 1 }, { strategy: "leastLoaded" })
    for (let call = 0; call < 40; call++) yield* start(balancer.execute(() => Effect.never))
    expect(yield* column(balancer, "load")).toEqual([30, 10])
  })

  test("a custom pick sees the fit targets and the caller's context", function* () {
    const Tenant = Context.Reference("Tenant", { defaultValue: () => "none" })
    const offered = []
    const pick = (candidates, context) => {
      offered.push(candidates.map(({ id }) => id).join(""))
      return candidates.reverse().find(({ value }) => value === Context.get(context, Tenant))
    }
    const balancer = yield* makeBalancer("abc", { pick, ...checkedBy({ b: false }) })
    expect(yield* Effect.provideService(picks(balancer, 2), Tenant, "c")).toBe("cc")
    expect((yield* Effect.flip(balancer.execute(Effect.succeed))).message).toMatch(/its pick chose none/)
    expect(offered).toEqual(["ac", "ac", "ac"])
  })

  test("a custom pick that returns a stranger is a defect, and loads no target", function* () {
    const balancer = yield* makeBalancer("ab", { pick: () => "a" })
    expect(defectOf(yield* Effect.exit(balancer.execute(Effect.succeed))).message).toMatch(/one of its candidates/)
    expect(yield* column(balancer, "attempts")).toEqual([0, 0])
  })

  for (const strategy of strategies) {
    test(`${strategy ?? "the default"} prefers healthy to degraded, and skips unhealthy and weightless`, function* () {
      const states = { a: false, b: Health.degraded("slow") }
      const balancer = yield* makeBalancer({ z: 0, a: 1, b: 5, c: 1 }, { strategy, ...checkedBy(states) })
      expect(yield* picks(balancer, 5)).toBe("ccccc")
      states.c = false
      yield* advance(100)
      expect(yield* picks(balancer, 5)).toBe("bbbbb")
    })
  }
})

describe("health checks", () => {
  test("with every target unhealthy, calls are rejected without running", function* () {
    const balancer = yield* makeBalancer("ab", checkedBy({ a: false, b: false }))
    const error = yield* Effect.flip(balancer.execute(() => Effect.die("ran")))
    expect(error).toBeInstanceOf(NoHealthyTarget)
    expect(error).toMatchObject({ policy: "pool", message: expect.stringMatching(/passes its health check/) })
    expect(error.retryAfter).toBeUndefined()
  })

  test("a new balancer serves before its checks return, but a new target waits for its own", function* () {
    const balancer = yield* makeBalancer("a", { check: () => Effect.sleep(50) })
    expect(yield* picks(balancer, 1)).toBe("a")
    yield* advance(50)
    yield* balancer.setTargets(targetsOf("ab"))
    expect(yield* picks(balancer, 4)).toBe("aaaa")
    yield* advance(50)
    expect(occurrences(yield* picks(balancer, 4), "b")).toBe(2)
  })

  test("a check has the maker's services, and no deadline of whoever made or added the target", function* () {
    const Port = Context.Service("Port")
    const check = () =>
      after(
        50,
        Port.useSync((port) => port === 80)
      )
    const balancer = yield* Deadline.within(Effect.provideService(makeBalancer("a", { check }), Port, 80), 10)
    yield* Deadline.within(balancer.setTargets(targetsOf("ab")), 10)
    yield* advance(50)
    expect(yield* column(balancer, "status")).toEqual(["healthy", "healthy"])
  })

  test("a check that throws fails its target, and no other", function* () {
    const check = (id) => (id === "a" ? JSON.parse("{") : Effect.void)
    const balancer = yield* makeBalancer("ab", { check, healthCheck: { failureThreshold: 1 } })
    expect(yield* column(balancer, "reason")).toEqual(["The check failed with SyntaxError.", undefined])
  })

  test("checks can be turned on, tuned and turned off in place", function* () {
    let runs = 0
    const check = (id) => Effect.sync(() => (runs++, id !== "a"))
    const balancer = yield* makeBalancer("ab")
    yield* balancer.reconfigure({ check, healthCheck: { failureThreshold: 1 } })
    yield* balancer.reconfigure({ healthCheck: { interval: 10 } })
    yield* advance(10)
    expect([runs, yield* picks(balancer, 2)]).toEqual([4, "bb"])
    yield* balancer.reconfigure({ check: undefined, healthCheck: undefined })
    yield* advance(100)
    expect([runs, yield* picks(balancer, 2), yield* pendingSleeps]).toEqual([4, "ab", 0])
  })

  test("the balancer's own health follows its targets, and names none", function* () {
    const states = {}
    const balancer = yield* makeBalancer({ a: 1, b: 1, z: 0 }, checkedBy(states))
    const health = yield* Health.make
    yield* health.addDerived({ name: "pool", read: balancer.health })
    const after100 = (changes) => {
      Object.assign(states, changes)
      return Effect.andThen(
        advance(100),
        Effect.map(health.report, ({ components }) => components[0])
      )
    }
    expect(yield* after100({ z: false })).toMatchObject({ status: "healthy" })
    expect(yield* after100({ a: false })).toMatchObject(Health.degraded("Targets: 1 healthy, 1 unhealthy."))
    expect(yield* after100({ b: false })).toMatchObject(Health.unhealthy("Targets: 2 unhealthy."))
  })
})

describe("replacing the targets", () => {
  test("those that stay keep their state and take their new value and weight", function* () {
    const balancer = yield* makeBalancer("abc", { ejection: { failureThreshold: 1 }, ...checkedBy({ c: false }) })
    yield* picks(balancer, 1, failOn("a"))
    yield* start(balancer.execute(() => Effect.never))
    yield* balancer.setTargets([...targetsOf("ca"), { id: "b", value: "B", weight: 2 }])
    expect((yield* balancer.stats).targets).toMatchObject([
      { id: "c", status: "unhealthy" },
      { id: "a", status: "ejected", failures: 1 },
      { id: "b", status: "healthy", load: 1, weight: 2 }
    ])
    expect(yield* picks(balancer, 1)).toBe("B")
  })

  test("setting the same ones again disturbs neither the rotation nor the checks", function* () {
    let runs = 0
    const balancer = yield* makeBalancer({ a: 2, b: 1 }, { check: () => Effect.sync(() => void runs++) })
    let seen = ""
    for (let call = 0; call < 6; call++) {
      seen += yield* picks(balancer, 1)
      yield* Effect.andThen(balancer.setTargets(targetsOf({ a: 2, b: 1 })), advance("5 seconds"))
    }
    expect([seen, runs]).toEqual(["abaaba", 8])
  })

  test("one that goes loses its check, and its calls finish without touching its successor", function* () {
    const stopped = []
    const check = (id) => Effect.onInterrupt(Effect.never, () => Effect.sync(() => stopped.push(id)))
    const balancer = yield* makeBalancer("ab", { check, ejection: { failureThreshold: 1 } })
    const call = yield* start(balancer.execute(() => after(10, Effect.fail("late"))))
    yield* Effect.andThen(balancer.setTargets(targetsOf("b")), balancer.setTargets(targetsOf("ab")))
    expect([stopped, (yield* balancer.stats).active]).toEqual([["a"], 1])
    yield* advance(10)
    expect(call.pollUnsafe()).toEqual(Exit.fail("late"))
    expect(yield* balancer.stats).toMatchObject({ active: 0, ejections: 0, targets: [{ load: 0, failures: 0 }, {}] })
  })

  test("there may be none, and then calls are rejected", function* () {
    const balancer = yield* makeBalancer("")
    expect((yield* Effect.flip(balancer.execute(Effect.succeed))).message).toMatch(/has no target\. Give it one/)
    expect((yield* balancer.health).status).toBe("unhealthy")
  })

  test("a bad list is rejected whole", function* () {
    const balancer = yield* makeBalancer("ab")
    const rejection = (targets) => Effect.map(Effect.flip(balancer.setTargets(targets)), ({ message }) => message)
    expect(yield* rejection(targetsOf("cdc"))).toBe('Invalid options for "pool": targets[2].id repeats "c"')
    expect(yield* rejection(targetsOf({ c: -1 }))).toMatch(/targets\[0\]\.weight must be a whole number from 0/)
    expect(yield* rejection(["http://c"])).toMatch(/targets\[0\] must be a target with an id and a value/)
    expect(yield* column(balancer, "id")).toEqual(["a", "b"])
  })
})

describe("under a stack", () => {
  for (const strategy of strategies) {
    test(`with ${strategy ?? "the default"}, retries try every target before any is tried twice`, function* () {
      const balancer = yield* makeBalancer({ a: 9, b: 2, c: 1 }, { strategy })
      const balanced = balancer.through(yield* Policy.make({ name: "s", retry: { maxAttempts: 7, ...atOnce } }))
      for (let call = 0; call < 20; call++) {
        const seen = yield* picks(balanced, 1, failOn("abc"))
        expect(seen.split("", 3).sort().join("")).toBe("abc")
        expect(seen.split("").slice(4).sort().join("")).toBe("abc")
        expect(seen).not.toMatch(/(.)\1/)
      }
    })
  }

  test("a retry takes an untried degraded target over a healthy one that has failed it", function* () {
    const balancer = yield* makeBalancer("abc", checkedBy({ a: Health.degraded("slow") }))
    const balanced = balancer.through(yield* Policy.make({ name: "s", retry: atOnce }))
    expect(yield* picks(balanced, 1, failOn("bc"))).toBe("bca")
  })

  test("a retry goes to the same target when it is the only one", function* () {
    const balanced = (yield* makeBalancer("a")).through(yield* Policy.make({ name: "s", retry: atOnce }))
    expect(yield* picks(balanced, 1, failOn("a"))).toBe("aaa")
  })

  test("retries do not make a dead target first for every call", function* () {
    const balancer = yield* makeBalancer("ab", { strategy: "roundRobin" })
    const balanced = balancer.through(yield* Policy.make({ name: "s", retry: atOnce }))
    expect(yield* picks(balanced, 4, failOn("a"))).toBe("abbabb")
  })

  test("a hedge goes to another target, and its loser is not blamed", function* () {
    const balancer = yield* makeBalancer("ab", { strategy: "firstAvailable", ejection: { failureThreshold: 1 } })
    const balanced = balancer.through(yield* Policy.make({ name: "s", hedge: { delay: 50 } }))
    const use = (id) => (id === "a" ? Effect.never : after(10, Effect.succeed(id)))
    expect(yield* finish(balanced.execute(use))).toMatchObject({ value: "b", took: 60 })
    expect(yield* balancer.stats).toMatchObject({ active: 0, successes: 1, failures: 0, ejections: 0 })
  })

  for (const limit of ["timeout", "deadline"]) {
    test(`the stack's own ${limit} counts against the target that hung`, function* () {
      const balancer = yield* makeBalancer("ab", { ejection: { failureThreshold: 1 } })
      const balanced = balancer.through(yield* Policy.make({ name: "s", [limit]: 100 }))
      yield* finish(
        balanced.execute(() => Effect.never),
        100
      )
      expect(yield* column(balancer, "status")).toEqual(["ejected", "healthy"])
    })
  }

  test("the caller's deadline, a cancellation and a local rejection count against no target", function* () {
    const balancer = yield* makeBalancer("ab", { ejection: { failureThreshold: 1 } })
    const balanced = balancer.through(yield* Policy.make({ name: "s", timeout: 100, bulkhead: { maxConcurrent: 1 } }))
    const hang = balanced.execute(() => Effect.never)
    expect((yield* finish(Deadline.within(hang, 50))).error._tag).toBe("DeadlineExceeded")
    const holder = yield* start(hang)
    expect((yield* Effect.flip(hang))._tag).toBe("BulkheadFull")
    yield* Fiber.interrupt(holder)
    expect(yield* balancer.stats).toMatchObject({ active: 0, failures: 0, targets: [{ attempts: 1 }, { attempts: 1 }] })
  })

  test("having no target opens no breaker, and does not hide the last real error", function* () {
    const balancer = yield* makeBalancer("a", { ejection: { failureThreshold: 1, maxShare: 1 } })
    const stack = yield* Policy.make({ name: "s", retry: atOnce, circuitBreaker: { failureThreshold: 2 } })
    const call = Effect.flip(balancer.through(stack).execute(failOn("a")))
    expect(yield* call).toBe("a is down")
    expect((yield* call)._tag).toBe("NoHealthyTarget")
    expect(yield* stack.circuitBreaker.stats).toMatchObject({ state: "closed", failures: 1 })
  })

  test("a call's options reach the stack and the balancer, and dropped results are released", function* () {
    const released = []
    const balancer = yield* makeBalancer("ab")
    const balanced = balancer.through(yield* Policy.make({ name: "s", retry: atOnce }))
    const classifyResult = (id) => (id === "a" ? "failure" : undefined)
    const release = (id) => Effect.sync(() => released.push(id))
    expect(yield* balanced.executeWith(Effect.succeed, { classifyResult, release })).toBe("b")
    expect([released, yield* column(balancer, "failures")]).toEqual([["a"], [1, 0]])
  })

  test("the stack's classifier also classifies the targets' attempts", function* () {
    const balancer = yield* makeBalancer("ab")
    const hooks = { classifyError: () => "neutral", classifyResult: () => "failure" }
    yield* picks(balancer.through(yield* Policy.make({ name: "s", ...hooks })), 2, failOn("a"))
    expect(yield* column(balancer, "failures")).toEqual([0, 1])
  })

  test("hooks and a user's own policy keep the record of tried targets", function* () {
    const twice = { execute: (effect) => Effect.andThen(effect, effect) }
    const balancer = yield* makeBalancer("ab", { strategy: "firstAvailable" })
    const balanced = balancer.through(Policy.withHooks(twice, { classifyResult: () => "failure" }))
    expect(yield* picks(balanced, 2)).toBe("abab")
    expect((yield* balancer.stats).failures).toBe(4)
  })

  test("one balancer inside another gives each its own value", function* () {
    const [regions, hosts] = [yield* makeBalancer("xy"), yield* makeBalancer("ab")]
    const call = regions.execute((region) => hosts.execute((host) => Effect.succeed(region + host)))
    expect(yield* Effect.all([call, call])).toEqual(["xa", "yb"])
  })

  test("Bulkhead.retain keeps the target loaded, with the stack's permit, until its scope closes", function* () {
    const balancer = yield* makeBalancer("ab", { strategy: "leastLoaded" })
    const stack = yield* Policy.make({ name: "s", bulkhead: { maxConcurrent: 5 }, timeout: 100 })
    const body = yield* Scope.make()
    const streaming = yield* Scope.provide(
      balancer.through(stack).execute((id) => Effect.as(Bulkhead.retain, id)),
      body
    )
    expect(yield* picks(balancer, 20)).not.toContain(streaming)
    expect([(yield* balancer.stats).active, (yield* stack.bulkhead.stats).active]).toEqual([1, 1])
    yield* Scope.close(body, Exit.void)
    expect([yield* column(balancer, "load"), (yield* stack.bulkhead.stats).active]).toEqual([[0, 0], 0])
  })

  test("a caller interrupted at every possible step leaves no load, and blames no target", function* () {
    yield* sweepInterruptions(
      Effect.gen(function* () {
        const balancer = yield* makeBalancer("abc", { ejection: { latencyFactor: 2 } })
        const stack = yield* Policy.make({ name: "s", retry: atOnce, hedge: { delay: 10 }, timeout: 100 })
        const use = (id) => (id === "a" ? Effect.never : Effect.andThen(Bulkhead.retain, Effect.sleep(10)))
        const check = Effect.fnUntraced(function* (where) {
          expect(yield* balancer.stats, where).toMatchObject({ active: 0, failures: 0 })
          expect(yield* column(balancer, "load"), where).toEqual([0, 0, 0])
        })
        return { call: Effect.scoped(balancer.through(stack).execute(use)), check }
      })
    )
  })
})

describe("counting", () => {
  test("the balancer's classifier decides, and a defect is a failure that stays a defect", function* () {
    const balancer = yield* makeBalancer("a", {
      classifyError: (error) => (error === "declined" ? "success" : "neutral"),
      classifyResult: (status) => (status >= 500 ? "failure" : undefined)
    })
    expect(yield* balancer.execute(() => Effect.succeed(503))).toBe(503)
    yield* Effect.all([picks(balancer, 1, () => Effect.fail("declined")), picks(balancer, 1, failOn("a"))])
    expect(defectOf(yield* Effect.exit(balancer.execute(() => JSON.parse("{"))))).toBeInstanceOf(SyntaxError)
    expect((yield* balancer.stats).targets).toMatchObject([{ attempts: 4, successes: 1, failures: 2, load: 0 }])
  })

  test("a call leaves its caller's context as it found it", function* () {
    const balancer = yield* makeBalancer("a")
    const [before, , afterwards] = yield* Effect.all([Effect.context(), picks(balancer, 1), Effect.context()])
    expect(afterwards).toBe(before)
  })

  test("a classifier that throws still unloads the target", function* () {
    const balancer = yield* makeBalancer("a", { classifyResult: () => JSON.parse("{") })
    expect(defectOf(yield* Effect.exit(balancer.execute(Effect.succeed)))).toBeInstanceOf(SyntaxError)
    expect(yield* column(balancer, "load")).toEqual([0])
  })

  test("a success reads the clock only if latency is compared", function* () {
    const readings = Effect.fnUntraced(function* (options) {
      let count = 0
      const clock = { ...(yield* Clock.Clock), monotonicTimeNanosUnsafe: () => (count++, 0n) }
      const balancer = yield* Effect.provideService(makeBalancer("ab", options), Clock.Clock, clock)
      count = 0
      yield* picks(balancer, 10)
      return count
    })
    const settings = [{}, { ejection: {} }, { ejection: { latencyFactor: 3 } }]
    expect(yield* Effect.forEach(settings, readings)).toEqual([0, 0, 20])
  })

  test("events, metrics, the snapshot and the span show what happened", function* () {
    yield* Effect.gen(function* () {
      const states = {}
      const ejection = { failureThreshold: 1, duration: 150, maxShare: 1 }
      const balancer = yield* makeBalancer("ab", { ejection, ...checkedBy(states) })
      const events = yield* collect(balancer.events)
      states.b = false
      yield* advance(100)
      yield* picks(balancer, 2, failOn("a"))
      const values = (yield* Metric.snapshot).map(
        ({ id, attributes, state }) =>
          `${id} ${attributes.status ?? attributes.outcome ?? "-"} ${state.value ?? state.count}`
      )
      expect(values.filter((line) => !line.endsWith(" 0")).sort()).toEqual([
        "seawall_balancer_attempts_total failure 1",
        "seawall_balancer_attempts_total rejected 1",
        "seawall_balancer_ejections_total - 1",
        "seawall_balancer_targets ejected 1",
        "seawall_balancer_targets unhealthy 1"
      ])
      yield* advance(150)
      const span = yield* Effect.withSpan(
        balancer.execute(() => Effect.currentSpan),
        "call"
      )
      expect(span.attributes.get("seawall.balancer.target")).toBe("a")
      yield* settle
      expect(events).toMatchObject([
        { _tag: "TargetHealthChanged", target: "b", from: { status: "healthy" }, to: { status: "unhealthy" } },
        { _tag: "TargetEjected", target: "a", reason: "failures", policy: "pool" },
        { _tag: "Rejected", error: { _tag: "NoHealthyTarget" } },
        { _tag: "TargetReturned", target: "a" }
      ])
      expect(yield* Telemetry.snapshot).toMatchObject([{ kind: "balancer", name: "pool", stats: { successes: 1 } }])
    }).pipe(Effect.provide(Telemetry.layerIsolated), Effect.provideService(Metric.MetricRegistry, new Map()))
  })
})

describe("making and closing", () => {
  test("closing waits for running checks, starts no more, and rejects calls", function* () {
    let runs = 0
    const check = () => (runs++, Effect.onInterrupt(Effect.never, () => Effect.sleep(50)))
    const scope = yield* Scope.make()
    const balancer = yield* Scope.provide(makeBalancer("ab", { check }), scope)
    expect((yield* finish(Scope.close(scope, Exit.void))).took).toBe(50)
    yield* balancer.setTargets(targetsOf("abc"))
    expect((yield* Effect.flip(balancer.execute(Effect.succeed))).message).toMatch(/is closed/)
    expect([runs, yield* pendingSleeps, (yield* balancer.health).status]).toEqual([2, 0, "unhealthy"])
  })

  test("a maker interrupted at every possible step leaves no check or timer", function* () {
    const made = makeBalancer("ab", { check: () => Effect.sleep(10), healthCheck: { interval: 10 } })
    const call = Effect.scoped(Effect.flatMap(made, (balancer) => balancer.execute(() => Effect.sleep(10))))
    const check = (where) => Effect.map(Telemetry.snapshot, (live) => expect(live, where).toEqual([]))
    yield* Effect.provide(sweepInterruptions(Effect.succeed({ call, check })), Telemetry.layerIsolated)
  })

  for (const [options, problem] of [
    [{ strategy: "fastest" }, "strategy must be one of firstAvailable,"],
    [{ strategy: "random", pick: () => undefined }, "pick cannot be given with strategy"],
    [{ healthCheck: {} }, "check is required with healthCheck"],
    [{ check: Effect.void }, "check must be a function"],
    [{ ejection: { maxShare: 50 } }, "ejection.maxShare must be a number above 0 up to 1"],
    [{ ejection: { latencyFactor: 0.5 } }, "ejection.latencyFactor must be a number of at least 1"],
    [{ ejection: { minimumCalls: 3 } }, "ejection.minimumCalls has no effect without latencyFactor"],
    [{ ejection: { maxDuration: "10s" } }, "ejection.maxDuration must not be shorter than duration"],
    [{ targets: targetsOf({ a: NaN }) }, "targets[0].weight must be"],
    [{ targets: undefined }, "targets must be a list of targets"]
  ]) {
    test(`rejects invalid options: ${problem}`, function* () {
      const error = yield* Effect.flip(Balancer.make({ name: "pool", targets: [], ...options }))
      expect(error.message).toContain(`Invalid options for "pool": ${problem}`)
    })
  }
})
