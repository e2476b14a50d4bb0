import { describe, expect, it } from "@effect/vitest"
import { Deadline } from "@seawall/core"
import { CheckpointManager, CheckpointStore, CheckpointStoreError } from "@seawall/kernel"
import { Context, Duration, Effect, Exit, Layer, Metric, Option, Scope, Semaphore } from "effect"
import {
  advance,
  after,
  now,
  pendingSleeps,
  script,
  settle,
  sweepInterruptions
} from "../../../core/test/support/index.ts"
import { latest, managerOn, stateAt, test, testLogged } from "./support.ts"

/** A manager on a store in memory, each of whose saves first runs `beforeSave`. */
const setUp = Effect.fnUntraced(function* (options, beforeSave = Effect.void) {
  const store = yield* CheckpointStore.makeMemory()
  const save = (name, checkpoint) => Effect.andThen(beforeSave, store.save(name, checkpoint))
  return yield* managerOn({ ...store, save }, { interval: "10s", ...options })
})
const goodSnapshot = Effect.succeed(stateAt(1))
const diskFull = Effect.fail(new CheckpointStoreError({ reason: "full", message: "No space." }))

/** Moves the clock a second at a time, so that each snapshot ends at the time that it began. */
const pass = (seconds) => Effect.forEach(Array.from({ length: seconds }), () => Effect.andThen(settle, advance(1000)))

describe("polling", () => {
  test("an actor is due once an interval, and never while a request is pending", function* () {
    const manager = yield* setUp()
    yield* manager.register(3)
    yield* advance(9999)
    expect(yield* manager.poll).toEqual([])
    yield* advance(1)
    const [request] = yield* manager.poll
    expect(request.actor).toBe(3)
    yield* advance("30 seconds")
    expect([yield* manager.poll, (yield* manager.stats).pending]).toEqual([[], 1])
    expect(Option.getOrThrow(yield* manager.complete(request, stateAt(7))).step).toBe(7n)
    expect((yield* latest(manager, 3)).checkpoint.metadata.custom.get("snapshot_request_id")).toBe(String(request.id))
    expect(yield* manager.poll).toEqual([])
    yield* advance("10 seconds")
    expect(yield* manager.poll).toHaveLength(1)
  })

  test("a request is completed once, and not after it is cancelled", function* () {
    const manager = yield* setUp()
    yield* Effect.forEach(["a", "b", "c", "d"], (actor) => manager.register(actor))
    const [a, b, c] = yield* Effect.forEach(["a", "b", "c", "d"], manager.request)
    expect(yield* manager.request("a")).toEqual(a)
    yield* manager.complete(a, stateAt(1))
    expect([yield* manager.cancel(a), yield* manager.cancel(b), yield* manager.cancelAll]).toEqual([false, true, 2])
    for (const request of [a, b, c]) expect(yield* manager.complete(request, stateAt(2))).toEqual(Option.none())
    expect(yield* manager.stats).toMatchObject({ registered: 4, pending: 0, completed: 1, failed: 0, cancelled: 3 })
    expect(yield* manager.list("b")).toEqual([])
  })

  testLogged("a pending request expires, and its late checkpoint is not taken for the next", function* (warnings) {
    const manager = yield* setUp({ requestTimeout: "5s" })
    yield* manager.register(0)
    const request = yield* manager.request(0)
    yield* pass(15)
    const [next] = yield* manager.poll
    expect([next.id > request.id, yield* manager.complete(request, stateAt(1))]).toEqual([true, Option.none()])
    expect(yield* manager.stats).toMatchObject({ pending: 1, failed: 1, expired: 1 })
    expect(warnings).toEqual([expect.stringContaining("expired")])
  })

  testLogged("a new requestTimeout counts from when the request was issued", function* () {
    const manager = yield* setUp({ requestTimeout: "5s" })
    yield* manager.register(0)
    yield* Effect.all([manager.request(0), pass(4), manager.reconfigure({ requestTimeout: "8s" }), pass(3)])
    expect((yield* manager.stats).expired).toBe(0)
    yield* pass(1)
    expect((yield* manager.stats).expired).toBe(1)
  })

  it.live("a request does not expire for the time in which this process was stalled", () =>
    Effect.gen(function* () {
      const manager = yield* setUp({ requestTimeout: 800 })
      yield* manager.register(0)
      const request = yield* manager.request(0)
      yield* settle
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 900)
      // Neither a repeat of the request nor a change of other settings may bring the stall back in.
      yield* Effect.all([manager.request(0), manager.reconfigure({ interval: "1 minute" }), Effect.sleep(20)])
      expect(Option.isSome(yield* manager.complete(request, stateAt(1)))).toBe(true)
    })
  )

  testLogged("a failed snapshot and a failed write are both counted", function* (warnings) {
    const manager = yield* setUp({}, diskFull)
    yield* manager.register(0)
    const request = yield* manager.request(0)
    expect([yield* manager.fail(request, "busy"), yield* manager.fail(request, "busy")]).toEqual([true, false])
    expect((yield* Effect.flip(manager.complete(yield* manager.request(0), stateAt(1)))).reason).toBe("full")
    expect(yield* manager.stats).toMatchObject({ pending: 0, completed: 0, failed: 2 })
    expect(warnings).toEqual([expect.stringContaining("busy")])
  })
})

describe("running by itself", () => {
  it.effect("the layer takes a snapshot every 30 seconds and keeps 5", () =>
    Effect.gen(function* () {
      const manager = yield* CheckpointManager.CheckpointManager
      yield* manager.register("job", { snapshot: Effect.map(now, (time) => stateAt(time / 1000)) })
      yield* pass(280)
      expect((yield* manager.list("job")).map(({ step }) => step)).toEqual([150n, 180n, 210n, 240n, 270n])
      expect(yield* manager.poll).toEqual([])
    }).pipe(Effect.provide(Layer.provide(CheckpointManager.layer(), CheckpointStore.layerMemory)))
  )

  testLogged(
    "periodic snapshots go on after one hangs, fails, dies, interrupts itself or is skipped",
    function* (warnings) {
      const manager = yield* setUp({ requestTimeout: "5s" })
      const attempts = [
        Effect.never,
        Effect.fail("no"),
        Effect.die("bug"),
        Effect.interrupt,
        Effect.undefined,
        goodSnapshot
      ]
      const { call, startedAt } = script(...attempts)
      yield* manager.register(0, { snapshot: call })
      yield* pass(66)
      expect(startedAt).toEqual([10_000, 25_000, 35_000, 45_000, 55_000, 65_000])
      expect(yield* manager.stats).toMatchObject({ pending: 0, completed: 1, failed: 3, expired: 1, cancelled: 1 })
      expect(warnings).toHaveLength(3)
    }
  )

  testLogged(
    "a snapshot that cannot be interrupted holds up no other, and its late checkpoint is dropped",
    function* () {
      const manager = yield* setUp({ requestTimeout: "5s" })
      const stubborn = Effect.uninterruptible(after("17 seconds", Effect.succeed(stateAt(99))))
      yield* manager.register(0, { snapshot: script(stubborn, goodSnapshot).call })
      yield* pass(30)
      expect((yield* manager.list(0)).map(({ step }) => step)).toEqual([1n])
    }
  )

  testLogged("a slow write neither expires nor overlaps the next, and the snapshot's scope outlasts it", function* () {
    const manager = yield* setUp({ requestTimeout: "5s" }, Effect.sleep("25 seconds"))
    const times = []
    const note = Effect.map(now, (time) => times.push(time))
    yield* manager.register(0, {
      snapshot: Effect.andThen(
        Effect.acquireRelease(note, () => note),
        goodSnapshot
      )
    })
    yield* pass(20)
    expect([yield* manager.cancelAll, (yield* manager.stats).pending]).toEqual([0, 1])
    yield* pass(51)
    expect(times).toEqual([10_000, 35_000, 45_000, 70_000])
    expect(yield* manager.stats).toMatchObject({ completed: 2, failed: 0 })
  })

  test("an actor can save while a snapshot waits for it to pause", function* () {
    const manager = yield* setUp()
    const turn = yield* Semaphore.make(1)
    yield* manager.register(0, { snapshot: Effect.as(Semaphore.takeScoped(turn, 1), stateAt(2)) })
    yield* turn.withPermit(Effect.andThen(pass(11), manager.save(0, stateAt(1))))
    yield* settle
    expect((yield* manager.list(0)).map(({ step }) => step)).toEqual([1n, 2n])
  })

  test("a save starts the interval again, unless it fails", function* () {
    const manager = yield* setUp({}, script(Effect.void, diskFull, Effect.void).call)
    const { call, startedAt } = script(goodSnapshot)
    yield* manager.register(0, { snapshot: call })
    for (let saves = 0; saves < 2; saves++) yield* Effect.andThen(pass(4), Effect.ignore(manager.save(0, stateAt(1))))
    yield* pass(10)
    expect(startedAt).toEqual([14_000])
  })

  test("while disabled it takes snapshots only by hand, and settings change in place", function* () {
    const manager = yield* setUp({ enabled: false })
    const [driven, own] = [script(goodSnapshot), script(goodSnapshot)]
    yield* manager.register("driven", { snapshot: driven.call })
    yield* manager.register("own", { snapshot: own.call, interval: "24s" })
    yield* manager.register("polled")
    yield* pass(20)
    expect(yield* manager.poll).toEqual([])
    yield* manager.request("driven")
    yield* settle
    yield* manager.reconfigure({ enabled: true, interval: "3s" })
    expect((yield* Effect.flip(manager.reconfigure({ enabled: false, keep: 0 }))).message).toContain("keep")
    yield* pass(6)
    expect([driven.startedAt, own.startedAt]).toEqual([[20_000, 23_000, 26_000], [24_000]])
    expect(yield* manager.poll).toMatchObject([{ actor: "polled" }])
  })

  test("a snapshot has the services of whoever registered it, and not their deadline", function* () {
    class Step extends Context.Service()("Step") {}
    const manager = yield* setUp()
    let left
    const snapshot = Effect.flatMap(Deadline.remaining, (time) => ((left = time), Step.useSync(stateAt)))
    yield* manager.register(0, { snapshot }).pipe(Effect.provideService(Step, 42), Deadline.within("1 second"))
    yield* pass(10)
    expect([(yield* latest(manager, 0)).step, left]).toEqual([42n, Duration.infinity])
  })

  test("outcomes are counted as metrics", function* () {
    const manager = yield* setUp({ prefix: "measured" })
    yield* manager.save(0, stateAt(1))
    const series = (yield* Metric.snapshot).filter(({ attributes }) => attributes?.prefix === "measured")
    expect(series).toMatchObject([
      { id: "seawall_checkpoints_total", attributes: { outcome: "completed" }, state: { count: 1 } }
    ])
  })
})

describe("registration", () => {
  test("an id is taken once, whether as a number or a string, until it is unregistered", function* () {
    const manager = yield* setUp()
    const first = yield* Scope.make()
    yield* Scope.provide(manager.register(7), first)
    expect((yield* Effect.flip(manager.register("7"))).reason).toBe("duplicate")
    expect([yield* manager.unregister("7"), yield* manager.unregister(7)]).toEqual([true, false])
    expect((yield* Effect.flip(manager.request(7))).reason).toBe("unknown")
    yield* manager.register(7)
    yield* Scope.close(first, Exit.void)
    expect((yield* manager.stats).registered).toBe(1)
  })

  test("closing either scope stops the snapshot, cancels its request and leaves no timer", function* () {
    for (const closing of ["actor", "manager"]) {
      const scopes = { actor: yield* Scope.make(), manager: yield* Scope.make() }
      const manager = yield* Scope.provide(setUp(), scopes.manager)
      let stopped = false
      const snapshot = Effect.onInterrupt(Effect.never, () => Effect.sync(() => (stopped = true)))
      yield* Scope.provide(manager.register(0, { snapshot }), scopes.actor)
      yield* pass(11)
      yield* Effect.andThen(Scope.close(scopes[closing], Exit.void), settle)
      expect([stopped, yield* pendingSleeps]).toEqual([true, 0])
      expect(yield* manager.stats).toMatchObject({ registered: 0, pending: 0, cancelled: 1 })
      if (closing === "manager") expect((yield* Effect.flip(manager.register(1))).reason).toBe("closed")
    }
  })

  test("bad options and ids are rejected by name", function* () {
    const error = yield* Effect.flip(setUp({ interval: 0, keep: 0, prefix: "../x", fullEvry: 2 }))
    expect(error.problems.map(({ option }) => option).toSorted()).toEqual(["fullEvry", "interval", "keep", "prefix"])
    const manager = yield* setUp()
    for (const id of ["", -1, 1.5, undefined, "\ud800"]) {
      expect((yield* Effect.flip(manager.register(id))).message).toContain("actor")
    }
    expect((yield* Effect.flip(manager.register(0, { snapshot: () => goodSnapshot }))).message).toContain("an Effect")
  })

  test("a caller that is interrupted at any step leaves nothing pending, locked or registered", function* () {
    yield* sweepInterruptions(
      Effect.map(setUp({ keep: 1 }), (manager) => ({
        call: manager.register(0).pipe(
          Effect.andThen(manager.request(0)),
          Effect.flatMap((request) => manager.complete(request, stateAt(1))),
          Effect.scoped
        ),
        check: Effect.fnUntraced(function* (where) {
          expect(yield* manager.stats, where).toMatchObject({ registered: 0, pending: 0, failed: 0 })
          yield* manager.save(0, stateAt(2))
          expect((yield* latest(manager, 0)).step, where).toBe(2n)
        })
      }))
    )
  })
})
