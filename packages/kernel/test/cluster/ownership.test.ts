import { describe, expect, it } from "@effect/vitest"
import { KernelMode, Kernel } from "@seawall/kernel"
import { Cluster } from "@seawall/kernel/cluster"
import { Effect, Layer, Logger } from "effect"
import { TestRunner } from "effect/cluster"
import { makeConnect } from "../../src/cluster/internal/connect.ts"
import { CurrentCluster } from "../../src/internal/run/worker/ownership.ts"
import {
  advance,
  clusterTest as test,
  defectOf,
  errorOf,
  idsOf,
  makeWorld,
  once,
  outcome,
  pass,
  pendingSleeps,
  quiet,
  scripted,
  start,
  work
} from "./support.ts"

describe("any node", () => {
  test("starts a run on its owner, with no time passing", function* ({ a, b, client, of, statusOf }) {
    for (const from of [a, b, client]) {
      for (const owner of [a, b]) {
        const [id] = idsOf(owner, 1, from.name)
        yield* Effect.andThen(from.start(id, [work(0)]), quiet)
        expect([of(id), yield* statusOf(id)]).toEqual([[[owner.name, 1, "done"]], "completed"])
      }
    }
  })

  for (const from of ["a", "b", "client"]) {
    test(`steers and reads a run of a's, from ${from}`, function* (cluster) {
      const { [from]: node, a, of, statusOf } = cluster
      const [id, copy] = [idsOf(a, 1)[0], idsOf(cluster.b, 1)[0]]
      const plan = [["waitSignal", "go"], ["interrupt", "why"], ["fail", "no", { recoverable: true }], work(0)]
      expect([yield* node.start(id, plan), yield* node.start(id, plan)]).toEqual([true, false])
      expect(yield* node.runUntilBlocked(id)).toMatchObject({ on: { _tag: "Signal" } })
      yield* Effect.andThen(node.signal(id, "go", "x", { key: "k" }), quiet)
      expect(yield* node.signal(id, "go", "x", { key: "k" })).toBe(false)
      expect(yield* node.status(id)).toMatchObject({ on: { _tag: "Interrupt" } })
      yield* Effect.andThen(node.resume(id, "yes"), quiet)
      expect(yield* Effect.flip(node.result(id))).toMatchObject({ _tag: "RunFailed", recoverable: true })
      yield* Effect.andThen(node.retry(id), quiet)
      expect(yield* node.result(id)).toEqual([
        ["go.received", "x"],
        ["resumed", "yes"],
        "retried",
        ["work.succeeded", 0]
      ])

      const verified = yield* node.verify(id)
      expect([yield* node.replay(id), yield* node.replayFromSnapshot(id)]).toEqual([verified, verified])
      expect((yield* node.timeline(id)).events).toHaveLength(verified.seq)
      expect((yield* node.stateAt(id, 1)).state.seen).toEqual([])
      yield* Effect.andThen(node.fork(id, verified.seq - 2, copy), quiet)
      expect([of(copy), yield* statusOf(copy)]).toEqual([[["b", 2, "done"]], "completed"])
    })
  }

  test("gets the same errors", function* ({ a, b, client }) {
    const [id] = idsOf(a, 1)
    yield* Effect.andThen(a.start(id, []), quiet)
    for (const node of [a, b, client]) {
      const errors = [
        node.start(id, [work(0)]),
        node.signal(id, "go", "x"),
        node.runUntilBlocked("none"),
        node.start("", [])
      ]
      expect((yield* Effect.forEach(errors, Effect.flip)).map(({ _tag, reason }) => reason ?? _tag)).toEqual([
        "exists",
        "state",
        "RunNotFound",
        "invalid"
      ])
    }
  })

  test("learns from runUntilBlocked why the owner cannot continue", function* ({ join, client }) {
    const c = yield* join("c", { kernel: scripted({ initial: () => JSON.parse("{") }) })
    yield* pass(3000)
    const [id] = idsOf(c, 1)
    yield* client.start(id, [])
    const error = errorOf(yield* outcome(client.runUntilBlocked(id)))
    expect(error).toMatchObject({ _tag: "ReplayFailed", reason: "unreadable", runId: id, seq: 1 })
  })

  test("interrupts the attempt of a run that it cancels", function* ({ a, client, of }) {
    const [id] = idsOf(a, 1)
    yield* Effect.all([client.start(id, [work(9000)]), quiet, client.cancel(id), quiet])
    expect(of(id)).toEqual([["a", 1, "interrupted"]])
  })

  test("waits in runUntilBlocked for an attempt in progress, and leaves it alone", function* (cluster) {
    const { a, b, client, of } = cluster
    const [id] = idsOf(a, 1)
    yield* Effect.andThen(a.start(id, [once(40_000)]), quiet)
    const exit = yield* outcome(Effect.forEach([a, b, client], (node) => node.runUntilBlocked(id), { concurrency: 3 }))
    expect(exit.value.map(({ result }) => result)).toEqual(Array(3).fill([["once.succeeded", 40_000]]))
    expect(of(id)).toEqual([["a", 1, "done"]])
  })

  test(
    "moves a run only through runUntilBlocked where there is no worker",
    function* ({ a, client, of, statusOf }) {
      const [id] = idsOf(a, 1)
      yield* Effect.andThen(client.start(id, [["sleep", 500], work(0)]), pass(1000))
      expect(yield* statusOf(id)).toBe("running")
      expect(yield* client.runUntilBlocked(id)).toMatchObject({ on: { _tag: "Sleep" } })
      yield* pass(1000)
      expect([(yield* client.runUntilBlocked(id))._tag, of(id)]).toEqual(["Completed", [["a", 1, "done"]]])
    },
    { worker: false }
  )

  test(
    "gets its run done by the owner's poll when no message gets through, and warns once",
    function* ({ a, client, logs, of }) {
      const ids = idsOf(a, 2)
      a.faults.network = true
      for (const id of ids) yield* client.start(id, [work(0)])
      expect((yield* outcome(client.runUntilBlocked(ids[0]), 2500)).value._tag).toBe("Completed")
      yield* pass(16_000)
      expect(ids.map(of)).toEqual(Array(2).fill([["a", 1, "done"]]))
      expect(logs).toEqual([expect.stringMatching(/^Warn: No runner took the news.*"scripted"/)])
    },
    { store: { pollMillis: 1000 } }
  )

  test(
    "hears of a short run's result soon, and of a long one's by the poll",
    function* ({ a, join, events }) {
      let looks = 0
      const client = yield* join("asker", {
        client: true,
        store: { get: (id) => (looks++, events.get(id)), pollMillis: 1000 }
      })
      const [short, long] = idsOf(a, 2)
      const brief = yield* start(Effect.andThen(client.start(short, [work(5)]), client.result(short)))
      yield* Effect.all([quiet, advance(5), quiet, advance(5), quiet])
      expect(brief.pollUnsafe()?.value).toEqual([["work.succeeded", 5]])

      yield* client.start(long, [["waitSignal", "go"], work(5)])
      const waiting = yield* start(client.result(long))
      yield* pass(3000)
      looks = 0
      yield* pass(10_000)
      expect(looks).toBe(10)
      yield* Effect.all([client.signal(long, "go", "x"), quiet, advance(5), quiet, advance(5), quiet])
      expect(waiting.pollUnsafe()?.value).toHaveLength(2)
    },
    { store: { pollMillis: 1000 } }
  )

  test("can start a run and exit at once", function* ({ a, join, statusOf }) {
    const [id] = idsOf(a, 1)
    const brief = yield* join("brief", { client: true })
    yield* outcome(Effect.andThen(brief.start(id, []), brief.leave))
    expect(yield* statusOf(id)).toBe("completed")
  })
})

describe("a runner", () => {
  test("keeps no entity and no timer for a waiting run", function* ({ a, b, client, statusOf }) {
    const before = yield* pendingSleeps
    const ids = [...idsOf(a, 40), ...idsOf(b, 40)]
    for (const id of ids) yield* client.start(id, [["sleep", "20 seconds"]])
    yield* quiet
    expect(yield* a.sharding.activeEntityCount).toBe(40)
    yield* pass(6000)
    expect([yield* a.sharding.activeEntityCount, yield* b.sharding.activeEntityCount]).toEqual([0, 0])
    // Each runner has a few of its own, such as that of its next due run.
    expect((yield* pendingSleeps) - before).toBeLessThan(10)
    yield* pass(14_500)
    expect(new Set(yield* Effect.forEach(ids, statusOf))).toEqual(new Set(["completed"]))
  })

  test(
    "finds its due runs behind another's backlog, and does not read that again for each",
    function* ({ a, b, join, boot, events, statusOf }) {
      let rows = 0
      const due = (...query) => Effect.tap(events.due(...query), (page) => Effect.sync(() => (rows += page.length)))
      const c = yield* join("c", { store: { due, pollMillis: 1000 } })
      yield* pass(3000)
      const [theirs, own] = [[...idsOf(a, 600), ...idsOf(b, 600)], idsOf(c, 50)]
      const outsider = yield* boot({ client: true })
      for (const id of theirs) yield* outsider.start(id, [work(60_000)])
      yield* pass(100)
      for (const id of own) yield* outsider.start(id, [work(0)])
      yield* Effect.andThen(pass(1100), Effect.repeat(quiet, { times: 20 }))
      expect(new Set(yield* Effect.forEach(own, statusOf))).toEqual(new Set(["completed"]))
      expect(rows).toBeLessThan(4 * theirs.length)
    },
    { concurrency: 1 }
  )

  test("fires its timer on time behind many of another's", function* ({ a, b, statusOf }) {
    for (const id of idsOf(b, 300)) yield* b.start(id, [["sleep", 1000]])
    const [id] = idsOf(a, 1)
    yield* Effect.all([a.start(id, [["sleep", 2000]]), quiet, pass(1900)])
    expect(yield* statusOf(id)).toBe("blocked")
    yield* pass(200)
    expect(yield* statusOf(id)).toBe("completed")
  })

  test(
    "gets through more runs than its sharding lets it have entities",
    function* ({ a, statusOf }) {
      const ids = idsOf(a, 5)
      for (const id of ids) yield* a.start(id, [work(0)])
      yield* pass(20_000)
      expect(new Set(yield* Effect.forEach(ids, statusOf))).toEqual(new Set(["completed"]))
    },
    { config: { maxResidentEntities: 2 } }
  )

  test("serves several kernels", function* ({ a, b, client }) {
    const kernel = Kernel.Service()("other", scripted().definition)
    const [, , other] = [
      yield* a.boot({ kernel }),
      yield* b.boot({ kernel }),
      yield* client.boot({ kernel, client: true })
    ]
    const [first, second] = idsOf(b, 2)
    yield* Effect.all([client.start(first, [work(0)]), other.start(second, []), quiet])
    expect([yield* client.result(first), yield* other.result(second)]).toEqual([[["work.succeeded", 0]], []])
    expect((yield* Effect.flip(other.runUntilBlocked(first)))._tag).toBe("RunNotFound")
  })

  test("leaves when one of its kernels is closed, and says so if it has others", function* (cluster) {
    const { a, b, client, of, logs } = cluster
    const kernel = Kernel.Service()("other", scripted().definition)
    const [other] = [yield* a.boot({ kernel }), yield* b.boot({ kernel })]
    const [id] = idsOf(a, 1)
    yield* Effect.all([outcome(other.stop), pass(3000), client.start(id, [work(0)]), pass(30_000)])
    expect(of(id)).toEqual([["b", 1, "done"]])
    expect(logs).toEqual([expect.stringMatching(/^Error: This runner has left its cluster.*"other".*"scripted"/)])
  })

  test("refuses a second set of handlers for a kernel", function* ({ a }) {
    expect(defectOf(yield* Effect.exit(a.boot())).message).toMatch(/"scripted" has had handlers on this runner/)
  })

  test("that lacks a kernel holds up its runs until it has it, with a warning", function* (cluster) {
    const { join, client, statusOf, logs } = cluster
    const c = yield* join("c", { bare: true })
    yield* pass(3000)
    const [id] = idsOf(c, 1)
    yield* Effect.andThen(client.start(id, [work(0)]), pass(16_000))
    expect([yield* statusOf(id), logs]).toEqual(["running", [expect.stringContaining("No runner took the news")]])
    yield* Effect.andThen(c.boot(), quiet)
    expect(yield* statusOf(id)).toBe("completed")
  })

  test(
    "gets no run of a group that it is not in",
    function* ({ join, client, attempts }) {
      const config = { availableShardGroups: ["default", "runs"] }
      yield* Effect.andThen(join("c", { bare: true, config }), pass(3000))
      for (let run = 0; run < 30; run++) yield* client.start(`run-${run}`, [work(0)])
      yield* quiet
      expect([attempts.length, new Set(attempts.map(({ node }) => node))]).toEqual([30, new Set(["a", "b"])])
    },
    { group: "runs", config: { availableShardGroups: ["default", "runs"], assignedShardGroups: ["runs"] } }
  )
})

test(
  "an id has the shard that it had in the first release",
  function* ({ join }) {
    const { sharding } = yield* join("c")
    expect(["r", "order-1", "\u{1f30a}"].map((id) => sharding.getShardId(id, "default").id)).toEqual([88, 24, 52])
  },
  { config: { shardsPerGroup: 128 } }
)

test("in a rolling deploy, a run of the new version waits for an owner that has it", function* (cluster) {
  const { a, b, join, statusOf, logs } = cluster
  const kernel = scripted({ version: 2, migrations: { 1: (event) => event } })
  const client = yield* join("new client", { kernel, client: true })
  const [fresh, old] = idsOf(a, 2)
  yield* Effect.all([b.start(old, [["waitSignal", "go"]]), quiet])
  yield* Effect.all([client.start(fresh, [work(0)]), client.signal(old, "go", "x"), pass(3000)])
  expect(yield* Effect.forEach([fresh, old], statusOf)).toEqual(["running", "running"])
  expect(logs).toEqual(Array(2).fill(expect.stringMatching(/cannot go on for now.*version 2/)))
  expect(errorOf(yield* outcome(client.runUntilBlocked(fresh)))).toMatchObject({ reason: "version" })

  for (const runner of [a, b]) {
    yield* Effect.all([join(`new ${runner.name}`, { kernel }), pass(2000), outcome(runner.leave), pass(2000)])
  }
  expect(yield* Effect.forEach([fresh, old], statusOf)).toEqual(["completed", "completed"])
})

describe("on Effect's test runner", () => {
  const layers = Layer.provide(Cluster.layerWithSharding(), TestRunner.layer)

  it.live("a run completes", () =>
    Effect.gen(function* () {
      const kernel = yield* (yield* makeWorld).boot({ layers })
      yield* kernel.start("r", [["sleep", 10], work(1)])
      expect(yield* kernel.result("r")).toEqual(["slept", ["work.succeeded", 1]])
    })
  )

  it.effect("a runner reports the listed kernel that it has no handlers for", () =>
    Effect.gen(function* () {
      const logs = []
      const listing = Layer.effect(
        CurrentCluster,
        makeConnect({ groupOf: () => "default", kernels: ["scripted", "absent"] })
      )
      const logger = Logger.layer([Logger.make(({ message }) => logs.push(String(message)))])
      yield* (yield* makeWorld).boot({ layers: listing.pipe(Layer.provide(TestRunner.layer), Layer.provide(logger)) })
      yield* pass(30_100)
      expect(logs).toEqual([expect.stringContaining('runs of the kernel "absent", and they wait')])
    })
  )

  it.live("a kernel in verify mode does no work", () =>
    Effect.gen(function* () {
      const { boot, calls } = yield* makeWorld
      yield* (yield* boot({ client: true })).start("r", [work(1)])
      const kernel = yield* boot({ layers: Layer.merge(layers, KernelMode.layer("verify")) })
      expect([yield* kernel.runUntilBlocked("r"), calls]).toEqual([{ _tag: "Running" }, []])
    })
  )
})
