import { describe, expect, it } from "vitest"
import {
  deadUrl,
  durableConfig,
  durableFile,
  durableProxy,
  eventually,
  gateway,
  gatewayProcess,
  outage,
  QUICK,
  times,
  upstream
} from "./support/durableGateway.ts"
import { PASSWORD, postgresForFile, postgresForTest, query } from "./support/postgres.ts"
import { poolerForTest } from "./support/postgresPooler.ts"
import { pairForTest } from "./support/postgresStandby.ts"

const postgres = postgresForFile()

const keysOf = (service) => service.seen.map(({ key }) => key).toSorted()
const keys = (count) => Array.from({ length: count }, (_, index) => `k${index}`).toSorted()

describe("a gateway on Postgres", () => {
  it("responds 503 while it is down, and then delivers what it had accepted", async () => {
    const [server, service] = [await postgresForTest(), await outage()]
    const gateway = await durableProxy(service, {}, { store: await server.database() })
    const body = Buffer.from([0, 255])
    const before = await gateway.post("k0", { body })
    await server.stop()
    const refused = await Promise.all([gateway.post("k1"), gateway.post(), gateway.send(before.headers.location)])
    expect(refused.map(({ status, json }) => `${status} ${json.code}`)).toEqual(Array(3).fill("503 StoreUnavailable"))
    // The store itself goes on trying for 15 seconds, and would then give its own reason.
    expect(gateway.logs.join()).toContain("did not answer within 5 seconds")
    const seen = [await gateway.admin("runs"), await gateway.admin("events"), await gateway.admin("status")]
    expect(seen.map(({ status }) => status)).toEqual([503, 200, 200])

    await server.start()
    service.up = true
    await eventually(async () => expect((await gateway.post("k1")).status).toBe(202))
    await eventually(async () => expect(await gateway.runs("status=completed")).toHaveLength(2))
    expect(keysOf(service)).toEqual(keys(2))
    expect([...refused, ...seen].map(({ text }) => text).join() + gateway.logs).not.toContain(PASSWORD)
  }, 120_000)

  it("neither acknowledges nor delivers a request that a synchronous standby lacks, even when it is repeated", async () => {
    const [pair, service] = [await pairForTest(), Object.assign(await outage(), { up: true })]
    const gateway = await durableProxy(service, {}, { store: pair.url })
    await pair.standby.stop()
    expect((await gateway.post("k0")).json.code).toBe("StoreUnavailable")
    expect(await query(pair.url, "SELECT FROM seawall_runs")).toHaveLength(1)
    expect((await gateway.post("k0")).json.code).toBe("StoreUnavailable")
    expect([service.seen, gateway.logs.join()]).toEqual([[], expect.stringContaining("synchronous standby")])

    await pair.failOver()
    const accepted = await eventually(async () => {
      const response = await gateway.post("k0")
      expect(response.status).toBe(202)
      return response
    })
    await gateway.reaches(accepted)
    expect([keysOf(service), (await query(pair.standby.url, "SELECT FROM seawall_runs")).length]).toEqual([["k0"], 1])
  }, 180_000)

  it("needs only its URL for PgBouncer, a cluster and a schema of its own", async () => {
    const [direct, service] = [await postgres.database(), Object.assign(await outage(), { up: true })]
    const store = `${(await poolerForTest(postgres, 3))(direct)}?pgbouncer=true&seawall_schema=durable`
    const gateway = await durableProxy(service, {}, { store, cluster: "127.0.0.1:0" })
    await times(10, async (index) => gateway.reaches(await gateway.post(`k${index}`)))
    const schemas = await query(direct, "SELECT DISTINCT schemaname FROM pg_tables WHERE tablename LIKE 'seawall%'")
    expect([keysOf(service), schemas]).toEqual([keys(10), [{ schemaname: "durable" }]])
  })

  it("says why it cannot start, without the password", async () => {
    const wrong = postgres.url.replace(PASSWORD, "hunter2")
    const unreachable = `postgres://me:hunter2@${new URL(await deadUrl()).host}/runs`
    for (const store of [wrong, unreachable]) {
      const error = await gateway(durableConfig(await deadUrl(), {}, { store })).catch((error) => error)
      expect(error.message).toMatch(/^.*127\.0\.0\.1.*$/)
      expect(JSON.stringify(error) + error.message).not.toContain("hunter2")
    }
  })

  it("shares keys, status addresses and the backlog with another, even with no cluster", async () => {
    const [store, service] = [await postgres.database(), await outage()]
    const pair = await times(2, () => durableProxy(service, { maxBacklog: 3 }, { store }))
    const responses = await times(10, (index) => pair[index % 2].post("k0"))
    expect(new Set(responses.map(({ status, headers }) => `${status} ${headers.location}`)).size).toBe(1)
    for (const key of ["k1", "k2"]) await pair[0].post(key)
    await eventually(async () => expect((await pair[1].admin("status")).json.backlog.pending).toBe(3))
    expect((await pair[1].post("k3")).json.code).toBe("BacklogFull")

    service.up = true
    for (const each of pair) await each.reaches(responses[0])
    await eventually(async () => expect((await pair[1].admin("status")).json.backlog.pending).toBe(0))
    expect(keysOf(service)).toEqual(keys(3))
  })
})

describe("gateways in a cluster", () => {
  it("each accept and report on any request, and deliver those of one that is killed", async () => {
    const [store, service] = [await postgres.database(), await outage()]
    const file = durableFile(service, { store, cluster: "127.0.0.1:0" }, QUICK)
    const [doomed, survivor] = await times(2, () => gatewayProcess(file))
    await eventually(async () => {
      const shares = await query(store, "SELECT count(*)::int AS held FROM seawall_cluster_locks GROUP BY address")
      expect(shares.filter(({ held }) => held > 40)).toHaveLength(2)
    })

    const accepted = await times(60, (index) => [doomed, survivor][index % 2].post(`k${index}`))
    expect((await survivor.post("k0")).headers.location).toBe(accepted[0].headers.location)
    expect((await doomed.status(accepted[1])).status).toBe("pending")
    // Every run has an attempt in flight somewhere, so only a takeover can move the dead gateway's.
    await eventually(async () => {
      for (const each of accepted) expect((await survivor.timeline(each)).events.length).toBeGreaterThan(1)
    })
    const { stdout, stderr } = await doomed.stop("SIGKILL")

    service.up = true
    await eventually(async () => expect(await survivor.runs("status=completed")).toHaveLength(60))
    expect([...new Set(keysOf(service))]).toEqual(keys(60))
    expect((await survivor.status(accepted[0])).response.body).toBe("ok")
    const last = await survivor.stop("SIGTERM")
    expect(last.code).toBe(0)
    expect(stdout + stderr + last.stdout + last.stderr).not.toContain(PASSWORD)
  }, 180_000)

  it("explain a cluster port that is in use", async () => {
    const taken = await upstream()
    const config = durableConfig(taken, {}, { store: await postgres.database(), cluster: new URL(taken.url).port })
    await expect(gateway(config)).rejects.toThrow(/127\.0\.0\.1:\d+.*in use/)
  })
})
