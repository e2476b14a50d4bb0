import { describe, expect } from "@effect/vitest"
import { Effect, Fiber, Option } from "effect"
import { appendOf, outcomeOf, seeded, storesOf, test as effectTest, textsOf, together } from "./support.ts"

const ids = (runs) => runs.map(({ id }) => id)
const done = (updatedAt, more = {}) => ({ status: "completed", finished: true, updatedAt, ...more })
const snapshot = (seq, ...values) => ({ seq, bytes: Uint8Array.from(values) })
const awkward = [
  "",
  "a",
  "A",
  "a ",
  "a\0",
  "a\0b",
  "\0",
  "\ud800",
  "\udc00",
  "\ufffd",
  "\ufeffa",
  "\uffff",
  "😀",
  "é",
  "e\u0301"
]
awkward.push("1", "01", "1.0", "%", "_", "'; DROP TABLE runs; --", "\\u0000", "\r\n", "__proto__")

const pagesOf = Effect.fnUntraced(function* (store, query) {
  const pages = []
  let cursor
  do {
    const page = yield* store.list({ ...query, cursor })
    pages.push(ids(page.runs))
    cursor = page.next
  } while (cursor !== undefined)
  return pages
})

const allDue = Effect.fnUntraced(function* (store, kernel, limit) {
  const found = []
  for (;;) {
    const page = yield* store.due(kernel, limit, found.at(-1))
    found.push(...page)
    if (page.length < limit) return found
  }
})

/** What every store must do. Each build of `layer` provides a new, empty `EventStore` and `SnapshotStore`. */
export const runStoreContract = (title, layer) =>
  describe(`the contract of a run store: ${title}`, () => {
    const test = (name, body) =>
      effectTest(name, function* () {
        yield* body(yield* storesOf(layer))
      })
    const start = (store, runs) =>
      Effect.forEach(Object.entries(runs), ([id, run]) => store.append(appendOf(id, 0, ["{}"], run)))

    test("many records are the same as one at a time, and only what is there is confirmed", function* (store) {
      yield* start(store, Object.fromEntries(awkward.map((id) => [id, {}])))
      const wanted = awkward.slice(1)
      const records = (yield* Effect.forEach(wanted, store.get)).map(Option.getOrThrow)
      expect(ids(records)).toEqual(wanted)
      if (store.getMany !== undefined) {
        expect(new Set(yield* store.getMany(["absent", ...wanted, "a"]))).toEqual(new Set(records))
        expect(yield* store.getMany([])).toEqual([])
      }
      if (store.confirm !== undefined) {
        const changes = [{}, { id: "absent" }, { seq: 2 }, { hash: "f".repeat(64) }]
        const confirmed = yield* Effect.forEach(changes, (change) => store.confirm({ ...records[0], ...change }))
        expect(confirmed).toEqual([true, false, false, false])
      }
    })

    test("events and the run's record come back as they were appended", function* (store) {
      const first = appendOf("a", 0, ["1", "2"], { wakeAt: 0, createdAt: -5 })
      const second = appendOf("a", 2, ["3"], done(Number.MAX_SAFE_INTEGER, { version: 2, createdAt: -5 }))
      yield* store.append(first)
      expect(Option.getOrThrow(yield* store.get("a"))).toStrictEqual(first.run)
      yield* store.append(second)
      expect(Option.getOrThrow(yield* store.get("a"))).toStrictEqual(second.run)
      expect(yield* store.read("a", 0, 10)).toStrictEqual([...first.events, ...second.events])
    })

    test("a log is read in ranges, and an unknown run has none", function* (store) {
      yield* store.append(appendOf("a", 0, ["1", "2", "3", "4"]))
      const range = (...args) => Effect.map(store.read(...args), (events) => events.map(({ seq }) => seq))
      expect(yield* range("a", 1, 2)).toEqual([2, 3])
      expect(yield* range("a", 2, Infinity)).toEqual([3, 4])
      expect([yield* range("a", 4, 1), yield* range("a", 9, 1), yield* range("a", 0, 0)]).toEqual([[], [], []])
      expect([yield* range("b", 0, 1), yield* store.get("b")]).toEqual([[], Option.none()])
    })

    test("any text comes back exactly, and names that look alike stay apart", function* (store) {
      for (const [index, text] of awkward.entries()) {
        const append = appendOf(text, 0, [text], { kernel: text, wakeAt: 1, ...done(1) })
        yield* store.append({ ...append, events: [{ ...append.events[0], type: text }] })
        yield* store.snapshots.save(text, snapshot(1, index))
      }
      for (const [index, text] of awkward.entries()) {
        expect(yield* store.read(text, 0, 9)).toMatchObject([{ type: text, data: text }])
        expect((yield* store.list({ kernel: text })).runs).toMatchObject([{ id: text, kernel: text }])
        expect(ids(yield* store.due(text, 9))).toEqual([text])
        expect(yield* store.snapshots.latest(text, 1)).toEqual(Option.some(snapshot(1, index)))
        expect(yield* store.prune({ kernel: text, before: 2 }, 9)).toEqual([text])
      }
    })

    test("an append that expects another last event is refused and changes nothing", function* (store) {
      const first = appendOf("a", 0, ["1", "2"])
      yield* store.append(first)
      for (const [id, expected] of [
        ["a", 0],
        ["a", 1],
        ["a", 3],
        ["b", 1]
      ]) {
        const error = yield* Effect.flip(store.append(appendOf(id, expected, ["x"], { wakeAt: 1 })))
        expect(error).toMatchObject({ _tag: "AppendRefused", runId: id })
      }
      expect([yield* textsOf(store, "a"), (yield* store.list()).runs]).toEqual([["1", "2"], [first.run]])
      expect(yield* store.due("order", 9)).toEqual([])
    })

    test("appends made together are judged in order, and a conflict fails no other", function* (store) {
      const appends = [
        ["a", 0],
        ["a", 0],
        ["b", 1],
        ["a", 1],
        ["b", 0],
        ["a", 1]
      ]
      const outcomes = yield* together(appends.map(([id, at], index) => store.append(appendOf(id, at, [`${index}`]))))
      expect(outcomes).toEqual(["ok", "AppendRefused", "AppendRefused", "ok", "ok", "AppendRefused"])
      expect([yield* textsOf(store, "a"), yield* textsOf(store, "b")]).toEqual([["0", "3"], ["4"]])
    })

    test("an event over 64 MiB, counted in bytes, fails its whole append and no other", function* (store) {
      const large = "€".repeat(22 * 1024 * 1024)
      const appends = [appendOf("a", 0), appendOf("b", 0, ["{}", large]), appendOf("c", 0, ["x".repeat(5_000_000)])]
      expect(yield* together(appends.map(store.append))).toEqual(["ok", "query", "ok"])
      expect(ids((yield* store.list()).runs)).toEqual(["c", "a"])
      expect((yield* textsOf(store, "c"))[0].length).toBe(5_000_000)
    })

    test("an append that is interrupted still returns its outcome", function* (store) {
      const heard = []
      for (let round = 0; round < 2; round++) {
        const told = Effect.map(outcomeOf(store.append(appendOf("a", 0))), (outcome) => heard.push(outcome))
        yield* Fiber.interrupt(yield* Effect.forkChild(Effect.uninterruptible(told), { startImmediately: true }))
      }
      expect(heard).toEqual(["ok", "AppendRefused"])
      yield* Fiber.interrupt(yield* Effect.forkChild(store.append(appendOf("a", 1)), { startImmediately: true }))
      expect(yield* textsOf(store, "a"), "the interruption waits for the commit").toHaveLength(2)
    })

    test("a malformed request is rejected with its cause, and stores nothing", function* (store) {
      const good = appendOf("a", 0, ["1", "2"])
      const withEvent = (change) =>
        store.append({ ...good, events: [{ ...good.events[0], ...change }, good.events[1]] })
      const withRun = (change) => store.append({ ...good, run: { ...good.run, ...change } })
      const requests = [
        [store.append({ ...good, events: [] }), "no events"],
        [store.append({ ...good, expected: -1 }), "expected number"],
        [withEvent({ seq: 2 }), "Event 1 is numbered 2"],
        [withEvent({ hash: "A".repeat(64) }), "hash of event 1"],
        [withEvent({ time: 0.5 }), "time of an event"],
        [withRun({ seq: 1 }), "last event"],
        [withRun({ wakeAt: Infinity }), "wakeAt"],
        [withRun({ status: "paused" }), "status"],
        [store.read("a", -1, 1), "event number"],
        [store.read("a", 0, -1), "limit"],
        ...[0, 1001, 1.5, NaN].map((limit) => [store.list({ limit }), "from 1 to 1000"]),
        ...["", "x", "-1", "1e3", "1\n", "9".repeat(30)].map((cursor) => [store.list({ cursor }), "cursor"]),
        [store.list({ status: "done" }), "running, blocked"],
        [store.due("order", -1), "limit"],
        [store.prune({ before: NaN }, 1), "prune before"],
        [store.prune({ before: 1 }, -1), "limit"],
        [store.snapshots.save("a", snapshot(1.5)), "event number"],
        [store.snapshots.save("a", { seq: 1, bytes: new Uint8Array(512 * 1024 * 1024 + 1) }), "512 MiB"],
        [store.snapshots.latest("a", NaN), "event number"]
      ]
      for (const [request, cause] of requests) {
        expect(yield* Effect.flip(request)).toMatchObject({ reason: "query", message: expect.stringContaining(cause) })
      }
      expect(yield* store.list()).toEqual({ runs: [], next: undefined })
    })

    test("a listing is newest first, filtered, and has no empty last page", function* (store) {
      yield* start(store, { a: {}, b: { kernel: "agent" }, c: { status: "blocked" }, d: {} })
      yield* store.append(appendOf("a", 1, ["{}"], { status: "blocked" }))
      expect(yield* pagesOf(store, { limit: 2 })).toEqual([
        ["d", "c"],
        ["b", "a"]
      ])
      expect(yield* pagesOf(store, { kernel: "order", limit: 2 })).toEqual([["d", "c"], ["a"]])
      expect(yield* pagesOf(store, { status: "running" })).toEqual([["d", "b"]])
      expect(yield* pagesOf(store, { kernel: "order", status: "blocked", limit: 1 })).toEqual([["c"], ["a"]])
      expect(yield* pagesOf(store, { kernel: "none" })).toEqual([[]])
    })

    test("a page holds 100 runs unless told otherwise", function* (store) {
      yield* together(Array.from({ length: 301 }, (_, run) => store.append(appendOf(`r${run}`, 0))))
      expect((yield* pagesOf(store, {})).map((page) => page.length)).toEqual([100, 100, 100, 1])
    })

    test("a cursor never leads to runs that were started later, even once its own are pruned", function* (store) {
      yield* start(store, { a: {}, b: done(1), c: done(1), d: done(1) })
      const { next } = yield* store.list({ limit: 1 })
      yield* store.prune({ before: 2 }, 9)
      yield* start(store, { e: {}, b: {} })
      expect(ids((yield* store.list({ cursor: next })).runs)).toEqual(["a"])
    })

    test("due runs come earliest first, and follow their latest wakeAt", function* (store) {
      yield* start(store, {
        a: { wakeAt: 30 },
        b: { wakeAt: 0 },
        c: {},
        d: { wakeAt: 20 },
        e: { kernel: "agent", wakeAt: 1 }
      })
      expect(yield* store.due("order", 2)).toEqual([
        { id: "b", wakeAt: 0 },
        { id: "d", wakeAt: 20 }
      ])
      yield* store.append(appendOf("b", 1))
      yield* store.append(appendOf("a", 1, ["{}"], { wakeAt: 5 }))
      expect(ids(yield* store.due("order", Infinity))).toEqual(["a", "d"])
      expect(ids(yield* store.due("order", 9, { id: "b", wakeAt: 0 })), "after one that has gone").toEqual(["a", "d"])
    })

    test("paging through runs that are due at one moment returns each once", function* (store) {
      yield* together(awkward.map((id) => store.append(appendOf(id, 0, ["{}"], { wakeAt: 7 }))))
      expect(ids(yield* allDue(store, "order", 1)).toSorted()).toEqual(awkward.toSorted())
    })

    test("pruning takes only old finished runs, oldest first, and frees their ids", function* (store) {
      const recoverable = { status: "failed", updatedAt: 1 }
      yield* start(store, {
        a: done(9),
        b: done(8, { wakeAt: 1 }),
        c: done(10),
        d: recoverable,
        e: done(1, { kernel: "agent" })
      })
      expect(yield* store.prune({ kernel: "order", before: 10 }, 1)).toEqual(["b"])
      expect(yield* store.prune({ before: 10 }, 9)).toEqual(["e", "a"])
      expect([ids((yield* store.list()).runs), yield* store.due("order", 9)]).toEqual([["d", "c"], []])
      expect([yield* store.get("a"), yield* textsOf(store, "a")]).toEqual([Option.none(), []])
      expect(yield* outcomeOf(store.append(appendOf("a", 1)))).toBe("AppendRefused")
      yield* store.append(appendOf("a", 0, ["new"]))
      expect(yield* textsOf(store, "a")).toEqual(["new"])
      expect(yield* store.prune({ before: Infinity }, Infinity)).toEqual(["c"])
    })

    test("seeded rounds of concurrent appends agree with a plain model", function* (store) {
      const pick = seeded(5)
      const model = new Map()
      for (let round = 0; round < 30; round++) {
        const appends = Array.from({ length: 20 }, (_, index) => {
          const id = `r${pick(15)}`
          const log = model.get(id)?.log ?? []
          const expected = pick(4) === 0 ? pick(log.length + 2) : log.length
          const append = appendOf(id, expected, [`${round}.${index}`], { wakeAt: pick(3) === 0 ? undefined : pick(5) })
          if (expected === log.length) model.set(id, { run: append.run, log: [...log, ...append.events] })
          return { append, outcome: expected === log.length ? "ok" : "AppendRefused" }
        })
        expect(yield* together(appends.map(({ append }) => store.append(append)))).toEqual(
          appends.map(({ outcome }) => outcome)
        )
        const runs = Array.from(model.values(), ({ run }) => run)
        const due = runs
          .filter(({ wakeAt }) => wakeAt !== undefined)
          .toSorted((a, b) => a.wakeAt - b.wakeAt || (a.id < b.id ? -1 : 1))
        expect((yield* store.list()).runs).toEqual(runs.toReversed())
        expect(ids(yield* allDue(store, "order", 4))).toEqual(ids(due))
      }
      for (const [id, { log }] of model) expect(yield* store.read(id, 0, Infinity)).toEqual(log)
    })

    test("a run keeps its latest two snapshots, whatever order they come in", function* ({ snapshots }) {
      for (const seq of [9, 10, 100, 2]) yield* snapshots.save("a", snapshot(seq, seq))
      yield* snapshots.save("a", snapshot(10, 0, 255))
      yield* snapshots.save("b", snapshot(1))
      const found = yield* Effect.forEach([Infinity, 100, 99, 9], (atMost) => snapshots.latest("a", atMost))
      expect(found.map(Option.getOrUndefined)).toEqual([
        snapshot(100, 100),
        snapshot(100, 100),
        snapshot(10, 0, 255),
        undefined
      ])
      yield* snapshots.delete(["a", "unknown"])
      yield* snapshots.delete([])
      expect([yield* snapshots.latest("a", 100), yield* snapshots.latest("b", 1)]).toEqual([
        Option.none(),
        Option.some(snapshot(1))
      ])
    })

    test("changing an argument or a result changes nothing stored", function* (store) {
      const [append, buffer] = [appendOf("a", 0), Uint8Array.of(1, 2, 3, 4)]
      yield* store.append(append)
      yield* store.snapshots.save("a", { seq: 1, bytes: buffer.subarray(1, 3) })
      append.events[0].data = append.run.kernel = "changed"
      buffer.fill(0)
      Option.getOrThrow(yield* store.snapshots.latest("a", 1)).bytes.fill(0)
      expect([yield* textsOf(store, "a"), (yield* store.list()).runs[0].kernel]).toEqual([["{}"], "order"])
      expect(yield* store.snapshots.latest("a", 1)).toEqual(Option.some(snapshot(1, 2, 3)))
    })
  })
