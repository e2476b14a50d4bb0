import { PgClient } from "@effect/sql-pg"
import { describe, expect } from "@effect/vitest"
import { Cluster } from "@seawall/kernel/cluster"
import { PostgresStore } from "@seawall/kernel/postgres"
import { Effect, Fiber, Layer, Redacted } from "effect"
import { onTestFinished, vi } from "vitest"
import { poolerForTest } from "../../../../test/support/postgresPooler.ts"
import { addressOf } from "../../../../test/support/postgresStandby.ts"
import { markOf, stateAt, testLogged } from "../checkpoint/support.ts"
import { scripted } from "../run/support.ts"
import {
  appendOf,
  boot,
  eventually,
  fork,
  live,
  open,
  openCheckpoints,
  outcomeOf,
  otherConnection,
  longTimeouts,
  postgresForFile,
  postgresForTest,
  query,
  sql,
  storesOf,
  together
} from "./support.ts"

const { promise } = Effect
const Job = scripted()
const server = postgresForFile()
const database = Effect.tap(
  promise(() => server.database()),
  (url) => Effect.scoped(open(url))
)
const nameOf = (url) => new URL(url).pathname.slice(1)
const clusterAt = (url) => Cluster.layer({ url, listen: "127.0.0.1:0", kernels: [Job], lease: "3 seconds" })

/** It holds for the connections that are opened from now on, for as long as they last. */
const setReadOnly = (url, value) =>
  sql(server.url, `ALTER DATABASE ${nameOf(url)} SET default_transaction_read_only = ${value}`)

const sessionsOf = async (url) =>
  (await query(server.url, "SELECT pid FROM pg_stat_activity WHERE datname = $1", [nameOf(url)])).map(({ pid }) => pid)

const fillPool = (store) => together(Array.from({ length: 30 }, () => store.list()))

/** A store that retries on the connection that failed would pass, by luck, one write in several. */
const expectWrites = Effect.fnUntraced(function* (store) {
  for (let run = 0; run < 20; run++) expect(yield* outcomeOf(store.append(appendOf(`r${run}`, 0)))).toBe("ok")
})

describe("connections that were opened while the database was read-only", () => {
  live("are dropped, so writes resume when it is writable", function* () {
    const url = yield* database
    yield* setReadOnly(url, "on")
    const [store, checkpoints] = [yield* open(url), yield* openCheckpoints(url)]
    const client = yield* Layer.build(PgClient.layer({ url: Redacted.make(url) }))
    const borrowing = yield* Effect.provide(storesOf(PostgresStore.layerWithClient(longTimeouts)), client)
    for (const each of [store, borrowing]) expect(new Set(yield* fillPool(each))).toEqual(new Set(["ok"]))
    yield* setReadOnly(url, "off")
    yield* expectWrites(store)
    yield* checkpoints.save("c", stateAt(1))
    expect([yield* outcomeOf(borrowing.append(appendOf("b", 0))), markOf(yield* checkpoints.load("c"))]).toEqual([
      "ok",
      1
    ])
  })

  live("fail a write with the cause if it stays so, however long retryFor is", function* () {
    const url = yield* database
    yield* setReadOnly(url, "on")
    expect(yield* Effect.flip((yield* open(url, { retryFor: "1 hour" })).append(appendOf("a", 0)))).toMatchObject({
      reason: "readOnly",
      message: expect.stringMatching(/default_transaction_read_only is off\.$/)
    })
  })

  live("to a standby are left for the primary, by writes and by reads", function* () {
    const primary = yield* promise(() => postgresForTest())
    yield* open(primary.url)
    const standby = yield* promise(() => postgresForTest({ recovery_min_apply_delay: "1h" }, primary))
    const address = yield* promise(() => addressOf(standby))
    const [store, reader] = [yield* open(address.url), yield* open(address.url)]
    yield* Effect.forEach([store, reader], fillPool)
    const early = yield* fork(outcomeOf(store.append(appendOf("early", 0))))
    yield* eventually(() => expect(standby.log()).toContain("in a read-only transaction"))
    address.leadTo(primary)
    expect(yield* Fiber.join(early)).toBe("ok")
    yield* expectWrites(store)
    yield* eventually(async () => expect((await Effect.runPromise(reader.list())).runs).toHaveLength(21))
  })

  live("are dropped by a cluster, whose runner takes its shards again", function* () {
    const url = yield* database
    const runner = yield* boot(Job, url, { handle: Effect.succeed, cluster: clusterAt(url) })
    yield* Effect.andThen(runner.start("before", []), runner.result("before"))
    yield* setReadOnly(url, "on")
    const logged = server.log().length
    yield* sql(server.url, "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = $1", [nameOf(url)])
    yield* eventually(() => expect(server.log().slice(logged)).toMatch(/read-only transaction[^]*seawall_cluster_/))
    yield* setReadOnly(url, "off")
    const [{ at }] = yield* sql(url, "SELECT (now() AT TIME ZONE 'UTC')::text AS at")
    const renewed = "SELECT FROM seawall_cluster_locks WHERE acquired_at > $1::text::timestamp"
    yield* eventually(async () => expect(await query(url, renewed, [at])).toHaveLength(128))
    yield* runner.start("after", [["do", "work", 1]])
    expect(yield* runner.result("after")).toEqual([["work.succeeded", 1]])
  })
})

live("a connection is kept for five minutes, and no longer", function* () {
  const url = yield* promise(() => server.database())
  const store = yield* open(url, { maxConnections: 1 })
  const before = yield* promise(() => sessionsOf(url))
  vi.useFakeTimers({ toFake: ["Date"] })
  onTestFinished(() => void vi.useRealTimers())
  const after = Effect.fnUntraced(function* (minutes) {
    vi.setSystemTime(Date.now() + minutes * 60_000)
    yield* store.list()
    return (yield* promise(() => sessionsOf(url))).filter((pid) => !before.includes(pid)).length
  })
  expect([yield* after(3), yield* after(2)]).toEqual([0, 1])
})

describe("through PgBouncer in transaction mode", () => {
  const POOL_SIZE = 3
  const pooled = (url) => promise(async () => (await poolerForTest(server, POOL_SIZE))(url))

  /** A transaction holds its server connection, so these are all that the pooler has. */
  const preparedBehind = Effect.fnUntraced(function* (url) {
    let total = 0
    for (let held = 0; held < POOL_SIZE; held++) {
      const run = yield* otherConnection(url)
      yield* run("BEGIN")
      total += (yield* run("SELECT FROM pg_prepared_statements")).length
    }
    return total
  }, Effect.scoped)

  live("pgbouncer=true leaves no prepared statement, from runs, checkpoints or a cluster", function* () {
    const plain = yield* pooled(yield* promise(() => server.database()))
    const url = `${plain}?pgbouncer=true&seawall_schema=Our%20runs`
    yield* Effect.scoped(
      Effect.gen(function* () {
        const runner = yield* boot(Job, url, { handle: Effect.succeed, cluster: clusterAt(url) })
        const ids = Array.from({ length: 30 }, (_, run) => `r${run}`)
        const run = (id) => Effect.andThen(runner.start(id, [["do", "work", id]]), runner.result(id))
        const results = yield* Effect.forEach(ids, run, { concurrency: "unbounded" })
        expect(results).toEqual(ids.map((id) => [["work.succeeded", id]]))
        const checkpoints = yield* openCheckpoints(url)
        yield* checkpoints.save("c", stateAt(1))
        expect(markOf(yield* checkpoints.load("c"))).toBe(1)
      })
    )
    expect(yield* preparedBehind(plain)).toBe(0)
    const run = yield* otherConnection(plain)
    const schemas = yield* run("SELECT DISTINCT schemaname FROM pg_tables WHERE tablename LIKE 'seawall%'")
    expect(schemas).toEqual([{ schemaname: "Our runs" }])

    yield* Effect.scoped(Effect.flatMap(open(`${plain}?seawall_schema=Our%20runs`), (store) => store.list()))
    expect(yield* preparedBehind(plain)).toBeGreaterThan(0)
  })

  live("the pooler's own read-only connections are dropped too", function* () {
    const direct = yield* database
    yield* setReadOnly(direct, "on")
    const store = yield* open(`${yield* pooled(direct)}?pgbouncer=true`)
    yield* fillPool(store)
    yield* setReadOnly(direct, "off")
    yield* expectWrites(store)
  })

  live("options, which it rejects, fail with the key that chooses the schema", function* () {
    const { message } = yield* Effect.flip(open(`${yield* pooled(server.url)}?options=-csearch_path%3Druns`))
    expect(message).toContain("Choose the schema with seawall_schema")
  })
})

testLogged(
  "the schema is the option's, or else the URL's seawall_schema, and Prisma's key is warned of",
  function* (warnings) {
    const url = yield* promise(() => server.database())
    yield* open(`${url}?seawall_schema=unused`, { schema: "a" })
    const client = yield* Layer.build(PostgresStore.layerClient({ url: `${url}?seawall_schema=b` }))
    yield* Effect.provide(storesOf(PostgresStore.layerWithClient(longTimeouts)), client)
    expect(warnings).toEqual([])
    yield* open(`${url}?schema=unused`)
    expect(warnings).toEqual([expect.stringContaining("use seawall_schema")])
    const found = yield* sql(url, "SELECT schemaname FROM pg_tables WHERE tablename = 'seawall_runs' ORDER BY 1")
    expect(found.map(({ schemaname }) => schemaname)).toEqual(["a", "b", "public"])
  }
)
