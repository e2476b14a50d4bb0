import { PgClient } from "@effect/sql-pg"
import { describe, expect } from "@effect/vitest"
import { Checkpoint, CheckpointStore } from "@seawall/kernel"
import { PostgresCheckpointStore, PostgresStore } from "@seawall/kernel/postgres"
import { Context, Effect, Exit, Fiber, Layer, Option, Redacted, Result, Scope } from "effect"
import { inspect } from "node:util"
import { it } from "vitest"
import { fromBytes, toBytes } from "../../src/postgres/internal/values.ts"
import { seeded, testLogged } from "../checkpoint/support.ts"
import { scripted } from "../run/support.ts"
import {
  APPEND,
  appendOf,
  open,
  PASSWORD,
  longTimeouts,
  postgresForFile,
  postgresForTest,
  relayTo,
  sql,
  storesOf,
  test,
  textsOf,
  together
} from "./support.ts"

const server = postgresForFile()
const database = Effect.promise(() => server.database())

describe("commits", () => {
  test("200 runs' appends share one statement and one transaction", function* () {
    const relay = yield* relayTo(yield* database)
    const store = yield* open(relay.url)
    yield* together(Array.from({ length: 200 }, (_, run) => store.append(appendOf(`r${run}`, 0))))
    const counts =
      "SELECT count(*)::integer AS events, count(DISTINCT xmin::text)::integer AS commits FROM seawall_events"
    expect([relay.count(APPEND), yield* sql(relay.url, counts)]).toEqual([1, [{ events: 200, commits: 1 }]])
  })

  test("an append that the server cannot hold fails alone", function* () {
    const [store, pick] = [yield* open(yield* database), seeded(1)]
    const tooLongToIndex = Array.from({ length: 9000 }, () => String.fromCharCode(33 + pick(90))).join("")
    const appends = ["a", tooLongToIndex, "b"].map((id) => store.append(appendOf(id, 0)))
    expect(yield* together(appends)).toEqual(["ok", "query", "ok"])
  })

  test("an append is refused if the last event has the number that it expects, and another hash", function* () {
    const [store, first] = [yield* open(yield* database), appendOf("a", 0)]
    yield* store.append(first)
    const appends = ["", "f".repeat(64), first.run.hash].map((expectedHash) => ({ ...appendOf("a", 1), expectedHash }))
    expect(yield* together(appends.map(store.append))).toEqual(["query", "AppendRefused", "ok"])
  })

  test("closing the layer first commits the pending appends", function* () {
    const [url, scope] = [yield* database, yield* Scope.make()]
    const store = yield* Scope.provide(open(url), scope)
    const appending = yield* Effect.forkChild(store.append(appendOf("a", 0)), { startImmediately: true })
    yield* Scope.close(scope, Exit.void)
    yield* Fiber.join(appending)
    expect(yield* textsOf(yield* open(url), "a")).toEqual(["{}"])
  })

  test("pruning goes on past one statement's worth, and leaves no event or snapshot", function* () {
    const url = yield* database
    const store = yield* open(url)
    const ids = Array.from({ length: 150 }, (_, run) => `r${run}`)
    yield* together(ids.map((id) => store.append(appendOf(id, 0, ["{}"], { finished: true, updatedAt: 1 }))))
    yield* store.snapshots.save("r149", { seq: 1, bytes: Uint8Array.of(1) })
    expect([yield* store.prune({ before: 2 }, 128), yield* store.prune({ before: 2 }, 99)]).toEqual([
      ids.slice(0, 128),
      ids.slice(128)
    ])
    expect(yield* sql(url, "SELECT FROM seawall_events UNION ALL SELECT FROM seawall_snapshots")).toEqual([])
  })

  testLogged("a server with fsync off is warned of", function* (warnings) {
    yield* open(server.url)
    yield* open((yield* Effect.promise(() => postgresForTest({ fsync: "off" }))).url)
    expect(warnings).toEqual([expect.stringContaining("has fsync off")])
  })

  testLogged("a driver that hides its socket is warned of", function* (warnings) {
    const client = Context.get(
      yield* Layer.build(PostgresStore.layerClient({ url: yield* database })),
      PgClient.PgClient
    )
    const hide = (real) =>
      new Proxy({}, { get: (_, key) => (key === "connection" ? undefined : real[key]?.bind?.(real)) })
    const hiding = Object.create(client, { reserve: { value: Effect.map(client.reserve, hide) } })
    yield* Effect.provideService(storesOf(PostgresStore.layerWithClient(longTimeouts)), PgClient.PgClient, hiding)
    expect(warnings).toEqual([expect.stringContaining("cannot see its driver's connections")])
  })

  // The clock is a test's, and never moves.
  test("300 runs of 4 instant actions all finish with no lease or poll having to expire", function* () {
    const Job = scripted()
    const plan = [1, 2, 3, 4].map((step) => ["do", "work", step])
    const stores = PostgresStore.layer({ url: yield* database, ...longTimeouts })
    const results = yield* Effect.forEach(
      Array.from({ length: 300 }, (_, run) => `r${run}`),
      (id) => Effect.andThen(Job.start(id, plan), Job.result(id)),
      { concurrency: "unbounded" }
    ).pipe(Effect.provide(Layer.provide(Job.layer({ work: Effect.succeed, once: Effect.succeed }), stores)))
    expect(results).toEqual(Array.from({ length: 300 }, () => [1, 2, 3, 4].map((step) => ["work.succeeded", step])))
  })
})

describe("values", () => {
  it("any sequence of code units comes back, and well-formed text is plain UTF-8", () => {
    const [units, pick] = [
      [0, 0x41, 0xe9, 0xed, 0xd000, 0xd7ff, 0xd800, 0xdbff, 0xdc00, 0xdfff, 0xfeff, 0xfffd],
      seeded(2)
    ]
    for (let round = 0; round < 2000; round++) {
      const text = String.fromCharCode(...Array.from({ length: pick(7) }, () => units[pick(units.length)]))
      expect(fromBytes(toBytes(text))).toBe(text)
      expect(Buffer.from(text).equals(toBytes(text))).toBe(text.isWellFormed())
    }
  })

  test("an event, a snapshot and a checkpoint over the driver's 16 MiB for a row come back exactly", function* () {
    const url = yield* database
    const store = yield* open(url)
    const text = `${"€".repeat(6_000_000)}\0`
    yield* store.append(appendOf("a", 0, ['{"b":1,"a":2}', text, ""]))
    const [first, large, last] = yield* textsOf(store, "a")
    expect([first, large === text, last]).toEqual(['{"b":1,"a":2}', true, ""])

    const bytes = new Uint8Array(Uint32Array.from({ length: 6 * 2 ** 20 }, (_, index) => index).buffer)
    yield* store.snapshots.save("a", { seq: 1, bytes })
    expect(Buffer.compare(Option.getOrThrow(yield* store.snapshots.latest("a", 1)).bytes, bytes)).toBe(0)
    const context = yield* Layer.build(PostgresCheckpointStore.layer({ url, ...longTimeouts }))
    const checkpoints = Context.get(context, CheckpointStore.CheckpointStore)
    yield* checkpoints.save("a", Checkpoint.addMemory(Checkpoint.make(), "big", bytes))
    expect(Buffer.compare((yield* checkpoints.load("a")).chunks[0].data, bytes)).toBe(0)
  })
})

describe("an application's own client", () => {
  test("keeps its settings and its transactions to itself", function* () {
    const url = `${yield* database}?options=-csynchronous_commit%3Doff`
    const context = yield* Layer.build(PostgresStore.layerClient({ url, maxConnections: 2 }))
    const client = Context.get(context, PgClient.PgClient)
    const store = yield* Effect.provide(storesOf(PostgresStore.layerWithClient(longTimeouts)), context)
    yield* Effect.flip(client.withTransaction(Effect.andThen(store.append(appendOf("a", 0)), Effect.fail("undo"))))
    expect(yield* textsOf(store, "a")).toEqual(["{}"])
    const settings = client`SELECT current_setting('synchronous_commit') AS sync, current_setting('lock_timeout') AS lock`
    const onEach = yield* client.withTransaction(
      Effect.all([settings, Effect.promise(() => Effect.runPromise(settings))])
    )
    expect(onEach.flat()).toEqual([0, 1].map(() => ({ sync: "off", lock: "0" })))
  })
})

describe("a URL", () => {
  it.each([
    ["postgres://me:hush@db:5432/runs?sslmode=require", "postgres://me@db:5432/runs"],
    ["POSTGRESQL://me:hu@sh@[::1]/runs", "postgres://me@[::1]/runs"],
    ["postgres:///runs?host=/run/pg&user=me&password=hush", "postgres://me@%2Frun%2Fpg/runs"]
  ])("%s is described as %s", (url, label) => {
    expect(PostgresStore.describeUrl(Redacted.make(url))).toEqual(Result.succeed(label))
  })

  test("that is malformed is rejected, and no error holds any of its password", function* () {
    const place = `127.0.0.1:${server.port}`
    const malformed = [
      ...["1/hush", "1?hush", "1#hush", "a/hush", "hush%", "a@b/hush"].map(
        (word) => `postgres://me:${word}@${place}/db`
      ),
      ...["&", ";", "%20", "?sslmode=disable?", "?user=me "].map(
        (joint) => `postgres://${place}/db${joint}password=hush`
      ),
      "postgres://me:hush",
      `postgres://me@${place}/db?sslmode=hush`,
      `mysql://me:hush@${place}`,
      new URL(`postgres://me:hush@${place}`)
    ]
    for (const options of [...malformed.map((url) => ({ url })), `postgres://me:hush@${place}`]) {
      for (const layer of [PostgresStore.layer, PostgresStore.layerClient, PostgresCheckpointStore.layer]) {
        const error = yield* Effect.flip(Layer.build(layer(options)))
        expect([error._tag, inspect(error, { depth: 9 }).includes("hush")], inspect(options)).toEqual([
          "InvalidOptions",
          false
        ])
      }
    }
  })

  test("that leads nowhere fails with the cause, and without the password", function* () {
    const urls = [
      [server.url.replace(PASSWORD, "hush"), "password authentication failed"],
      [`${server.url}_not`, 'database "postgres_not" does not exist'],
      [`${server.url}?sslmode=require`, "TLS"],
      [`${server.url}?options=-csearch_path%3Dnone`, "no schema on its search path"]
    ]
    for (const [url, cause] of urls) {
      const error = yield* Effect.flip(open(url))
      expect(error).toMatchObject({ reason: "unavailable", message: expect.stringContaining(cause) })
      expect(inspect(error, { depth: 9 })).not.toContain("hush")
    }
  })

  test("comes with options that are rejected by name if they are invalid", function* () {
    const error = yield* Effect.flip(open(server.url, { schema: "", timeout: 0, maxConnections: 0, path: "x" }))
    expect(error.problems.map(({ option }) => option).toSorted()).toEqual([
      "maxConnections",
      "path",
      "schema",
      "timeout"
    ])
  })
})
