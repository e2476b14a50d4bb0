import { describe, expect, it } from "@effect/vitest"
import { RunStoreError } from "@seawall/kernel"
import { Deferred, Effect, Semaphore } from "effect"
import { advance, defectOf, finish, inWorld, scripted, settle, start } from "../support.ts"

const test = (name, body) => it.effect(name, () => inWorld(body))
const [work, once] = ["work", "once"].map((action) => (millis) => ["do", action, millis])
const slow = (millis) => Effect.delay(Effect.succeed(millis), millis)
const polling = { store: { pollMillis: 1000 } }
const down = new RunStoreError({ reason: "unavailable", message: "The connection was lost." })
const begin = (kernel, id, plan) => Effect.andThen(kernel.start(id, plan), settle)

describe("a worker that closes beside another", () => {
  test("hands over an attempt, which runs again within a poll under the same key", function* ({ boot, calls, types }) {
    const next = yield* boot(polling)
    const old = yield* boot({ handle: () => Effect.never })
    yield* Effect.andThen(begin(old, "r", [work(1)]), old.stop)
    expect(yield* finish(next.result("r"), "2 seconds")).toMatchObject({ value: [["work.succeeded", 1]], took: 1000 })
    expect(calls.map(({ attempt, idempotencyKey }) => [attempt, idempotencyKey])).toEqual(
      [1, 2].map((attempt) => [attempt, calls[0].idempotencyKey])
    )
    expect((yield* types("r")).slice(1, 4)).toEqual(["ActionRequested", "AttemptReleased", "AttemptStarted"])
    expect((yield* next.verify("r")).status._tag).toBe("Completed")
  })

  test("hands over a run only once its handler has stopped, whatever other handlers do", function* ({ boot, calls }) {
    const next = yield* boot(polling)
    const old = yield* boot({ handle: (millis) => Effect.ensuring(Effect.never, Effect.sleep(millis)) })
    yield* Effect.all([begin(old, "quick", [work(10)]), begin(old, "slow", [work(60_000)]), start(old.stop)])
    yield* advance(59_000)
    expect(calls.filter(({ attempt }) => attempt === 2).map(({ runId }) => runId)).toEqual(["quick"])
    expect((yield* finish(next.result("slow"), "5 seconds")).value).toHaveLength(1)
  })

  test("stops polling for cancellations before it hands over", function* ({ boot, events, logs, types }) {
    const getMany = () => Effect.delay(down, 500)
    const append = (batch) => Effect.delay(events.append(batch), batch.events[0].type === "AttemptReleased" ? 2000 : 0)
    const worker = yield* boot({ handle: () => Effect.never, store: { pollMillis: 1000, getMany, append } })
    yield* Effect.all([start(worker.start("r", [work(1)])), advance(1200)])
    yield* finish(worker.stop, "5 seconds")
    expect([(yield* types("r")).at(-1), logs]).toEqual(["AttemptReleased", []])
  })

  test("never repeats an at-most-once action that had begun", function* ({ boot, calls }) {
    const next = yield* boot(polling)
    const old = yield* boot({ handle: slow })
    yield* Effect.andThen(begin(old, "r", [once(300)]), old.stop)
    const { value } = yield* finish(next.result("r"), "1 second")
    expect([value, calls.length]).toMatchObject([[["once.failed", { _tag: "OutcomeUnknown" }]], 1])
  })

  test("hands over an at-most-once action that was still queued, and it runs once", function* ({ boot, calls }) {
    const policy = { bulkhead: { maxConcurrent: 1, maxQueue: 5 } }
    const kernel = scripted({ actions: { once: { ...scripted().definition.actions.once, policy } } })
    const next = yield* boot({ ...polling, kernel })
    const old = yield* boot({ kernel, handle: slow, drainTimeout: "1 minute" })
    yield* Effect.all([begin(old, "first", [once(5000)]), begin(old, "queued", [once(1)]), start(old.stop)])
    expect(yield* finish(next.result("queued"), "2 seconds")).toMatchObject({
      value: [["once.succeeded", 1]],
      took: 1000
    })
    expect((yield* finish(next.result("first"), "5 seconds")).value).toEqual([["once.succeeded", 5000]])
    expect(calls.map(({ runId }) => runId)).toEqual(["first", "queued"])
  })

  test("commits an outcome that the store had refused", function* ({ boot, events, calls }) {
    let broken = false
    const next = yield* boot(polling)
    const append = (batch) => (broken ? down : events.append(batch))
    const old = yield* boot({ handle: slow, store: { append } })
    yield* begin(old, "r", [once(10)])
    broken = true
    yield* advance(10)
    broken = false
    yield* old.stop
    expect([(yield* finish(next.result("r"), "1 second")).value, calls.length]).toEqual([[["once.succeeded", 10]], 1])
  })

  test("hands over an attempt whose commit was written but not acknowledged", function* ({ boot, events }) {
    const next = yield* boot(polling)
    const append = (batch) =>
      batch.events[0].type === "ActionRequested" ? Effect.andThen(events.append(batch), down) : events.append(batch)
    const old = yield* boot({ store: { append } })
    yield* Effect.andThen(begin(old, "r", [work(1)]), old.stop)
    expect((yield* finish(next.result("r"), "1 second")).value).toEqual([["work.succeeded", 1]])
  })

  test("waits only so long for a store that hangs, and says so once", function* ({ boot, events, logs }) {
    let hung = false
    const old = yield* boot({
      handle: () => Effect.never,
      store: { get: (id) => (hung ? Effect.never : events.get(id)) }
    })
    yield* Effect.forEach(["a", "b", "c"], (id) => begin(old, id, [work(1)]))
    hung = true
    expect((yield* finish(old.stop)).took).toBe(5000)
    expect(logs).toEqual([expect.stringMatching(/^Warn: .* 3 of its runs were not handed over/)])
  })

  test("waits no longer for it when some runs had met its failure before", function* ({ boot, events }) {
    let fault = undefined
    const store = { get: (id) => (fault === "hung" ? Effect.never : events.get(id)) }
    store.append = (batch) => (fault === "down" ? down : events.append(batch))
    const old = yield* boot({ handle: slow, store })
    yield* Effect.all([begin(old, "ended", [work(10)]), begin(old, "acting", [work(60_000)])])
    fault = "down"
    yield* advance(10)
    fault = "hung"
    expect((yield* finish(old.stop)).took).toBe(5000)
  })

  test("continues for as long as a slow store is taking its runs", function* ({ boot, events, logs }) {
    let slowed = false
    const oneAtATime = Semaphore.makeUnsafe(1).withPermits(1)
    const get = (id) => (slowed ? oneAtATime(Effect.delay(events.get(id), 2000)) : events.get(id))
    const old = yield* boot({ handle: () => Effect.never, store: { get } })
    const ids = ["a", "b", "c", "d", "e", "f"]
    yield* Effect.forEach(ids, (id) => begin(old, id, [work(1)]))
    slowed = true
    expect([(yield* finish(old.stop)).took, logs]).toEqual([12_000, []])
    expect(yield* events.due("scripted", 10)).toHaveLength(ids.length)
  })

  test("adds nothing to a run that has been cancelled", function* ({ boot, types }) {
    const old = yield* boot({ handle: () => Effect.never })
    yield* begin(old, "r", [work(1)])
    yield* Effect.andThen((yield* boot({ client: true })).cancel("r"), old.stop)
    expect((yield* types("r")).at(-1)).toBe("Cancelled")
  })
})

describe("drainTimeout", () => {
  test("lets an at-most-once action finish, and the run with it", function* ({ boot }) {
    const old = yield* boot({ handle: slow, drainTimeout: "10 seconds" })
    yield* begin(old, "r", [once(300)])
    expect((yield* finish(old.stop)).took).toBe(300)
    const status = yield* (yield* boot({ client: true })).status("r")
    expect(status).toEqual({ _tag: "Completed", result: [["once.succeeded", 300]] })
  })

  test("begins no further action or run, and leaves them to the next worker", function* ({ boot, calls }) {
    const old = yield* boot({ handle: slow, drainTimeout: "10 seconds" })
    yield* begin(old, "r", [once(300), once(2)])
    const closing = yield* start(old.stop)
    yield* Effect.andThen(begin(old, "new", [once(3)]), advance(300))
    expect([closing.pollUnsafe()?._tag, calls.length]).toEqual(["Success", 1])
    const next = yield* boot()
    expect(yield* next.result("r")).toEqual([300, 2].map((value) => ["once.succeeded", value]))
    expect(yield* next.result("new")).toEqual([["once.succeeded", 3]])
  })

  test("interrupts and hands over what outlasts it", function* ({ boot, types }) {
    const old = yield* boot({ handle: slow, drainTimeout: "1s" })
    yield* begin(old, "r", [work(5000)])
    expect([(yield* finish(old.stop)).took, (yield* types("r")).at(-1)]).toEqual([1000, "AttemptReleased"])
  })

  for (const [when, closeAfter] of Object.entries({ "before closing": 100, "while closing": 0 })) {
    test(`is also time for the store to take an outcome that it refused ${when}`, function* ({ boot, events }) {
      let broken = false
      const append = (batch) => (broken ? down : events.append(batch))
      const old = yield* boot({ handle: slow, store: { append }, drainTimeout: "30 seconds" })
      yield* begin(old, "r", [once(10)])
      broken = true
      yield* start(Effect.andThen(Effect.sleep(19_500), () => Effect.sync(() => (broken = false))))
      yield* advance(closeAfter)
      expect(Math.round((yield* finish(old.stop)).took / 1000)).toBe(20)
      expect(yield* (yield* boot()).result("r")).toEqual([["once.succeeded", 10]])
    })
  }

  test("is all the time that a store which keeps failing gets", function* ({ boot, events, logs }) {
    let broken = false
    const append = (batch) => (broken ? down : events.append(batch))
    const old = yield* boot({ handle: slow, store: { append }, drainTimeout: "30 seconds" })
    yield* Effect.all([begin(old, "ended", [once(10)]), begin(old, "hung", [work(60_000)])])
    broken = true
    expect((yield* finish(old.stop)).took).toBe(30_000)
    expect(logs.at(-1)).toMatch(/^Warn: .* 2 of its runs were not handed over.* Start a worker/)
  })

  test("keeps a worker that starts from taking over an at-most-once attempt in progress", function* ({ boot, logs }) {
    const options = { handle: slow, drainTimeout: "10 seconds", ...polling }
    const old = yield* boot(options)
    yield* begin(old, "r", [once(3000), once(20_000)])
    const next = yield* boot(options)
    const { value } = yield* finish(next.result("r"), "1 minute")
    expect([value, logs]).toEqual([[3000, 20_000].map((millis) => ["once.succeeded", millis]), []])
  })

  test("delays the recovery of such an attempt only until it is that old", function* ({ boot }) {
    const old = yield* boot({ handle: () => Effect.never })
    yield* Effect.all([begin(old, "once", [once(1)]), begin(old, "work", [work(1)]), advance(4000), old.crash])
    const next = yield* boot({ drainTimeout: "10 seconds" })
    expect((yield* next.status("work"))._tag).toBe("Completed")
    expect(yield* finish(next.runUntilBlocked("once"))).toMatchObject({
      took: 6000,
      value: { result: [["once.failed", { _tag: "OutcomeUnknown" }]] }
    })
  })

  test("must be a duration", function* ({ boot }) {
    expect(defectOf(yield* Effect.exit(boot({ drainTimeout: "soon" }))).message).toMatch(/drainTimeout.*duration/)
  })
})

describe("a run that is cancelled in another process", () => {
  for (const [how, getMany] of [
    [
      "getMany",
      (events) => (ids) => Effect.map(events.list(), ({ runs }) => runs.filter(({ id }) => ids.includes(id)))
    ],
    ["get", () => undefined]
  ]) {
    test(`is interrupted within a poll, and frees its slot, through ${how}`, function* ({ boot, events, logs }) {
      const stopped = []
      const handle = (input, { runId }) =>
        input === 0 ? Effect.succeed(0) : Effect.onInterrupt(Effect.never, () => Effect.sync(() => stopped.push(runId)))
      const worker = yield* boot({ handle, concurrency: 2, store: { pollMillis: 1000, getMany: getMany(events) } })
      const client = yield* boot({ client: true })
      yield* Effect.all([begin(worker, "hung", [once(1)]), begin(worker, "other", [work(1)])])
      yield* Effect.all([begin(worker, "waiting", [work(0)]), advance(5000)])
      yield* Effect.all([client.cancel("hung"), client.signal("other", "go", "x")])
      expect((yield* finish(worker.result("waiting"), "3 seconds")).took).toBe(1000)
      expect([stopped, logs]).toEqual([["hung"], []])
      expect(yield* client.status("hung")).toEqual({ _tag: "Cancelled", reason: "", action: "once" })
    })
  }

  test("is interrupted even if it has been pruned since", function* ({ boot, events }) {
    const stopped = Deferred.makeUnsafe()
    const handle = () => Effect.onInterrupt(Effect.never, () => Deferred.succeed(stopped, true))
    yield* begin(yield* boot({ handle, ...polling }), "r", [work(1)])
    yield* Effect.andThen((yield* boot({ client: true })).cancel("r"), events.prune({ before: 1 }, 10))
    expect((yield* finish(Deferred.await(stopped), "2 seconds")).took).toBe(1000)
  })

  test("is not interrupted until the cancellation is confirmed", function* ({ boot }) {
    let confirmed = false
    const stopped = Deferred.makeUnsafe()
    const handle = () => Effect.onInterrupt(Effect.never, () => Deferred.succeed(stopped, true))
    const confirm = () => (confirmed ? Effect.succeed(true) : down)
    yield* begin(yield* boot({ handle, store: { pollMillis: 1000, confirm } }), "r", [work(1)])
    yield* Effect.andThen((yield* boot({ client: true })).cancel("r"), advance(5000))
    confirmed = true
    expect((yield* finish(Deferred.await(stopped), "2 seconds")).took).toBe(1000)
  })

  test("costs one query for each poll, and none while no attempt is in progress", function* ({ boot, events }) {
    const asked = []
    const getMany = (ids) => Effect.map(events.list(), ({ runs }) => (asked.push(ids.length), runs))
    const worker = yield* boot({ handle: slow, store: { pollMillis: 1000, getMany } })
    yield* Effect.forEach(["a", "b", "c"], (id) => begin(worker, id, [work(2500)]))
    yield* advance("1 minute")
    expect(asked).toEqual([3, 3])
  })
})
