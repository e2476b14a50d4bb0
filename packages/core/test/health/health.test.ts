import { describe, expect, it } from "@effect/vitest"
import { Bulkhead, Deadline, Health, Priority, Telemetry } from "@seawall/core"
import {
  Cause,
  Context,
  Data,
  Duration,
  Effect,
  Exit,
  Layer,
  Logger,
  Metric,
  Option,
  Schema,
  Scope,
  Struct
} from "effect"
import {
  advance,
  after,
  collect,
  defectOf,
  now,
  pendingSleeps,
  script,
  settle,
  start,
  sweepInterruptions
} from "../support/index.ts"

class DbError extends Data.TaggedError("DbError") {}

const pass = Effect.void
const fail = Effect.fail(new DbError({ message: "postgres://admin:hunter2@db.internal refused" }))

const test = (name, body) =>
  it.effect(name, () =>
    Effect.gen(function* () {
      const logs = []
      const logger = Logger.make(({ message, cause }) => logs.push(`${message} ${Cause.pretty(cause)}`))
      yield* Effect.flatMap(Health.make, (health) => Effect.gen(() => body(health, logs))).pipe(
        Effect.provide([Logger.layer([logger]), Telemetry.layerIsolated]),
        Effect.provideService(Metric.MetricRegistry, new Map())
      )
    })
  )

const first = (health) => Effect.map(health.report, ({ components }) => components[0])
const probes = (health) => Effect.map(health.report, (report) => report.probes)

/** The first component's status now, and after each of `ticks` intervals of 100 ms. */
const statuses = Effect.fnUntraced(function* (health, ticks) {
  const seen = [(yield* first(health)).status]
  while (seen.length <= ticks) seen.push((yield* Effect.andThen(advance(100), first(health))).status)
  return seen.join(" ")
})

describe("a polled check", () => {
  test("runs after its initial delay, and then an interval after each run ends", function* (health) {
    const { call, startedAt } = script(after(30, pass))
    yield* health.addCheck({ name: "db", check: call, initialDelay: 50, interval: 100 })
    yield* advance(400)
    expect(startedAt).toEqual([50, 180, 310])
  })

  test("by default runs at once and every 10 seconds, and is unhealthy at the third failure", function* (health) {
    const { call, startedAt } = script(pass, fail)
    yield* health.addCheck({ name: "db", check: call })
    yield* advance(29_999)
    expect((yield* first(health)).status).toBe("healthy")
    yield* advance(1)
    expect(yield* first(health)).toMatchObject({ status: "unhealthy", since: 30_000 })
    expect(startedAt).toEqual([0, 10_000, 20_000, 30_000])
  })

  test("changes status only after enough results in a row", function* (health) {
    const { call } = script(pass, fail, pass, fail, fail, pass, fail, pass, pass)
    yield* health.addCheck({ name: "db", check: call, interval: 100, failureThreshold: 2, successThreshold: 2 })
    expect(yield* statuses(health, 8)).toBe(
      "healthy healthy healthy healthy unhealthy unhealthy unhealthy unhealthy healthy"
    )
  })

  test("reports the progress of its recovery", function* (health) {
    const { call } = script(fail, pass)
    yield* health.addCheck({ name: "db", check: call, interval: 100, failureThreshold: 1, successThreshold: 3 })
    yield* advance(200)
    expect((yield* first(health)).reason).toBe("Recovering: 2 of 3 checks have passed.")
  })

  test("is degraded at once when it says so, and that counts as a pass", function* (health) {
    const lagging = Effect.succeed(Health.degraded("The replica lags."))
    const { call } = script(pass, lagging, fail, fail, lagging)
    yield* health.addCheck({ name: "db", check: call, interval: 100, failureThreshold: 2 })
    expect(yield* statuses(health, 4)).toBe("healthy degraded degraded unhealthy degraded")
    expect(yield* health.report).toMatchObject({
      status: "degraded",
      reason: "db is degraded.",
      probes: { liveness: true, readiness: true, startup: true },
      components: [{ reason: "The replica lags." }]
    })
  })

  for (const [how, check, reason] of [
    ["gives false", Effect.succeed(false), "The check returned false."],
    ["gives an unhealthy state", Effect.succeed(Health.unhealthy("Disk full.")), "Disk full."],
    ["gives a response in place of a state", Effect.succeed({ status: 503 }), expect.stringMatching(/not a Health/)],
    ["gives another system's status", Effect.succeed({ status: "DOWN" }), expect.stringMatching(/not a Health/)],
    ["dies", Effect.die(new RangeError("hunter2")), "The check failed with RangeError."],
    ["interrupts itself", Effect.interrupt, "The check was interrupted."],
    ["fails with a string", Effect.fail("hunter2"), "The check failed."],
    ["fails with prose for a tag", Effect.fail({ _tag: "password is hunter2" }), "The check failed."]
  ]) {
    test(`fails when it ${how}, and goes on being polled`, function* (health) {
      yield* health.addCheck({ name: "db", check: script(check, pass).call, interval: 100, failureThreshold: 1 })
      expect(yield* first(health)).toMatchObject({ status: "unhealthy", reason })
      expect(yield* statuses(health, 1)).toBe("unhealthy healthy")
    })
  }

  test("shows only the tag of its error, and logs the whole error once", function* (health, logs) {
    yield* health.addCheck({ name: "db", check: fail, interval: 100, failureThreshold: 1 })
    yield* advance(1000)
    expect((yield* first(health)).reason).toBe("The check failed with DbError.")
    expect(JSON.stringify(yield* health.report)).not.toContain("hunter2")
    expect(logs).toEqual([expect.stringMatching(/"db" is unhealthy.*hunter2/s)])
  })

  test("shows what describeError says, cut to a bounded length", function* (health) {
    const describeError = (error) => `${error._tag}!`.repeat(1000)
    yield* health.addCheck({ name: "db", check: fail, failureThreshold: 1, describeError })
    const { reason } = yield* first(health)
    expect(reason).toMatch(/^DbError!DbError!.*\.\.\.$/)
    expect(reason).toHaveLength(500)
  })

  test("survives a describeError that throws", function* (health, logs) {
    const describeError = () => {
      throw new Error("bad hook")
    }
    const { call } = script(fail, pass)
    yield* health.addCheck({ name: "db", check: call, interval: 100, failureThreshold: 1, describeError })
    expect(yield* statuses(health, 1)).toBe("unhealthy healthy")
    expect(logs.join()).toContain("bad hook")
  })

  test("is interrupted at its timeout, which it sees as its deadline", function* (health) {
    const seen = []
    const check = Deadline.remaining.pipe(
      Effect.flatMap((left) => Effect.sync(() => seen.push(Duration.toMillis(left)))),
      Effect.andThen(Effect.never),
      Effect.onInterrupt(() => Effect.map(now, (time) => void seen.push(`stopped at ${time}`)))
    )
    yield* health.addCheck({ name: "db", check, timeout: 250, failureThreshold: 1 })
    yield* advance(250)
    expect(seen).toEqual([250, "stopped at 250"])
    expect((yield* first(health)).reason).toBe("The check timed out after 250 ms.")
  })

  test("counts one failure when a deadline inside it notices the timeout first", function* (health) {
    const check = Deadline.within(Effect.never, "1 hour")
    yield* health.addCheck({ name: "db", check, timeout: 50, interval: 1000, failureThreshold: 2 })
    yield* advance(1099)
    expect((yield* first(health)).reason).toMatch(/^Starting/)
    yield* advance(1)
    expect((yield* first(health)).reason).toBe("The check timed out after 50 ms.")
  })

  test("never overlaps a run that will not stop, and counts that run as failing", function* (health) {
    const { call, startedAt } = script(pass, Effect.uninterruptible(Effect.sleep(1000)), pass)
    yield* health.addCheck({ name: "db", check: call, interval: 100, timeout: 50, failureThreshold: 3 })
    yield* advance(350)
    expect(yield* first(health)).toMatchObject({ status: "unhealthy", reason: expect.stringMatching(/not stopped/) })
    yield* advance(799)
    expect(startedAt).toEqual([0, 100])
    expect((yield* first(health)).status).toBe("unhealthy")
    yield* advance(1)
    expect(startedAt).toEqual([0, 100, 1150])
    expect((yield* first(health)).status).toBe("healthy")
  })

  test("has the services of whoever added it, but not their deadline, permit, priority or span", function* (health) {
    const Url = Context.Service("Url")
    const bulkhead = yield* Bulkhead.make({ name: "b", maxConcurrent: 1 })
    const seen = []
    const check = Effect.gen(function* () {
      const span = Option.getOrUndefined(yield* Effect.option(Effect.currentParentSpan))
      seen.push([yield* Url, Duration.toMillis(yield* Deadline.remaining), yield* Priority.Current, span])
      yield* Bulkhead.retain
      yield* Effect.sleep(20)
    })
    yield* health
      .addCheck({ name: "db", check, interval: 100, timeout: 50 })
      .pipe(
        Effect.provideService(Url, "db"),
        bulkhead.execute,
        Deadline.within(10),
        Priority.at("low"),
        Effect.withSpan("request")
      )
    expect((yield* bulkhead.stats).active).toBe(0)
    yield* advance(150)
    expect(seen).toEqual([
      ["db", 50, "normal", undefined],
      ["db", 50, "normal", undefined]
    ])
    expect((yield* first(health)).status).toBe("healthy")
  })

  test("releases what each run acquires when that run ends", function* (health) {
    const steps = []
    const note = (step) => Effect.sync(() => void steps.push(step))
    const check = Effect.acquireRelease(note("open"), () => note("close"))
    yield* health.addCheck({ name: "db", check, interval: 100 })
    yield* advance(100)
    expect(steps).toEqual(["open", "close", "open", "close"])
  })

  test("takes new settings in place, keeping its count of consecutive failures", function* (health) {
    const { call, startedAt } = script(pass, fail)
    const db = yield* health.addCheck({ name: "db", check: call, interval: 1000, failureThreshold: 9 })
    yield* advance(1050)
    yield* db.reconfigure({ interval: 100, failureThreshold: 2, optional: true })
    yield* advance(50)
    expect(startedAt).toEqual([0, 1000, 1100])
    expect(yield* health.report).toMatchObject({ status: "degraded", components: [{ status: "unhealthy" }] })
  })
})

describe("a manual component", () => {
  test("is starting until it is set, unless it has an initial state", function* (health) {
    const actor = yield* health.addManual({ name: "actor" })
    yield* health.addManual({ name: "other", initial: Health.healthy })
    expect(yield* health.report).toMatchObject({ status: "unhealthy", reason: "actor is starting." })
    yield* actor.set(Health.healthy)
    expect((yield* health.report).status).toBe("healthy")
  })

  test("keeps `since` while only its reason changes, and reports no other field of a state", function* (health) {
    const actor = yield* health.addManual({ name: "actor" })
    yield* advance(10)
    yield* actor.set(Health.degraded("one"))
    yield* advance(10)
    yield* actor.set({ status: "degraded", reason: "two", secret: "hunter2" })
    expect(yield* first(health)).toEqual({
      name: "actor",
      status: "degraded",
      reason: "two",
      since: 10,
      optional: false,
      probes: ["readiness", "startup"]
    })
  })

  test("dies when it is set to something that is not a state", function* (health) {
    const actor = yield* health.addManual({ name: "actor", initial: Health.unhealthy("down") })
    expect(defectOf(yield* Effect.exit(actor.set("unhealthy"))).message).toMatch(/"actor": state must be Health/)
    expect((yield* first(health)).status).toBe("unhealthy")
  })

  test("cannot be set once removed, even if its name has been reused", function* (health) {
    const old = yield* Effect.scoped(health.addManual({ name: "actor" }))
    yield* health.addManual({ name: "actor", initial: Health.healthy })
    const events = yield* collect(health.events)
    yield* old.set(Health.unhealthy("stale"))
    yield* settle
    expect((yield* health.report).status).toBe("healthy")
    expect(events).toEqual([])
  })
})

describe("a derived component", () => {
  test("is read afresh for each report, however many steps that takes", function* (health) {
    let state = Health.healthy
    const busy = Effect.forEach(Array.from({ length: 20_000 }), () => Effect.sync(() => 0), { discard: true })
    yield* health.addDerived({ name: "pool", read: Effect.map(busy, () => state) })
    expect((yield* first(health)).status).toBe("healthy")
    state = Health.degraded("1 of 2 targets")
    expect(yield* first(health)).toMatchObject(state)
  })

  test("is unhealthy while its read fails, which is logged once", function* (health, logs) {
    yield* health.addDerived({ name: "pool", read: script(fail, fail, Effect.succeed(true)).call })
    expect((yield* first(health)).reason).toBe("The check failed with DbError.")
    expect(yield* statuses(health, 1)).toBe("unhealthy healthy")
    expect(logs).toHaveLength(1)
  })

  test("cannot hold up a report, or pile up reads, by waiting", function* (health) {
    const { call, startedAt } = script(Effect.uninterruptible(Effect.sleep(50)), Effect.succeed(true))
    yield* health.addDerived({ name: "pool", read: call })
    for (let report = 0; report < 5; report++) expect((yield* first(health)).reason).toMatch(/Use addCheck/)
    expect(startedAt).toHaveLength(1)
    yield* advance(50)
    expect((yield* first(health)).status).toBe("healthy")
  })

  test("can itself read the telemetry snapshot", function* (health) {
    const read = Effect.map(Telemetry.snapshot, (entries) => Health.degraded(entries.map(({ kind }) => kind).join()))
    yield* health.addDerived({ name: "policies", read })
    expect((yield* first(health)).reason).toBe("health")
  })
})

describe("the probes", () => {
  test("all pass with no component", function* (health) {
    expect(yield* health.report).toEqual({
      status: "healthy",
      probes: { liveness: true, readiness: true, startup: true },
      draining: false,
      components: []
    })
  })

  test("by default a component bears on readiness, and on startup until it first serves", function* (health) {
    const db = yield* health.addManual({ name: "db", initial: Health.unhealthy("down") })
    expect(yield* probes(health)).toEqual({ liveness: true, readiness: false, startup: false })
    yield* db.set(Health.degraded("slow"))
    expect(yield* probes(health)).toEqual({ liveness: true, readiness: true, startup: true })
    yield* db.set(Health.unhealthy("down"))
    expect(yield* probes(health)).toEqual({ liveness: true, readiness: false, startup: true })
  })

  test("liveness fails on an unhealthy result, never for the lack of one", function* (health) {
    const options = { probes: ["liveness"], initialDelay: 100, interval: 100, failureThreshold: 2 }
    yield* health.addCheck({ name: "loop", check: fail, ...options })
    yield* advance(199)
    expect(yield* probes(health)).toEqual({ liveness: true, readiness: true, startup: true })
    yield* advance(1)
    expect(yield* probes(health)).toEqual({ liveness: false, readiness: true, startup: true })
  })

  test("an optional component fails none, and only degrades the overall status", function* (health) {
    const options = { optional: true, probes: ["liveness", "readiness", "startup"] }
    yield* health.addManual({ name: "cache", initial: Health.unhealthy("down"), ...options })
    expect(yield* health.report).toMatchObject({
      status: "degraded",
      reason: "cache is unhealthy.",
      probes: { liveness: true, readiness: true, startup: true }
    })
  })

  test("draining turns off readiness alone, and can be undone", function* (health) {
    yield* health.setDraining(true)
    expect(yield* health.report).toMatchObject({
      reason: "Draining.",
      draining: true,
      probes: { liveness: true, readiness: false, startup: true }
    })
    yield* health.setDraining(false)
    expect((yield* probes(health)).readiness).toBe(true)
  })
})

describe("a report", () => {
  test("survives JSON and its schema unchanged", function* (health) {
    yield* health.addManual({ name: "__proto__", initial: Health.healthy })
    yield* health.addManual({ name: '<b>"é"\n', initial: Health.degraded("<script>") })
    const report = yield* health.report
    expect(yield* Schema.decodeUnknownEffect(Health.Report)(JSON.parse(JSON.stringify(report)))).toStrictEqual(report)
    expect(yield* Schema.encodeEffect(Health.Report)(report)).toStrictEqual(report)
  })

  test("names the worst components first, and only five", function* (health) {
    for (const name of "abcdef") yield* health.addManual({ name, initial: Health.degraded("slow") })
    yield* health.addManual({ name: "g", initial: Health.unhealthy("down") })
    expect((yield* health.report).reason).toBe(
      "g is unhealthy; a is degraded; b is degraded; c is degraded; d is degraded; 2 more are not healthy."
    )
  })
})

describe("adding and removing", () => {
  test("closing a component's scope removes it at once, and waits for its check to stop", function* (health) {
    const scope = yield* Scope.make()
    const { call, startedAt } = script(Effect.onInterrupt(Effect.never, () => Effect.sleep(100)))
    yield* Scope.provide(health.addCheck({ name: "db", check: call }), scope)
    const closing = yield* start(Scope.close(scope, Exit.void))
    yield* advance(99)
    expect(yield* health.report).toMatchObject({ status: "healthy", components: [] })
    expect(closing.pollUnsafe()).toBeUndefined()
    yield* advance(1)
    expect(closing.pollUnsafe()).toEqual(Exit.void)
    expect(yield* pendingSleeps).toBe(0)
    expect(startedAt).toHaveLength(1)
  })

  it.effect("closing the service stops every check, runs no later one, and is never ready again", () =>
    Effect.gen(function* () {
      const scope = yield* Scope.make()
      const health = Context.get(yield* Layer.buildWithScope(Health.layer, scope), Health.Health)
      const { call, startedAt } = script(pass)
      yield* health.addCheck({ name: "db", check: call, interval: 100 })
      yield* Scope.close(scope, Exit.void)
      yield* health.addCheck({ name: "late", check: call, interval: 100 })
      yield* health.setDraining(false)
      yield* advance(1000)
      expect(startedAt).toEqual([0])
      expect(yield* health.report).toMatchObject({ probes: { readiness: false }, components: [] })
    })
  )

  test("a name in use is rejected, and its owner is left alone", function* (health) {
    yield* health.addManual({ name: "db", initial: Health.healthy })
    const error = yield* Effect.flip(Effect.scoped(health.addCheck({ name: "db", check: fail })))
    expect(error.message).toBe('Invalid options for "db": name is taken by another health component')
    expect((yield* health.report).components).toMatchObject([{ name: "db", status: "healthy" }])
  })

  test("invalid options are rejected, and each is named", function* (health) {
    const options = { name: "db", check: () => true, interval: 0, failureThreshold: 0.5, probes: ["ready"], timout: 1 }
    const { problems } = yield* Effect.flip(health.addCheck(options))
    expect(problems.map(({ option }) => option).sort()).toEqual([
      "check",
      "failureThreshold",
      "interval",
      "probes[0]",
      "timout"
    ])
    expect((yield* Effect.flip(health.addManual({ name: "a", initial: "healthy" }))).message).toMatch(/initial must be/)
    expect((yield* Effect.flip(health.addDerived({ name: "a" }))).message).toMatch(/read is required/)
    expect((yield* health.report).components).toEqual([])
  })

  it.effect("an owner interrupted at every possible step leaves no component, fiber or timer", () =>
    sweepInterruptions(
      Effect.map(Health.make, (health) => ({
        call: Effect.scoped(
          Effect.all([
            health.addCheck({ name: "a", check: Effect.sleep(10), interval: 10 }),
            health.addDerived({ name: "b", read: Effect.succeed(true) }),
            health.report,
            Effect.sleep(25)
          ])
        ),
        check: (where) => Effect.map(health.report, ({ components }) => expect(components, where).toEqual([]))
      }))
    )
  )
})

describe("seen from outside", () => {
  test("events report each change once", function* (health) {
    const events = yield* collect(health.events)
    yield* health.addCheck({ name: "db", check: script(pass, pass, fail).call, interval: 100, failureThreshold: 1 })
    yield* advance(500)
    yield* Effect.all([health.setDraining(true), health.setDraining(true), settle])
    expect(events).toMatchObject([
      { _tag: "HealthChanged", component: "db", from: { status: "unhealthy" }, to: { status: "healthy" }, time: 0 },
      { _tag: "HealthChanged", component: "db", from: { status: "healthy" }, to: { status: "unhealthy" }, time: 200 },
      { _tag: "DrainingChanged", draining: true, policy: "health" }
    ])
  })

  test("metrics follow the components, and go with them", function* (health) {
    const nonZero = Effect.map(Metric.snapshot, (all) =>
      all
        .filter(({ state }) => (state.value ?? state.count) > 0)
        .map(({ id, attributes, state }) =>
          [id, ...Object.values(Struct.omit(attributes, ["policy"])).sort(), state.value ?? state.count].join(" ")
        )
        .sort()
    )
    yield* Effect.scoped(
      Effect.gen(function* () {
        yield* health.addCheck({ name: "db", check: script(pass, fail).call, interval: 100, failureThreshold: 2 })
        yield* health.addDerived({ name: "pool", read: Effect.succeed(Health.degraded("slow")) })
        yield* advance(200)
        expect(yield* nonZero).toEqual([
          "seawall_health_checks_total db failure 2",
          "seawall_health_checks_total db success 1",
          "seawall_health_component_status db unhealthy 1",
          "seawall_health_component_status degraded pool 1",
          "seawall_health_probe_passing liveness 1",
          "seawall_health_probe_passing startup 1"
        ])
      })
    )
    expect((yield* nonZero).filter((line) => !line.includes("probe"))).toEqual([])
  })
})
