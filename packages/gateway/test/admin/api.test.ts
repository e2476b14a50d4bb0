import Ajv from "ajv/dist/2020.js"
import { offerUnsafe } from "effect/Queue"
import { describe, expect, it, vi } from "vitest"
import {
  awkwardNames,
  deadUrl,
  eventually,
  expectProblem,
  fromFile,
  gateway,
  onePool,
  query,
  send,
  statuses,
  upstream
} from "./support.ts"

// A policy's event reaches each subscriber through a queue.
vi.mock("effect/Queue", async (original) => {
  const Queue = await original()
  return { ...Queue, offerUnsafe: vi.fn(Queue.offerUnsafe) }
})

const breaker = (step, pool = "main") => `/api/breaker/${step}${query({ pool })}`

describe("a breaker", () => {
  it("can be forced open, forced closed, and reset to automatic", async () => {
    const service = await upstream(statuses(500))
    const admin = await fromFile(onePool(service, { circuitBreaker: { failureThreshold: 2 } }))
    const three = async () =>
      [await admin.send("/"), await admin.send("/"), await admin.send("/")].map((it) => it.status)

    expect((await admin.post(breaker("force-open"))).json).toMatchObject({ name: "main", breaker: "forcedOpen" })
    expect(await three()).toEqual([503, 503, 503])
    expect((await admin.post(breaker("force-closed"))).json.breaker).toBe("forcedClosed")
    expect(await three()).toEqual([500, 500, 500])
    expect((await admin.post(breaker("reset"))).json.breaker).toBe("closed")
    expect(await three()).toEqual([500, 500, 503])

    await admin.sees("BreakerForced", [
      { pool: "main", message: 'An operator at 127.0.0.1 forced closed the breaker of "main".' },
      { pool: "main", message: 'An operator at 127.0.0.1 forced open the breaker of "main".' }
    ])
    expect(admin.logs).toContain('An operator at 127.0.0.1 reset the breaker of "main".')
  })

  it("stays forced through a reload", async () => {
    const service = await upstream()
    const admin = await fromFile(onePool(service, { circuitBreaker: {} }))
    await admin.post(breaker("force-open"))
    admin.write(onePool(service, { circuitBreaker: { failureThreshold: 9 }, retry: {} }))
    expect((await admin.post("/api/reload")).status).toBe(200)
    expect((await admin.send("/")).json.code).toBe("CircuitOpen")
    await admin.post(breaker("reset"))
    expect((await admin.send("/")).status).toBe(200)
  })

  it("is found by any name, which stays one line in the log", async () => {
    const { url } = await upstream()
    const pools = Object.fromEntries(awkwardNames.map((name) => [name, { targets: [url], circuitBreaker: {} }]))
    const admin = await fromFile({ pools, routes: [{ path: "/", pool: ".." }] })
    for (const name of awkwardNames) {
      expect((await admin.post(breaker("force-open", name))).json).toMatchObject({ name, breaker: "forcedOpen" })
    }
    const lines = admin.logs.filter((line) => line.startsWith("An operator"))
    expect(lines.join("\n").split("\n")).toHaveLength(awkwardNames.length)
  })
})

describe("an error", () => {
  it("is a problem that names its cause", async () => {
    const admin = await fromFile(onePool(await upstream()))
    expectProblem(await admin.post(breaker("reset", "mian")), 404, "PoolNotFound", '"mian"; did you mean main?')
    expectProblem(await admin.post(breaker("reset", "__proto__")), 404, "PoolNotFound")
    expectProblem(await admin.post(breaker("reset")), 409, "NoBreaker", "has no circuitBreaker")
    expectProblem(await admin.post("/api/breaker/reset"), 400, "BadRequest", "parameter pool is required")
    expectProblem(await admin.post(`${breaker("reset")}&pool=other`), 400, "BadRequest", "parameter pool")
    expectProblem(await admin.get("/api/events?after=soon"), 400, "BadRequest", "parameter after")
    expectProblem(await admin.get("/api/runs?status=done"), 400, "BadRequest", /parameter status.*completed/)
    expectProblem(await admin.get("/api/runs?limit=1001"), 400, "BadRequest", /parameter limit.*1000/)
    expectProblem(await admin.get("/api/runs?staus=failed"), 400, "BadRequest", "parameter staus is not one that")
    expectProblem(await admin.get("/api/runs/timeline?id=a"), 404, "NoStore", "no store")
    expectProblem(await admin.get("/api/nothing"), 404, "NotFound", "/openapi.json")
    expectProblem(await admin.get("/%zz"), 404, "NotFound")
    expectProblem(await admin.post(`/api/breaker/reset?pool=%zz%ff`), 404, "PoolNotFound")
    const wrongMethod = await admin.post("/api/pools")
    expectProblem(wrongMethod, 405, "MethodNotAllowed", "takes GET")
    expect(wrongMethod.headers.allow).toBe("GET, HEAD")
  })
})

describe("a reload", () => {
  it("reads the file again, and keeps the old settings if it is bad", async () => {
    const [first, second] = [await upstream(), await upstream((response) => response.end("second"))]
    const admin = await fromFile(onePool(first))
    admin.write(onePool(second))
    expect((await admin.post("/api/reload")).json.changed.join()).toContain("pools.main")
    admin.write(onePool(first, { timeuot: "1s" }))
    expectProblem(await admin.post("/api/reload"), 422, "ReloadFailed", /seawall\.yaml.*did you mean timeout/s)
    expect((await admin.send("/")).text).toBe("second")
    await admin.sees("Reloaded", [{ level: "info", message: expect.stringContaining("Changed pools.main") }])
    await admin.sees("ReloadFailed", [{ level: "error", message: expect.stringContaining("timeuot") }])
  })

  it("is rejected where there is no file", async () => {
    const { adminUrl } = await gateway(onePool(await upstream()))
    expect((await send(adminUrl, "/api/status")).json).toMatchObject({ reloadable: false, backlog: null })
    expectProblem(await send(adminUrl, "/api/reload", { method: "POST" }), 409, "NoFile", "configured in code")
  })
})

describe("recent events", () => {
  it("keep a breaker's opening through a flood of rejections, which is one event with an exact count", async () => {
    const admin = await fromFile(
      onePool(await upstream(statuses(500)), { circuitBreaker: { failureThreshold: 1, recoveryTimeout: "1h" } })
    )
    await admin.send("/")
    for (let round = 0; round < 30; round++) {
      await Promise.all(Array.from({ length: 40 }, (_, index) => admin.send(`/${round}/${index}`)))
    }
    await admin.sees(undefined, [
      { type: "Refused", pool: "main", count: 1200, message: "A request to / was refused with 503 CircuitOpen." },
      { type: "CircuitStateChanged", pool: "main", count: 1, level: "error", message: "The circuit breaker opened." }
    ])
  })

  it("return only what has changed after a cursor, under the same id", async () => {
    const admin = await fromFile(onePool(await deadUrl(), { circuitBreaker: {} }))
    await admin.post(breaker("force-closed"))
    await admin.send("/")
    await admin.sees("RequestFailed", [
      { count: 1, message: "A request to / failed with 502 UpstreamFailed: connection_refused." }
    ])
    await admin.sees("TargetFailed", [{ count: 1 }])
    await admin.sees("CircuitStateChanged", [{ count: 1 }])
    const { cursor, events } = (await admin.get("/api/events")).json
    expect((await admin.get(`/api/events?after=${cursor}`)).json).toEqual({ cursor, events: [] })
    await admin.send("/")
    await admin.sees("RequestFailed", [{ count: 2 }])
    await admin.sees("TargetFailed", [{ count: 2 }])
    const repeated = events.filter(({ type }) => type === "RequestFailed" || type === "TargetFailed")
    const after = (await admin.get(`/api/events?after=${cursor}`)).json.events
    expect(after.map(({ id }) => id).toSorted()).toEqual(repeated.map(({ id }) => id).toSorted())
  })

  it("of a request that succeeds have no subscriber, so that the policies need not build them", async () => {
    const limits = { bulkhead: { maxConcurrent: 5 }, rateLimiter: { capacity: 99, refillRate: 1 } }
    const admin = await fromFile(onePool(await upstream(), { ...limits, retry: {}, circuitBreaker: {}, cache: {} }))
    offerUnsafe.mockClear()
    const published = () => offerUnsafe.mock.calls.map(([, event]) => event).filter((event) => event?.policy)
    for (let count = 0; count < 5; count++) expect((await admin.send("/")).status).toBe(200)
    expect([published(), await admin.events()]).toEqual([[], []])
    await admin.post(breaker("force-open"))
    expect(published()[0]).toMatchObject({ _tag: "CircuitStateChanged" })
  })

  it("report a target that fails its first health check", async () => {
    const dead = await deadUrl()
    const admin = await fromFile(onePool(dead, { healthCheck: { path: "/", interval: "1h", failureThreshold: 1 } }))
    await admin.sees("TargetHealthChanged", [
      { level: "error", message: expect.stringContaining(`${dead} is unhealthy.`) }
    ])
  })

  it("report retries and ejections in a pool that a reload added", async () => {
    const [service, failing] = [await upstream(), (await upstream(statuses(503))).url]
    const first = onePool(service, { bulkhead: { maxConcurrent: 5 }, circuitBreaker: {} })
    const admin = await fromFile(first)
    const balancer = { ejection: { failureThreshold: 1 } }
    const added = { targets: [failing, service.url], retry: { initialDelay: "0s" }, balancer }
    admin.write({ pools: { ...first.pools, added }, routes: [{ path: "/", pool: "added" }] })
    expect((await admin.post("/api/reload")).status).toBe(200)
    await eventually(async () => {
      await admin.send("/")
      expect(await admin.events("TargetEjected")).toMatchObject([
        { pool: "added", message: expect.stringContaining(failing) }
      ])
    })
    await admin.sees("RetryScheduled", [{ pool: "added" }])
  })
})

describe("traffic", () => {
  const sum = (points, key) => points.reduce((total, point) => total + point[key], 0)
  const totals = (points) => ["requests", "errors", "refusals"].map((key) => sum(points, key))

  it("counts each second's requests, errors and rejections, and keeps them through a reload", async () => {
    const service = await upstream(statuses(200, 404, 500))
    const pools = { main: { targets: [service.url], circuitBreaker: { failureThreshold: 1 } } }
    const routes = [{ path: "/a", pool: "main" }]
    const admin = await fromFile({ pools: { ...pools, idle: { targets: [service.url] } }, routes })
    for (const path of ["/a", "/a", "/a", "/a", "/a", "/nowhere"]) await admin.send(path)
    admin.write({ pools, routes })
    await admin.post("/api/reload")

    const traffic = await eventually(async () => {
      const { json } = await admin.get("/api/traffic")
      expect(totals(json.total)).toEqual([6, 1, 3])
      return json
    })
    expect(traffic.pools.map(({ name, points }) => [name, totals(points)])).toEqual([["main", [5, 1, 2]]])
    expect(traffic.pools[0].points[0].p50).toBeGreaterThan(0)
    expect(traffic.total.at(-1).time).toBeLessThanOrEqual(traffic.until)
    expect((await admin.get(`/api/traffic?after=${traffic.until}`)).json.total).toEqual([])
  })
})

describe("a durable request's acceptance", () => {
  it("is not taken for a success of its pool", async () => {
    const routes = [{ path: "/", pool: "main", durable: true }]
    const admin = await fromFile({ ...onePool(await deadUrl()), routes, store: "runs.db" })
    expect((await admin.send("/", { method: "POST", body: "x" })).status).toBe(202)
    await eventually(async () => {
      const { json } = await admin.get("/api/traffic")
      expect(json).toMatchObject({ total: [{ requests: 1 }], pools: [{ name: "main", points: [] }] })
    })
    expect((await admin.get("/metrics")).text).toContain('requests_total{route="/",pool="",status="2xx"} 1')
  })
})

describe("the OpenAPI document", () => {
  it("describes the responses that the port really sends", async () => {
    const service = await upstream()
    const healthCheck = { path: "/", interval: "1h" }
    const all = { retry: {}, circuitBreaker: {}, bulkhead: { maxConcurrent: 2 }, cache: {}, healthCheck }
    const admin = await fromFile({
      store: "runs.db",
      pools: { main: { targets: [service.url, await deadUrl()], ...all }, bare: { targets: [service.url] } },
      routes: [
        { path: "/", pool: "main" },
        { path: "/later", pool: "bare", durable: true }
      ]
    })
    await admin.send("/later", { method: "POST", body: "x" })
    await eventually(async () => expect((await admin.get("/api/traffic")).json.total).not.toEqual([]))
    const [{ id }] = (await admin.get("/api/runs")).json.runs
    const { text } = await admin.get("/openapi.json")
    expect(text).not.toContain('"additionalProperties":false')
    // Clients must allow for more members, but today's responses have none that is not described.
    const spec = JSON.parse(text, (_, value) => (value?.properties ? { additionalProperties: false, ...value } : value))
    expect(spec.openapi).toMatch(/^3\.1\./)
    const ajv = new Ajv({ strict: false })
    const operationIds = new Set()

    for (const [path, item] of Object.entries(spec.paths)) {
      const [[method, operation]] = Object.entries(item)
      operationIds.add(operation.operationId)
      expect(operation.security).toEqual(path.startsWith("/health/") ? [] : [{ token: [] }])
      for (const { name, schema } of operation.parameters) expect(schema.description, name).toBeDefined()
      const required = operation.parameters.filter((it) => it.required).map(({ name }) => name)
      for (const values of [{ pool: "main", id }, { pool: "bare", id: "none" }, undefined]) {
        const response = await admin[method](path + query(values ? required.map((name) => [name, values[name]]) : {}))
        const { schema } = operation.responses[response.status].content[response.headers["content-type"].split(";")[0]]
        const check = ajv.compile({ ...schema, components: spec.components })
        expect(check(response.json ?? response.text) || check.errors, `${path} ${response.status}`).toBe(true)
      }
    }
    expect(operationIds.size).toBe(Object.keys(spec.paths).length)
    expect(spec.components.securitySchemes.token).toMatchObject({ type: "http", scheme: "bearer" })
  })
})
