import { DatabaseSync } from "node:sqlite"
import { expect, it, onTestFinished, vi } from "vitest"
import { underSizeLimit } from "../packages/kernel/test/eventStore/support.ts"
import { durableFile, eventually, gatewayProcess, newStore, times } from "./support/durableGateway.ts"
import { send, upstream } from "./support/http.ts"
import { postgresForTest, query } from "./support/postgres.ts"
import { launch } from "./support/process.ts"

const errorsOf = ({ output }) => `${output.stdout}${output.stderr}`.split("\n").filter((line) => /ERROR/i.test(line))

const healthOf = async ({ adminUrl }) => {
  const { status, json } = await send(adminUrl, "/health/ready")
  const { reason } = json.components.find(({ name }) => name === "durable/store")
  return [status, json.status, reason]
}

/** An upstream that holds its responses until `release`. */
const holding = async () => {
  let released = false
  const service = await upstream((response) => released && response.end("ok"))
  const release = () => ((released = true), service.seen.forEach(({ response }) => response.end("ok")))
  return { ...service, release }
}

it("a gateway whose store is locked is degraded, logs one error, and goes on when the lock is gone", async () => {
  const [store, service] = [newStore(), await holding()]
  const gateway = await gatewayProcess(durableFile(service, { store }))
  const accepted = await times(8, (index) => gateway.post(`key-${index}`))
  await eventually(() => expect(service.seen).toHaveLength(8))
  expect(await healthOf(gateway)).toEqual([200, "healthy", undefined])

  const other = new DatabaseSync(store, { timeout: 30_000 })
  onTestFinished(() => other.close())
  other.exec("BEGIN IMMEDIATE")
  service.release()
  const refused = await times(4, (index) => gateway.post(`late-${index}`))
  expect(refused.map(({ json }) => json.code)).toEqual(Array(4).fill("StoreUnavailable"))
  expect(await healthOf(gateway)).toEqual([200, "degraded", "The store is locked by another process."])

  other.exec("ROLLBACK")
  for (const each of accepted) await gateway.reaches(each)
  expect([await healthOf(gateway), service.seen.length]).toEqual([[200, "healthy", undefined], 8])
  expect(errorsOf(gateway)).toEqual([expect.stringMatching(/cannot use their store.* lock/)])
  expect(errorsOf(gateway)[0]).not.toContain("busyTimeout")
}, 120_000)

it.skipIf(process.platform === "win32")(
  "a gateway whose store is full is degraded, logs one error, and loses no request that it accepted",
  async () => {
    const [store, service] = [newStore(), await holding()]
    const file = durableFile(service, { store })
    const [shell, ...limited] = underSizeLimit(4096)
    const command = [process.execPath, "--conditions=seawall-source", "packages/gateway/bin/seawall.js"]
    const gateway = await gatewayProcess(file, (...args) => launch(shell, [...limited, ...command, ...args]))
    const accepted = []
    const refused = []
    while (refused.length < 5) {
      const response = await gateway.post(undefined, { body: "x".repeat(50_000) })
      if (response.status === 202) accepted.push(response)
      else refused.push(response.json.code)
    }
    expect(refused).toEqual(Array(5).fill("StoreUnavailable"))
    expect(await healthOf(gateway)).toEqual([200, "degraded", "The store is full."])
    service.release()
    await gateway.stop("SIGTERM")
    expect(errorsOf(gateway)).toEqual([expect.stringContaining("cannot use their store")])

    const next = await gatewayProcess(file)
    for (const each of accepted) await next.reaches(each)
    expect([accepted.length > 10, await healthOf(next)]).toEqual([true, [200, "healthy", undefined]])
  },
  120_000
)

const endSessions = (url) =>
  query(url, "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname <> '' AND pid <> pg_backend_pid()")

/** Each function starts a fault, and returns a function that ends it. */
const faults = {
  "is stopped": ["The store is unavailable.", (server) => server.stop().then(() => server.start)],
  "is read-only": [
    "The store is read-only.",
    async ({ url }) => {
      const set = async (value) => {
        await query(url, `ALTER SYSTEM SET default_transaction_read_only = ${value}`)
        await query(url, "SELECT pg_reload_conf()")
      }
      await set("on")
      await endSessions(url)
      return () => set("off")
    }
  ],
  "has a locked table": [
    "The store is locked by another process.",
    async ({ url }) => {
      const held = query(url, "DO $$ BEGIN LOCK TABLE seawall_runs; PERFORM pg_sleep(600); END $$").catch(() => {})
      const sleeping = "FROM pg_stat_activity WHERE wait_event = 'PgSleep'"
      await eventually(async () => expect(await query(url, `SELECT 1 ${sleeping}`)).toHaveLength(1))
      return () => query(url, `SELECT pg_terminate_backend(pid) ${sleeping}`).then(() => held)
    }
  ]
}

it.for(Object.keys(faults))(
  "a gateway whose Postgres %s is degraded from its first rejection, logs one error, and goes on afterwards",
  { timeout: 180_000 },
  async (name) => {
    const [cause, begin] = faults[name]
    const [server, service] = [await postgresForTest(), await holding()]
    const gateway = await gatewayProcess(durableFile(service, { store: server.url }))
    const accepted = await times(8, (index) => gateway.post(`key-${index}`))
    await eventually(() => expect(service.seen).toHaveLength(8))

    const end = await begin(server)
    service.release()
    const refused = await times(4, (index) => gateway.post(`late-${index}`))
    expect(refused.map(({ json }) => json.code)).toEqual(Array(4).fill("StoreUnavailable"))
    expect((await healthOf(gateway)).slice(0, 2)).toEqual([200, "degraded"])
    const named = async () => expect(await healthOf(gateway)).toEqual([200, "degraded", cause])
    await vi.waitFor(named, { timeout: 60_000, interval: 200 })

    await end()
    for (const each of accepted) await gateway.reaches(each)
    await eventually(async () => expect(await healthOf(gateway)).toEqual([200, "healthy", undefined]))
    expect([errorsOf(gateway), service.seen.length]).toEqual([[expect.stringContaining("Durable runs cannot")], 8])
  }
)
