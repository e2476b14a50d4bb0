import { describe, expect, it } from "@effect/vitest"
import { AdaptiveLimit, Priority } from "@seawall/core"
import { Effect, Exit, Fiber, Random } from "effect"
import { LimitController, resolve } from "../../src/internal/adaptiveLimit/controller.ts"
import { TimerHeap } from "../../src/internal/time/timerHeap.ts"
import { advance, after, collect, finish, now, start } from "../support/index.ts"

const make = (options) => AdaptiveLimit.make({ name: "api", ...options })
const mean = (values) => values.reduce((sum, value) => sum + value, 0) / values.length
const p99 = (values) => values.toSorted((a, b) => a - b)[Math.floor(values.length * 0.99)]

/** Workers that take jobs in order. Given the time of arrival and of service, it returns the job's latency. */
const server = (workers) => {
  const freeAt = Array(workers).fill(0)
  return (time, service) => {
    const worker = freeAt.indexOf(Math.min(...freeAt))
    freeAt[worker] = Math.max(freeAt[worker], time) + service
    return freeAt[worker] - time
  }
}

/** Drives the limit's arithmetic against such a server, for longer than fibers could be run in a quick test. */
const simulate = Effect.fnUntraced(function* ({ settings = {}, workers, perSecond, minutes, service }) {
  const random = yield* Random.withSeed(Random.Random, 1)
  const next = () => random.nextDoubleUnsafe()
  const controller = new LimitController(resolve(settings))
  const serve = server(workers)
  const completions = new TimerHeap()
  const log = []
  let inFlight = 0
  for (let time = 0; time < minutes * 60_000; time += (-Math.log(1 - next()) * 1000) / perSecond) {
    for (let completion = completions.first; completion?.at <= time; completion = completions.first) {
      completions.remove(completion)
      completion.fire()
    }
    if (inFlight >= controller.limit) continue
    inFlight++
    const [latency, generation] = [serve(time, service(time / 60_000, next())), controller.generation]
    const end = time + latency
    completions.add(end, () => controller.record({ failed: false, latency, inFlight: inFlight--, generation }, end))
    log.push({ minute: time / 60_000, latency, limit: controller.limit })
  }
  return (from, to) => {
    const part = log.filter(({ minute }) => minute >= from && minute < to)
    const perSecond = part.length / ((to - from) * 60)
    return { limit: mean(part.map(({ limit }) => limit)), p99: p99(part.map(({ latency }) => latency)), perSecond }
  }
})

const within20Percent = (value, reference) => expect(Math.abs(value / reference - 1)).toBeLessThan(0.2)

describe("under twice its capacity", () => {
  it.effect.each([
    ["vegas", {}],
    ["vegas, from far too high a limit", { initialLimit: 500 }],
    ["aimd", { algorithm: "aimd", latencyThreshold: 200 }]
  ])("%s holds its limit and p99 for 30 minutes, and keeps the server busy", ([, settings]) =>
    Effect.gen(function* () {
      const during = yield* simulate({
        settings,
        workers: 20,
        perSecond: 400,
        minutes: 30,
        service: (_, random) => 80 + 40 * random
      })
      const [early, late] = [during(5, 10), during(25, 30)]
      within20Percent(late.limit, early.limit)
      within20Percent(late.p99, early.p99)
      expect(late.p99).toBeLessThan(250)
      expect(late.perSecond).toBeGreaterThan(0.9 * 200)
    })
  )

  it.effect("the policy itself holds for 30 minutes, and critical calls are the last to be shed", () =>
    Effect.gen(function* () {
      const limiter = yield* make({ maxWait: "10 seconds" })
      const serve = server(10)
      const log = []
      const work = Effect.flatMap(Effect.all([now, Random.nextBetween(1600, 2400)]), ([time, service]) => {
        const latency = serve(time, service)
        return after(
          latency,
          Effect.map(limiter.stats, ({ limit }) => log.push({ minute: time / 60_000, latency, limit }))
        )
      })
      const shed = { critical: 0, normal: 0, low: 0 }
      for (let call = 0; call < 18_000; call++) {
        const priority = ["critical", "normal", "low", "low", "low"][call % 5]
        yield* start(
          Effect.catch(Priority.at(limiter.execute(work), priority), () => Effect.sync(() => shed[priority]++))
        )
        yield* advance(100)
      }
      const during = (from, to, key) =>
        log.filter(({ minute }) => minute >= from && minute < to).map((entry) => entry[key])
      within20Percent(mean(during(25, 30, "limit")), mean(during(5, 10, "limit")))
      within20Percent(p99(during(25, 30, "latency")), p99(during(5, 10, "latency")))
      expect(shed.low).toBeGreaterThan(8000)
      expect(shed.critical).toBeLessThanOrEqual(shed.normal)
      expect(shed.critical).toBeLessThan(36)
    }).pipe(Random.withSeed(1))
  )
})

describe("the vegas baseline", () => {
  it.effect("follows a dependency that has become slower for good", () =>
    Effect.gen(function* () {
      const service = (minute, random) => (minute < 5 ? 1 : 3) * (90 + 20 * random)
      const during = yield* simulate({ workers: 50, perSecond: 1000, minutes: 10, service })
      expect(during(7, 10).perSecond).toBeGreaterThan((0.9 * 50) / 0.3)
    })
  )

  it.effect("costs little to measure, even when calls are few and slow", () =>
    Effect.gen(function* () {
      const during = yield* simulate({
        workers: 4,
        perSecond: 2,
        minutes: 300,
        service: (_, random) => 4000 + 2000 * random
      })
      expect(during(60, 300).perSecond).toBeGreaterThan((0.95 * 4) / 5)
      within20Percent(during(240, 300).p99, during(60, 120).p99)
    })
  )

  it.effect("is not fooled by latency that varies for reasons other than load", () =>
    Effect.gen(function* () {
      const service = (_, random) => -100 * Math.log(1 - random)
      const during = yield* simulate({ workers: 300, perSecond: 500, minutes: 5, service })
      expect(during(1, 5).perSecond).toBeGreaterThan(0.97 * 500)
    })
  )

  it.effect("is not moved by a burst of instant rejections and cancellations", () =>
    Effect.gen(function* () {
      const limiter = yield* make({ initialLimit: 4, maxLimit: 4, maxQueue: 0, classifyError: () => "neutral" })
      yield* finish(Effect.replicateEffect(limiter.execute(Effect.sleep(100)), 100, { concurrency: 2 }), "10 seconds")
      expect(yield* limiter.stats).toMatchObject({ baselineMillis: 100, limit: 4 })
      for (let round = 0; round < 100; round++) {
        yield* Effect.flatMap(Effect.replicateEffect(start(limiter.execute(Effect.never)), 10), Fiber.interruptAll)
        yield* Effect.exit(limiter.execute(Effect.fail("ignored")))
      }
      expect(yield* limiter.stats).toMatchObject({ baselineMillis: 100, limit: 4, rejected: 600 })
    })
  )
})

describe("aimd", () => {
  const aimd = (options) => make({ algorithm: "aimd", initialLimit: 10, ...options })
  const batch = (limiter, size, work) =>
    finish(Effect.replicateEffect(Effect.exit(limiter.execute(work)), size, { concurrency: size }))
  const limitOf = (limiter) => Effect.map(limiter.stats, ({ limit }) => limit)

  it.effect("backs off once for a burst of failures, and again for the next, down to the minimum", () =>
    Effect.gen(function* () {
      const limiter = yield* aimd({ decreaseFactor: 0.5, minLimit: 2 })
      const events = yield* collect(limiter.events)
      for (const size of [10, 5, 2]) yield* batch(limiter, size, after(10, Effect.fail("down")))
      expect(events.filter(({ _tag }) => _tag === "LimitChanged").map(({ to }) => to)).toEqual([5, 2])
    })
  )

  it.effect("backs off for a call slower than the threshold", () =>
    Effect.gen(function* () {
      const limiter = yield* aimd({ latencyThreshold: 100 })
      yield* batch(limiter, 1, Effect.sleep(100))
      expect(yield* limitOf(limiter)).toBe(10)
      yield* batch(limiter, 1, Effect.sleep(101))
      expect(yield* limitOf(limiter)).toBe(9)
    })
  )

  it.effect("grows only while it is in use, up to the maximum, and keeps what it learnt when reconfigured", () =>
    Effect.gen(function* () {
      const limiter = yield* aimd({ increase: 2, maxLimit: 15 })
      yield* Effect.replicateEffect(limiter.execute(Effect.void), 1000)
      expect(yield* limitOf(limiter)).toBe(10)
      yield* finish(Effect.replicateEffect(limiter.execute(Effect.sleep(10)), 200, { concurrency: 10 }))
      yield* limiter.reconfigure({ maxLimit: 100 })
      expect(yield* limitOf(limiter)).toBe(15)
    })
  )

  it.effect("sheds with Overloaded beyond its limit and its queue", () =>
    Effect.gen(function* () {
      const { value } = yield* batch(yield* aimd({}), 20, Effect.sleep(10))
      expect(value.filter(Exit.isSuccess)).toHaveLength(15)
      expect(yield* Effect.flip(value[19])).toMatchObject({ _tag: "Overloaded", policy: "api" })
    })
  )
})
