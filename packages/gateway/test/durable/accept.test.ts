import { hash } from "node:crypto"
import { DatabaseSync } from "node:sqlite"
import { describe, expect, it } from "vitest"
import {
  deadUrl,
  durableConfig,
  durableProxy,
  eventually,
  gateway,
  hang,
  outage,
  rawClient,
  read,
  times,
  upstream,
  withStore
} from "./support.ts"

const codeOf = ({ status, json }) => `${status} ${json.code ?? ""}`.trim()

describe("a durable request", () => {
  it("gets 202 once it is stored, and reaches the upstream as it was sent", async () => {
    const service = await upstream((response) => response.writeHead(201, { "x-receipt": "r1" }).end("paid ✓"))
    const route = { path: "/api", stripPrefix: true }
    const gateway = await durableProxy(service, {}, { route, pool: { host: "preserve" } })
    const body = Buffer.from([0, 255, 13, 10, 128])
    const headers = { authorization: "Bearer a", host: "shop.test", "x-many": ["1", "2"], "accept-encoding": "gzip" }
    const accepted = await gateway.post("k1", { path: "/api/q/%2F?v=a%2Bb", method: "PUT", body, headers })
    expect([accepted.status, accepted.json.status]).toEqual([202, "pending"])
    expect(accepted.headers.location).toMatch(/^\/_seawall\/runs\/[\da-f]{32}\?token=[\w-]{32}$/)
    expect((await gateway.runs()).map(({ request }) => request)).toEqual([
      { method: "PUT", path: "/api/q/%2F", pool: "main" }
    ])

    expect(await gateway.reaches(accepted)).toEqual({
      ...accepted.json,
      status: "completed",
      updatedAt: expect.any(String),
      response: {
        status: 201,
        headers: { "x-receipt": "r1", date: expect.any(String) },
        body: "paid ✓",
        encoding: "utf8",
        truncated: false
      }
    })
    expect(service.seen).toHaveLength(1)
    expect(service.seen[0]).toMatchObject({ method: "PUT", url: "/q/%2F?v=a%2Bb", body })
    expect(service.seen[0].headers).toMatchObject({
      authorization: "Bearer a",
      host: "shop.test",
      "x-many": "1, 2",
      "idempotency-key": "k1",
      "x-request-id": accepted.headers["x-request-id"]
    })
    expect(service.seen[0].headers).not.toHaveProperty("accept-encoding")
  })

  it("may be chunked or empty, and is not bound by its caller's deadline", async () => {
    const service = await upstream()
    const gateway = await durableProxy(service)
    const { request, response } = gateway.open("/", { method: "POST", headers: { "x-deadline-ms": "0" } })
    request.write("one ")
    request.end("two")
    await gateway.reaches(await read(await response))
    await gateway.reaches(await gateway.post(undefined, { method: "DELETE", body: undefined }))
    expect(service.seen.map(({ body, headers }) => [String(body), headers["content-length"]])).toEqual([
      ["one two", "7"],
      ["", undefined]
    ])
  })

  it("has its body read after Expect: 100-continue, and is stored as a plain one if it offers a WebSocket", async () => {
    const service = await upstream()
    const gateway = await durableProxy(service)
    const { request, response } = gateway.open("/", { method: "POST", headers: { expect: "100-continue" } })
    request.on("continue", () => request.end("late")).flushHeaders()
    await gateway.reaches(await read(await response))
    await gateway.reaches(await gateway.send("/", { headers: { connection: "upgrade", upgrade: "websocket" } }))
    expect(service.seen.map(({ body, headers }) => [String(body), headers.expect ?? headers.upgrade])).toEqual([
      ["late", undefined],
      ["", undefined]
    ])
  })

  it("is not stored if its client leaves mid-body", async () => {
    const gateway = await durableProxy(await deadUrl())
    const client = rawClient(gateway.url, "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\nhalf")
    client.socket.end()
    await client.closed
    await gateway.post("whole")
    expect(await gateway.runs()).toHaveLength(1)
  })

  it.each([
    ["durable.maxBodyBytes", { maxBodyBytes: 8 }, {}],
    ["the route's maxBodyBytes", {}, { route: { maxBodyBytes: 8 } }],
    ["limits.maxBodyBytes", {}, { limits: { maxBodyBytes: 8 } }]
  ])("over %s gets 413, declared or chunked", async (_, durable, rest) => {
    const gateway = await durableProxy(await deadUrl(), durable, rest)
    expect((await gateway.post("a", { body: "123456789" })).status).toBe(413)
    const chunked = { body: "123456789", headers: { "transfer-encoding": "chunked" } }
    expect((await gateway.post("b", chunked)).status).toBe(413)
    expect((await gateway.post("c", { body: "12345678" })).status).toBe(202)
    expect(await gateway.runs()).toHaveLength(1)
  })

  it("gets 503, and never 202, while the store cannot be written", async () => {
    const service = await upstream()
    const gateway = await durableProxy(service, { maxBacklog: 1 })
    const database = new DatabaseSync(gateway.store)
    database.exec("CREATE TRIGGER broken BEFORE INSERT ON events BEGIN SELECT RAISE(ABORT, 'no room'); END")
    for (const key of ["a", "b"]) {
      const refused = await gateway.post(key)
      expect([codeOf(refused), refused.headers.location]).toEqual(["503 StoreUnavailable", undefined])
      expect(refused.text).not.toContain(gateway.store)
    }
    expect(gateway.logs.filter((line) => line.includes("cannot use their store"))).toHaveLength(1)
    database.exec("DROP TRIGGER broken")
    database.close()
    await gateway.reaches(await gateway.post("a"))
    expect(service.seen).toHaveLength(1)
  })
})

describe("the status address", () => {
  it("is the same 404 for a wrong token, no token and no run, and takes only GET and HEAD", async () => {
    const gateway = await durableProxy(await deadUrl())
    const [mine, other] = await times(2, async (index) => (await gateway.post(`k${index}`)).headers.location)
    const [path, query] = mine.split("?")
    const wrong = [
      path,
      `${path}?token=`,
      mine.slice(0, -1),
      `${other.split("?")[0]}?${query}`,
      "/_seawall/runs/%00?token=a"
    ]
    const responses = await Promise.all(wrong.map((address) => gateway.send(address)))
    expect(new Set(responses.map(({ status, text }) => status + text)).size).toBe(1)
    expect(codeOf(responses[0])).toBe("404 RunNotFound")
    expect(await gateway.send(mine, { method: "HEAD" })).toMatchObject({
      status: 200,
      text: "",
      headers: { "cache-control": "no-store" }
    })
    expect(await gateway.send(mine, { method: "DELETE" })).toMatchObject({
      status: 405,
      headers: { allow: "GET, HEAD" }
    })
  })

  it("returns a binary response in base64, and no more of one than maxResponseBytes", async () => {
    const bytes = Buffer.from(Array.from({ length: 300_000 }, (_, index) => index % 251))
    const service = await upstream((response, { url }) => response.end(bytes.subarray(0, Number(url.slice(1)))))
    const gateway = await durableProxy(service, { maxResponseBytes: 100_000 })
    for (const length of [100_000, 100_001, 300_000]) {
      const { response } = await gateway.reaches(await gateway.post(undefined, { path: `/${length}` }))
      expect([response.encoding, response.truncated]).toEqual(["base64", length > 100_000])
      expect(Buffer.from(response.body, "base64").equals(bytes.subarray(0, 100_000))).toBe(true)
    }
  })
})

describe("an Idempotency-Key", () => {
  it("maps 30 concurrent requests to one run, also, after it has ended, and after a restart", async () => {
    const service = await upstream()
    const first = await durableProxy(service)
    const responses = await times(30, () => first.post("k"))
    await first.reaches(responses[0])
    await first.close()
    const second = await durableProxy(service, {}, { store: first.store })
    const repeat = await second.post("k")
    expect(new Set([...responses, repeat].map(({ status, headers }) => `${status} ${headers.location}`)).size).toBe(1)
    expect(repeat.json).toMatchObject({ status: "completed", response: { body: "ok" } })
    expect([service.seen.length, (await second.runs()).length]).toEqual([1, 1])
  })

  it("gets 422 with another body, method, path or query, whatever its headers", async () => {
    const gateway = await durableProxy(await deadUrl())
    await gateway.post("k")
    const changes = [
      { body: "11 euros" },
      { method: "PUT" },
      { path: "/refund" },
      { path: "/pay?to=me" },
      { body: "11 euros", headers: { "x-signature": "of 11" } }
    ]
    for (const change of changes) {
      const response = await gateway.post("k", change)
      expect([codeOf(response), response.headers.location]).toEqual(["422 IdempotencyKeyReused", undefined])
    }
    expect(await gateway.runs()).toHaveLength(1)
  })

  it("accepts exactly one of several bodies that race for it", async () => {
    const service = await upstream()
    const gateway = await durableProxy(service)
    const responses = await times(10, (index) => gateway.post("k", { body: `body ${index}` }))
    expect(responses.map(({ status }) => status).toSorted()).toEqual([202, ...Array(9).fill(422)])
    const winner = responses.findIndex(({ status }) => status === 202)
    await gateway.reaches(responses[winner])
    expect(service.seen.map(({ body }) => String(body))).toEqual([`body ${winner}`])
  })

  it("belongs to its caller, whichever header holds the credential", async () => {
    const gateway = await durableProxy(await deadUrl())
    const as = (headers) => gateway.post("k", { headers })
    const known = [{ authorization: "a" }, { authorization: "b" }, { cookie: "s=a" }, { "x-api-key": "a" }]
    const locations = await Promise.all(known.map(async (headers) => (await as(headers)).headers.location))
    expect(new Set(locations.filter(Boolean)).size).toBe(4)
  })

  it("maps a retry to the same run if it differs only in headers that identify no caller", async () => {
    const gateway = await durableProxy(await deadUrl())
    const names = ["user-agent", "x-request-id", "x-stainless-retry-count", "amz-sdk-request", "date", "x-amz-date"]
    names.push("traceparent", "x-b3-spanid", "elastic-apm-traceparent", "x-dynatrace", "sw8", "x-vercel-id")
    const sent = (value) => ({
      ...Object.fromEntries([...names, "webhook-timestamp", "content-type", "x-nonce"].map((name) => [name, value])),
      "x-shop": "a"
    })
    const first = await gateway.post("k", { headers: sent("1") })
    for (const host of ["10.0.0.6:8080", "[::1]"]) {
      const retry = await gateway.post("k", { headers: { ...sent("2"), host } })
      expect([retry.status, retry.headers.location]).toEqual([202, first.headers.location])
    }
  })

  it("starts a separate run for a repeat that may be another caller's, so no request is lost and no response leaks", async () => {
    const whose = ({ headers }) => headers["x-shop"] ?? headers["x-one-time-token"] ?? headers["x-forwarded-host"]
    const service = await upstream((response, seen) => response.end(whose(seen)))
    const gateway = await durableProxy(service)
    const callers = [{ "x-shop": "a" }, { "x-shop": "b" }, { "x-one-time-token": "c" }, { "x-one-time-token": "d" }]
    callers.push({ host: "e" }, { host: "f" })
    const responses = await times(18, (index) => gateway.post("k", { headers: callers[index % 6] }))
    const reports = await Promise.all(responses.map((response) => gateway.reaches(response)))
    expect(reports.map(({ response }) => response.body).join("")).toBe("abcdef".repeat(3))
    expect(service.seen.map(({ headers }) => headers["idempotency-key"])).toEqual(Array(6).fill("k"))
  })

  it("belongs to the requested host, if its route has one, whichever others the route gains", async () => {
    const target = await deadUrl()
    const config = (host) => durableConfig(target, { callerHeaders: [] }, { route: { host } })
    const gateway = await withStore(config("*.shop.test"))
    const at = async (host) => (await gateway.post("k", { headers: { host } })).json.id
    const [a, b] = [await at("a.shop.test"), await at("b.shop.test")]
    await gateway.reload(config(["*.shop.test", "shop.test"]))
    expect([a === b, await at("A.shop.test:8080")]).toEqual([false, a])
  })

  it("distinguishes hosts by a trusted proxy's X-Forwarded-Host, and not by its name for the gateway", async () => {
    const gateway = await durableProxy(await deadUrl(), {}, { trustedProxies: ["127.0.0.1"] })
    const via = async (host, asked) =>
      (await gateway.post("k", { headers: { host, "x-forwarded-host": asked } })).json.id
    const [first, retry, other] = [await via("one", "a.test"), await via("two", "a.test"), await via("one", "b.test")]
    expect([retry === first, other === first]).toEqual([true, false])
  })

  it("leads to the ids that stores already hold", async () => {
    const idOf = (text) => hash("sha256", text).slice(0, 32)
    const gateway = await durableProxy(await deadUrl(), {}, { route: { host: "*.test" } })
    const as = async (shop) =>
      (await gateway.post("k", { headers: { host: "a.test", "X-Api-Key": "s", "x-shop": shop } })).json.id
    const first = idOf('["k",["a.test"],[["x-api-key","s"]]]')
    const marks = '[["host","a.test"],["idempotency-key","k"],["x-api-key","s"],["x-shop","2"]]'
    expect([await as("1"), await as("2")]).toEqual([first, idOf(JSON.stringify([first, marks]))])
  })

  it("belongs to the host on any route, if callerHeaders names it", async () => {
    const gateway = await durableProxy(await deadUrl(), { callerHeaders: ["Host"] })
    for (const host of ["a.test", "b.test", "a.test:80"]) await gateway.post("k", { headers: { host } })
    expect(await gateway.runs()).toHaveLength(2)
  })

  it("belongs to whoever callerHeaders says, and other headers may then change", async () => {
    const gateway = await durableProxy(await deadUrl(), { callerHeaders: ["X-Shop"] })
    const as = async (shop, authorization) =>
      (await gateway.post("k", { headers: { "x-shop": shop, authorization } })).json.id
    const [first, renewed, other] = [await as("a", "old"), await as("a", "new"), await as("b", "old")]
    expect([renewed === first, other === first, (await gateway.runs()).length]).toEqual([true, false, 2])
  })

  it("is rejected if it is empty, too long or given twice", async () => {
    const gateway = await durableProxy(await deadUrl())
    for (const key of ["", "k".repeat(256), ["a", "b"]]) {
      expect(codeOf(await gateway.post(key))).toBe("400 BadIdempotencyKey")
    }
    expect(await gateway.runs()).toEqual([])
  })
})

describe("the backlog", () => {
  it("holds its bound under a burst and across a restart, accepts repeats when full, and empties", async () => {
    const service = await outage()
    const first = await durableProxy(service, { maxBacklog: 5 })
    const responses = await times(40, (index) => first.post(`k${index}`))
    expect(responses.map(codeOf).toSorted()).toEqual([...Array(5).fill("202"), ...Array(35).fill("503 BacklogFull")])
    await first.close()

    const second = await durableProxy(service, { maxBacklog: 5 }, { store: first.store })
    for (const key of ["new", undefined]) {
      expect(await second.post(key)).toMatchObject({ status: 503, headers: { "retry-after": "5" } })
    }
    const index = responses.findIndex(({ status }) => status === 202)
    expect((await second.post(`k${index}`)).headers.location).toBe(responses[index].headers.location)
    expect((await second.admin("status")).json.backlog.pending).toBe(5)

    service.up = true
    await eventually(async () => expect((await second.admin("status")).json.backlog.pending).toBe(0))
    expect((await second.post("new")).status).toBe(202)
  })

  it("is each route's own, and a cancelled or failed request leaves it", async () => {
    const service = await upstream((response, { url }) => (url === "/bad" ? response.writeHead(400).end() : hang()))
    const { pools } = durableConfig(service)
    const routes = ["/", "/other"].map((path) => ({ path, pool: "main", durable: { maxBacklog: 1 } }))
    const gateway = await withStore({ pools, routes })
    await gateway.reaches(await gateway.post("bad", { path: "/bad" }), "failed")
    const waiting = await gateway.post("a")
    expect((await gateway.post("b")).status).toBe(503)
    expect((await gateway.post("c", { path: "/other" })).status).toBe(202)
    await gateway.admin(`runs/cancel?id=${waiting.json.id}`, "POST")
    expect((await gateway.status(waiting)).status).toBe("cancelled")
    expect((await gateway.post("b")).status).toBe(202)
  })
})

describe("the configuration", () => {
  const target = "http://127.0.0.1:1"
  it.each([
    [durableConfig(target), /routes\[0\]\.durable needs a store/],
    [durableConfig(target, { maxAge: "0s" }, { store: "a.db" }), /maxAge must be a duration above zero/],
    [durableConfig(target, { maxBacklg: 1 }, { store: "a.db" }), /maxBacklg.*maxBacklog/],
    [durableConfig(target, {}, { store: "a.db", cluster: "127.0.0.1:1" }), /cluster needs store to be a postgres/],
    [durableConfig(target, {}, { store: "postgres://127.0.0.1:1/a", cluster: ":0" }), /cluster needs an address/],
    [durableConfig(target, {}, { store: "mysql://me:hunter2@127.0.0.1/a" }), /^(?!.*hunter2).*store must be the path/s]
  ])("is rejected with a reason (%#)", async (config, message) => {
    await expect(gateway(config)).rejects.toThrow(message)
  })
})
