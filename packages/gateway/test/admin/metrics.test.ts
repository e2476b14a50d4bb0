import { Context, Metric } from "effect"
import { execFile, spawn } from "node:child_process"
import { once } from "node:events"
import { readFileSync, writeFileSync } from "node:fs"
import { join } from "node:path"
import { describe, expect, it, onTestFinished } from "vitest"
import { postgresForTest } from "../../../../test/support/postgres.ts"
import { describeWith } from "../../../../test/support/programs.ts"
import { startRedis } from "../../../../test/support/redis.ts"
import {
  awkwardNames,
  deadUrl,
  eventually,
  fromFile,
  hang,
  onePool,
  open,
  rawClient,
  send,
  statuses,
  TOKEN,
  upstream
} from "./support.ts"

/** The samples of a scrape, by name and labels. The prefix of the gateway's own is left off. */
const scrape = async (admin) => {
  const lines = (await admin.get("/metrics")).text.split("\n").filter((line) => line !== "" && line[0] !== "#")
  const samples = lines
    .map((line) => /^(?:seawall_gateway_)?(.*) (\S+)$/.exec(line))
    .map(([, key, n]) => [key, Number(n)])
  expect(new Set(samples.map(([key]) => key)).size).toBe(samples.length)
  return Object.fromEntries(samples)
}

const shows = (admin, expected) => eventually(async () => expect(await scrape(admin)).toMatchObject(expected))

const main = 'route="/",pool="main"'

describe("the gateway's metrics", () => {
  it("count requests by status, rejections by code, time, bytes and attempts", async () => {
    const service = await upstream(statuses(200, 200, 304, 404, 500))
    const admin = await fromFile(onePool(service, { circuitBreaker: { failureThreshold: 1, recoveryTimeout: "1h" } }))
    await shows(admin, { [`requests_total{${main},status="5xx"}`]: 0 })
    await admin.send("/", { method: "POST", body: "x".repeat(50_000) })
    for (let count = 0; count < 6; count++) await admin.send("/")
    await shows(admin, {
      [`requests_total{${main},status="2xx"}`]: 2,
      [`requests_total{${main},status="3xx"}`]: 1,
      [`requests_total{${main},status="4xx"}`]: 1,
      [`requests_total{${main},status="5xx"}`]: 3,
      [`refusals_total{${main},code="CircuitOpen"}`]: 2,
      [`response_headers_seconds_bucket{${main},le="60"}`]: 5,
      [`response_headers_seconds_bucket{${main},le="+Inf"}`]: 5,
      [`request_duration_seconds_count{${main}}`]: 5,
      [`target_up{pool="main",target="${service.url}"}`]: 1,
      [`target_attempts_total{pool="main",target="${service.url}"}`]: 5,
      [`target_failures_total{pool="main",target="${service.url}"}`]: 1,
      connections_accepted_total: 7,
      'seawall_circuit_breaker_state{policy="main",state="open"}': 1
    })
    const samples = await scrape(admin)
    expect(samples[`received_bytes_total{${main}}`]).toBeGreaterThan(50_000)
    expect(samples[`sent_bytes_total{${main}}`]).toBeGreaterThan(500)
    expect(samples[`sent_bytes_total{${main}}`]).toBeLessThan(10_000)
    expect(samples.process_resident_memory_bytes).toBeGreaterThan(10e6)
    expect(samples.process_cpu_seconds_total).toBeGreaterThan(0)
  })

  it("distinguish a client that left before its response from a response that was aborted", async () => {
    const service = await upstream((response, { url }) => (url === "/begun" ? response.write("a") : hang()))
    const admin = await fromFile(onePool(service))
    const clients = [open(admin.url, "/begun"), open(admin.url, "/waiting")]
    for (const { request } of clients) request.end()
    ;(await clients[0].response).on("error", () => {})
    await eventually(() => expect(service.seen).toHaveLength(2))
    await shows(admin, { connections: 2 })
    for (const { request } of clients) request.destroy()
    await shows(admin, {
      connections: 0,
      [`requests_total{${main},status="none"}`]: 1,
      [`requests_total{${main},status="2xx"}`]: 1,
      [`responses_cut_off_total{${main}}`]: 1
    })
  })

  it("gain no series from what clients send", async () => {
    const config = { ...onePool(await upstream()), routes: [{ path: "/in", pool: "main" }] }
    const admin = await fromFile(config)
    const sendWith = async (word) => {
      await admin.send(`/in/${word}?${word}`, { method: word.length % 2 ? "PUT" : "GET", headers: { host: word } })
      await admin.send(`/${word}`)
      await rawClient(admin.url, `${word}\r\n\r\n`).closed
    }
    await sendWith("first")
    const before = Object.keys(await scrape(admin))
    for (let index = 0; index < 20; index++) await sendWith(`word${index}`)
    await shows(admin, { 'refusals_total{route="",pool="",code="NoRoute"}': 21 })
    expect(Object.keys(await scrape(admin))).toEqual(before)
  })

  it("keep what stays through a reload, and drop what goes, even if its request ends later", async () => {
    const service = await upstream((response, { url }) => (url === "/old" ? hang() : response.end()))
    const { pools, routes } = onePool(service, { bulkhead: { maxConcurrent: 5 } })
    const admin = await fromFile({
      pools: { ...pools, old: pools.main },
      routes: [...routes, { path: "/old", pool: "old" }]
    })
    await admin.send("/")
    const late = admin.send("/old")
    await eventually(() => expect(service.seen).toHaveLength(2))
    admin.write({ pools: { main: { ...pools.main, retry: {} } }, routes })
    await admin.post("/api/reload")
    service.seen[1].response.end()
    await late
    admin.write("routes: [")
    await admin.post("/api/reload")
    await shows(admin, {
      [`requests_total{${main},status="2xx"}`]: 1,
      'seawall_bulkhead_admitted_total{policy="main"}': 1,
      'reloads_total{outcome="success"}': 1,
      'reloads_total{outcome="failure"}': 1,
      last_reload_successful: 0
    })
    await eventually(async () =>
      expect(Object.keys(await scrape(admin)).filter((key) => /\bold"/.test(key))).toEqual([])
    )
  })

  it("are the ones that the manual lists", async () => {
    const routes = [{ path: "/later", pool: "main", durable: { maxBacklog: 7 } }]
    const admin = await fromFile({ ...onePool(await deadUrl()), routes, store: "runs.db" })
    await admin.send("/later", { method: "POST", body: "x" })
    await admin.send("/nowhere")
    await rawClient(admin.url, "nonsense\r\n\r\n").closed
    rawClient(admin.url, "POST /later HTTP/1.1\r\nHost: x\r\nContent-Length: 9\r\n\r\n").socket.end()
    await shows(admin, { 'durable_backlog{route="/later"}': 1, 'durable_backlog_limit{route="/later"}': 7 })
    const page = readFileSync(new URL("../../../../docs/gateway/metrics.md", import.meta.url), "utf8")
    const listed = page.match(/^\| `[^|]+/gm).flatMap((cell) => cell.match(/\w+/g))
    await eventually(async () => {
      const served = (await admin.get("/metrics")).text.match(/(?<=^# TYPE seawall_gateway_)\w+/gm)
      expect(served.toSorted()).toEqual(listed.toSorted())
    })
  })
})

describeWith("promtool", "promtool", (promtool) => {
  const check = (text) =>
    new Promise((resolve) => {
      const done = (error, stdout, stderr) => resolve({ code: error?.code ?? 0, output: stdout + stderr })
      execFile(promtool, ["check", "metrics"], done).stdin.end(text)
    })

  describeWith("redis-server", "with Redis and a cluster", (program) => {
    it("finds no fault, and the loss of Redis is an event", async () => {
      const [redis, postgres] = [await startRedis(program), await postgresForTest()]
      const shared = { circuitBreaker: {}, rateLimiter: { capacity: 100, refillRate: 100 } }
      const { pools, routes } = onePool(await upstream(), shared)
      const admin = await fromFile({
        redis: redis.url,
        store: await postgres.database(),
        cluster: "127.0.0.1:0",
        pools,
        routes: [...routes, { path: "/later", pool: "main", durable: true }]
      })
      await Promise.all([admin.send("/"), admin.send("/later", { method: "POST", body: "x" })])
      const text = await eventually(async () => {
        const { text } = await admin.get("/metrics")
        for (const prefix of ["seawall_redis_", "effect_cluster_"]) expect(text).toContain(`# TYPE ${prefix}`)
        return text
      })
      expect(await check(text)).toEqual({ code: 0, output: "" })

      await redis.kill()
      await eventually(async () => {
        await admin.send("/")
        const messages = (await admin.events("HealthChanged")).map(({ message }) => message)
        expect(messages[0]).toMatch(/^redis is degraded/)
        expect(messages.join().includes(redis.password)).toBe(false)
      })
    })
  })

  it("finds no fault with every policy on, under awkward names, before and after reloads", async () => {
    const [service, dead] = [await upstream(statuses(200, 500, 200)), await deadUrl()]
    const every = {
      targets: [service.url, dead],
      deadline: "20s",
      timeout: "5s",
      retry: { initialDelay: "0s" },
      hedge: { delay: "1s" },
      circuitBreaker: {},
      rateLimiter: { capacity: 100, refillRate: 100 },
      chaos: { errorRate: 0.1 },
      healthCheck: { path: "/" },
      fallback: { status: 200, body: "sorry" }
    }
    const limits = [
      { bulkhead: { maxConcurrent: 5 }, cache: {} },
      { adaptive: {}, coalesce: true }
    ]
    const configOf = (names, turn) => ({
      store: "runs.db",
      pools: Object.fromEntries(names.map((name, index) => [name, { ...every, ...limits[(index + turn) % 2] }])),
      routes: [
        ...names.map((pool, index) => ({ path: `/${index}`, pool })),
        { path: '/q"\\é', methods: ["POST"], pool: names[0], durable: true },
        { path: "/limited", pool: names[0], rateLimiter: { key: "address", capacity: 1, refillRate: 1 } }
      ]
    })
    // An application's metrics, and those of Effect's cluster, may have no help, or a name of the process's.
    const registry = new Map()
    const context = Context.make(Metric.MetricRegistry, registry)
    Metric.gauge("effect_cluster_shards", { bigint: true }).updateUnsafe(3n, context)
    Metric.gauge("process_resident_memory_bytes").updateUnsafe(1, context)

    const admin = await fromFile(configOf(awkwardNames, 0), registry)
    for (const [turn, names] of [awkwardNames, awkwardNames.slice(2), awkwardNames.toReversed()].entries()) {
      admin.write(configOf(names, turn))
      expect((await admin.post("/api/reload")).status).toBe(200)
      for (const path of ["/0", "/1", "/2", "/3", "/limited", "/limited", "/nowhere"]) await admin.send(path)
      const { text, headers } = await admin.get("/metrics")
      expect(headers["content-type"]).toBe("text/plain; version=0.0.4; charset=utf-8")
      expect(await check(text)).toEqual({ code: 0, output: "" })
      expect(await scrape(admin)).toMatchObject({ effect_cluster_shards: 3, process_resident_memory_bytes: 1 })
      const kinds = "deadline timeout retry hedge circuit_breaker rate_limiter bulkhead adaptive chaos balancer cache"
      for (const kind of kinds.split(" ")) expect(text).toContain(`# TYPE seawall_${kind}_`)
      expect(text).toContain('pool="q\\"uo\\\\te\\nline"')
    }
  })
})

describeWith("prometheus", "Prometheus", (prometheus) => {
  it("scrapes with the token, and gets a pool's name as it is", async () => {
    const name = awkwardNames[3]
    const admin = await fromFile({
      admin: { listen: "0.0.0.0:0", token: TOKEN },
      pools: { [name]: { targets: [(await upstream()).url] } },
      routes: [{ path: "/", pool: name }]
    })
    await admin.send("/")
    const job = { job_name: "seawall", static_configs: [{ targets: [new URL(admin.adminUrl).host] }] }
    const file = join(admin.folder, "prometheus.yml")
    const scraping = { ...job, scrape_interval: "2s", authorization: { credentials: TOKEN } }
    writeFileSync(file, JSON.stringify({ scrape_configs: [scraping] }))
    const flags = [
      `--config.file=${file}`,
      `--storage.tsdb.path=${admin.folder}/data`,
      "--web.listen-address=127.0.0.1:0"
    ]
    const child = spawn(prometheus, flags, { stdio: ["ignore", "ignore", "pipe"] })
    const exited = once(child, "exit")
    onTestFinished(() => (child.kill("SIGKILL"), exited))
    let log = ""
    child.stderr.on("data", (chunk) => (log += chunk))

    const asked = new URLSearchParams({ query: 'seawall_gateway_requests_total{status="2xx"} > 0' })
    await eventually(async () => {
      const [, address] = /Listening on.*address=(127\.0\.0\.1:[1-9]\d*)/.exec(log)
      const { json } = await send(`http://${address}`, `/api/v1/query?${asked}`)
      expect(json.data.result).toMatchObject([{ metric: { pool: name }, value: [expect.any(Number), "1"] }])
    })
  })
})
