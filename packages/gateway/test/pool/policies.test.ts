import { randomBytes } from "node:crypto"
import { describe, expect, it } from "vitest"
import { deadUrl, eventually, gateway, hang, proxy, read, statuses, upstream } from "../support/index.ts"

const retry = { maxAttempts: 3, initialDelay: 0 }
const dropConnection = (response) => response.destroy()

const inTurn = async (times, request) => {
  const results = []
  while (results.length < times) results.push(await request())
  return results
}

describe("the gateway's own responses", () => {
  const expectProblem = (result, status, code, proxyError) => {
    expect(result.headers).toMatchObject({
      "content-type": "application/problem+json",
      "proxy-status": `seawall; error=${proxyError}`
    })
    expect([result.status, result.json]).toEqual([
      status,
      { type: "about:blank", title: result.statusMessage, status, detail: expect.any(String), code }
    ])
  }

  it("are 404 for no route, and 502 for a refused connection", async () => {
    const { send } = await proxy(await deadUrl(), {}, { path: "/api" })
    expectProblem(await send("/other"), 404, "NoRoute", "destination_not_found")
    expectProblem(await send("/api"), 502, "UpstreamFailed", "connection_refused")
  })

  it("are 429 with Retry-After for a rate limit", async () => {
    const { send } = await proxy(await upstream(), { rateLimiter: { capacity: 1, window: "1 hour" } })
    const [, refused] = await inTurn(2, () => send("/"))
    expectProblem(refused, 429, "RateLimited", "http_request_error")
    expect(Number(refused.headers["retry-after"])).toBeCloseTo(3600, -3)
  })

  it.each([
    ["BulkheadFull", { bulkhead: { maxConcurrent: 1 } }],
    ["Overloaded", { adaptive: { initialLimit: 1, maxQueue: 0 } }]
  ])("are 503 for %s", async (code, policies) => {
    const service = await upstream(hang)
    const { open, send, pool } = await proxy(service, policies)
    open("/").request.end()
    await eventually(() => expect(service.seen).toHaveLength(1))
    expectProblem(await send("/"), 503, code, "connection_limit_reached")
    expect(pool()).toMatchObject({ active: 1, available: 0, capacity: 1 })
  })

  it("are 503 with Retry-After once three 500s have passed unchanged, and 404s never trip the breaker", async () => {
    const service = await upstream((response, { url }) => response.writeHead(Number(url.slice(1))).end("upstream"))
    const { send } = await proxy(service, { retry, circuitBreaker: { failureThreshold: 3, recoveryTimeout: "1 hour" } })
    await inTurn(10, () => send("/404"))
    const results = await inTurn(4, () => send("/500"))
    expect(results.slice(0, 3).map(({ status, text }) => `${status} ${text}`)).toEqual(Array(3).fill("500 upstream"))
    expectProblem(results[3], 503, "CircuitOpen", "destination_unavailable")
    expect([Number(results[3].headers["retry-after"]) > 3000, service.seen.length]).toEqual([true, 13])
  })

  it("are 504 when time runs out, and the upstream sees the close", async () => {
    const service = await upstream(hang)
    expectProblem(await (await proxy(service, { timeout: 200 })).send("/"), 504, "TimedOut", "http_response_timeout")
    expectProblem(
      await (await proxy(service, { deadline: 200 })).send("/"),
      504,
      "DeadlineExceeded",
      "http_response_timeout"
    )
    await eventually(() => expect(service.seen.every(({ closed }) => closed)).toBe(true))
  })

  it("are 502 for an injected fault, which reaches no upstream", async () => {
    const service = await upstream()
    const { send } = await proxy(service, { chaos: { enabled: true, errorRate: 1 } })
    expectProblem(await send("/"), 502, "InjectedFault", "proxy_internal_response")
    expect(service.seen).toEqual([])
  })
})

describe("retries", () => {
  it.each([
    [502, 2],
    [503, 2],
    [504, 2],
    [500, 1],
    [429, 1],
    [404, 1]
  ])("after a %d make %d attempts", async (status, attempts) => {
    const service = await upstream(statuses(status, 200))
    expect((await (await proxy(service, { retry })).send("/")).text).toBe(`answer ${attempts}`)
  })

  it("return the last response unchanged when they run out, on one connection", async () => {
    const service = await upstream(statuses(503))
    const { send, pool } = await proxy(service, {
      retry: { ...retry, initialDelay: 20, jitter: "none" },
      bulkhead: { maxConcurrent: 1 }
    })
    expect(await send("/")).toMatchObject({ status: 503, text: "answer 3" })
    expect([pool().active, service.sockets.size]).toEqual([0, 1])
  })

  it.each([
    ["the breaker", { circuitBreaker: { failureThreshold: 1 } }],
    ["the rate limiter", { rateLimiter: { capacity: 1, window: "1 hour" } }]
  ])("return the last response when %s rejects the next attempt", async (_, policies) => {
    const { send } = await proxy(await upstream(statuses(503)), { retry, ...policies })
    expect(await send("/")).toMatchObject({ status: 503, text: "answer 1" })
    expect((await send("/")).json.code).toMatch(/CircuitOpen|RateLimited/)
  })

  it.each([
    [1, { status: 503, text: "answer 2" }],
    [2, { status: 502, json: { code: "UpstreamFailed" } }]
  ])("return the later outcome when attempt %d of two was dropped and a third is rejected", async (drop, expected) => {
    const service = await upstream((response, _, number) =>
      number === drop ? response.destroy() : statuses(503)(response.setHeader("connection", "close"), _, number)
    )
    const { send } = await proxy(service, { retry, circuitBreaker: { failureThreshold: 2 } })
    expect(await send("/")).toMatchObject(expected)
  })

  it("return the rejection, and never part of a response that was closed for a retry", async () => {
    const service = await upstream((response) => response.writeHead(503).write("part"))
    const { send } = await proxy(service, { retry, circuitBreaker: { failureThreshold: 1 } })
    expect((await send("/")).json.code).toBe("CircuitOpen")
  })

  it("close a failed response that is still streaming, and free its permit for the next attempt", async () => {
    const service = await upstream((response, _, number) =>
      number === 1 ? response.writeHead(503).write("x") : response.end("ok")
    )
    expect((await (await proxy(service, { retry, bulkhead: { maxConcurrent: 1 } })).send("/")).text).toBe("ok")
    await eventually(() => expect(service.seen[0].closed).toBe(true))
  })

  it("follow a 429 only if its Retry-After fits the deadline", async () => {
    const service = await upstream((response, { url }, number) =>
      response.writeHead(number === 3 ? 200 : 429, { "retry-after": url.slice(1) }).end()
    )
    const { send } = await proxy(service, { retry, deadline: "20 seconds" })
    expect(await send("/30")).toMatchObject({ status: 429, headers: { "retry-after": "30" } })
    expect([(await send("/1")).status, service.seen.length]).toEqual([200, 3])
    expect(Number(service.seen[2].headers["x-deadline-ms"])).toBeLessThanOrEqual(19_001)
  })

  it.each([64 * 1024, 3_000_000])("send a POST of %d bytes to B, once, when A refuses the connection", async (size) => {
    const b = await upstream()
    const { send } = await proxy([await deadUrl(), b], { retry, balancer: { strategy: "firstAvailable" } })
    const body = randomBytes(size)
    expect((await send("/", { method: "POST", body })).status).toBe(200)
    expect(b.seen.map((seen) => seen.body.equals(body))).toEqual([true])
  })

  it.each([
    ["drops the connection", dropConnection, 502, {}],
    ["answers 503", statuses(503), 503, {}],
    ["hangs", hang, 504, { timeout: 1000 }]
  ])("never repeat a POST that the upstream has read, and then %s", async (_, handle, status, limits) => {
    const service = await upstream(handle)
    const { send, pool } = await proxy(service, { retry, hedge: { delay: 0 }, ...limits })
    expect((await send("/", { method: "POST", body: "charge" })).status).toBe(status)
    expect([service.seen.length, pool().policies.hedge.hedges]).toEqual([1, 0])
  })

  it.each([
    ["a POST with an Idempotency-Key", { method: "POST", headers: { "Idempotency-Key": "k1" } }],
    ["a chunked PUT", { method: "PUT", headers: { "Transfer-Encoding": "chunked" } }]
  ])("replay the same bytes of %s", async (_, options) => {
    const service = await upstream((response, _, number) =>
      number === 1 ? response.destroy() : statuses(0, 503, 200)(response, _, number)
    )
    const body = randomBytes(500_000)
    expect((await (await proxy(service, { retry })).send("/", { ...options, body })).status).toBe(200)
    expect(service.seen.map((seen) => seen.body.equals(body))).toEqual([true, true, true])
  })

  it("replay what was sent and then the rest, if the first attempt fails mid-upload", async () => {
    const a = await upstream((response, { request }) => request.once("data", () => response.destroy()), { early: true })
    const b = await upstream()
    const { open } = await proxy([a, b], { retry, balancer: { strategy: "firstAvailable" }, maxReplayBytes: 10 })
    const { request, response } = open("/", { method: "PUT" })
    request.write("first ")
    await eventually(() => expect(b.seen).toHaveLength(1))
    request.end("and much more than is kept")
    expect([(await response).statusCode, String(b.seen[0].body)]).toEqual([200, "first and much more than is kept"])
  })

  it.each([{}, { "Transfer-Encoding": "chunked" }])(
    "do not replay a body above maxReplayBytes, with headers %j",
    async (headers) => {
      const service = await upstream(statuses(503, 200))
      const { send } = await proxy(service, { retry, maxReplayBytes: 1000 })
      expect((await send("/", { method: "PUT", headers, body: Buffer.alloc(1001) })).status).toBe(503)
      expect(service.seen.map(({ body }) => body.length)).toEqual([1001])
    }
  )
})

describe("a hedge", () => {
  it("goes to another target with the same body, and the loser is closed", async () => {
    const slow = await upstream(hang)
    const quick = await upstream((response) =>
      eventually(() => expect(slow.seen[0].body).toBeDefined()).then(() => response.end("quick"))
    )
    const { send, pool } = await proxy([slow, quick], { hedge: { delay: 10 }, bulkhead: { maxConcurrent: 2 } })
    const body = randomBytes(300_000)
    expect((await send("/", { method: "PUT", body })).text).toBe("quick")
    expect([slow.seen[0].body.equals(body), quick.seen[0].body.equals(body)]).toEqual([true, true])
    await eventually(() => expect([slow.seen[0].closed, pool().active]).toEqual([true, 0]))
  })
})

describe("deadlines", () => {
  const advertised = (service) => service.seen.map(({ headers }) => Number(headers["x-deadline-ms"]))

  it("are 30 seconds for a pool that states none", async () => {
    const service = await upstream()
    await (await proxy(service)).send("/")
    expect(advertised(service)[0]).toBeGreaterThan(20_000)
    expect(advertised(service)[0]).toBeLessThanOrEqual(30_000)
  })

  it.each([
    ["x-deadline-ms", "9000"],
    ["grpc-timeout", "9S"],
    ["x-envoy-expected-rq-timeout-ms", "9000"]
  ])("are read from %s, and passed on afresh", async (name, value) => {
    const service = await upstream()
    await (await proxy(service, { timeout: "20 seconds" })).send("/", { headers: { [name]: value } })
    const [left] = advertised(service)
    expect(left > 0 && left <= 9000).toBe(true)
    expect(parseInt(service.seen[0].headers[name])).toBe(left)
  })

  it("cannot be extended by a caller, and unreadable ones are ignored", async () => {
    const service = await upstream()
    const { send } = await proxy(service, { deadline: "10 seconds" })
    for (const value of ["99999999999999999999999", "soon", "", "1e3", "NaN"])
      await send("/", { headers: { "x-deadline-ms": value } })
    expect(advertised(service).map((left) => left > 5000 && left <= 10_000)).toEqual(Array(5).fill(true))
  })

  it("of a caller start no expired request, and open no breaker", async () => {
    const service = await upstream(hang)
    const { send, pool } = await proxy(service, { circuitBreaker: { failureThreshold: 1 } })
    for (const value of ["0", "-5"]) expect((await send("/", { headers: { "x-deadline-ms": value } })).status).toBe(504)
    expect(service.seen).toEqual([])
    expect((await send("/", { headers: { "x-deadline-ms": "50" } })).json.code).toBe("DeadlineExceeded")
    expect(pool().breaker).toBe("closed")
  })

  it("of a caller make a 504 neutral, but only when they are the shortest, and no other status", async () => {
    const service = await upstream((response, { url }) => response.writeHead(Number(url.slice(1))).end())
    const { send, pool } = await proxy(service, { timeout: "20 seconds", circuitBreaker: {} })
    const failuresAfter = async (path, millis) => {
      await send(path, { headers: { "x-deadline-ms": millis } })
      return [pool().policies.circuitBreaker.failures, pool().targets[0].failures]
    }
    expect(await failuresAfter("/504", "15000")).toEqual([0, 0])
    expect(await failuresAfter("/504", "29000")).toEqual([1, 1])
    expect(await failuresAfter("/504", "none")).toEqual([2, 2])
    expect(await failuresAfter("/503", "15000")).toEqual([3, 3])
  })

  it.each([
    ["drops the connection", dropConnection, 502],
    ["answers 504", statuses(504), 504]
  ])("of an upstream that %s count against it only once it has the whole upload", async (_, giveUp, status) => {
    const service = await upstream((response, { request }) => request.once("data", () => giveUp(response, _, 1)), {
      early: true
    })
    const { open, send, pool } = await proxy(service, { circuitBreaker: { failureThreshold: 1 } })
    const { request, response } = open("/", { method: "POST", headers: { "content-length": 10 } })
    request.write("part")
    expect([(await response).statusCode, pool().breaker]).toEqual([status, "closed"])
    expect([(await send("/", { method: "POST", body: "whole" })).status, pool().breaker]).toEqual([status, "open"])
  })

  it("that pass while a client stalls its upload open no breaker", async () => {
    const service = await upstream()
    const { open, pool } = await proxy(service, { timeout: 1000, circuitBreaker: { failureThreshold: 1 } })
    const { request, response } = open("/", { method: "POST" })
    request.write("part")
    expect([(await read(await response)).status, pool().breaker]).toEqual([504, "closed"])
  })
})

it.each([
  [undefined, 200],
  ["1 minute", 429]
])("after one client's Retry-After, with maxPause %s, the next client gets %d", async (maxPause, status) => {
  const service = await upstream((response, _, number) =>
    response.writeHead(number === 1 ? 429 : 200, { "retry-after": "3600" }).end()
  )
  const { send } = await proxy(service, { rateLimiter: { capacity: 100, refillRate: 100, maxPause } })
  expect((await inTurn(2, () => send("/"))).map((result) => result.status)).toEqual([429, status])
})

it("a pool that hangs takes no capacity from another", async () => {
  const [payments, inventory] = [await upstream(hang), await upstream()]
  const bulkhead = { maxConcurrent: 5, maxQueue: 5 }
  const { open, send, pool } = await gateway({
    pools: { payments: { targets: [payments.url], bulkhead }, inventory: { targets: [inventory.url], bulkhead } },
    routes: [
      { path: "/payments", pool: "payments" },
      { path: "/", pool: "inventory" }
    ]
  })
  for (let count = 0; count < 30; count++) open("/payments").request.end()
  await eventually(() =>
    expect(pool(0)).toMatchObject({ active: 5, queued: 5, policies: { bulkhead: { rejected: 20 } } })
  )
  expect((await inTurn(20, () => send("/stock"))).map(({ status }) => status)).toEqual(Array(20).fill(200))
})

describe("targets", () => {
  it("take turns, by weight", async () => {
    const [a, b] = [await upstream(), await upstream()]
    const { send } = await proxy([], { targets: [{ url: a.url, weight: 3 }, b.url] })
    await inTurn(8, () => send("/"))
    expect([a.seen.length, b.seen.length]).toEqual([6, 2])
  })

  it("are ejected for failures in a row, a hang among them", async () => {
    const [bad, good] = [
      await upstream((response, _, number) => number === 1 && response.writeHead(500).end()),
      await upstream()
    ]
    const { send, pool } = await proxy([bad, good], { timeout: 1000, balancer: { ejection: { failureThreshold: 2 } } })
    await inTurn(10, () => send("/"))
    expect([bad.seen.length, pool().targets.map(({ status }) => status)]).toEqual([2, ["ejected", "healthy"]])
  })

  it("leave and rejoin by their health check", async () => {
    let health = 500
    const service = await upstream((response, { url }) => response.writeHead(url === "/health" ? health : 200).end())
    const { send } = await proxy(service, {
      healthCheck: { path: "/health", interval: 10, timeout: "1 minute", failureThreshold: 1 }
    })
    await eventually(async () =>
      expect(await send("/")).toMatchObject({ status: 503, json: { code: "NoHealthyTarget" } })
    )
    health = 200
    await eventually(async () => expect((await send("/")).status).toBe(200))
  })
})

describe("a fallback", () => {
  const withBackup = (primary, backup, fallback) =>
    gateway({
      pools: {
        primary: { targets: [primary], fallback: { pool: "backup", ...fallback } },
        backup: { targets: [backup], fallback: { pool: "primary" } }
      },
      routes: [{ path: "/", pool: "primary" }]
    })

  it("returns a fixed response for the gateway's failures, but not for a rate limit", async () => {
    const fallback = { status: 200, headers: { "Content-Type": "application/json" }, body: '{"stock":"é"}' }
    const { send } = await proxy(await deadUrl(), { fallback, rateLimiter: { capacity: 1, window: "1 hour" } })
    expect(await send("/")).toMatchObject({
      status: 200,
      json: { stock: "é" },
      headers: { "proxy-status": "seawall; error=proxy_internal_response" }
    })
    expect((await send("/")).status).toBe(429)
  })

  it.each([
    [undefined, [200, 200, 200, 502, 502, 502]],
    [["POST"], [502, 502, 502, 200, 502, 502]]
  ])("with methods %j returns its fixed response to those alone", async (methods, expected) => {
    const fallback = { status: 200, methods, statuses: [502] }
    for (const target of [await deadUrl(), await upstream(statuses(502))]) {
      const { send } = await proxy(target, { fallback })
      const results = ["GET", "HEAD", "OPTIONS", "POST", "PUT", "DELETE"].map((method) => send("/", { method }))
      expect((await Promise.all(results)).map(({ status }) => status)).toEqual(expected)
    }
  })

  it("stands in for only the codes and statuses that it lists", async () => {
    const service = await upstream((response, { url }) =>
      url === "/drop" ? response.destroy() : response.writeHead(Number(url.slice(1))).end()
    )
    const { send } = await proxy(service, { fallback: { status: 204, codes: ["TimedOut"], statuses: [503] } })
    expect([(await send("/503")).status, (await send("/500")).status, (await send("/drop")).status]).toEqual([
      204, 500, 502
    ])
  })

  it("sends an unsent POST to another pool, and never one that was sent", async () => {
    const backup = await upstream()
    const post = { method: "POST", body: "charge" }
    expect((await (await withBackup(await deadUrl(), backup.url)).send("/", post)).status).toBe(200)
    expect((await (await withBackup((await upstream(dropConnection)).url, backup.url)).send("/", post)).status).toBe(
      502
    )
    expect(backup.seen.map(({ body }) => String(body))).toEqual(["charge"])
  })

  it("does not go round in a circle, and ends with its fixed response", async () => {
    expect((await (await withBackup(await deadUrl(), await deadUrl())).send("/")).status).toBe(502)
    expect(
      (await (await withBackup(await deadUrl(), await deadUrl(), { status: 200, body: "later" })).send("/")).text
    ).toBe("later")
  })
})
