import { describe, expect } from "@effect/vitest"
import { Balancer, Deadline, Policy } from "@seawall/core"
import { Duration, Effect, Random } from "effect"
import { column, failOn, makeBalancer, occurrences, picks, targetsOf, test } from "./support.ts"
import { advance, after, collect, finish, now, settle, start } from "../support/index.ts"

const ejected = (balancer) =>
  Effect.map(balancer.stats, ({ targets }) =>
    targets.flatMap(({ id, status }) => (status === "ejected" ? [id] : [])).join("")
  )

/** Returns an effect that lists the ejections so far, as `[target, reason, milliseconds]`. */
const watchEjections = (balancer) =>
  Effect.map(collect(balancer.events), (events) =>
    Effect.map(settle, () =>
      events
        .filter(({ _tag }) => _tag === "TargetEjected")
        .map(({ target, reason, duration }) => [target, reason, Duration.toMillis(duration)])
    )
  )

describe("ejection for failures", () => {
  test("is off unless configured", function* () {
    const balancer = yield* makeBalancer("ab")
    expect(occurrences(yield* picks(balancer, 100, failOn("a")), "a")).toBe(50)
  })

  test("by default takes five in a row, and lasts 30 seconds", function* () {
    const balancer = yield* makeBalancer("ab", { ejection: {} })
    expect(yield* picks(balancer, 12, failOn("a"))).toBe("ababababab" + "bb")
    yield* advance(29_999)
    expect(yield* picks(balancer, 2)).toBe("bb")
    yield* advance(1)
    expect(yield* picks(balancer, 2)).toBe("ab")
  })

  test("a success ends the run, and a cancellation neither ends nor adds to it", function* () {
    const balancer = yield* makeBalancer("ab", { strategy: "firstAvailable", ejection: { failureThreshold: 3 } })
    for (const [calls, use] of [
      [2, failOn("a")],
      [1, failOn("")],
      [2, failOn("a")],
      [20, () => Effect.interrupt]
    ]) {
      yield* picks(balancer, calls, use)
    }
    expect(yield* ejected(balancer)).toBe("")
    expect(yield* picks(balancer, 2, failOn("a"))).toBe("ab")
  })

  /** A balancer whose target `a` is ejected by `cycle`, which then waits out the ejection and returns its length. */
  const cycling = Effect.fnUntraced(function* () {
    const ejection = { failureThreshold: 2, duration: 1000, maxDuration: 10_000 }
    const balancer = yield* makeBalancer("ab", { strategy: "firstAvailable", ejection })
    const ejections = yield* watchEjections(balancer)
    const cycle = Effect.gen(function* () {
      expect(yield* picks(balancer, 3, failOn("a"))).toBe("aab")
      const [, , millis] = (yield* ejections).at(-1)
      yield* advance(millis - 1)
      expect(yield* picks(balancer, 1)).toBe("b")
      yield* advance(1)
      return millis
    })
    const wellFor = (millis) => Effect.all([picks(balancer, 1), advance(millis), picks(balancer, 1)])
    return { balancer, cycle, wellFor }
  })

  test("a target dead for 20 cycles is ejected every time, up to a cap that a healthy period shrinks", function* () {
    const { cycle, wellFor } = yield* cycling()
    expect(yield* Effect.replicateEffect(cycle, 20)).toEqual([1000, 2000, 4000, 8000, ...Array(16).fill(10_000)])
    yield* wellFor(2000)
    expect(yield* cycle).toBe(2500)
    yield* wellFor("30 days")
    expect(yield* Effect.replicateEffect(cycle, 2)).toEqual([1000, 2000])
  })

  test("neither idle time nor a moment of health shrinks it", function* () {
    const { cycle, wellFor } = yield* cycling()
    yield* Effect.andThen(cycle, advance("1 hour"))
    expect(yield* cycle).toBe(2000)
    yield* wellFor(999)
    expect(yield* cycle).toBe(4000)
  })

  test("a healthy period ends at the first failure of the run that ejects, not the last", function* () {
    const { balancer, cycle, wellFor } = yield* cycling()
    const ejections = yield* watchEjections(balancer)
    yield* Effect.all([cycle, wellFor(10), picks(balancer, 1, failOn("a")), advance("1 hour")])
    yield* picks(balancer, 1, failOn("a"))
    expect((yield* ejections).map(([, , millis]) => millis)).toEqual([1000, 2000])
  })

  test("calls that began before an ejection do not extend it or start the next", function* () {
    const ejection = { failureThreshold: 1, duration: 100 }
    const balancer = yield* makeBalancer("ab", { strategy: "firstAvailable", ejection })
    for (const delay of [10, 20, 200]) yield* start(balancer.execute(() => after(delay, Effect.fail("down"))))
    yield* advance(110)
    expect(yield* ejected(balancer)).toBe("")
    yield* advance(90)
    expect(yield* balancer.stats).toMatchObject({ failures: 3, ejections: 1 })
  })
})

describe("the share that can be ejected", () => {
  for (const [targets, maxShare, expected] of [
    [1, undefined, 0],
    [2, undefined, 1],
    [5, undefined, 2],
    [3, 0.3, 0],
    [100, 0.29, 29],
    [3, 1, 3]
  ]) {
    test(`is ${expected} of ${targets} at ${maxShare ?? "the default"}, when all fail`, function* () {
      const weights = Object.fromEntries(Array.from({ length: targets }, (_, index) => [`t${index}`, 1]))
      const balancer = yield* makeBalancer(weights, { ejection: { failureThreshold: 1, maxShare } })
      yield* picks(balancer, 3 * targets, () => Effect.fail("down"))
      expect((yield* column(balancer, "status")).filter((status) => status === "ejected")).toHaveLength(expected)
    })
  }

  test("with every target ejected, the rejection says when the first returns", function* () {
    const balancer = yield* makeBalancer("ab", { ejection: { failureThreshold: 1, duration: 1000, maxShare: 1 } })
    yield* Effect.all([picks(balancer, 1, failOn("ab")), advance(300), picks(balancer, 1, failOn("ab"))])
    const error = yield* Effect.flip(balancer.execute(Effect.succeed))
    expect([Duration.toMillis(error.retryAfter), error.message]).toEqual([700, expect.stringContaining("in 700 ms")])
  })

  test("an ejected target returns early when its only peer fails its check, or is removed", function* () {
    let up = true
    const check = (id) => Effect.sync(() => id === "a" || up)
    const options = { ejection: { failureThreshold: 1 }, healthCheck: { interval: 10, failureThreshold: 1 }, check }
    const [first, second] = [yield* makeBalancer("ab", options), yield* makeBalancer("ab", options)]
    for (const balancer of [first, second]) expect(yield* picks(balancer, 3, failOn("a"))).toBe("abb")
    yield* first.setTargets(targetsOf("a"))
    expect(yield* picks(first, 1)).toBe("a")
    up = false
    yield* advance(10)
    expect(yield* picks(second, 1)).toBe("a")
  })

  test("is free again the moment that an ejection ends, with no new call", function* () {
    const balancer = yield* makeBalancer("ab", { ejection: { failureThreshold: 1, duration: 100 } })
    yield* picks(balancer, 1, failOn("a"))
    yield* finish(
      balancer.execute(() => after(100, Effect.fail("down"))),
      100
    )
    expect(yield* ejected(balancer)).toBe("b")
  })

  test("is not spent on a target that takes no calls anyway", function* () {
    const balancer = yield* makeBalancer("abc", { ejection: { failureThreshold: 1 } })
    yield* start(balancer.execute(() => after(10, Effect.fail("down"))))
    yield* Effect.andThen(balancer.setTargets(targetsOf({ a: 0, b: 1, c: 1 })), advance(10))
    expect(yield* balancer.stats).toMatchObject({ failures: 1, ejections: 0 })
  })

  test("new settings keep an ejection, and turning ejection off ends it", function* () {
    const balancer = yield* makeBalancer("ab", { ejection: { failureThreshold: 1 } })
    yield* picks(balancer, 1, failOn("a"))
    yield* balancer.reconfigure({ strategy: "firstAvailable", ejection: { failureThreshold: 9 } })
    expect(yield* picks(balancer, 2)).toBe("bb")
    yield* balancer.reconfigure({ ejection: undefined })
    expect(yield* picks(balancer, 12, failOn("a"))).toBe("a".repeat(12))
  })

  test("holds through any mix of failures, checks, new targets and new settings", function* () {
    const coin = (odds) => Effect.map(Random.next, (random) => random < odds)
    let maxShare = 0.5
    const ejection = () => ({ failureThreshold: 1, duration: 40, maxShare })
    const healthCheck = { interval: 30, failureThreshold: 1 }
    const balancer = yield* makeBalancer("abcdef", { ejection: ejection(), healthCheck, check: () => coin(0.7) })
    for (let step = 0; step < 600; step++) {
      if (yield* coin(0.1)) yield* balancer.setTargets(yield* Effect.filter(targetsOf("abcdefgh"), () => coin(0.6)))
      if (yield* coin(0.1)) {
        maxShare = yield* Random.nextBetween(0.1, 0.9)
        yield* balancer.reconfigure({ ejection: ejection() })
      }
      if (yield* coin(0.3)) yield* advance(10)
      const fit = (yield* balancer.stats).targets.filter(({ status }) => status !== "unhealthy")
      const inUse = fit.filter(({ status }) => status !== "ejected").map(({ id }) => id)
      expect(fit.length - inUse.length).toBeLessThanOrEqual(maxShare * fit.length)
      expect(fit.length === 0 ? [""] : inUse).toContain(yield* picks(balancer, 1, failOn("abcdef")))
    }
    expect((yield* balancer.stats).ejections).toBeGreaterThan(50)
  })
})

describe("ejection for latency", () => {
  const ejection = { latencyFactor: 3, interval: 1000, duration: "1 minute" }

  /** Starts a call every `gap` milliseconds for `millis`. Each takes `latency(id, time)`. */
  const traffic = Effect.fnUntraced(function* (balanced, millis, latency, gap = 20) {
    const call = balanced.execute((id) => Effect.flatMap(now, (time) => Effect.sleep(latency(id, time))))
    const calls = Effect.replicateEffect(Effect.andThen(start(call), Effect.sleep(gap)), millis / gap)
    yield* finish(calls, millis)
  })

  const ejectedBy = Effect.fnUntraced(function* (targets, latency, settings) {
    const balancer = yield* makeBalancer(targets, { ejection: { ...ejection, ...settings } })
    const ejections = yield* watchEjections(balancer)
    yield* traffic(balancer, 5000, latency)
    return (yield* ejections).map(([target, reason]) => `${target} ${reason}`)
  })

  test("takes out a target far slower than its peers, even its only peer", function* () {
    expect(yield* ejectedBy("abcd", (id) => (id === "c" ? 61 : 20))).toEqual(["c latency"])
    expect(yield* ejectedBy("ab", (id) => (id === "a" ? 61 : 20))).toEqual(["a latency"])
  })

  test("leaves one that is just within the factor, or within minLatency", function* () {
    expect(yield* ejectedBy("abc", (id) => (id === "c" ? 60 : 20))).toEqual([])
    expect(yield* ejectedBy("abc", (id) => (id === "c" ? 10 : 0))).toEqual([])
  })

  test("takes the slowest first when the share allows only one", function* () {
    const latency = (id) => ({ a: 100, e: 300 })[id] ?? 10
    expect(yield* ejectedBy("abcde", latency, { maxShare: 0.2 })).toEqual(["e latency"])
  })

  test("is not set off by one very slow call", function* () {
    let spikes = 1
    expect(yield* ejectedBy("abc", (id) => (id === "a" && spikes-- > 0 ? 900 : 10))).toEqual([])
  })

  test("singles out nobody when every target slows down together, or when most are slow", function* () {
    const began = yield* now
    expect(yield* ejectedBy("abc", (_, time) => (time - began < 2500 ? 10 : 200))).toEqual([])
    expect(yield* ejectedBy("abc", (id) => (id === "a" ? 10 : 200))).toEqual([])
  })

  test("with little traffic, waits until two targets have had minimumCalls", function* () {
    const balancer = yield* makeBalancer("ab", { ejection })
    const latency = (id) => (id === "a" ? 500 : 10)
    yield* traffic(balancer, 9000, latency, 1000)
    expect(yield* ejected(balancer)).toBe("")
    yield* traffic(balancer, 3000, latency, 1000)
    expect(yield* ejected(balancer)).toBe("a")
  })

  test("finds a target that loses every hedge, and so never finishes a call", function* () {
    const balancer = yield* makeBalancer("abc", { ejection })
    const stack = yield* Policy.make({ name: "s", hedge: { delay: 50 }, budget: false })
    yield* traffic(balancer.through(stack), 2000, (id) => (id === "a" ? "1 hour" : 10))
    expect([yield* ejected(balancer), yield* column(balancer, "failures")]).toEqual(["a", [0, 0, 0]])
  })

  test("takes no account of calls that their callers gave up on", function* () {
    const balancer = yield* makeBalancer("abc", { ejection })
    const impatient = { execute: (use) => Deadline.within(balancer.execute(use), 100) }
    yield* traffic(impatient, 3000, (id) => (id === "a" ? "1 hour" : 10))
    expect(yield* balancer.stats).toMatchObject({ ejections: 0, targets: [{ attempts: 50 }, {}, {}] })
  })

  test("grows while the target stays slow, and shrinks once it has kept up", function* () {
    const balancer = yield* makeBalancer("abc", { ejection: { ...ejection, duration: 500 } })
    const ejections = yield* watchEjections(balancer)
    const slowA = (id) => (id === "a" ? 100 : 10)
    yield* traffic(balancer, 9000, slowA)
    expect((yield* ejections).map(([, , millis]) => millis)).toEqual([500, 1000, 2000, 4000])
    yield* traffic(balancer, 10_000, () => 10)
    yield* traffic(balancer, 2000, slowA)
    expect((yield* ejections)[4]).toEqual(["a", "latency", 500])
  })
})

describe("an attempt whose outcome is deferred", () => {
  const options = { strategy: "firstAvailable", ejection: { failureThreshold: 3 } }
  const stream = (balancer) => balancer.execute(() => Balancer.judgeLater)
  const totals = (balancer) => Effect.map(balancer.stats, ({ successes, failures }) => [successes, failures])

  test("ejects a target whose every result breaks, though each attempt returned well", function* () {
    const balancer = yield* makeBalancer("ab", options)
    for (let count = 0; count < 3; count++) {
      expect(yield* ejected(balancer)).toBe("")
      ;(yield* stream(balancer))("failure")
    }
    expect([yield* ejected(balancer), yield* totals(balancer)]).toEqual(["a", [0, 3]])
  })

  test("ends the streak of failures when it is settled as a success", function* () {
    const balancer = yield* makeBalancer("ab", options)
    for (const outcome of ["failure", "failure", "success", "failure", "neutral", "failure"])
      (yield* stream(balancer))(outcome)
    expect([yield* ejected(balancer), yield* totals(balancer)]).toEqual(["", [1, 4]])
  })

  test("if it never is, holds nothing, and still ends a run of attempts that failed outright", function* () {
    const balancer = yield* makeBalancer("ab", options)
    yield* picks(balancer, 2, failOn("a"))
    yield* stream(balancer)
    yield* picks(balancer, 2, failOn("a"))
    expect([yield* ejected(balancer), yield* totals(balancer), (yield* balancer.stats).active]).toEqual(["", [0, 4], 0])
  })

  test("counts once, whether the outcome comes early, twice, or for an attempt that failed", function* () {
    const balancer = yield* makeBalancer("ab")
    const judge = yield* balancer.execute(() =>
      Effect.tap(Balancer.judgeLater, (early) => Effect.sync(() => early("failure")))
    )
    judge("success")
    const failed = yield* Effect.flip(balancer.execute(() => Effect.flatMap(Balancer.judgeLater, Effect.fail)))
    failed("failure")
    ;(yield* Balancer.judgeLater)("failure")
    expect(yield* totals(balancer)).toEqual([0, 2])
  })

  test("does not count towards the next ejection if it began before the last", function* () {
    const balancer = yield* makeBalancer("ab", { ...options, ejection: { failureThreshold: 1 } })
    const [first, second] = [yield* stream(balancer), yield* stream(balancer)]
    first("failure")
    yield* advance(30_000)
    expect(yield* ejected(balancer)).toBe("")
    second("failure")
    expect(yield* ejected(balancer)).toBe("")
  })
})
