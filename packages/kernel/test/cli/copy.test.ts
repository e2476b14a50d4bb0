import { EventStore, Runs, SnapshotStore } from "@seawall/kernel"
import { PostgresStore } from "@seawall/kernel/postgres"
import { SqliteStore } from "@seawall/kernel/sqlite"
import { Effect, Layer, Logger } from "effect"
import * as fs from "node:fs"
import { join } from "node:path"
import { describe, expect, it, vi } from "vitest"
import { handlers, Job, work } from "../../../../test/fixtures/runs-0.1/job.ts"
import { PASSWORD, postgresForFile, query } from "../../../../test/support/postgres.ts"
import { pairForTest } from "../../../../test/support/postgresStandby.ts"
import { scratchFolder, seawallKernel } from "../../../../test/support/process.ts"
import { expectError, JOB, jsonLines, onStore } from "../../../../test/support/runsCommand.ts"
import { copyOfStore, expected } from "../../../../test/support/storedRuns.ts"

const server = postgresForFile()

const within = (location, body, kernel = Job.layerClient) => {
  const isUrl = location.startsWith("postgres:")
  const stores = isUrl
    ? PostgresStore.layer({ url: location, timeout: "1 minute" })
    : SqliteStore.layer({ path: location })
  return Effect.runPromise(Effect.provide(Effect.gen(body), Layer.provideMerge(kernel, stores)))
}

/** All that a store holds, in its order. */
const contentsOf = (location) =>
  within(location, function* () {
    const [store, snapshots] = [yield* EventStore.EventStore, yield* SnapshotStore.SnapshotStore]
    const runs = []
    let cursor
    do {
      const page = yield* store.list({ cursor, limit: 1000 })
      for (const run of page.runs) {
        const latest = yield* snapshots.latest(run.id, Infinity)
        const earlier = latest.value && (yield* snapshots.latest(run.id, latest.value.seq - 1))
        runs.push({ run, events: yield* store.read(run.id, 0, Infinity), latest, earlier })
      }
      cursor = page.next
    } while (cursor !== undefined)
    return { runs, due: yield* store.due("job", Infinity) }
  })

const start = (from, to, ...args) => seawallKernel("runs", "copy", "--from", from, "--to", to, ...args)

const copy = async (from, to) => {
  const { code, stdout, stderr } = await start(from, to, "--format", "json").exited
  const lines = jsonLines(stdout)
  return { code, stderr, totals: lines.at(-1), failures: lines.slice(0, -1) }
}

describe("seawall-kernel runs copy", { timeout: 300_000 }, () => {
  it("does not count a run as there while the target's synchronous standby lacks it", async () => {
    const [path, pair] = [join(scratchFolder(), "runs.db"), await pairForTest()]
    await within(path, function* () {
      yield* Job.start("a", [])
    })
    await contentsOf(pair.url)
    await pair.standby.stop()
    const first = start(path, pair.url)
    await pair.untilWaiting()
    first.child.kill("SIGKILL")
    await first.exited
    await pair.cancelWait()

    const second = copy(path, pair.url)
    await Promise.race([second, pair.untilWaiting()])
    await pair.failOver()
    expect((await second).code).toBe(0)
    expect(await contentsOf(pair.standby.url)).toEqual(await contentsOf(path))
  })

  it("moves runs, their order, timers and snapshots to Postgres, where they verify, and back again", async () => {
    const [path, url] = [copyOfStore(), await server.database()]
    const before = fs.readFileSync(path)
    const events = expected.reduce((sum, { record }) => sum + record.seq, 0)
    expect(await start(path, url).exited).toEqual({
      code: 0,
      stderr: "",
      stdout:
        `Copied ${expected.length} runs (${events} events) from ${path} to ${url.replace(`:${PASSWORD}`, "")}. ` +
        "Already there: 0. Failed: 0.\nThe source has 13 unfinished runs. Start workers on only one of the two stores.\n"
    })
    expect(fs.readFileSync(path).equals(before)).toBe(true)
    const contents = await contentsOf(path)
    expect([contents.due.length > 0, contents.runs.some(({ earlier }) => earlier?.value)]).toEqual([true, true])
    expect(await contentsOf(url)).toEqual(contents)
    expect(await onStore(url).text("verify", ...JOB)).toContain(`${expected.length} runs passed, 0 failed`)

    const back = join(scratchFolder(), "back.db")
    expect(await copy(url, back)).toMatchObject({ code: 0, totals: { copied: expected.length, events } })
    expect(await contentsOf(back)).toEqual(contents)
  })

  it("lets unfinished runs go on in Postgres as they would have, and a later copy leaves them be", async () => {
    const [path, url] = [copyOfStore(), await server.database()]
    await copy(path, url)
    const goOn = async (location) => {
      const [calls, logged] = [[], []]
      const watched = (input, context) => (calls.push(context.idempotencyKey), work(input, context))
      const logger = Logger.layer([Logger.make(({ message }) => logged.push(message))])
      const ends = await within(
        location,
        function* () {
          for (const id of ["blocked-signal", "blocked-version-1"]) yield* Job.signal(id, "go")
          for (const id of ["failed-recoverably", "failed-reducer"]) yield* Job.retry(id)
          yield* Job.resume("blocked-interrupt", "yes")
          return yield* Effect.forEach(expected, ({ record: { id } }) =>
            Job.result(id).pipe(
              Effect.catchTag("RunFailed", ({ message }) => Effect.succeed(message)),
              Effect.tap(Job.verify(id))
            )
          )
        },
        Layer.provide(Job.layer({ ...handlers, work: watched, once: watched }), logger)
      )
      return { ends, logged, calls: calls.length }
    }
    expect(await goOn(url)).toEqual({ ends: (await goOn(copyOfStore())).ends, logged: [], calls: 8 })

    const finished = await contentsOf(url)
    expect(await copy(path, url)).toMatchObject({ code: 0, totals: { copied: 0, present: expected.length, failed: 0 } })
    expect(await contentsOf(url)).toEqual(finished)
  })

  it("skips a run that differs in the target or does not verify, and copies the rest", async () => {
    const [source, url] = [onStore(), await server.database()]
    source.sql(
      "UPDATE events SET data = '{}' WHERE seq = 2 AND run = (SELECT number FROM runs WHERE id = 'blocked-sleep')"
    )
    await within(url, function* () {
      yield* Job.start("completed", [["sleep", "1 hour"]])
    })
    const { runs: theirs } = await contentsOf(url)

    const { code, stderr, totals, failures } = await copy(source.path, url)
    expect([code, totals]).toMatchObject([1, { copied: expected.length - 2, failed: 2 }])
    expect(failures.map(({ runId, reason }) => `${runId} ${reason}`).sort()).toEqual([
      "blocked-sleep damaged",
      "completed conflict"
    ])
    expect(stderr.trimEnd().split("\n").sort()).toEqual([
      expect.stringMatching(/^Run "blocked-sleep", event 2: .* It was not copied\.$/),
      'Run "completed" has another history in the target, which was left as it is.'
    ])
    const { runs } = await contentsOf(url)
    expect(runs.filter(({ run }) => ["completed", "blocked-sleep"].includes(run.id))).toEqual(theirs)
  })

  it("can be killed and repeated, and no worker meanwhile takes up a run that is half copied", async () => {
    const [path, url] = [join(scratchFolder(), "runs.db"), await server.database()]
    const notes = Array.from({ length: 80 }, () => ["emit", { _tag: "note", text: "\0\ud800" }])
    await within(
      path,
      function* () {
        yield* Job.start("long", [...notes, ["sleep", "1 hour"]])
        yield* Job.runUntilBlocked("long")
      },
      Job.layer(handlers)
    )
    // More than a page of them.
    await within(path, function* () {
      const ids = Array.from({ length: 1100 }, (_, index) => `run-${(index * 7) % 1100}`)
      yield* Effect.forEach(ids, (id) => Job.start(id, []), { concurrency: "unbounded" })
    })
    // This holds up every append to a run that is there already, which is the second to the long one. It skips the row,
    // as an error would also set back the other runs of that commit, and so change their order.
    await within(url, function* () {
      yield* Runs.list()
    })
    await query(url, "CREATE FUNCTION hold() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END'")
    await query(url, "CREATE TRIGGER hold BEFORE UPDATE ON seawall_runs FOR EACH ROW EXECUTE FUNCTION hold()")

    const first = start(path, url)
    const half = "SELECT status, wake_at, seq::integer FROM seawall_runs WHERE id = 'long'"
    const waiting = { timeout: 120_000 }
    await vi.waitFor(
      async () => expect(await query(url, half)).toEqual([{ status: "blocked", wake_at: null, seq: 64 }]),
      waiting
    )
    first.child.kill("SIGKILL")
    await first.exited
    await query(url, "DROP TRIGGER hold ON seawall_runs")

    const { code, totals } = await copy(path, url)
    expect([code, totals.copied + totals.present]).toEqual([0, 1101])
    expect(await contentsOf(url)).toEqual(await contentsOf(path))
  })

  it("makes no target when the source is missing", async () => {
    const url = await server.database()
    await expectError(start(join(scratchFolder(), "none.db"), url).exited, /does not exist/)
    await expectError(onStore(url).runs("cancel", "a"), /has no Seawall tables in the schema "public"/)
    expect(await query(url, "SELECT FROM pg_tables WHERE schemaname = 'public'")).toEqual([])
  })
})
