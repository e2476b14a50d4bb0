import { describe, expect } from "@effect/vitest"
import { PostgresStore } from "@seawall/kernel/postgres"
import { Effect, Exit, Fiber, Layer, Scope } from "effect"
import { it } from "vitest"
import { markOf, stateAt } from "../checkpoint/support.ts"
import { scripted } from "../run/support.ts"
import {
  APPEND,
  appendOf,
  deliver,
  eventually,
  fork,
  loseReply,
  needPostgres,
  open,
  openCheckpoints,
  openWithShortTimeout,
  outcomeOf,
  otherConnection,
  longTimeouts,
  postgresForFile,
  postgresForTest,
  query,
  relayTo,
  sql,
  test,
  textsOf,
  together
} from "./support.ts"

const server = postgresForFile()
const database = Effect.promise(() => server.database())

/** Holds back the next message with `text`, and returns a promise of it. */
const catchNext = (relay, text) => new Promise((resolve) => relay.onNext(text, resolve))

describe("a commit whose reply is lost", () => {
  test("is found to be stored, once, and a refusal in its batch stays one", function* () {
    const relay = yield* relayTo(yield* database)
    const store = yield* open(relay.url)
    yield* together([store.append(appendOf("old", 0, ["1"])), store.append(appendOf("taken", 0))])
    relay.onNext(APPEND, loseReply)
    const appends = [appendOf("new", 0, ["1"]), appendOf("old", 1, ["2", "3"]), appendOf("taken", 0)]
    expect(yield* together(appends.map(store.append))).toEqual(["ok", "ok", "AppendRefused"])
    expect([yield* textsOf(store, "new"), yield* textsOf(store, "old")]).toEqual([["1"], ["1", "2", "3"]])
    expect(relay.count(APPEND)).toBeGreaterThan(2)
  })

  test("is still found after another writer has appended behind it", function* () {
    const url = yield* database
    const relay = yield* relayTo(url)
    const [store, other] = [yield* open(relay.url), yield* open(url)]
    const next = catchNext(relay, APPEND)
    const appending = yield* fork(outcomeOf(store.append(appendOf("a", 0, ["mine"]))))
    const caught = yield* Effect.promise(() => next)
    yield* Effect.promise(() => deliver(caught))
    yield* other.append(appendOf("a", 1, ["theirs"]))
    caught.near.destroy()
    expect([yield* Fiber.join(appending), yield* textsOf(other, "a")]).toEqual(["ok", ["mine", "theirs"]])
  })

  test("is refused if it never arrived and another writer stored the very same events", function* () {
    const url = yield* database
    const relay = yield* relayTo(url)
    const [store, other] = [yield* open(relay.url), yield* open(url)]
    const next = catchNext(relay, APPEND)
    const appending = yield* fork(outcomeOf(store.append(appendOf("a", 0))))
    const caught = yield* Effect.promise(() => next)
    yield* other.append(appendOf("a", 0))
    caught.near.destroy()
    expect(yield* Fiber.join(appending)).toBe("AppendRefused")
  })

  test("changes nothing if it arrives after its second attempt and later writes", function* () {
    const relay = yield* relayTo(yield* database)
    const store = yield* open(relay.url)
    const checkpoints = yield* openCheckpoints(relay.url)
    const late = []
    const delay = (text) => relay.onNext(text, (caught) => (late.push(caught), caught.near.destroy()))

    delay(APPEND)
    yield* store.append(appendOf("a", 0, ["1"]))
    yield* store.append(appendOf("a", 1, ["2"]))
    delay("AS old")
    yield* checkpoints.save("c", stateAt(1))
    delay("DELETE")
    yield* checkpoints.delete("c")
    yield* checkpoints.save("c", stateAt(2))
    for (const caught of late) yield* Effect.promise(() => deliver(caught))
    expect([late.length, yield* textsOf(store, "a"), markOf(yield* checkpoints.load("c"))]).toEqual([3, ["1", "2"], 2])
  })

  test("is reported as possibly stored when there is no time to find out", function* () {
    const relay = yield* relayTo(yield* database)
    const store = yield* open(relay.url, { retryFor: 0 })
    relay.onNext(APPEND, loseReply)
    expect(yield* Effect.flip(store.append(appendOf("a", 0, ["1"])))).toMatchObject({
      reason: "unavailable",
      message: expect.stringContaining("may or may not have been stored")
    })
    expect(yield* textsOf(store, "a")).toEqual(["1"])
  })

  test("is not acknowledged while a synchronous standby lacks it", function* () {
    const own = yield* Effect.promise(() => postgresForTest())
    const store = yield* open(own.url)
    const standby = (name) =>
      Effect.andThen(
        sql(own.url, `ALTER SYSTEM SET synchronous_standby_names = '${name}'`),
        Effect.promise(() => own.restart())
      )
    const waiting = "FROM pg_stat_activity WHERE wait_event = 'SyncRep'"
    const untilOneWaits = eventually(async () => expect(await query(own.url, `SELECT ${waiting}`)).toHaveLength(1))
    yield* standby("absent")
    const appending = yield* fork(outcomeOf(store.append(appendOf("a", 0, ["1"]))))
    yield* untilOneWaits
    // The commit is then visible on the primary alone.
    yield* sql(own.url, `SELECT pg_terminate_backend(pid, 50000) ${waiting}`)
    expect(yield* textsOf(store, "a")).toEqual(["1"])
    yield* untilOneWaits
    expect(appending.pollUnsafe()).toBeUndefined()
    yield* standby("")
    expect(yield* Fiber.join(appending)).toBe("ok")
  })

  it.each([
    ["the store finds out", longTimeouts.retryFor, "ActionRequested", ["once.succeeded", 1], 1],
    ["the store finds out", longTimeouts.retryFor, "ActionSucceeded", ["once.succeeded", 1], 1],
    ["the kernel finds out", 0, "ActionSucceeded", ["once.succeeded", 1], 1],
    [
      "the kernel finds out",
      0,
      "ActionRequested",
      ["once.failed", expect.objectContaining({ _tag: "OutcomeUnknown" })],
      0
    ]
  ])("loses no outcome and repeats no action when %s (retryFor %s, at %s)", async (_, retryFor, event, seen, times) => {
    const [Job, calls] = [scripted(), []]
    const handler = (input) => Effect.sync(() => (calls.push(input), input))
    const relay = await Effect.runPromise(Effect.flatMap(database, relayTo))
    let lost = false
    relay.onNext(event, (caught) => ((lost = true), loseReply(caught)))
    const stores = PostgresStore.layer({ url: relay.url, ...longTimeouts, retryFor })
    const result = await Effect.andThen(Job.start("a", [["do", "once", 1]]), Job.result("a")).pipe(
      Effect.tap(Job.verify("a")),
      Effect.provide(Layer.provide(Job.layer({ work: handler, once: handler }), stores)),
      Effect.runPromise
    )
    expect([lost, result, calls.length]).toEqual([true, [seen], times])
  })
})

/** The length of the last message of a batch, which is what commits it. */
const SYNC = 5

describe("locks", () => {
  test("a run that another transaction holds waits alone, and goes on when it is released", function* () {
    const url = yield* database
    const [store, hasty, other] = [yield* open(url), yield* open(url, { retryFor: 0 }), yield* otherConnection(url)]
    yield* together(["a", "b"].map((id) => store.append(appendOf(id, 0))))
    yield* other("BEGIN")
    yield* other("SELECT FROM seawall_runs WHERE id = 'a' FOR UPDATE")
    const held = yield* fork(outcomeOf(store.append(appendOf("a", 1))))
    expect(yield* together([store.append(appendOf("b", 1)), store.append(appendOf("c", 0))])).toEqual(["ok", "ok"])
    expect(yield* together([appendOf("a", 1), appendOf("a", 0)].map(hasty.append))).toEqual(["locked", "AppendRefused"])
    expect([held.pollUnsafe(), yield* textsOf(store, "a")]).toEqual([undefined, ["{}"]])
    yield* other("ROLLBACK")
    expect(yield* Fiber.join(held)).toBe("ok")
  })

  test("a client that freezes just before its commit holds up only its own runs", function* () {
    const url = yield* database
    const relay = yield* relayTo(url)
    const [frozen, store] = [yield* open(relay.url), yield* open(url, { retryFor: 0 })]
    yield* store.append(appendOf("old", 0))
    const next = catchNext(relay, APPEND)
    const appends = [appendOf("old", 1), appendOf("new", 0), appendOf("free", 0)]
    const stuck = yield* fork(together(appends.slice(0, 2).map(frozen.append)))
    const caught = yield* Effect.promise(() => next)
    caught.far.write(caught.bytes.subarray(0, -SYNC))
    const sent = "SELECT FROM pg_stat_activity WHERE wait_event = 'ClientRead' AND backend_xid IS NOT NULL"
    yield* eventually(async () => expect(await query(url, sent)).toHaveLength(1))
    expect(yield* together(appends.map(store.append))).toEqual(["locked", "locked", "ok"])
    yield* Effect.promise(() => loseReply({ ...caught, bytes: caught.bytes.subarray(-SYNC) }))
    expect(yield* Fiber.join(stuck)).toEqual(["ok", "ok"])
  })

  test("the server ends a client that stays frozen there, and its runs are free again", function* () {
    // The first with transaction_timeout.
    needPostgres(17)
    const url = yield* database
    const relay = yield* relayTo(url)
    const [frozen, store] = [
      yield* openWithShortTimeout(relay.url, { timeout: "3 seconds", retryFor: 0 }),
      yield* open(url)
    ]
    yield* store.append(appendOf("old", 0, ["1"]))
    relay.onNext(APPEND, ({ bytes, far }) => far.write(bytes.subarray(0, -SYNC)))
    const stuck = yield* fork(together([appendOf("old", 1, ["lost"]), appendOf("new", 0, ["lost"])].map(frozen.append)))
    yield* eventually(() => expect(server.log()).toContain("terminating connection due to transaction timeout"))
    const appends = [appendOf("old", 1, ["2"]), appendOf("new", 0, ["1"]), appendOf("free", 0)]
    expect(yield* together(appends.map(store.append))).toEqual(["ok", "ok", "ok"])
    expect([yield* textsOf(store, "old"), yield* textsOf(store, "new")]).toEqual([["1", "2"], ["1"]])
    expect(yield* Fiber.join(stuck)).toEqual(["unavailable", "unavailable"])
  })

  test("stores whose batches overlap in opposite orders never wait for each other, and each sequence number goes to one", function* () {
    const own = yield* Effect.promise(() => postgresForTest({ deadlock_timeout: "1ms" }))
    const stores = yield* Effect.forEach([0, 1, 2, 3], () => open(own.url))
    const ids = Array.from({ length: 60 }, (_, index) => `r${index}`)
    const wins = new Map(ids.map((id) => [id, []]))
    for (let round = 0; round < 8; round++) {
      const attempts = stores.flatMap((store, who) =>
        (who % 2 === 0 ? ids : ids.toReversed()).map((id) =>
          Effect.map(store.append(appendOf(id, round, [`${who}`])), () => wins.get(id).push(`${who}`))
        )
      )
      const outcomes = yield* together(attempts)
      expect(outcomes.filter((outcome) => outcome !== "AppendRefused")).toEqual(ids.map(() => "ok"))
    }
    for (const id of ids) expect(yield* textsOf(stores[0], id)).toEqual(wins.get(id))
    expect(own.log()).not.toMatch(/ERROR/)
  })
})

describe("advice names nothing but the database, which is all that a gateway's operator can change", () => {
  test("when a table is locked, for reads as for writes", function* () {
    const url = yield* database
    const [store, other] = [yield* openWithShortTimeout(url, { retryFor: 0 }), yield* otherConnection(url)]
    yield* other("BEGIN")
    yield* other("LOCK TABLE seawall_runs")
    const message = expect.stringMatching(/is locked by another connection\. Find its transaction in pg_locks[^.]*\.$/)
    for (const request of [store.get("a"), store.append(appendOf("a", 0))]) {
      yield* eventually(async () =>
        expect(await Effect.runPromise(Effect.flip(request))).toMatchObject({ reason: "locked", message })
      )
    }
    yield* other("ROLLBACK")
    yield* eventually(async () => expect((await Effect.runPromise(store.list())).runs).toEqual([]))
  })

  test("when the disk is full", function* () {
    const url = yield* database
    const [store, checkpoints] = [yield* open(url), yield* openCheckpoints(url)]
    yield* sql(
      url,
      `CREATE FUNCTION no_room() RETURNS trigger LANGUAGE plpgsql
       AS $$ BEGIN RAISE disk_full USING MESSAGE = 'could not extend file'; END $$`
    )
    for (const table of ["seawall_events", "seawall_checkpoints"]) {
      yield* sql(url, `CREATE TRIGGER no_room BEFORE INSERT ON ${table} EXECUTE FUNCTION no_room()`)
    }
    const message = expect.stringMatching(/\(could not extend file\)\. Free some space on the server's disk\.$/)
    for (const write of [store.append(appendOf("a", 0)), checkpoints.save("c", stateAt(1))]) {
      expect(yield* Effect.flip(write)).toMatchObject({ reason: "full", message })
    }
    yield* sql(url, "DROP FUNCTION no_room CASCADE")
    expect(yield* outcomeOf(store.append(appendOf("a", 0)))).toBe("ok")
  })
})

test("a stall of this process that outlasts the timeout fails no request", function* () {
  const store = yield* openWithShortTimeout(yield* database, { timeout: "3 seconds", retryFor: 0 })
  const reading = yield* fork(outcomeOf(store.list()))
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 3500)
  expect(yield* Fiber.join(reading)).toBe("ok")
})

describe("a server that is unavailable", () => {
  test("fails a long queue in a few timeouts when it stops replying, and the store works when it is back", function* () {
    const own = yield* Effect.promise(() => postgresForTest())
    const store = yield* openWithShortTimeout(own.url, { retryFor: 0 })
    own.freeze()
    // Appends to one run never share a batch, so each would otherwise have a timeout of its own: five minutes in all.
    const appends = Array.from({ length: 1000 }, () => store.append(appendOf("a", 0)))
    expect(new Set(yield* together([...appends, store.get("a"), store.list()]))).toEqual(new Set(["unavailable"]))
    own.thaw()
    yield* Effect.retry(store.append(appendOf("b", 0)), { while: ({ reason }) => reason === "unavailable" }).pipe(
      Effect.catchTag("AppendRefused", () => Effect.void)
    )
    expect(yield* textsOf(yield* open(own.url), "b")).toEqual(["{}"])
  })

  test("does not keep the layer from closing while it is silent", function* () {
    const [own, scope] = [yield* Effect.promise(() => postgresForTest()), yield* Scope.make()]
    const store = yield* Scope.provide(openWithShortTimeout(own.url), scope)
    own.freeze()
    const waiting = yield* fork(together([store.append(appendOf("a", 0)), store.list()]))
    yield* Scope.close(scope, Exit.void)
    expect(yield* Fiber.join(waiting)).toEqual(["unavailable", "unavailable"])
  })

  test("gets the write on another connection when one goes silent", function* () {
    const relay = yield* relayTo(yield* database)
    const store = yield* openWithShortTimeout(relay.url)
    relay.onNext(APPEND, deliver)
    yield* store.append(appendOf("a", 0, ["1"]))
    expect(yield* textsOf(store, "a")).toEqual(["1"])
  })

  test("is waited for through a restart, is named at once at the start, and does not hold up closing", function* () {
    const own = yield* Effect.promise(() => postgresForTest())
    const scope = yield* Scope.make()
    const store = yield* Scope.provide(open(own.url), scope)
    yield* Effect.promise(() => own.stop())
    const waiting = yield* fork(together([store.append(appendOf("a", 0)), store.list()]))
    expect((yield* Effect.flip(open(own.url))).message).toBe(
      `The store postgres://tester@127.0.0.1:${own.port}/postgres cannot be reached ` +
        `(connect ECONNREFUSED 127.0.0.1:${own.port}). Check the URL, the server and the network.`
    )
    yield* Effect.promise(() => own.start())
    expect(yield* Fiber.join(waiting)).toEqual(["ok", "ok"])

    yield* Effect.promise(() => own.stop())
    const last = yield* fork(Effect.flip(store.append(appendOf("a", 1))))
    yield* Scope.close(scope, Exit.void)
    expect((yield* Fiber.join(last)).message).toContain("has been closed")
  })
})
