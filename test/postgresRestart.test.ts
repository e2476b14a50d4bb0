import { PostgresStore } from "@seawall/kernel/postgres"
import { Effect, Layer } from "effect"
import { expect, it } from "vitest"
import { idOf, LEGS, RUNS, Transfer } from "./fixtures/crash/transfer.ts"
import { upstream } from "./support/http.ts"
import { postgresForTest } from "./support/postgres.ts"
import { node } from "./support/process.ts"

it(
  "200 runs whose Postgres is restarted and killed under them all complete and verify, and no action is sent twice",
  { timeout: 600_000 },
  async () => {
    const server = await postgresForTest({ synchronous_commit: "off", wal_writer_delay: "10s" })
    const outages = new Map([100, 250, 400, 550].map((count, index) => [count, index % 2 ? server.kill : server.stop]))
    const postings = []
    let recovered = Promise.resolve()
    const ledger = await upstream((response, { body }) => {
      const entry = postings.push(JSON.parse(body))
      const end = outages.get(entry)
      if (end === undefined) return response.end(String(entry))
      // The outcome of this action reaches the worker while the server is down.
      recovered = recovered.then(end).then(() => (response.end(String(entry)), server.start()))
    })

    const { code, stderr } = await node(["test/fixtures/crash/postgresWorker.ts", server.url, ledger.url]).exited
    await recovered
    expect([code, stderr, postings.length]).toEqual([0, "", RUNS * LEGS.length])

    const ids = Array.from({ length: RUNS }, (_, number) => idOf(number))
    const replayed = await Effect.forEach(ids, (id) => Transfer.verify(id), { concurrency: 10 }).pipe(
      Effect.provide(
        Layer.provide(Transfer.layerClient, PostgresStore.layer({ url: server.url, timeout: "1 minute" }))
      ),
      Effect.runPromise
    )
    expect(replayed.map(({ status }) => status.result.map((entry) => postings[entry - 1]))).toEqual(
      ids.map((runId) => LEGS.map((leg) => ({ runId, leg })))
    )
  }
)
