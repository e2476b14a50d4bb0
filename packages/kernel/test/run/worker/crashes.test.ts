import { describe, expect, it } from "@effect/vitest"
import { Kernel } from "@seawall/kernel"
import { Effect, Schema } from "effect"
import { advance, defectOf, finish, inWorld, now, scripted, settle } from "../support.ts"

const test = (name, body) => it.effect(name, () => inWorld(body))
const [work, once] = ["work", "once"].map((action) => (input) => ["do", action, input])
const hang = () => Effect.never

/**
 * Restarts a worker for as long as it is killed, and returns how often that was. An action whose input is `{ kill: N }`
 * kills it after N ms, and one whose input is a number takes that long.
 */
const supervise = Effect.fnUntraced(function* ({ boot }, options = {}) {
  for (let crashes = 0; crashes < 30; crashes++) {
    let [worker, killed] = [undefined, false]
    const kill = Effect.suspend(() => ((killed = true), Effect.andThen(Effect.forkDetach(worker.crash), Effect.never)))
    const handle = (input) => Effect.delay(input.kill === undefined ? Effect.succeed(input) : kill, input.kill ?? input)
    worker = yield* boot({ handle, ...options })
    yield* advance("3 hours")
    if (!killed) return { crashes, worker }
  }
  return { crashes: Infinity }
})

const startAll = Effect.fnUntraced(function* ({ boot }, plans, kernel = scripted()) {
  const client = yield* boot({ client: true, kernel })
  for (const [id, plan] of Object.entries(plans)) yield* client.start(id, plan)
})

const crashed = { _tag: "Failed", cause: "crashes", recoverable: true }

describe("a handler that kills its process", () => {
  test("fails its run after 10 crashes, with an error in the log, and the run verifies", function* (world) {
    yield* startAll(world, { bad: [work({ kill: 10 })] })
    const { crashes, worker } = yield* supervise(world)
    expect([crashes, world.calls.length]).toEqual([10, 10])
    const message = expect.stringContaining("during the action work 10 times, which reaches maxCrashes")
    expect((yield* worker.verify("bad")).status).toEqual({ ...crashed, message })
    expect(world.logs).toEqual([expect.stringMatching(/^Error: Run "bad" has failed/)])
  })

  for (const maxCrashes of [2, 3, 10]) {
    for (const [kill, healthy] of [
      [10, 100],
      [10, 60_000],
      [20_000, 600_000]
    ]) {
      test(`after ${kill} ms spares neighbours that take ${healthy} ms, with a limit of ${maxCrashes}`, function* (world) {
        const neighbour = [work(healthy)]
        yield* startAll(world, { a: neighbour, b: neighbour, bad: [work({ kill })], y: neighbour, z: neighbour })
        const { crashes, worker } = yield* supervise(world, { maxCrashes })
        expect([crashes, yield* worker.status("bad")]).toMatchObject([maxCrashes, crashed])
        for (const id of ["a", "b", "y", "z"]) expect((yield* worker.status(id))._tag, id).toBe("Completed")
      })
    }
  }

  test("spares a neighbour that belongs to another kernel in the process", function* ({ boot }) {
    const other = Kernel.Service()("other", scripted().definition)
    yield* startAll({ boot }, { bad: [work(1)] })
    yield* startAll({ boot }, { healthy: [work(1)] }, other)
    let killed = true
    for (let life = 0; killed && life < 10; life++) {
      killed = false
      const workers = []
      const kill = Effect.suspend(
        () => ((killed = true), Effect.forEach(workers, ({ crash }) => Effect.forkDetach(crash)))
      )
      workers.push(yield* boot({ maxCrashes: 4, handle: () => Effect.andThen(Effect.delay(kill, 10), Effect.never) }))
      workers.push(yield* boot({ maxCrashes: 4, kernel: other, handle: () => Effect.delay(Effect.succeed(1), 1000) }))
      yield* advance("1 minute")
    }
    expect(yield* (yield* boot({ client: true })).status("bad")).toMatchObject(crashed)
    expect((yield* (yield* boot({ client: true, kernel: other })).status("healthy"))._tag).toBe("Completed")
  })

  test("is counted across new requests for an at-most-once action, and what comes between them", function* (world) {
    const kernel = scripted({
      state: Schema.Int,
      initial: () => 0,
      reduce: (count) => count + 1,
      step: (count, next) => (count % 2 === 0 ? next.do("once", { kill: 10 }) : next.do("work", 1))
    })
    yield* startAll(world, { bad: [] }, kernel)
    const { crashes, worker } = yield* supervise(world, { kernel, maxCrashes: 4 })
    expect([crashes, yield* worker.status("bad")]).toMatchObject([4, crashed])
  })

  test("continues under the same key after a retry, with a fresh count", function* (world) {
    yield* startAll(world, { bad: [work({ kill: 10 })] })
    const { worker } = yield* supervise(world, { maxCrashes: 3 })
    yield* Effect.andThen(worker.stop, (yield* world.boot({ client: true })).retry("bad"))
    expect((yield* supervise(world, { maxCrashes: 3 })).crashes).toBe(3)
    expect(new Set(world.calls.map(({ idempotencyKey }) => idempotencyKey)).size).toBe(1)
  })

  test("is counted through snapshots", function* (world) {
    const kernel = scripted({ snapshotEvery: 1 })
    yield* startAll(world, { bad: [work({ kill: 10 })] }, kernel)
    expect((yield* supervise(world, { kernel, maxCrashes: 3 })).crashes).toBe(3)
  })

  test("is never failed, delayed or counted with a limit of Infinity", function* (world) {
    yield* startAll(world, { bad: [work({ kill: 10 })] })
    expect((yield* supervise(world, { maxCrashes: Infinity })).crashes).toBe(Infinity)
    expect((yield* world.log("bad")).filter(({ data }) => data.includes("crashes"))).toEqual([])
  })
})

describe("the count of crashes", () => {
  test("leaves out clean stops", function* ({ boot, calls }) {
    yield* startAll({ boot }, { r: [work(1)] })
    for (let stops = 0; stops < 5; stops++) yield* (yield* boot({ handle: hang, maxCrashes: 1 })).stop
    expect([yield* (yield* boot({ maxCrashes: 1 })).result("r"), calls.length]).toEqual([[["work.succeeded", 1]], 6])
  })

  test("leaves out deploys in which the new worker starts first", function* ({ boot, calls }) {
    yield* startAll({ boot }, { r: [work(1)] })
    let old = yield* boot({ handle: hang, maxCrashes: 3 })
    for (let deploys = 0; deploys < 5; deploys++) {
      const next = yield* boot({ handle: (input) => Effect.delay(Effect.succeed(input), 100), maxCrashes: 3 })
      yield* Effect.andThen(settle, old.stop)
      old = next
    }
    expect([(yield* finish(old.result("r"))).value, calls.length]).toEqual([[["work.succeeded", 1]], 6])
  })

  test("starts again after any outcome of the action", function* ({ boot }) {
    yield* startAll({ boot }, { r: [work(1), work(2)] })
    const lives = [hang, () => Kernel.transient("down"), hang, (input) => (input === 1 ? Effect.succeed(1) : hang())]
    for (const handle of lives) {
      const worker = yield* boot({ handle, maxCrashes: 2 })
      yield* Effect.andThen(handle === hang ? advance(1000) : settle, worker.crash)
    }
    expect(yield* (yield* boot({ maxCrashes: 2 })).result("r")).toHaveLength(2)
  })

  test("must have a limit of at least 1", function* ({ boot }) {
    for (const maxCrashes of [0, 1.5, "3"]) {
      expect(defectOf(yield* Effect.exit(boot({ maxCrashes }))).message).toMatch(/maxCrashes.*at least 1, or Infinity/)
    }
  })
})

describe("runs that have been in two crashes", () => {
  const twice = Effect.fnUntraced(function* (world, plans) {
    yield* startAll(world, plans)
    for (let life = 0; life < 2; life++) {
      const worker = yield* world.boot({ handle: hang })
      yield* Effect.andThen(settle, worker.crash)
    }
    const began = []
    const handle = (millis, { runId }) =>
      Effect.flatMap(now, (time) => (began.push([runId, time]), Effect.delay(Effect.succeed(millis), millis)))
    return { began, handle }
  })

  test("go one at a time, each as soon as the last has an outcome or has had 5 seconds", function* (world) {
    const { began, handle } = yield* twice(world, { a: [work(100), work(60_000)], b: [work(60_000)], c: [work(1)] })
    yield* Effect.andThen(world.boot({ handle }), advance(6000))
    expect(began.toSorted()).toEqual([
      ["a", 0],
      ["a", 100],
      ["b", 100],
      ["c", 5100]
    ])
  })

  test("take no slot while they wait", function* (world) {
    const { handle } = yield* twice(world, { a: [work(60_000)], b: [work(60_000)], c: [work(60_000)] })
    const worker = yield* world.boot({ handle, concurrency: 2 })
    yield* worker.start("new", [once(1)])
    expect((yield* finish(worker.result("new"), "1 second")).took).toBe(1)
  })

  test("are waited for by runUntilBlocked, and can be cancelled meanwhile", function* (world) {
    const { began, handle } = yield* twice(world, { a: [work(100)], b: [work(100)], c: [work(100)] })
    const worker = yield* world.boot({ handle })
    yield* worker.cancel("b")
    expect(yield* finish(worker.runUntilBlocked("c"))).toMatchObject({ took: 200, value: { _tag: "Completed" } })
    expect(began.map(([id]) => id)).toEqual(["a", "c"])
  })
})
