import { describe, expect } from "@effect/vitest"
import { Cluster } from "@seawall/kernel/cluster"
import { Effect, Fiber, Option } from "effect"
import { pairForTest } from "../../../../test/support/postgresStandby.ts"
import { markOf, stateAt } from "../checkpoint/support.ts"
import { scripted } from "../run/support.ts"
import {
  appendOf,
  boot,
  eventually,
  fork,
  live,
  open,
  openCheckpoints,
  openWithShortTimeout,
  sql,
  textsOf,
  together
} from "./support.ts"

const Job = scripted()
const WAITS = [["waitSignal", "go"]]
const { promise } = Effect

const setUp = Effect.tap(promise(pairForTest), ({ url }) => open(url))

/** Makes a write, by a store that never retries, which ends up on the primary alone. The standby is left down. */
const onPrimaryAlone = Effect.fnUntraced(function* (pair, write) {
  yield* promise(pair.standby.stop)
  const writing = yield* fork(Effect.flip(write))
  yield* promise(pair.cancelWait)
  expect((yield* Fiber.join(writing)).message).toMatch(/synchronous standby.*may or may not have been stored/)
})

/** Starts a request, checks that it waits for the standby, and returns the effect that joins it. */
const held = Effect.fnUntraced(function* (pair, request) {
  const waiting = yield* promise(pair.waiting)
  const fiber = yield* fork(request)
  yield* Effect.raceFirst(
    promise(() => pair.untilWaiting(waiting + 1)),
    Fiber.await(fiber)
  )
  expect(fiber.pollUnsafe()).toBeUndefined()
  return Fiber.join(fiber)
})

const typesOn = Effect.fnUntraced(function* (server, runId) {
  const events = yield* (yield* open(server.url)).read(runId, 0, Infinity)
  return events.map(({ type }) => type)
})

describe("while a synchronous standby is down", () => {
  live("an append that times out names the standby, and is not confirmed until the standby has it", function* () {
    const pair = yield* setUp
    const [hasty, store] = [yield* openWithShortTimeout(pair.url, { retryFor: "1 second" }), yield* open(pair.url)]
    yield* promise(pair.standby.stop)
    // On a busy machine an attempt can time out before it reaches its commit.
    let round = 0
    yield* eventually(async () => {
      const error = await Effect.runPromise(Effect.flip(hasty.append(appendOf(`r${++round}`, 0, ["1"]))))
      expect(error.message).toContain("has a synchronous standby that is not confirming commits")
      expect(await Effect.runPromise(textsOf(store, `r${round}`))).toEqual(["1"])
    })

    yield* eventually(async () => expect(await pair.waiting()).toBe(0))
    const confirming = yield* held(pair, store.confirm(Option.getOrThrow(yield* store.get(`r${round}`))))
    yield* promise(pair.standby.start)
    expect(yield* confirming).toBe(true)
    yield* promise(pair.failOver)
    expect(yield* textsOf(store, `r${round}`)).toEqual(["1"])
  })

  live("a repeated start waits, and after a failover starts the run anew", function* () {
    const pair = yield* setUp
    const [first, second] = [yield* boot(Job, pair.url, { retryFor: 0 }), yield* boot(Job, pair.url)]
    yield* onPrimaryAlone(pair, first.start("a", WAITS))
    const repeat = yield* held(pair, second.start("a", WAITS))
    yield* promise(pair.failOver)
    expect(yield* repeat).toBe(true)
    expect(yield* typesOn(pair.standby, "a")).toEqual(["Started"])
  })

  live("a repeated signal waits, and after a failover is stored anew", function* () {
    const pair = yield* setUp
    const [first, second] = [yield* boot(Job, pair.url, { retryFor: 0 }), yield* boot(Job, pair.url)]
    yield* first.start("a", WAITS)
    yield* onPrimaryAlone(pair, first.signal("a", "go", "paid", { key: "k" }))
    const repeat = yield* held(pair, second.signal("a", "go", "paid", { key: "k" }))
    yield* promise(pair.failOver)
    expect(yield* repeat).toBe(true)
    expect(yield* typesOn(pair.standby, "a")).toEqual(["Started", "SignalReceived"])
  })

  live("a repeated cancel, and a refusal that follows from it, wait until the standby is back", function* () {
    const pair = yield* setUp
    const first = yield* boot(Job, pair.url, { retryFor: 0 })
    const [second, third] = [yield* boot(Job, pair.url), yield* boot(Job, pair.url)]
    yield* first.start("a", WAITS)
    yield* onPrimaryAlone(pair, first.cancel("a"))
    const repeats = yield* held(pair, Effect.race(second.cancel("a"), Effect.flip(third.signal("a", "go", "late"))))
    yield* promise(pair.standby.start)
    yield* repeats
    yield* promise(pair.failOver)
    expect(yield* together([second.cancel("a"), third.signal("a", "go", "late")])).toEqual(["ok", "state"])
    expect(yield* typesOn(pair.standby, "a")).toEqual(["Started", "Cancelled"])
  })

  live("a status or a result is not returned ahead of the standby", function* () {
    const pair = yield* setUp
    const first = yield* boot(Job, pair.url, { retryFor: 0 })
    const [second, third] = [yield* boot(Job, pair.url), yield* boot(Job, pair.url)]
    yield* first.start("a", WAITS)
    yield* onPrimaryAlone(pair, first.cancel("a", "undone"))
    const result = yield* held(pair, Effect.flip(third.result("a")))
    const status = yield* held(pair, second.status("a"))
    yield* promise(pair.failOver)
    expect((yield* status)._tag).toBe("Running")
    yield* second.cancel("a", "kept")
    expect((yield* result).message).toContain("kept")
  })

  live("a worker that reloads a run starts no action that the standby has not received", function* () {
    const pair = yield* setUp
    const calls = []
    const handle = (input, { attempt }) => Effect.sync(() => (calls.push(attempt), input))
    yield* (yield* boot(Job, pair.url)).start("a", [["do", "work", 1]])
    yield* promise(pair.standby.stop)
    yield* boot(Job, pair.url, { handle, retryFor: 0 })
    yield* promise(pair.cancelWait)
    // The second wait follows the reload.
    yield* promise(() => pair.untilWaiting())
    expect([calls, yield* typesOn(pair.primary, "a")]).toEqual([[], ["Started", "ActionRequested"]])
    yield* promise(pair.failOver)
    expect(yield* (yield* boot(Job, pair.url)).result("a")).toEqual([["work.succeeded", 1]])
    expect(calls).toEqual([1])
  })

  live("a worker that reloads a run keeps an action's outcome until the standby has it", function* () {
    const [pair, calls] = [yield* setUp, []]
    const handle = (input) =>
      Effect.as(
        Effect.andThen(
          promise(pair.standby.stop),
          Effect.sync(() => calls.push(input))
        ),
        input
      )
    const worker = yield* boot(Job, pair.url, { handle, retryFor: 0 })
    yield* worker.start("a", [["do", "once", 1]])
    yield* eventually(() => expect(calls).toEqual([1]))
    yield* promise(pair.cancelWait)
    expect(yield* typesOn(pair.primary, "a")).toContain("ActionSucceeded")
    yield* promise(() => pair.untilWaiting())
    yield* promise(pair.failOver)
    expect([yield* (yield* boot(Job, pair.url)).result("a"), calls]).toEqual([[["once.succeeded", 1]], [1]])
  })

  live("a signal that was sent behind an event which a failover replaced keeps the log whole", function* () {
    const pair = yield* setUp
    const [first, late] = [yield* boot(Job, pair.url, { retryFor: 0 }), yield* boot(Job, pair.url)]
    yield* first.start("a", WAITS)
    yield* onPrimaryAlone(pair, first.signal("a", "go", "undone"))
    const signalling = yield* held(pair, late.signal("a", "go", "late"))
    yield* promise(pair.promote)
    yield* (yield* boot(Job, pair.standby.url)).signal("a", "go", "other")
    pair.leadTo(pair.standby)
    yield* signalling
    expect((yield* late.verify("a")).seq).toBe(3)
  })

  live("a checkpoint is not loaded, nor a repeated delete acknowledged, ahead of the standby", function* () {
    const pair = yield* setUp
    const [first, second] = [yield* openCheckpoints(pair.url, { retryFor: 0 }), yield* openCheckpoints(pair.url)]
    for (const name of ["kept", "deleted"]) yield* first.save(name, stateAt(1))
    yield* onPrimaryAlone(pair, first.delete("deleted"))
    yield* onPrimaryAlone(pair, first.save("kept", stateAt(2)))
    const [deleting, loading] = [yield* held(pair, second.delete("deleted")), yield* held(pair, second.load("kept"))]
    yield* promise(pair.failOver)
    yield* deleting
    expect([markOf(yield* loading), yield* second.list()]).toEqual([1, ["kept"]])
  })

  live("what is known to be on the standby is confirmed with no write, and many waits share one", function* () {
    const pair = yield* setUp
    const [store, other] = [yield* open(pair.url, { maxConnections: 2 }), yield* open(pair.url, { retryFor: 0 })]
    const [old, last, late] = ["old", "last", "late"].map((id) => appendOf(id, 0))
    yield* other.append(old)
    expect(yield* store.confirm(old.run)).toBe(true)
    yield* other.append(last)
    yield* onPrimaryAlone(pair, other.append(late))
    expect(yield* other.confirm(last.run)).toBe(true)
    const many = Array.from({ length: 20 }, () => store.confirm(late.run))
    const waiting = yield* held(pair, Effect.all(many, { concurrency: "unbounded" }))
    expect(yield* store.confirm(old.run)).toBe(true)
    yield* promise(pair.standby.start)
    expect(yield* waiting).toEqual(many.map(() => true))
  })

  live("a store or a role that only reads gets what the primary shows", function* () {
    const pair = yield* setUp
    const writer = yield* open(pair.url, { retryFor: 0 })
    yield* sql(pair.url, "CREATE ROLE viewer LOGIN PASSWORD 'p' IN ROLE pg_read_all_data")
    yield* sql(pair.url, "CREATE ROLE reporter LOGIN PASSWORD 'p' SUPERUSER")
    yield* sql(pair.url, "ALTER ROLE reporter SET default_transaction_read_only = on")
    const append = appendOf("a", 0)
    yield* onPrimaryAlone(pair, writer.append(append))
    const as = (user) => open(`${pair.url}?user=${user}&password=p`)
    for (const store of [yield* open(pair.url, { readOnly: true }), yield* as("viewer"), yield* as("reporter")]) {
      expect(yield* store.confirm(append.run)).toBe(true)
    }
  })

  live("a cluster stands still, and after a failover its runner takes the runs again", function* () {
    const pair = yield* setUp
    const cluster = Cluster.layer({ url: pair.url, listen: "127.0.0.1:0", kernels: [Job], lease: "3 seconds" })
    const runner = yield* boot(Job, pair.url, { handle: Effect.succeed, cluster })
    yield* runner.start("a", [...WAITS, ["do", "once", 1]])
    yield* runner.runUntilBlocked("a")
    yield* promise(pair.standby.stop)
    const signalling = yield* fork(runner.signal("a", "go", "paid"))
    yield* eventually(() => expect(pair.primary.log()).toContain("canceling wait for synchronous replication"))
    expect(signalling.pollUnsafe()).toBeUndefined()
    yield* promise(pair.failOver)
    yield* Fiber.join(signalling)
    expect((yield* runner.result("a")).at(-1)).toEqual(["once.succeeded", 1])
  })
})
