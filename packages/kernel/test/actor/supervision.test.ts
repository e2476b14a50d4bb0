import { Deadline, Health, Policy } from "@seawall/core"
import { Actor } from "@seawall/kernel"
import { Effect, Fiber, Latch, Metric, Random, Schedule, Stream } from "effect"
import { describe, expect } from "vitest"
import {
  advance,
  arrayBank,
  arrayState,
  banks,
  begin,
  boom,
  broken,
  collect,
  crash,
  errorIn,
  healthOf,
  outcome,
  pendingSleeps,
  quiet,
  report,
  schemaBank,
  spawn,
  statusOf,
  test
} from "./support.ts"

const pass = (duration) => Effect.andThen(advance(duration), quiet)
const restart = { strategy: "restart", restartDelay: 0 }
const tagsOf = (events, tag) => events.filter((event) => event._tag === tag)

describe.each(banks)("restart, with %s", (_, bank) => {
  test("goes back to the latest checkpoint, serves those who waited, and does not replay the crash", function* () {
    const actor = yield* spawn(bank)
    yield* actor.callDurable("move", 10)
    yield* actor.call("move", 20)
    let runs = 0
    const midway = Effect.andThen(Effect.sleep(5), () => (runs++, Effect.die(boom)))
    const [fatal, waiting] = [yield* begin(actor.call("move", 1, midway)), yield* begin(actor.call("move", 2))]
    yield* pass(5)
    expect(errorIn(fatal)).toMatchObject({ _tag: "ActorFailed", reason: "crashed", cause: boom })
    expect([outcome(waiting), yield* statusOf(actor), (yield* report).probes.readiness]).toEqual([
      "pending",
      "recovering",
      false
    ])
    yield* pass(100)
    expect([outcome(waiting), runs, (yield* report).probes.readiness]).toEqual([[88, 12], 1, true])
  })

  test("a stuck handler is a failure, and cannot touch the new instance if it wakes", function* () {
    const wake = yield* Latch.make()
    const stubborn = (state) => ({
      ...bank.handlers(state),
      stubborn: () => Effect.uninterruptible(bank.handlers(state).move(9, wake.await))
    })
    const actor = yield* spawn({ ...bank, handlers: stubborn, stuckAfter: "5 seconds", recovery: [restart] })
    const stuck = yield* begin(actor.call("stubborn"))
    yield* pass("5 seconds")
    expect(outcome(stuck)).toBe("ActorFailed stuck")
    yield* Effect.andThen(wake.open, quiet)
    expect(yield* actor.callDurable("read")).toEqual([100, 0])
  })

  test("a handler that interrupts itself half-way leaves no torn state", function* () {
    const actor = yield* spawn({ ...bank, recovery: [restart] })
    yield* actor.callDurable("move", 10)
    expect((yield* Effect.flip(actor.call("move", 1, Effect.interrupt))).reason).toBe("interrupted")
    expect(yield* actor.call("read")).toEqual([90, 10])
    expect((yield* actor.stats).failures).toBe(bank === schemaBank ? 0 : 1)
  })

  test("callers whose deadlines cut handlers short cannot use up the restarts", function* () {
    const actor = yield* spawn({ ...bank, recovery: [{ ...restart, maxRestarts: 1 }] })
    const pool = yield* Policy.make({ name: "pool", bulkhead: { maxConcurrent: 1 } })
    for (let round = 0; round < 3; round++) {
      const midway = Effect.andThen(Effect.sleep(20), pool.execute(Effect.void))
      yield* begin(Deadline.within(actor.call("move", 1, midway), 10))
      yield* pass(20)
    }
    expect(yield* actor.call("read")).toEqual([100, 0])
  })

  test("a caller's deadline that ends a handler at one of its calls leaves no torn state", function* () {
    const actor = yield* spawn({ ...bank, recovery: [{ ...restart, maxRestarts: 1 }] })
    const other = yield* spawn({ ...bank, name: "other" })
    for (let round = 0; round < 3; round++) {
      yield* begin(Deadline.within(actor.call("move", 1, other.call("run", Effect.sleep(20))), 10))
      yield* pass(20)
    }
    expect(yield* actor.callDurable("read")).toEqual([100, 0])
  })

  test("a handler that declines for lack of time, or turns the expiry into its own error, has not failed the actor", function* () {
    const actor = yield* spawn(bank)
    yield* actor.call("move", 5)
    const hopeless = actor.call("run", Deadline.check(50))
    expect((yield* Effect.flip(Deadline.within(hopeless, 10)))._tag).toBe("DeadlineExceeded")
    const caught = Effect.mapError(Effect.andThen(Effect.sleep(20), Deadline.check()), () => "late")
    yield* begin(Deadline.within(actor.call("run", caught), 10))
    yield* pass(20)
    expect([yield* actor.call("read"), (yield* actor.stats).failures]).toEqual([[95, 5], 0])
  })

  test("in a seeded storm every caller gets a reply, and every state seen is whole", function* ({ disk }) {
    const recovery = [
      { strategy: "replica", maxRestarts: 1, window: 200 },
      { strategy: "restart", maxRestarts: 1000, restartDelay: 5 }
    ]
    const actor = yield* spawn({ ...bank, recovery, maxQueue: 8, stuckAfter: 40, checkpointInterval: 25 })
    const rare = [Effect.die(boom), Effect.never, Effect.interrupt]
    const calls = []
    const storm = Effect.gen(function* () {
      const roll = (bound) => Random.nextIntBetween(0, bound - 1)
      const midway = Effect.andThen(Effect.sleep(yield* roll(8)), rare[yield* roll(20)] ?? Effect.void)
      const durable = (yield* roll(3)) === 0
      const call = actor[durable ? "callDurable" : "call"]("move", 1, midway)
      const fiber = yield* Effect.forkChild(Deadline.within(call, 5 + (yield* roll(100))))
      calls.push({ durable, fiber })
      disk.save = (yield* roll(10)) === 0 ? broken : Effect.sleep(yield* roll(4))
      yield* advance(yield* roll(12))
    })
    yield* Random.withSeed(
      Effect.forEach(Array(300), () => storm),
      "storm"
    )
    disk.save = Effect.void
    for (let tick = 0; tick < 20; tick++) yield* pass(10)
    yield* crash(actor)
    yield* pass(10)

    const replies = calls.map(({ durable, fiber }) => ({ durable, reply: outcome(fiber), error: errorIn(fiber) }))
    const served = replies.filter(({ reply }) => Array.isArray(reply))
    const [from, to] = yield* actor.call("read")
    expect(replies.filter(({ reply, error }) => !Array.isArray(reply) && error === undefined)).toEqual([])
    expect(served.filter(({ reply }) => reply[0] + reply[1] !== 100)).toEqual([])
    // Durable replies are never rolled back, so each is above the last.
    const promised = served.filter(({ durable }) => durable).map(({ reply }) => reply[1])
    expect(promised).toEqual([...new Set(promised)].toSorted((a, b) => a - b))
    expect([from + to, to >= promised.at(-1), promised.length > 20]).toEqual([100, true, true])
    expect((yield* actor.stats).failures).toBeGreaterThan(10)
  })
})

describe("maxRestarts, restartDelay and escalation", () => {
  test("when restarts run out, queued and later messages are rejected", function* () {
    const actor = yield* spawn({ ...schemaBank, recovery: [{ ...restart, maxRestarts: 2 }] })
    const calls = yield* Effect.forEach(Array(4), () => Effect.forkChild(actor.call("run", Effect.die(boom))))
    yield* Fiber.awaitAll(calls)
    expect(calls.map(outcome)).toEqual([...Array(3).fill("ActorFailed crashed"), "ActorUnavailable outOfService"])
    expect(calls.map((call) => Actor.neverStarted(errorIn(call)))).toEqual([false, false, false, true])
    expect((yield* Effect.flip(actor.call("read"))).reason).toBe("outOfService")
    expect(yield* healthOf()).toMatchObject({
      status: "unhealthy",
      reason: 'It is out of service. The handler of "run" had a defect.'
    })
  })

  test("rare crashes do not add up", function* () {
    const actor = yield* spawn({ ...schemaBank, recovery: [{ ...restart, maxRestarts: 1, window: "1 minute" }] })
    for (let round = 0; round < 10; round++) {
      yield* pass("1 minute")
      yield* crash(actor)
    }
    expect(yield* actor.stats).toMatchObject({ status: "running", recoveries: 10 })
    yield* pass("59 seconds")
    yield* crash(actor)
    expect(yield* statusOf(actor)).toBe("outOfService")
  })

  test("a schedule backs off, starts again after a quiet window, and escalates when it ends", function* () {
    const restartDelay = Schedule.upTo(Schedule.exponential(100), { times: 2 })
    const actor = yield* spawn({ ...schemaBank, recovery: [{ strategy: "restart", maxRestarts: 9, restartDelay }] })
    const events = yield* collect(actor.events)
    for (const rest of [1000, "1 hour", 1000, 1000, 1000]) {
      yield* crash(actor)
      yield* pass(rest)
    }
    const failures = tagsOf(events, "ActorFailure")
    expect(tagsOf(events, "ActorRecovered").map(({ time }, n) => time - failures[n].time)).toEqual([100, 200, 100, 200])
    expect(yield* statusOf(actor)).toBe("outOfService")
  })

  test("restores that keep failing end, even when they are slower than the window", function* ({ disk }) {
    const actor = yield* spawn({ ...schemaBank, recovery: [{ strategy: "restart", restartDelay: 500, window: 100 }] })
    const events = yield* collect(actor.events)
    yield* actor.checkpoint
    disk.load = broken
    yield* crash(actor)
    const waiting = yield* begin(actor.call("read"))
    for (let tick = 0; tick < 3; tick++) yield* pass(500)
    expect([outcome(waiting), tagsOf(events, "ActorRecoveryFailed").length]).toEqual([
      "ActorUnavailable outOfService",
      3
    ])
  })

  test("a restore that hangs is a failed attempt", function* ({ disk }) {
    const actor = yield* spawn({ ...schemaBank, storageTimeout: 1000, recovery: [restart] })
    yield* actor.callDurable("move", 5)
    disk.load = Effect.never
    yield* crash(actor)
    disk.load = Effect.void
    yield* pass(1000)
    expect(yield* actor.call("read")).toEqual([95, 5])
  })

  test("checkpoints that have vanished are no fresh start, unless an operator asks", function* ({ disk }) {
    const actor = yield* spawn({ ...schemaBank, recovery: [restart] })
    yield* actor.callDurable("move", 5)
    yield* Effect.forEach(yield* disk.real.list(), (name) => disk.real.delete(name))
    yield* crash(actor)
    expect(yield* statusOf(actor)).toBe("outOfService")
    yield* actor.recover
    expect(yield* actor.call("read")).toEqual([100, 0])
  })

  test("failures climb through all five strategies", function* () {
    const strategies = ["replica", "restart", "failover", "degrade", "notify"]
    const told = []
    const actor = yield* spawn({
      ...schemaBank,
      backup: schemaBank.handlers,
      degraded: schemaBank.handlers,
      notify: (failure) => Effect.sync(() => told.push(failure)),
      recovery: strategies.map((strategy) => ({ strategy, maxRestarts: 1, restartDelay: 1000 }))
    })
    const seen = []
    for (let round = 0; round < 5; round++) {
      yield* crash(actor)
      yield* pass(999)
      expect(yield* statusOf(actor)).toBe("recovering")
      yield* pass(1)
      seen.push(`${yield* statusOf(actor)} ${(yield* healthOf()).status}`)
    }
    expect(seen).toEqual([
      "running healthy",
      "running healthy",
      "backup degraded",
      "degraded degraded",
      "outOfService unhealthy"
    ])
    expect(told).toEqual([
      { actor: "bank", reason: "crashed", message: 'The handler of "move" had a defect.', cause: boom }
    ])
  })

  test("shutdown during a restart's delay is prompt, and writes nothing", function* ({ disk }) {
    const actor = yield* spawn({ ...arrayBank, recovery: [{ strategy: "restart", restartDelay: "1 hour" }] })
    yield* crash(actor)
    const waiting = yield* begin(actor.call("read"))
    yield* Effect.andThen(actor.stop, quiet)
    expect([outcome(waiting), disk.saved.length, yield* pendingSleeps]).toEqual(["ActorUnavailable stopped", 0, 0])
  })

  test("a schedule that throws puts the actor out of service, and nobody is left waiting", function* () {
    const restartDelay = Schedule.tap(Schedule.spaced(0), () => Effect.die(boom))
    const actor = yield* spawn({ ...schemaBank, recovery: [{ strategy: "restart", restartDelay }] })
    yield* crash(actor)
    expect((yield* Effect.flip(actor.call("read"))).reason).toBe("outOfService")
  })
})

describe("replica", () => {
  const recovery = [{ strategy: "replica" }]

  test("takes over at the latest checkpoint without reading the store", function* ({ disk }) {
    const actor = yield* spawn({ ...arrayBank, recovery })
    expect((yield* actor.stats).standby).toBe(true)
    for (const amount of [1, 2]) yield* Effect.andThen(actor.callDurable("move", amount), quiet)
    yield* actor.call("move", 4)
    const mended = yield* Latch.make()
    disk.load = mended.await
    yield* crash(actor)
    expect([yield* actor.call("read"), (yield* actor.stats).standby]).toEqual([[97, 3], false])
    yield* Effect.andThen(mended.open, quiet)
    expect((yield* actor.stats).standby).toBe(true)
  })

  test("shares no memory with the instance that serves, even if restore keeps the checkpoint's bytes", function* () {
    const state = Actor.customState({
      ...arrayState,
      restore: (checkpoint) => checkpoint.chunks[0].data,
      initial: () => Uint8Array.of(100, 0)
    })
    const actor = yield* spawn({ ...arrayBank, state, recovery })
    yield* Effect.andThen(actor.callDurable("move", 1), quiet)
    for (let round = 0; round < 2; round++) {
      yield* actor.call("move", 8)
      yield* crash(actor)
      expect(yield* actor.call("read")).toEqual([99, 1])
    }
  })

  test("that is behind catches up before it serves", function* ({ disk }) {
    const actor = yield* spawn({ ...arrayBank, recovery })
    disk.load = Effect.sleep(50)
    yield* actor.callDurable("move", 5)
    yield* crash(actor)
    const waiting = yield* begin(actor.call("read"))
    expect(outcome(waiting)).toBe("pending")
    yield* pass(50)
    expect(outcome(waiting)).toEqual([95, 5])
  })

  test("that could not follow shows in Health, and is not used", function* ({ disk }) {
    const actor = yield* spawn({ ...arrayBank, recovery })
    disk.load = broken
    yield* Effect.andThen(actor.callDurable("move", 5), quiet)
    expect(yield* healthOf()).toMatchObject({ status: "degraded", reason: "Its replica could not be restored." })
    disk.load = Effect.void
    yield* crash(actor)
    expect([yield* actor.call("read"), (yield* healthOf()).status]).toEqual([[95, 5], "healthy"])
  })
})

describe("failover", () => {
  const backup = (state) => ({ ...schemaBank.handlers(state), run: () => Effect.succeed("backup") })
  const options = { ...schemaBank, backup, recovery: [{ strategy: "failover" }] }

  test("the backup serves from the checkpoint, and its work survives the way back", function* () {
    const actor = yield* spawn(options)
    yield* actor.callDurable("move", 10)
    yield* crash(actor)
    expect([yield* actor.call("run", Effect.void), yield* actor.call("move", 5)]).toEqual(["backup", [85, 15]])
    expect([(yield* healthOf()).status, (yield* report).probes.readiness]).toEqual(["degraded", true])
    yield* actor.recover
    expect([yield* actor.call("run", Effect.succeed("primary")), yield* actor.call("read")]).toEqual([
      "primary",
      [85, 15]
    ])
    expect((yield* healthOf()).status).toBe("healthy")
  })

  test("the backup goes on if its work cannot be saved for the way back", function* ({ disk }) {
    const actor = yield* spawn(options)
    yield* crash(actor)
    yield* actor.call("move", 5)
    disk.save = broken
    expect((yield* Effect.flip(actor.recover)).reason).toBe("notSaved")
    expect([yield* statusOf(actor), yield* actor.call("read")]).toEqual(["backup", [95, 5]])
  })

  test("a crash of the backup does not bring the primary back, however much later", function* () {
    const actor = yield* spawn({ ...options, recovery: [{ ...restart, maxRestarts: 1 }, { strategy: "failover" }] })
    yield* Effect.andThen(crash(actor), crash(actor))
    yield* pass("1 hour")
    yield* crash(actor)
    expect(yield* statusOf(actor)).toBe("backup")
  })
})

describe.each(banks)("degrade, with %s", (_, bank) => {
  const degraded = (state) => ({ move: bank.handlers(state).move })
  const options = { ...bank, degraded, recovery: [{ strategy: "degrade" }] }

  test("the reduced handlers serve, and never write a checkpoint", function* ({ disk }) {
    const actor = yield* spawn(options)
    yield* actor.callDurable("move", 10)
    yield* crash(actor)
    expect(yield* actor.call("move", 50)).toEqual([40, 60])
    for (const refused of [actor.call("read"), actor.callDurable("move", 1), actor.checkpoint]) {
      expect(yield* Effect.flip(refused)).toMatchObject({ _tag: "ActorUnavailable", reason: "degraded" })
    }
    expect([(yield* healthOf()).status, (yield* report).probes.readiness]).toEqual(["degraded", true])
    yield* pass("5 minutes")
    yield* actor.stop
    expect([disk.saved.length, yield* (yield* spawn(options)).call("read")]).toEqual([1, [90, 10]])
  })

  test("an operator brings back the checkpointed state, and a failed attempt changes nothing", function* ({ disk }) {
    const actor = yield* spawn(options)
    yield* actor.callDurable("move", 10)
    yield* crash(actor)
    yield* actor.call("move", 50)
    disk.load = broken
    expect([(yield* Effect.flip(actor.recover))._tag, yield* statusOf(actor)]).toEqual([
      "ActorRestoreFailed",
      "degraded"
    ])
    disk.load = Effect.void
    yield* actor.recover
    expect([yield* actor.call("read"), yield* statusOf(actor)]).toEqual([[90, 10], "running"])
  })
})

describe("notify", () => {
  test("rejects callers while the hook runs, and recover restores service and resets the attempts", function* () {
    const actor = yield* spawn({
      ...schemaBank,
      notify: () => Effect.sleep("5 seconds"),
      recovery: [{ ...restart, maxRestarts: 1 }, { strategy: "notify" }]
    })
    yield* actor.callDurable("move", 10)
    yield* Effect.andThen(crash(actor), crash(actor))
    expect((yield* Effect.flip(actor.call("read"))).reason).toBe("outOfService")
    yield* pass("5 seconds")
    yield* actor.recover
    yield* crash(actor)
    expect(yield* actor.call("read")).toEqual([90, 10])
  })

  test("a hook that fails or hangs is retried, and then escalates", function* () {
    const hooks = [Effect.fail("no pager"), Effect.never, Effect.die(boom)]
    const actor = yield* spawn({
      ...schemaBank,
      stuckAfter: 1000,
      notify: () => hooks.shift(),
      recovery: [{ strategy: "notify" }, restart]
    })
    yield* crash(actor)
    yield* pass(1000)
    expect([hooks.length, yield* actor.call("read")]).toEqual([0, [100, 0]])
  })

  test("the operator is told even if the crash ends the program", function* () {
    let told = 0
    const notify = () => Effect.andThen(Effect.yieldNow, () => Effect.sync(() => told++))
    const options = { ...schemaBank, notify, recovery: [{ strategy: "notify", restartDelay: "1 hour" }] }
    yield* Effect.flip(Effect.scoped(Effect.flatMap(spawn(options), (actor) => actor.call("run", Effect.die(boom)))))
    expect(told).toBe(1)
  })
})

describe("probes", () => {
  const probed = (results, more) =>
    spawn({
      ...arrayBank,
      recovery: [restart],
      probe: { check: () => results.shift() ?? Effect.void, interval: 1000, timeout: 100, failureThreshold: 2 },
      ...more
    })

  test("failures in a row, of any kind, restart the actor, and a pass clears them", function* () {
    const [no, yes] = [Effect.succeed(false), Effect.succeed(true)]
    const actor = yield* probed([
      no,
      yes,
      Effect.fail("down"),
      Effect.never,
      Effect.die(boom),
      Effect.succeed(Health.unhealthy("Not finite."))
    ])
    const events = yield* collect(actor.events)
    const failures = []
    for (let run = 0; run < 6; run++) {
      yield* pass(1000)
      yield* pass(100)
      failures.push((yield* actor.stats).failures)
    }
    expect(failures).toEqual([0, 0, 0, 1, 1, 2])
    expect(tagsOf(events, "ActorFailure").map(({ failure }) => failure.message)).toEqual([
      "Its probe timed out.",
      "Its probe failed. Not finite."
    ])
  })

  test("a status that is no Health state fails, as it does in a health check", function* () {
    const actor = yield* probed([Effect.succeed({ status: 503 }), Effect.succeed({ status: "DOWN" })])
    const events = yield* collect(actor.events)
    for (let run = 0; run < 2; run++) yield* pass(1000)
    expect(tagsOf(events, "ActorFailure").map(({ failure }) => failure.message)).toEqual([
      expect.stringContaining("not a Health state")
    ])
  })

  test("a result that cannot be read fails the probe, and the actor serves on", function* () {
    const unreadable = {
      get status() {
        throw boom
      }
    }
    const actor = yield* probed([Effect.succeed(unreadable), Effect.succeed(unreadable)])
    const events = yield* collect(actor.events)
    for (let run = 0; run < 3; run++) yield* pass(1000)
    expect(tagsOf(events, "ActorFailure").map(({ failure }) => failure.message)).toEqual(["Its probe failed."])
    expect(yield* statusOf(actor)).toBe("running")
  })

  test("a degraded result shows in Health, and restarts nothing", function* () {
    const actor = yield* probed(Array(3).fill(Effect.succeed(Health.degraded("Slow."))))
    for (let run = 0; run < 3; run++) yield* pass(1000)
    expect([(yield* healthOf()).reason, (yield* actor.stats).failures]).toEqual(["Slow.", 0])
    yield* pass(1000)
    expect((yield* healthOf()).status).toBe("healthy")
  })

  test("a probe never sees a half-changed state, and none runs after shutdown", function* () {
    const sums = []
    const check = (array) => Effect.sync(() => void sums.push(array[0] + array[1]))
    const actor = yield* probed([], { probe: { check, interval: 1000, timeout: 100, failureThreshold: 1 } })
    yield* begin(actor.call("move", 5, Effect.sleep(5000)))
    yield* pass(5000)
    yield* actor.stop
    yield* pass(5000)
    expect([sums, (yield* actor.stats).failures, yield* pendingSleeps]).toEqual([[100], 0, 0])
  })
})

describe("seen from outside", () => {
  test("events report each change, and end with the actor", function* ({ logs }) {
    const actor = yield* spawn({ ...schemaBank, recovery: [restart] })
    const all = yield* begin(Stream.runCollect(actor.events))
    yield* actor.callDurable("move", 1)
    yield* actor.call("move", 1)
    yield* crash(actor)
    yield* actor.stop
    expect(yield* Fiber.join(all)).toMatchObject([
      { _tag: "ActorCheckpointed", actor: "bank", time: 0, checkpoint: { step: 1n } },
      { _tag: "ActorFailure", failure: { reason: "crashed" }, lost: 1 },
      { _tag: "ActorStatusChanged", from: "running", to: "recovering" },
      { _tag: "ActorStatusChanged", from: "recovering", to: "running" },
      { _tag: "ActorRecovered", strategy: "restart" },
      { _tag: "ActorStatusChanged", from: "running", to: "stopped" }
    ])
    expect(logs[0]).toContain("Messages lost since its last checkpoint: 1.")
    expect(yield* Stream.runCollect(actor.events)).toEqual([])
  })

  test("metrics follow the stats until the actor stops", function* () {
    const actor = yield* spawn({ ...schemaBank, recovery: [] })
    const read = Effect.map(Metric.snapshot, (all) =>
      all
        .filter(({ attributes, state }) => attributes?.actor === "bank" && (state.count ?? state.value) > 0)
        .map(({ id, attributes, state }) => `${id} ${attributes.status ?? state.count}`)
    )
    yield* actor.callDurable("move", 1)
    yield* crash(actor)
    yield* Effect.flip(actor.call("read"))
    expect(yield* read).toEqual([
      "seawall_actor_handled_total 1",
      "seawall_actor_rejected_total 1",
      "seawall_actor_failures_total 1",
      "seawall_actor_checkpoints_total 1",
      "seawall_actor_status outOfService"
    ])
    yield* actor.stop
    expect(yield* read).toEqual([])
  })

  test("an actor is not started until it is restored, and an optional one fails no probe", function* ({ disk }) {
    yield* (yield* spawn(schemaBank)).stop
    disk.load = Effect.sleep(50)
    const starting = yield* begin(spawn(schemaBank))
    expect(yield* report).toMatchObject({ probes: { startup: false, readiness: false } })
    yield* pass(50)
    yield* Fiber.join(starting)
    yield* crash(yield* spawn({ ...schemaBank, name: "extra", recovery: [], health: { optional: true } }))
    expect(yield* report).toMatchObject({ probes: { startup: true, readiness: true }, status: "degraded" })
  })
})
