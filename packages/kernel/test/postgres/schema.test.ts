import { PgClient } from "@effect/sql-pg"
import { describe, expect } from "@effect/vitest"
import { CheckpointStore } from "@seawall/kernel"
import { PostgresCheckpointStore, PostgresStore } from "@seawall/kernel/postgres"
import { Context, Effect, Layer, Option } from "effect"
import * as fs from "node:fs"
import { migrations, setUp } from "../../src/postgres/internal/schema.ts"
import { makeSession } from "../../src/postgres/internal/session.ts"
import { markOf, stateAt } from "../checkpoint/support.ts"
import { appends, snapshot } from "./released.ts"
import {
  appendOf,
  open,
  outcomeOf,
  otherConnection,
  longTimeouts,
  postgresForFile,
  sql,
  test,
  textsOf,
  together,
  USER
} from "./support.ts"

const server = postgresForFile()
const database = Effect.promise(() => server.database())

const checkpointsAt = (url) =>
  Effect.map(
    Layer.build(PostgresCheckpointStore.layer({ url, ...longTimeouts })),
    Context.get(CheckpointStore.CheckpointStore)
  )

const runAll = Effect.fnUntraced(function* (url, statements) {
  yield* Effect.forEach(statements, yield* otherConnection(url))
})

const released = Effect.tap(database, (url) =>
  runAll(url, fs.readFileSync(new URL("./fixtures/postgres-schema-1.sql", import.meta.url), "utf8").split(/;\n(?!$)/))
)

/** Every column and index outside the system's schemas. */
const catalogOf = (url) =>
  Effect.map(
    sql(
      url,
      `SELECT concat_ws(' ', table_schema, table_name, column_name, data_type, is_nullable, collation_name,
          generation_expression) AS line
        FROM information_schema.columns WHERE table_schema NOT IN ('pg_catalog', 'information_schema')
      UNION ALL SELECT indexdef FROM pg_indexes WHERE schemaname <> 'pg_catalog' ORDER BY 1`
    ),
    (rows) => rows.map(({ line }) => line)
  )

/** What a later release with these further migrations does on opening. */
const migrateWith = Effect.fnUntraced(function* (url, ...more) {
  const client = Context.get(yield* Layer.build(PostgresStore.layerClient({ url })), PgClient.PgClient)
  const later = more.map((text) => ({ name: "later", statements: () => [text] }))
  return yield* setUp(makeSession(client, 60_000), { readOnly: false, create: true }, [...migrations, ...later])
})

describe("the tables of release 0.1", () => {
  test("open with their runs, snapshots and checkpoints, and take more", function* () {
    const url = yield* released
    const store = yield* open(url)
    expect((yield* store.list()).runs).toEqual(appends.map(({ run }) => run).toReversed())
    for (const { run, events } of appends) expect(yield* store.read(run.id, 0, 9)).toEqual(events)
    expect(yield* store.due("order", 9)).toEqual([{ id: "order-1", wakeAt: 1_900_000_000_000 }])
    expect(yield* store.snapshots.latest("order-1", 9)).toEqual(Option.some(snapshot))
    expect(markOf(yield* (yield* checkpointsAt(url)).load("wave_1"))).toBe(7)

    expect(yield* together([appendOf("order-1", 2), appendOf("new", 0)].map(store.append))).toEqual(["ok", "ok"])
    expect(yield* store.prune({ before: Infinity }, 9)).toEqual([appends[1].run.id])
    expect((yield* store.list()).runs.map(({ id }) => id)).toEqual(["new", "order-1"])
  })

  test("become the same as those of a new store", function* () {
    const [old, fresh] = [yield* released, yield* database]
    yield* Effect.forEach([old, fresh], (url) => open(url))
    expect(yield* catalogOf(old)).toEqual(yield* catalogOf(fresh))
  })
})

describe("migrations", () => {
  test("eight stores that open at once make one schema between them", function* () {
    const url = `${yield* database}?options=-cdefault_transaction_isolation%3Dserializable`
    const one = (_, index) =>
      Effect.flatMap(open(url, { schema: "runs" }), (store) => store.append(appendOf(`${index}`, 0)))
    expect(yield* together(Array.from({ length: 8 }, one))).toEqual(Array(8).fill("ok"))
    expect(yield* sql(url, "SELECT version FROM runs.seawall_migrations")).toEqual([{ version: 1 }])
  })

  test("one that fails leaves nothing of itself or of those with it", function* () {
    const url = yield* released
    const before = yield* catalogOf(url)
    expect(yield* outcomeOf(migrateWith(url, "ALTER TABLE seawall_runs ADD note text", "nonsense"))).toBe("unavailable")
    expect([yield* catalogOf(url), yield* outcomeOf(open(url))]).toEqual([before, "ok"])
  })

  test("one keeps every other statement from reading the version while it runs", function* () {
    const url = yield* released
    const locks = "SELECT mode FROM pg_locks WHERE pid = pg_backend_pid() AND relation = 'seawall_migrations'::regclass"
    yield* migrateWith(url, `CREATE TABLE held AS ${locks}`)
    expect(yield* sql(url, "SELECT mode FROM held")).toContainEqual({ mode: "AccessExclusiveLock" })
  })

  test("a newer schema is rejected, also by stores that are open, and is left as it is", function* () {
    const url = yield* released
    const [store, checkpoints] = [yield* open(url), yield* checkpointsAt(url)]
    yield* migrateWith(url, "ALTER TABLE seawall_runs ADD note text")
    const requests = [
      open(url),
      open(url, { readOnly: true }),
      store.append(appendOf("new", 0)),
      store.append(appendOf("order-1", 2)),
      store.get("order-1"),
      store.read("order-1", 0, 1),
      store.list(),
      store.due("order", 1),
      store.prune({ before: Infinity }, 1),
      store.snapshots.save("order-1", snapshot),
      store.snapshots.latest("order-1", 9),
      store.snapshots.delete(["order-1"])
    ]
    expect(yield* together(requests)).toEqual(requests.map(() => "newer"))
    for (const request of [checkpoints.save("b", stateAt(1)), checkpoints.list(), checkpoints.delete("wave_1")]) {
      expect((yield* Effect.flip(request)).message).toContain(
        "has schema version 2, and this release knows only up to 1"
      )
    }
    expect(yield* sql(url, "SELECT FROM seawall_events")).toHaveLength(3)
  })
})

describe("sharing a database", () => {
  test("the store adds only tables named for it, beside the application's", function* () {
    const url = yield* database
    yield* runAll(
      url,
      ["runs", "events", "migrations"].map((name) => `CREATE TABLE ${name} (id integer PRIMARY KEY)`)
    )
    const before = yield* catalogOf(url)
    yield* (yield* open(url)).append(appendOf("a", 0))
    expect((yield* catalogOf(url)).filter((line) => !line.includes("seawall_"))).toEqual(before)
  })

  test("another's table under one of its names is left as it is", function* () {
    const url = yield* database
    for (const name of ["seawall_events", "seawall_migrations"]) {
      yield* sql(url, `CREATE TABLE ${name} (id integer)`)
      const before = yield* catalogOf(url)
      expect([yield* outcomeOf(open(url)), yield* catalogOf(url)]).toEqual(["foreign", before])
    }
  })

  test("stores in two schemas are apart, and the search path leads to the one that is there", function* () {
    const url = yield* database
    for (const schema of ["one", "two"]) yield* (yield* open(url, { schema })).append(appendOf("a", 0, [schema]))
    expect(yield* textsOf(yield* open(`${url}?options=-csearch_path%3Dpublic,two`), "a")).toEqual(["two"])
  })

  test("a role needs no more than the documented grants, and a missing one is reported", function* () {
    const url = yield* released
    const asClerk = url.replace(USER, "clerk")
    yield* sql(url, `CREATE ROLE clerk LOGIN PASSWORD '${new URL(url).password}'`)
    yield* sql(url, "GRANT SELECT ON ALL TABLES IN SCHEMA public TO clerk")
    const store = yield* open(asClerk)
    expect(yield* together([store.list(), store.append(appendOf("a", 0))])).toEqual(["ok", "readOnly"])
    yield* runAll(url, [
      "GRANT INSERT, UPDATE, DELETE ON seawall_runs, seawall_events, seawall_snapshots, seawall_checkpoints TO clerk",
      "GRANT USAGE ON seawall_run_numbers TO clerk"
    ])
    const writes = [
      store.append(appendOf("a", 0)),
      store.snapshots.save("a", snapshot),
      store.prune({ before: Infinity }, 9)
    ]
    expect(yield* together(writes)).toEqual(["ok", "ok", "ok"])
  })

  test("a store opened with readOnly reads, and writes nothing", function* () {
    const store = yield* open(yield* released, { readOnly: true })
    const writes = [store.append(appendOf("a", 0)), store.prune({ before: 1 }, 1), store.snapshots.delete(["a"])]
    expect(yield* together([store.list(), ...writes])).toEqual(["ok", "readOnly", "readOnly", "readOnly"])
  })
})
