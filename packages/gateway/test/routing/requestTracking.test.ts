import { Health } from "@seawall/core"
import { Effect } from "effect"
import { HttpServerResponse } from "effect/http"
import { describe, expect, it } from "vitest"
import { sendResponse } from "../../src/internal/http/errorResponse.ts"
import { listen } from "../../src/internal/listener/listen.ts"
import { makePools } from "../../src/internal/pool/pools.ts"
import { ProxyRequest } from "../../src/internal/proxy/proxyRequest.ts"
import { makeRouter } from "../../src/internal/routing/router.ts"
import { eventually, from, hang, open, raw, rawClient, send, statuses, untilFinished, upstream } from "./support.ts"

/** A router with one pool, and the request contexts that it has reported. */
const tracked = async (service, pool = {}, options = {}) => {
  const contexts = []
  const started = await untilFinished(
    Effect.gen(function* () {
      const pools = yield* makePools(yield* Health.make)
      yield* Effect.scoped(Effect.flatten(pools.prepare({ main: { targets: [service.url], ...pool } })))
      const routes = [{ path: "/", pool: "main" }]
      const router = yield* makeRouter({
        routes,
        pools,
        onRequestEnd: (context) => contexts.push({ ...context }),
        ...options
      })
      const { observe, serve } = router
      const { url } = yield* listen({ address: "127.0.0.1:0", drainMillis: () => 0, observe }, serve)
      return { url, pool: pools.get("main") }
    })
  )
  const over = (count) => eventually(() => (expect(contexts).toHaveLength(count), contexts))
  return { ...started, over }
}

describe("a request's context", () => {
  it("says who asked for what, where it went and how it ended", async () => {
    const service = await upstream(statuses(503, 201))
    const routes = [{ host: "*.test", methods: ["PUT", "GET"], path: "/pay", pool: "main", stripPrefix: true }]
    const pool = { retry: { initialDelay: 0 } }
    const { url, over } = await tracked(service, pool, { routes, trustedProxies: ["127.0.0.1"] })
    const traceparent = `00-${"a".repeat(32)}-${"b".repeat(16)}-01`
    const { headers } = await send(url, "/pay/1?card=4111", from("203.0.113.9", { host: "a.test:80", traceparent }))
    expect((await over(1))[0]).toMatchObject({
      requestId: headers["x-request-id"],
      traceId: "a".repeat(32),
      client: "203.0.113.9",
      method: "GET",
      host: "a.test:80",
      path: "/pay/1",
      route: "GET,PUT *.test/pay",
      pool: "main",
      target: service.url,
      attempts: 2,
      status: 201,
      code: undefined,
      aborted: false
    })
  })

  it("counts the bytes of each request on a connection", async () => {
    const { url, over } = await tracked(await upstream())
    const requests = [
      "GET / HTTP/1.1\r\nHost: a\r\n\r\n",
      "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 5\r\n\r\nhello"
    ]
    const client = rawClient(url, requests[0])
    await over(1)
    client.socket.write(requests[1])
    const contexts = await over(2)
    await eventually(() => expect(client.received().match(/\r\n\r\nok/g)).toHaveLength(2))
    expect(contexts.map(({ bytesIn }) => bytesIn)).toEqual(requests.map(({ length }) => length))
    expect(contexts.map(({ bytesOut }) => bytesOut)).toEqual(Array(2).fill(client.received().length / 2))
  })

  it.each(["/", "/handler"])("of %s tells the time to its headers from the time to its end", async (path) => {
    const service = await upstream((response) => response.write("part"))
    const stream = new TransformStream()
    const writer = stream.writable.getWriter()
    void writer.write(Buffer.from("part"))
    const routes = [
      { path: "/", pool: "main" },
      { path: "/handler", handler: Effect.succeed(HttpServerResponse.raw(stream.readable)) }
    ]
    const { url, over } = await tracked(service, {}, { routes })
    const { request, response } = open(url, path)
    request.end()
    ;(await response).resume()
    await new Promise((resolve) => setTimeout(resolve, 30))
    await (path === "/" ? service.seen[0].response.end() : writer.close())
    const [{ headersMillis, totalMillis }] = await over(1)
    expect([headersMillis > 0, totalMillis - headersMillis > 25]).toEqual([true, true])
  })

  it("is reported for the rejections of the router and of the listener", async () => {
    const { url, over } = await tracked(await upstream(), {}, { routes: [{ path: "/a", pool: "main" }] })
    await send(url, "/b?q")
    await raw(url, "GET /a HTTP/1.1", "Host: a", "Host: b")
    expect((await over(2)).map(({ status, path, route, code }) => [status, path, route, code !== undefined])).toEqual([
      [404, "/b", undefined, true],
      [400, "/a", undefined, true]
    ])
  })

  it("is reported once for each pipelined request when their client leaves", async () => {
    const service = await upstream((response, { url }) => (url === "/hangs" ? hang() : response.end("queued")))
    const { url, over } = await tracked(service)
    const client = rawClient(
      url,
      ["/hangs", "/done", "/hangs"].map((path) => `GET ${path} HTTP/1.1\r\nHost: a\r\n\r\n`).join("")
    )
    await eventually(() => expect(service.seen).toHaveLength(3))
    client.socket.destroy()
    await over(3)
    await send(url, "/after")
    const contexts = await over(4)
    expect(contexts.map(({ path, aborted }) => `${path} ${aborted}`)).toEqual([
      "/hangs true",
      "/done true",
      "/hangs true",
      "/after false"
    ])
    expect([contexts[0].status, contexts[2].status]).toEqual([499, 499])
  })

  it("is not aborted when a pipelined response behind it breaks while it waits", async () => {
    const service = await upstream((response, { url }) => url === "/second" && response.write("part"))
    const { url, pool, over } = await tracked(service, { bulkhead: { maxConcurrent: 2 } })
    rawClient(url, "GET /first HTTP/1.1\r\nHost: a\r\n\r\nGET /second HTTP/1.1\r\nHost: a\r\n\r\n")
    await eventually(() => expect(service.seen.filter(({ body }) => body)).toHaveLength(2))
    const [first, second] = service.seen.toSorted((a, b) => a.url.localeCompare(b.url))
    second.response.socket.end()
    await eventually(() => expect(Effect.runSync(pool.status).active).toBe(1))
    first.response.end("whole")
    const outcomes = (await over(2)).map(({ path, aborted, closeReason }) => `${path} ${aborted} ${closeReason?.by}`)
    expect(outcomes.toSorted()).toEqual(["/first false undefined", "/second true upstream"])
  })

  it("is aborted when the upstream dies in the body", async () => {
    const service = await upstream((response) => response.write("part"))
    const { url, over } = await tracked(service)
    const client = rawClient(url, "GET / HTTP/1.1\r\nHost: a\r\n\r\n")
    await eventually(() => expect(client.received()).toContain("part"))
    service.seen[0].response.destroy()
    expect((await over(1))[0]).toMatchObject({ status: 200, aborted: true })
  })

  it("is aborted when the client leaves a response that has ended but is not yet sent", async () => {
    const handler = Effect.succeed(HttpServerResponse.uint8Array(new Uint8Array(64 * 1024 * 1024)))
    const { url, over } = await tracked(await upstream(), {}, { routes: [{ path: "/", handler }] })
    const { request, response } = open(url)
    request.end()
    await response
    request.destroy()
    expect((await over(1))[0]).toMatchObject({ status: 200, aborted: true })
  })

  it("of a WebSocket ends with its tunnel, and counts what went through", async () => {
    const service = await upstream(({ socket }) =>
      socket.write(
        `HTTP/1.1 101 Switching Protocols\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n${"x".repeat(999)}!`
      )
    )
    const { url, over } = await tracked(service, { cache: { ttl: "1 minute" } })
    const client = rawClient(url, "GET / HTTP/1.1\r\nHost: a\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n")
    await eventually(() => expect(client.received()).toMatch(/!$/))
    client.socket.end()
    const [context] = await over(1)
    expect(context).toMatchObject({ status: 101, aborted: false, cache: "bypass", bytesOut: client.received().length })
    expect(client.received()).toContain(`x-request-id: ${context.requestId}\r\n`)
  })

  it("says what the cache did, and has only its own attempts", async () => {
    const service = await upstream((response) =>
      response.writeHead(200, { "cache-control": "max-age=0, stale-while-revalidate=600" }).end()
    )
    const { url, over } = await tracked(service, { cache: {} })
    for (const method of ["GET", "GET", "POST"]) await send(url, "/", { method })
    expect((await over(3)).map(({ cache, attempts }) => [cache, attempts])).toEqual([
      ["miss", 1],
      ["stale", 0],
      ["bypass", 1]
    ])
  })
})

describe("a durable route", () => {
  it("is handed to the store's code after its rate limit, as are status addresses, and never to its pool", async () => {
    const service = await upstream()
    const durable = {
      accept: ({ path, headers, downstream }) =>
        Effect.sync(() => sendResponse(downstream, 202, {}, `${path} ${headers}`)),
      status: (downstream, target) => Effect.sync(() => sendResponse(downstream, 200, {}, target))
    }
    const rateLimiter = { capacity: 1, window: "1 hour" }
    const routes = [
      { path: "/pay", pool: "main", stripPrefix: true, durable: true, rateLimiter },
      { path: "/", pool: "main" }
    ]
    const { url, over } = await tracked(service, {}, { routes, durable })
    const accepted = await send(url, "/pay/1?a", { method: "POST" })
    expect(accepted.text).toMatch(new RegExp(`^/1\\?a .*x-request-id,${accepted.headers["x-request-id"]}`))
    await send(url, "/pay/2", { method: "POST" })
    expect((await send(url, "/_seawall/runs/1?token=hush")).text).toBe("/_seawall/runs/1?token=hush")
    const contexts = await over(3)
    expect(contexts.map(({ status, route }) => `${status} ${route}`)).toEqual([
      "202 /pay",
      "429 /pay",
      "200 /_seawall/runs/"
    ])
    expect([JSON.stringify(contexts).includes("hush"), service.seen]).toEqual([false, []])
  })

  it("delivers with a request that has no client, which is sent again whole", async () => {
    const service = await upstream(statuses(503, 200))
    const { pool } = await tracked(service, { host: "preserve", retry: { initialDelay: 0 } })
    const headers = ["Host", "shop.test", "Idempotency-Key", "k"]
    const body = new TextEncoder().encode("..pay..").subarray(2, 5)
    const request = ProxyRequest.detached({ method: "POST", path: "/a?b", headers, body })
    expect((await Effect.runPromise(pool.fetch(request))).status).toBe(200)
    request.close()
    const sent = service.seen.map((seen) => `${seen.headers.host}${seen.url} ${seen.body}`)
    expect(sent).toEqual(Array(2).fill("shop.test/a?b pay"))
  })
})
