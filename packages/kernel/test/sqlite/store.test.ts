import { describe, expect } from "@effect/vitest"
import { Effect, Exit, Fiber, Option, Scope } from "effect"
import * as fs from "node:fs"
import { dirname, join } from "node:path"
import { StatementSync } from "node:sqlite"
import { vi } from "vitest"
import { connect } from "../../src/sqlite/internal/connection.ts"
import { openDatabase } from "../../src/sqlite/internal/database.ts"
import { queries } from "../../src/sqlite/internal/stores.ts"
import { migrate, migrations } from "../../src/sqlite/internal/schema.ts"
import {
  appendOf,
  commitsIn,
  filesIn,
  open,
  outcomeOf,
  otherConnection,
  temporaryFolder,
  temporaryPath,
  test,
  textsOf,
  together,
  turns
} from "./support.ts"

const fork = (effect) => Effect.forkChild(effect, { startImmediately: true })

/** The path of a closed store that holds run "a". */
const written = Effect.tap(temporaryPath, (path) =>
  Effect.scoped(Effect.flatMap(open(path), (store) => store.append(appendOf("a", 0, ["1"]))))
)

const expectFailure = Effect.fnUntraced(function* (effect, path, reason, advice) {
  const error = yield* Effect.flip(effect)
  expect(error).toMatchObject({ _tag: "RunStoreError", reason, message: expect.stringContaining(advice) })
  expect(error.message).toContain(JSON.stringify(path))
  expect(error.message).not.toContain("\n")
})

describe("opening", () => {
  test("a new file and its folder are made, with files that only the owner can read", function* () {
    const path = join(yield* temporaryFolder, "new #1?", "100%.db")
    const store = yield* open(path)
    yield* store.append(appendOf("a", 0))
    const modes = fs.readdirSync(dirname(path)).map((name) => fs.statSync(join(dirname(path), name)).mode & 0o777)
    if (process.platform !== "win32") expect(modes).toEqual([0o600, 0o600, 0o600])
    const other = yield* open(path, { pollInterval: "250ms" })
    expect([store.pollMillis, other.pollMillis, yield* textsOf(other, "a")]).toEqual([1000, 250, ["{}"]])
  })

  test("without create, a missing or empty file is rejected and nothing is made", function* () {
    const folder = yield* temporaryFolder
    fs.writeFileSync(join(folder, "empty"), "")
    for (const path of [join(folder, "empty"), join(folder, "no", "runs.db")]) {
      yield* expectFailure(open(path, { create: false }), path, "unavailable", "Check the path")
      yield* expectFailure(open(path, { readOnly: true }), path, "unavailable", "Check the path")
    }
    expect([fs.readdirSync(folder), fs.statSync(join(folder, "empty")).size]).toEqual([["empty"], 0])
    expect(yield* outcomeOf(open(join(folder, "empty")))).toBe("ok")
  })

  test("bad options are named", function* () {
    const path = yield* temporaryPath
    const bad = [
      { path: "" },
      { path: ":memory:" },
      { path: `${path}\0` },
      { pollInterval: 0 },
      { busyTimeout: -1 },
      { readonly: true }
    ]
    for (const options of [...bad, { create: true, readOnly: true }]) {
      const message = expect.stringContaining(Object.keys(options)[0])
      expect(yield* Effect.flip(open(path, options))).toMatchObject({ _tag: "InvalidOptions", message })
    }
  })

  test("a foreign file is rejected, and not a byte in its folder changes", function* () {
    const folder = yield* temporaryFolder
    const texts = { text: "not a database\n".repeat(99), short: "ab", byte: "x" }
    for (const [name, text] of Object.entries(texts)) fs.writeFileSync(join(folder, name), text)
    const setUps = { plain: "", wal: "PRAGMA journal_mode = WAL;", branded: "PRAGMA application_id = 7;" }
    for (const [name, setUp] of Object.entries(setUps)) {
      yield* Effect.scoped(
        Effect.map(otherConnection(join(folder, name)), (database) => {
          database.exec(`${setUp} CREATE TABLE runs (x)`)
          // As a crash would leave it, with its table only in the WAL.
          if (name === "wal")
            for (const end of ["", "-wal"]) fs.copyFileSync(join(folder, `wal${end}`), join(folder, `crashed${end}`))
        })
      )
    }
    const before = filesIn(folder)
    for (const name of [...Object.keys({ ...texts, ...setUps }), "crashed"]) {
      const path = join(folder, name)
      for (const readOnly of [false, true])
        yield* expectFailure(open(path, { readOnly }), path, "foreign", "not a Seawall store")
    }
    yield* expectFailure(open(folder), folder, "foreign", "not a regular file")
    expect(filesIn(folder)).toEqual(before)
  })

  test("a store that was truncated is damaged", function* () {
    const path = yield* written
    fs.truncateSync(path, 8192)
    yield* expectFailure(open(path), path, "damaged", "backup")
    expect(fs.statSync(path).size).toBe(8192)
  })

  test("a read-only store sees a writer's commits and rejects every write", function* () {
    const path = yield* written
    const reader = yield* open(path, { readOnly: true })
    yield* (yield* open(path)).append(appendOf("a", 1, ["2"]))
    const { append, prune, snapshots } = reader
    for (const write of [append(appendOf("a", 2)), prune({ before: 1 }, 1), snapshots.delete(["a"])]) {
      yield* expectFailure(write, path, "readOnly", "opened with readOnly")
    }
    expect(yield* textsOf(reader, "a")).toEqual(["1", "2"])
  })
})

describe("the schema", () => {
  test("a file of version 1 opens, reads the same, and has the tables of a new one", function* () {
    const path = yield* temporaryPath
    fs.copyFileSync(join(import.meta.dirname, "fixtures", "schema-1.sqlite"), path)
    const store = yield* open(path, { create: false })
    const appends = [
      appendOf("a\0b", 0, ['"\ud800"'], { kernel: "agent", version: 2, status: "completed", finished: true }),
      appendOf("order-1", 0, ['{"total":12}', '"é😀"'], { status: "blocked", wakeAt: 1_800_000_060_000 })
    ]
    expect((yield* store.list()).runs).toEqual(appends.map(({ run }) => run))
    for (const { run, events } of appends) expect(yield* store.read(run.id, 0, 9)).toEqual(events)
    expect(yield* store.snapshots.latest("order-1", 2)).toEqual(
      Option.some({ seq: 2, bytes: Uint8Array.of(0, 1, 255) })
    )
    yield* store.append(appendOf("order-1", 2))
    const [old, fresh] = [yield* otherConnection(path), yield* otherConnection(yield* written)]
    const tables = "SELECT sql FROM sqlite_schema ORDER BY name"
    expect(old.prepare(tables).all()).toEqual(fresh.prepare(tables).all())
  })

  test("a backup made with VACUUM INTO while the store is open is a store", function* () {
    const path = yield* written
    yield* (yield* open(path)).append(appendOf("a", 1, ["2"]))
    const other = yield* otherConnection(path)
    other.prepare("VACUUM INTO ?").run(`${path}.copy`)
    expect(yield* textsOf(yield* open(`${path}.copy`, { readOnly: true }), "a")).toEqual(["1", "2"])
  })

  test("a newer one is rejected, also by a store that is already open", function* () {
    const path = yield* written
    const [store, other] = [yield* open(path), yield* otherConnection(path)]
    other.exec("INSERT INTO seawall_migrations VALUES (99, 'later')")
    for (const use of [open(path), open(path, { readOnly: true }), store.append(appendOf("a", 1)), store.get("a")]) {
      yield* expectFailure(use, path, "newer", "version 99, and this release knows only up to 1. Upgrade")
    }
    other.exec("DELETE FROM seawall_migrations WHERE version = 99")
    yield* store.append(appendOf("a", 1, ["2"]))
    expect(yield* textsOf(store, "a")).toEqual(["1", "2"])
  })

  test("migrations apply once, and all or none", function* () {
    const path = yield* written
    const sql = yield* connect(path, false)
    const next = [...migrations, { name: "notes", statements: ["ALTER TABLE runs ADD COLUMN note TEXT"] }]
    const versions = Effect.map(sql("SELECT version FROM seawall_migrations"), (rows) => rows.length)
    yield* Effect.flip(migrate(sql, path, [...next, { name: "broken", statements: ["DROP TABLE nothing_there"] }]))
    expect(yield* versions).toBe(migrations.length)
    yield* Effect.andThen(migrate(sql, path, next), migrate(sql, path, next))
    expect([yield* versions, yield* sql("SELECT id, note FROM runs")]).toEqual([next.length, [{ id: "a", note: null }]])
  })

  test("every query searches the index meant for it, and none sorts", function* () {
    const database = yield* otherConnection(yield* written)
    const searches = {
      updateRun: "runs_by_id (id=?)",
      advanceRun: "runs_by_id (id=?)",
      read: "events_by_run (run=? AND seq>?)",
      get: "runs_by_id (id=?)",
      list: "PRIMARY KEY (rowid<?)",
      listByKernel: "runs_by_kernel (kernel=? AND rowid<?)",
      listByStatus: "runs_by_status (status=? AND rowid<?)",
      listByBoth: "runs_by_kernel_status (kernel=? AND status=? AND rowid<?)",
      due: "COVERING INDEX runs_due (kernel=? AND wake_at>?)",
      dueAfter: "COVERING INDEX runs_due (kernel=? AND (wake_at,id)>(?,?))",
      finished: "runs_finished (updated_at<?)",
      finishedByKernel: "runs_finished_by_kernel (kernel=? AND updated_at<?)",
      deleteRun: "PRIMARY KEY (rowid=?)",
      deleteEvents: "events_by_run (run=?)",
      trimSnapshots: "snapshots_by_run (run_id=? AND seq<?)",
      latestSnapshot: "snapshots_by_run (run_id=? AND seq<?)",
      deleteSnapshots: "snapshots_by_run (run_id=?)"
    }
    for (const [name, query] of Object.entries(queries).filter(([, text]) => !text.startsWith("INSERT"))) {
      const plan = database
        .prepare(`EXPLAIN QUERY PLAN ${query}`)
        .all()
        .map(({ detail }) => detail)
        .join("\n")
      expect.soft(plan, name).toContain(searches[name])
      expect.soft(plan, name).not.toMatch(/SCAN|TEMP B-TREE/)
    }
  })

  test("the records of 1,000 runs are read in one transaction, each once", function* () {
    const store = yield* open(yield* temporaryPath)
    const ids = Array.from({ length: 1000 }, (_, at) => `run-${at}`)
    yield* Effect.forEach(ids, (id) => store.append(appendOf(id, 0)), { concurrency: "unbounded" })
    const all = vi.spyOn(StatementSync.prototype, "all")
    const run = vi.spyOn(StatementSync.prototype, "run")
    const records = yield* store.getMany([...ids, ids[0]])
    const begun = [...all.mock.contexts, ...run.mock.contexts].filter(({ sourceSQL }) => sourceSQL.startsWith("BEGIN"))
    vi.restoreAllMocks()
    expect([records.map(({ id }) => id), begun.length]).toEqual([ids, 1])
  })

  test("pruning leaves no row behind", function* () {
    const path = yield* written
    const store = yield* open(path)
    yield* store.append(appendOf("a", 1, ["2"], { status: "cancelled", finished: true }))
    yield* store.snapshots.save("a", { seq: 2, bytes: Uint8Array.of(1) })
    yield* store.prune({ before: Infinity }, 1)
    const left = "SELECT 1 FROM runs UNION ALL SELECT 1 FROM events UNION ALL SELECT 1 FROM snapshots"
    expect((yield* otherConnection(path)).prepare(left).all()).toEqual([])
  })
})

describe("commits", () => {
  test("each one syncs the WAL", function* () {
    const { read } = yield* openDatabase({ path: yield* temporaryPath, readOnly: false, create: true, busyMillis: 0 })
    const settings = yield* read((sql) => sql("SELECT * FROM pragma_journal_mode, pragma_synchronous"))
    expect(settings).toEqual([{ journal_mode: "wal", synchronous: 2 }])
  })

  test("50 runs of 10 steps, with snapshots and conflicts, take 10", function* () {
    const path = yield* temporaryPath
    const store = yield* open(path)
    const steps = Array.from({ length: 10 }, (_, step) => step)
    const run = (id) => Effect.forEach(steps, (step) => store.append(appendOf(id, step)))
    const others = [store.snapshots.save("r0", { seq: 1, bytes: Uint8Array.of(1) }), store.append(appendOf("x", 1))]
    const outcomes = yield* together([...Array.from({ length: 50 }, (_, n) => run(`r${n}`)), ...others])
    expect([outcomes, commitsIn(path)]).toEqual([[...Array(51).fill("ok"), "AppendRefused"], 10])
  })

  test("closing commits the pending writes, and later calls fail", function* () {
    const [path, scope] = [yield* temporaryPath, yield* Scope.make()]
    const store = yield* Scope.provide(open(path), scope)
    const writing = yield* fork(together([store.append(appendOf("a", 0, ["1"])), store.append(appendOf("a", 0))]))
    yield* Scope.close(scope, Exit.void)
    expect(yield* Fiber.join(writing)).toEqual(["ok", "AppendRefused"])
    for (const call of [store.append(appendOf("b", 0)), store.get("a")])
      yield* expectFailure(call, path, "unavailable", "closed")
    expect(fs.readdirSync(dirname(path))).toEqual(["runs.db"])
    expect(yield* textsOf(yield* open(path), "a")).toEqual(["1"])
  })

  test("a lock fails writes after busyTimeout, but not reads or opening, and nothing is lost", function* () {
    const path = yield* written
    const other = yield* otherConnection(path)
    other.exec("BEGIN IMMEDIATE")
    const store = yield* open(path, { busyTimeout: "20 millis" })
    yield* expectFailure(store.append(appendOf("a", 1)), path, "locked", "End its transaction, or stop that program.")
    expect(yield* textsOf(store, "a")).toEqual(["1"])
    other.exec("ROLLBACK")
    yield* store.append(appendOf("a", 1, ["2"]))
    expect(yield* textsOf(store, "a")).toEqual(["1", "2"])
  })

  test("the event loop turns while a write waits for a lock", function* () {
    const path = yield* written
    const [store, other] = [yield* open(path, { busyTimeout: "1 hour" }), yield* otherConnection(path)]
    other.exec("BEGIN IMMEDIATE")
    const writing = yield* fork(store.append(appendOf("b", 0)))
    yield* turns(20)
    expect([writing.pollUnsafe(), yield* store.get("b")]).toEqual([undefined, Option.none()])
    other.exec("COMMIT")
    yield* Fiber.join(writing)
    expect(yield* textsOf(store, "b")).toEqual(["{}"])
  })

  test("opening waits for an exclusive lock, and can be interrupted or time out", function* () {
    const path = yield* written
    const holder = yield* Scope.make()
    const other = yield* Scope.provide(otherConnection(path), holder)
    other.exec("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE")
    yield* expectFailure(open(path, { busyTimeout: 0 }), path, "locked", "End its transaction, or stop that program.")
    const longTimeouts = fork(open(path, { busyTimeout: "1 hour" }))
    const [abandoned, kept] = [yield* longTimeouts, yield* longTimeouts]
    yield* turns(10)
    yield* Fiber.interrupt(abandoned)
    yield* Scope.close(holder, Exit.void)
    expect(yield* textsOf(yield* Fiber.join(kept), "a")).toEqual(["1"])
  })

  test("nothing is acknowledged while the file is gone from its path", function* () {
    const path = yield* written
    const store = yield* open(path)
    fs.renameSync(path, `${path}.moved`)
    yield* expectFailure(store.append(appendOf("a", 1)), path, "unavailable", "Put it back")
    fs.renameSync(`${path}.moved`, path)
    yield* store.append(appendOf("a", 1, ["2"]))
    expect(yield* textsOf(store, "a")).toEqual(["1", "2"])
  })
})
