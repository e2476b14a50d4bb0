import { describe, expect } from "@effect/vitest"
import { Deferred, Effect } from "effect"
import { clusterTest as test, freeze, idsOf, kill, once, outcome, pass, quiet, start, work } from "./support.ts"

describe("when a runner dies", () => {
  test("the survivor picks up its attempts, its timers and what was sent to it", function* (cluster) {
    const { a, b, client, attempts, of, statusOf } = cluster
    const [acting, atMostOnce, sleeping, late, sent] = idsOf(a, 5)
    yield* Effect.all([a.start(acting, [work(1000)]), a.start(atMostOnce, [once(1000)])])
    yield* Effect.all([a.start(sleeping, [["sleep", 2000]]), a.start(late, [["sleep", 12_000]]), quiet])
    kill(a)
    yield* Effect.andThen(client.start(sent, [work(0)]), pass(9000))
    expect(yield* Effect.forEach([acting, sleeping, sent, late], statusOf)).toEqual([
      ...Array(3).fill("completed"),
      "blocked"
    ])
    expect(of(acting)).toEqual([
      ["a", 1, "done"],
      ["b", 2, "done"]
    ])
    expect(new Set(attempts.filter(({ runId }) => runId === acting).map(({ key }) => key)).size).toBe(1)
    expect(yield* b.result(atMostOnce)).toMatchObject([["once.failed", { _tag: "OutcomeUnknown" }]])
    yield* pass(3100)
    expect(yield* statusOf(late)).toBe("completed")
  })

  test("the survivor leaves its own attempts alone", function* ({ a, b, of }) {
    const [id] = idsOf(b, 1)
    yield* Effect.andThen(b.start(id, [once(20_000)]), quiet)
    kill(a)
    yield* pass(21_000)
    expect([of(id), yield* b.result(id)]).toEqual([[["b", 1, "done"]], [["once.succeeded", 20_000]]])
  })

  test("a survivor that stands still as it takes over an attempt does not leave it lying", function* (cluster) {
    const { a, b, join, events, of } = cluster
    const answered = Deferred.makeUnsafe()
    let reads = 0
    const read = (...query) => (reads++, Effect.andThen(Deferred.await(answered), events.read(...query)))
    const c = yield* join("c", { store: { read } })
    yield* Effect.andThen(outcome(b.leave), pass(3000))
    const [id] = idsOf(a, 1)
    yield* Effect.andThen(a.start(id, [work(60_000)]), quiet)
    kill(a)
    while (reads === 0) yield* pass(100)
    const thaw = freeze(c)
    c.faults.leaseDelay = 0
    yield* Effect.all([pass(1600), thaw, pass(3000), Deferred.succeed(answered, undefined), pass(1000)])
    expect(of(id).at(-1)).toEqual(["c", 2, undefined])
  })

  test(
    "a few shards also move between the survivors, as in any handover",
    function* ({ a, b, join, of }) {
      const c = yield* join("c")
      yield* pass(3000)
      const ids = [...idsOf(b, 200), ...idsOf(c, 200)]
      const shardOf = (id) => a.sharding.getShardId(id, "default").id
      const oneEach = [...new Map(ids.map((id) => [shardOf(id), id])).values()]
      for (const id of oneEach) yield* a.start(id, [work(60_000)])
      yield* quiet
      kill(a)
      const cutOff = () => oneEach.filter((id) => of(id).length > 1).length
      yield* pass(17_000)
      expect(cutOff()).toBe(0)
      yield* pass(6000)
      expect(cutOff()).toBeGreaterThan(0)
      expect(cutOff()).toBeLessThan(oneEach.length / 4)
    },
    { config: { shardsPerGroup: 128 } }
  )

  test("runUntilBlocked is served by the next owner", function* ({ a, client }) {
    const [id] = idsOf(a, 1)
    kill(a)
    yield* client.start(id, [work(0)])
    expect((yield* outcome(client.runUntilBlocked(id), 9000)).value._tag).toBe("Completed")
  })

  test("an attempt that a stray worker began and left is found in the end", function* ({ a, boot, of, statusOf }) {
    const [id] = idsOf(a, 1)
    const stray = yield* boot({ handle: () => Effect.never })
    yield* Effect.all([stray.start(id, [work(0)]), quiet, stray.crash, pass(15_100)])
    expect([of(id), yield* statusOf(id)]).toEqual([[["a", 2, "done"]], "completed"])
  })
})

describe("a runner that resumes from a pause after its runs have moved", () => {
  test("commits no outcome and starts no further action", function* ({ a, b, of, types }) {
    const [id] = idsOf(a, 1)
    yield* Effect.andThen(a.start(id, [work(100), work(0)]), quiet)
    const thaw = freeze(a)
    yield* pass(9000)
    const log = yield* types(id)
    yield* Effect.andThen(thaw, pass(5000))
    expect(of(id).map(([node, attempt]) => `${node}${attempt}`)).toEqual(["a1", "b2", "b1"])
    expect([yield* types(id), (yield* b.verify(id)).status._tag]).toEqual([log, "Completed"])
  })

  test("does not start the attempt that it had just committed", function* ({ join, events, of }) {
    let thaw
    const append = (batch) =>
      Effect.tap(events.append(batch), () => {
        if (!batch.events.some(({ type }) => type === "ActionRequested")) return Effect.void
        thaw = freeze(c)
        return c.faults.frozen
      })
    const c = yield* join("c", { store: { append } })
    yield* pass(3000)
    const [id] = idsOf(c, 1)
    yield* Effect.andThen(c.start(id, [work(0)]), pass(9000))
    yield* Effect.andThen(thaw, pass(5000))
    expect(of(id)).toEqual([[expect.stringMatching(/a|b/), 2, "done"]])
  })

  test("interrupts an attempt that another has taken over", function* ({ a, of }) {
    const [id] = idsOf(a, 1)
    yield* Effect.andThen(a.start(id, [work(30_000)]), quiet)
    const thaw = freeze(a)
    yield* Effect.all([pass(9000), thaw, pass(1100)])
    expect(of(id)).toEqual([
      ["a", 1, "interrupted"],
      ["b", 2, undefined]
    ])
  })

  test("drives no run of its old shards, and then acquires shards again", function* ({ a, client, of }) {
    const [first, second] = idsOf(a, 2)
    const thaw = freeze(a)
    yield* Effect.all([pass(9000), thaw, a.start(first, [work(0)]), quiet])
    expect([a.owns(first), of(first)]).toEqual([true, []])
    yield* pass(500)
    a.faults.leaseDelay = 0
    yield* Effect.all([pass(5000), client.start(second, [work(0)]), quiet])
    expect([of(first).length, of(second)]).toEqual([1, [["a", 1, "done"]]])
  })
})

test("a runner that was paused for less than its lease continues its attempts", function* ({ a, of }) {
  const [id] = idsOf(a, 1)
  yield* Effect.andThen(a.start(id, [once(8000), work(0)]), quiet)
  const thaw = freeze(a)
  yield* Effect.all([pass(2000), thaw, pass(7000)])
  expect(of(id)).toEqual(Array(2).fill(["a", 1, "done"]))
})

describe("a handover", () => {
  test("from a runner that leaves waits for its attempts, and not for its other runs", function* (cluster) {
    const { a, b, client, of } = cluster
    const [id, ...others] = idsOf(a, 20)
    const shardOf = (runId) => a.sharding.getShardId(runId, "default").id
    const elsewhere = others.find((other) => shardOf(other) !== shardOf(id))
    yield* Effect.andThen(a.start(id, [once(10_000), work(0)]), quiet)
    const leaving = yield* start(a.leave)
    yield* Effect.andThen(client.start(elsewhere, [work(0)]), pass(3000))
    expect([of(elsewhere), leaving.pollUnsafe()]).toEqual([[["b", 1, "done"]], undefined])
    yield* pass(9000)
    expect(of(id)).toEqual([
      ["a", 1, "done"],
      ["b", 1, "done"]
    ])
    expect([(yield* b.result(id))[0], leaving.pollUnsafe()._tag]).toEqual([["once.succeeded", 10_000], "Success"])
  })

  test("to a runner that joins cuts off no attempt", function* ({ a, b, join, attempts, statusOf, logs }) {
    const ids = [...idsOf(a, 20), ...idsOf(b, 20)]
    for (const id of ids) yield* a.start(id, [once(6000), once(6000)])
    yield* Effect.all([quiet, join("c"), pass(15_000)])
    expect(attempts.map(({ end }) => end)).toEqual(Array(80).fill("done"))
    expect(attempts.some(({ node }) => node === "c")).toBe(true)
    expect([new Set(yield* Effect.forEach(ids, statusOf)), logs]).toEqual([new Set(["completed"]), []])
  })

  test("cuts off an attempt that outlasts it, when the runner leaves", function* ({ a, of }) {
    const [id] = idsOf(a, 1)
    yield* Effect.andThen(a.start(id, [work(60_000)]), quiet)
    yield* Effect.andThen(outcome(a.leave), pass(2000))
    expect(of(id)).toEqual([
      ["a", 1, "interrupted"],
      ["b", 2, undefined]
    ])
  })

  test("cuts off an attempt that outlasts it, when the runner stays", function* ({ a, b, join, of }) {
    const ids = [...idsOf(a, 10), ...idsOf(b, 10)]
    for (const id of ids) yield* a.start(id, [work(60_000)])
    const c = yield* Effect.andThen(quiet, join("c"))
    yield* pass(20_000)
    expect(of(ids.find(c.owns))).toEqual([
      [expect.any(String), 1, "interrupted"],
      ["c", 2, undefined]
    ])
  })

  test(
    "waits for attempts on a sharding that outlives the kernel",
    function* ({ a, of }) {
      const [id] = idsOf(a, 1)
      yield* Effect.andThen(a.start(id, [once(3000), work(0)]), quiet)
      yield* outcome(a.stop)
      expect(of(id)).toEqual([["a", 1, "done"]])
    },
    { config: { preemptiveShutdown: false } }
  )
})

describe("after an outage of the database", () => {
  for (const lag of [0, 2000]) {
    test(`no attempt is treated as an orphan, with the runners coming back ${lag} ms apart`, function* (cluster) {
      const { a, b, attempts } = cluster
      const ids = [...idsOf(a, 6), ...idsOf(b, 6)]
      // Half of them end during the outage, and half well after it.
      for (const [index, id] of ids.entries()) yield* a.start(id, [once(index % 2 ? 4000 : 30_000), work(0)])
      yield* quiet
      a.faults.database = b.faults.database = true
      yield* pass(12_000)
      a.faults.database = false
      if (lag > 0) yield* pass(lag)
      b.faults.database = false
      yield* pass(25_000)
      for (const id of ids) expect((yield* a.status(id)).result?.[0][0]).toBe("once.succeeded")
      expect(attempts).toHaveLength(24)
    })
  }

  test(
    "a long lease, which is renewed less often, gives the runners longer to come back",
    function* ({ a, b }) {
      const [id] = idsOf(b, 1)
      yield* Effect.andThen(b.start(id, [once(100_000)]), quiet)
      a.faults.database = b.faults.database = true
      yield* pass(55_000)
      // Just before, and just after, the time at which both try again.
      a.faults.database = false
      yield* pass(4000)
      b.faults.database = false
      yield* pass(45_000)
      expect((yield* a.status(id)).result).toEqual([["once.succeeded", 100_000]])
    },
    { lease: 30_000 }
  )

  test("the attempts of a runner that did not come back are still picked up", function* ({ a, b, of }) {
    const [id] = idsOf(a, 1)
    yield* Effect.andThen(a.start(id, [work(1000)]), quiet)
    kill(a)
    b.faults.database = true
    yield* pass(12_000)
    b.faults.database = false
    yield* pass(12_000)
    expect(of(id).at(-1)).toEqual(["b", 2, "done"])
  })
})
