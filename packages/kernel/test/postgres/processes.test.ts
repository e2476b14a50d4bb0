import { Effect } from "effect"
import { expect, it, vi } from "vitest"
import { node } from "../../../../test/support/process.ts"
import { open, postgresForTest, textsOf } from "./support.ts"

const WRITER = "packages/kernel/test/postgres/fixtures/writer.ts"

const winsOf = ({ output }) =>
  output.stdout
    .split("\n")
    .slice(0, -1)
    .map((line) => JSON.parse(line))

it(
  "through restarts and kills of a server with synchronous_commit off, the logs hold just what was acknowledged to three processes",
  { timeout: 600_000 },
  async () => {
    // A commit that did not wait would stay in the server's memory for ten seconds, and be lost to a kill.
    const server = await postgresForTest({ synchronous_commit: "off", wal_writer_delay: "10s" })
    const writers = ["one", "two", "three"].map((name) => node([WRITER, server.url, name]))
    const untilEachHasWonMore = async () => {
      const before = writers.map((writer) => winsOf(writer).length)
      const isDone = (writer, index) => writer.child.exitCode !== null || winsOf(writer).length > before[index] + 30
      await vi.waitUntil(() => writers.every(isDone), { timeout: 200_000, interval: 20 })
    }

    for (const end of [server.stop, server.kill, server.kill, server.stop, server.kill]) {
      await untilEachHasWonMore()
      await end()
      await server.start()
    }
    await untilEachHasWonMore()
    for (const { child } of writers) child.stdin.end()
    for (const { exited } of writers) expect(await exited).toMatchObject({ code: 0, stderr: "" })

    const wins = writers.flatMap(winsOf).toSorted((a, b) => a[1] - b[1])
    await Effect.gen(function* () {
      const store = yield* open(server.url)
      const { runs } = yield* store.list()
      expect(runs).toHaveLength(16)
      for (const { id, seq } of runs) {
        const told = wins.filter((win) => win[0] === id).flatMap(([, , text]) => [text, text])
        expect([seq, yield* textsOf(store, id)]).toEqual([told.length, told])
      }
    }).pipe(Effect.scoped, Effect.runPromise)
  }
)
