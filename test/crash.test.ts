import { join } from "node:path"
import { SqliteStore } from "@seawall/kernel/sqlite"
import { Effect, Layer, Random } from "effect"
import { build } from "rolldown"
import { expect, it } from "vitest"
import { centsOf, idOf, LEGS, RUNS, Transfer } from "./fixtures/crash/transfer.ts"
import { upstream } from "./support/http.ts"
import { node, root, scratchFolder, seawall } from "./support/process.ts"

const KILLS = 24
const PHASES = ["before applying", "after applying", "after answering"]

/**
 * Each kill comes at the first request after the ledger has had so many different keys. Every fourth has the count of
 * the one before, and so falls in the recovery from it. The last leaves more work than can be in flight.
 */
const planKills = (seed) =>
  Effect.gen(function* () {
    const kills = []
    for (let index = 0; index < KILLS; index++) {
      const keys = index % 4 === 3 ? kills.at(-1).keys : index * 24 + (yield* Random.nextIntBetween(0, 23))
      kills.push({ keys, phase: PHASES[index % PHASES.length] })
    }
    return kills
  }).pipe(Random.withSeed(seed), Effect.runSync)

/** A ledger that applies each key once, and answers a repeat as it did the first time. It is busy for some attempts. */
const openLedger = async (kills, kill) => {
  const requests = []
  const keys = new Set()
  const entries = []
  const entryByKey = new Map()
  const killed = []
  const { url } = await upstream((response, { headers, body }) => {
    const request = { key: headers["idempotency-key"], ...JSON.parse(body) }
    const { key, life, attempt, runId, leg, cents } = request
    const due = life === killed.length && keys.size >= kills[life]?.keys ? kills[life].phase : undefined
    const killIf = (phase) => due === phase && (killed.push({ key, life, phase }), kill(), true)
    requests.push({ ...request, repeat: entryByKey.has(key) })
    keys.add(key)

    if (killIf("before applying")) return
    if (due === undefined && attempt === 1 && requests.length % 11 === 0) return response.writeHead(503).end("Busy")
    if (!entryByKey.has(key)) entryByKey.set(key, entries.push({ key, runId, leg, cents }))
    if (killIf("after applying")) return
    response.end(String(entryByKey.get(key)))
    killIf("after answering")
  })
  return { url, requests, entries, killed }
}

it(
  "200 runs whose worker is killed 24 times all complete and verify, and the ledger applies each posting once",
  { timeout: 300_000 },
  async () => {
    const folder = scratchFolder()
    const path = join(folder, "runs.db")
    // Loading the sources 25 times would take most of the test's time.
    await build({
      input: join(root, "test/fixtures/crash/worker.ts"),
      platform: "node",
      resolve: { conditionNames: ["seawall-source", "node", "import"] },
      output: { dir: folder, entryFileNames: "worker.mjs", chunkFileNames: "[name]-[hash].mjs" }
    })
    let worker
    const ledger = await openLedger(planKills("ledger"), () => worker.child.kill("SIGKILL"))
    for (let life = 0; life <= KILLS; life++) {
      worker = node([join(folder, "worker.mjs"), path, ledger.url, String(life)])
      const { code, stdout, stderr } = await worker.exited
      expect([life, code ?? worker.child.signalCode, stdout, stderr]).toEqual([
        life,
        life < KILLS ? "SIGKILL" : 0,
        "",
        ""
      ])
    }

    const ids = Array.from({ length: RUNS }, (_, number) => idOf(number))
    const runs = await Effect.forEach(ids, (id) =>
      Effect.all({ verified: Transfer.verify(id), timeline: Transfer.timeline(id) })
    ).pipe(
      Effect.provide(Layer.provide(Transfer.layerClient, SqliteStore.layer({ path, readOnly: true }))),
      Effect.runPromise
    )

    // A posting that was sent again under a new key would be a second entry.
    expect(ledger.entries).toHaveLength(RUNS * LEGS.length)
    expect(ledger.entries.reduce((sum, { cents }) => sum + cents, 0)).toBe(0)
    const requestsByKey = Map.groupBy(ledger.requests, ({ key }) => key)
    expect(requestsByKey.size).toBe(RUNS * LEGS.length)

    for (const [number, { verified, timeline }] of runs.entries()) {
      const keys = timeline.events.filter(({ type }) => type === "ActionRequested").map(({ key }) => key)
      const cents = [-centsOf(number), 7, centsOf(number) - 7]
      expect(verified.status._tag).toBe("Completed")
      expect(verified.status.result.map((entry) => ledger.entries[entry - 1])).toEqual(
        LEGS.map((leg, index) => ({ key: keys[index], runId: idOf(number), leg, cents: cents[index] }))
      )

      // Every attempt that reached the ledger had been committed first, and was made once.
      const logged = []
      for (const { type, key, attempt } of timeline.events) {
        if (type === "ActionRequested") logged.push([key, 1])
        if (type === "AttemptStarted") logged.push([logged.at(-1)[0], attempt])
      }
      const sent = keys.flatMap((key) => requestsByKey.get(key).map(({ attempt }) => [key, attempt]))
      expect(logged).toEqual(expect.arrayContaining(sent))
      expect(new Set(sent.map(String)).size).toBe(sent.length)

      // Once an outcome was logged and the next posting begun, no later process went back to it.
      const lives = keys.flatMap((key) =>
        requestsByKey
          .get(key)
          .map(({ life }) => life)
          .sort((a, b) => a - b)
      )
      expect(lives).toEqual(lives.toSorted((a, b) => a - b))
    }

    // Each request that a kill left unanswered was sent again, with its key, by a later process.
    const unanswered = ledger.killed.filter(({ phase }) => phase !== "after answering")
    expect(unanswered).toHaveLength(16)
    for (const { key, life, phase } of unanswered) {
      const later = requestsByKey.get(key).filter((request) => request.life > life)
      expect(later).not.toEqual([])
      if (phase === "after applying") expect(later.map(({ repeat }) => repeat)).not.toContain(false)
    }

    const module = "test/fixtures/crash/transfer.ts"
    const { code, stdout } = await seawall("runs", "verify", "--store", path, "--module", module).exited
    expect([code, stdout]).toEqual([0, expect.stringContaining("200 runs passed, 0 failed.")])
  }
)
