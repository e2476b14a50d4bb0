import { Effect } from "effect"
import { HttpServerRequest, HttpServerResponse } from "effect/http"
import { once } from "node:events"
import { describe, expect, it, onTestFinished } from "vitest"
import {
  acceptedSockets,
  configFor,
  eventually,
  expectNoBlame,
  front,
  gateway,
  hang,
  lastProblem,
  manualTime,
  rawClient,
  read,
  send,
  statusesOf,
  strict,
  upstream
} from "../support/sockets.ts"

const GET = "GET / HTTP/1.1\r\nHost: x\r\n\r\n"
const post = (headers, body = "") => `POST / HTTP/1.1\r\nHost: x\r\n${headers}\r\n\r\n${body}`
const chunked = { "transfer-encoding": "chunked" }
const reading = (_, { request }) => request.resume()

const trickle = (client, text) => {
  const timer = setInterval(() => client.socket.writable && client.socket.write(text), 10)
  onTestFinished(() => clearInterval(timer))
}

describe("a request that servers could read in two ways", () => {
  it.each([
    ["a length and chunks", 400, post("Content-Length: 5\r\nTransfer-Encoding: chunked", "0\r\n\r\n")],
    ["chunks and a length", 400, post("Transfer-Encoding: chunked\r\nContent-Length: 5", "0\r\n\r\n")],
    ["two lengths", 400, post("Content-Length: 0\r\nContent-Length: 27")],
    ["a list of lengths", 400, post("Content-Length: 0, 0")],
    ["a signed length", 400, post("Content-Length: +0")],
    ["a length too great to be exact", 413, post("Content-Length: 9007199254740993")],
    ["an empty coding", 400, post("Transfer-Encoding: \r\nContent-Length: 0")],
    ["a coding after chunked", 400, post("Transfer-Encoding: chunked, identity", "0\r\n\r\n")],
    ["a coding that is nearly chunked", 400, post("Transfer-Encoding: xchunked", "0\r\n\r\n")],
    ["a coding before chunked", 501, post("Transfer-Encoding: gzip, chunked", "0\r\n\r\n")],
    [
      "chunks in HTTP/1.0",
      400,
      "POST / HTTP/1.0\r\nConnection: keep-alive\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n"
    ],
    ["a chunk size that is not a number", 400, post("Transfer-Encoding: chunked", "zz\r\n\r\n")],
    ["a chunk that ends in a bare line feed", 400, post("Transfer-Encoding: chunked", "1\nx\n0\n\n")],
    ["a space before a colon", 400, post("Content-Length : 0")],
    ["a folded header", 400, post("X: a\r\n b")],
    ["a bare line feed", 400, post("X: a\nContent-Length: 0")],
    ["a NUL in a header", 400, post("X: a\0b")],
    ["no Host", 400, "GET / HTTP/1.1\r\n\r\n"],
    ["two Hosts", 400, post("hOsT: y")],
    ["a Host with a path", 400, "GET / HTTP/1.1\r\nHost: x/admin\r\n\r\n"],
    ["a Host with a user", 400, "GET / HTTP/1.1\r\nHost: a@x\r\n\r\n"],
    ["an unknown expectation", 417, post("Expect: 200-ok")],
    ["CONNECT", 501, "CONNECT x:443 HTTP/1.1\r\nHost: x\r\n\r\n"],
    ["HTTP/2's preface", 505, "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"],
    ["HTTP/2.0 on its request line", 505, "GET / HTTP/2.0\r\nHost: x\r\n\r\n"],
    ["no HTTP at all", 400, "\x16\x03\x01hello"]
  ])("with %s gets %d, and neither it nor the next reaches the upstream", async (_, status, text) => {
    const service = await upstream()
    const { url, send, logs } = await front(service)
    const client = rawClient(url, text + GET)
    expect([(await lastProblem(client)).status, statusesOf(client)]).toEqual([status, [status]])
    await send("/last")
    expect([service.seen.map((seen) => seen.url), logs]).toEqual([["/last"], []])
  })

  it("is rejected only after the requests before it have their responses", async () => {
    const client = rawClient((await front(await upstream())).url, `${GET}${GET}nonsense\r\n\r\n`)
    expect([(await lastProblem(client)).code, statusesOf(client)]).toEqual(["MalformedRequest", [200, 200, 400]])
  })

  it("keeps its framing behind thousands of other headers", async () => {
    const service = await upstream()
    service.server.maxHeadersCount = 0
    const client = rawClient((await front(service)).url, post(`${"a:\r\n".repeat(3000)}Content-Length: 4`, "body"))
    await eventually(() => expect(statusesOf(client)).toEqual([200]))
    expect(service.seen[0].body.toString()).toBe("body")
  })

  it("in the middle of an upload stops that, and counts against nobody", async () => {
    const service = await upstream(reading, { early: true })
    const { url, pool } = await front(service, { pool: strict })
    const client = rawClient(url, post("Transfer-Encoding: chunked", "1\r\nx\r\n"))
    await eventually(() => expect(service.seen).toHaveLength(1))
    client.socket.write("zz\r\n")
    expect((await lastProblem(client)).code).toBe("MalformedRequest")
    await expectNoBlame(pool)
    await eventually(() => expect(service.seen[0]).toMatchObject({ closed: true, request: { complete: false } }))
  })
})

describe("maxHeaderBytes", () => {
  it("rejects long headers and long targets with 431, and follows a reload", async () => {
    const service = await upstream()
    const { send, reload } = await front(service, { limits: { maxHeaderBytes: 2000 } })
    const big = { headers: { cookie: "a".repeat(2000) } }
    expect((await send("/", { headers: { cookie: "a".repeat(1800) } })).status).toBe(200)
    expect((await send("/", big)).json).toMatchObject({ status: 431, detail: expect.stringContaining("2000 bytes") })
    expect((await send(`/${"a".repeat(2000)}`)).json.code).toBe("HeadersTooLarge")
    await reload(configFor(service))
    expect((await send("/", big)).status).toBe(200)
  })

  it("gets its rejection to a client that is still sending", async () => {
    const client = rawClient((await front(await upstream())).url, post(`X: ${"a".repeat(8e6)}`))
    expect((await lastProblem(client)).detail).toContain("32768 bytes")
  })
})

describe("maxBodyBytes", () => {
  it.each([
    ["declared", {}],
    ["chunked", chunked]
  ])("admits a %s body of exactly the limit, and a route's own limit replaces the listener's", async (_, headers) => {
    const service = await upstream()
    const { send } = await front(service, {
      limits: { maxBodyBytes: 10 },
      routes: [
        { path: "/", pool: "main" },
        { path: "/more", pool: "main", maxBodyBytes: 20 },
        { path: "/none", pool: "main", maxBodyBytes: 0 }
      ]
    })
    for (const [path, limit] of Object.entries({ "/": 10, "/more": 20, "/none": 0 })) {
      const upload = (size) => send(path, { method: "POST", headers, body: "x".repeat(size) })
      expect((await upload(limit)).status).toBe(200)
      expect((await upload(limit + 1)).json).toMatchObject({ status: 413, code: "BodyTooLarge" })
    }
    expect(service.seen.flatMap(({ body }) => body?.length ?? [])).toEqual([10, 20, 0])
  })

  it("stops a chunked upload as it passes the limit, with no retry, and the upstream never sees it whole", async () => {
    const service = await upstream(reading, { early: true })
    const { open, pool } = await front(service, { limits: { maxBodyBytes: 10 }, pool: { ...strict, retry: {} } })
    const { request, response } = open("/", { method: "PUT" })
    request.write("12345")
    await eventually(() => expect(service.seen).toHaveLength(1))
    request.end("678901")
    expect((await read(await response)).json.code).toBe("BodyTooLarge")
    await expectNoBlame(pool)
    await eventually(() => expect(service.seen).toMatchObject([{ closed: true, request: { complete: false } }]))
  })

  it("closes the connection if the body passes it after an early response", async () => {
    const service = await upstream((response) => response.end("early"), { early: true })
    const { url } = await front(service, { limits: { maxBodyBytes: 4, keepAliveTimeout: "1 hour" } })
    const client = rawClient(url, post("Transfer-Encoding: chunked", "1\r\nx\r\n"))
    await eventually(() => expect(client.received()).toContain("early"))
    client.socket.write(`4\r\nmore\r\n0\r\n\r\n${GET}`)
    expect([await client.closed, statusesOf(client), service.seen.length]).toEqual([undefined, [200], 1])
  })

  it("aborts a response that had begun", async () => {
    const service = await upstream((response, { request }) => request.pipe(response), { early: true })
    const { open, pool } = await front(service, { limits: { maxBodyBytes: 10 }, pool: strict })
    const { request, response } = open("/", { method: "PUT" })
    request.write("12345")
    const body = read(await response)
    request.end("678901")
    await expect(body).rejects.toThrow(/aborted/)
    await expectNoBlame(pool)
  })

  it.each([
    ["declared", post("Content-Length: 20000000", "x".repeat(20e6))],
    ["chunked", post("Transfer-Encoding: chunked", `1312d00\r\n${"x".repeat(20e6)}\r\n0\r\n\r\n`)]
  ])("gets its rejection to a client that sends all of a %s body before it reads", async (_, text) => {
    const { url } = await front(await upstream(), { limits: { maxBodyBytes: 100_000 } })
    const client = rawClient(url, text)
    client.socket.pause()
    await once(client.socket, "drain")
    client.socket.resume()
    expect((await lastProblem(client)).code).toBe("BodyTooLarge")
  })

  it("holds for a handler, whose read fails", async () => {
    const outcomes = []
    const handler = HttpServerRequest.HttpServerRequest.use(({ text }) =>
      Effect.map(text, HttpServerResponse.text)
    ).pipe(Effect.onExit(({ _tag }) => Effect.sync(() => outcomes.push(_tag))))
    const { send } = await gateway({ routes: [{ path: "/", handler, maxBodyBytes: 4 }] })
    expect((await send("/", { method: "POST", headers: chunked, body: "1234" })).text).toBe("1234")
    expect((await send("/", { method: "POST", headers: chunked, body: "12345" })).status).toBe(413)
    await eventually(() => expect(outcomes).toEqual(["Success", "Failure"]))
  })
})

describe("Expect: 100-continue", () => {
  const expecting = (length) => post(`Expect: 100-continue\r\nContent-Length: ${length}`)

  it.each([
    ["no route", { route: { path: "/elsewhere" } }, "NoRoute"],
    ["too large a body", { limits: { maxBodyBytes: 4 } }, "BodyTooLarge"],
    ["a rate limit", { pool: { rateLimiter: { capacity: 1, window: "1 hour" } } }, "RateLimited"],
    ["an open breaker", { pool: strict }, "CircuitOpen"]
  ])("is rejected for %s before the body is asked for", async (_, options, code) => {
    const { url, send } = await front(await upstream((response) => response.writeHead(500).end()), options)
    await send("/")
    const client = rawClient(url, expecting(5))
    expect([(await lastProblem(client)).code, statusesOf(client).length]).toEqual([code, 1])
  })

  it("gets no 100 while the request waits for a permit, which is not the client's slowness", async () => {
    const service = await upstream((response, _, number) => number > 1 && response.end())
    const time = await manualTime()
    const { url, send, pool } = await front(service, {
      time,
      limits: { uploadIdleTimeout: 1000 },
      pool: { bulkhead: { maxConcurrent: 1, maxQueue: 1 } }
    })
    const first = send("/")
    await eventually(() => expect(service.seen).toHaveLength(1))
    const client = rawClient(url, expecting(4))
    client.socket.once("data", () => client.socket.write("body"))
    await eventually(() => expect(pool().queued).toBe(1))
    await time.advance(5000)
    expect(client.received()).toBe("")
    service.seen[0].response.end()
    await first
    await eventually(() => expect(statusesOf(client)).toEqual([100, 200]))
    expect(service.seen[1]).toMatchObject({ body: Buffer.from("body") })
    expect(service.seen[1].headers).not.toHaveProperty("expect")
  })

  it("gets a 100 for a handler only if that reads the body", async () => {
    const handler = HttpServerRequest.HttpServerRequest.use(({ headers, text }) =>
      headers["content-length"] === "4"
        ? Effect.map(text, HttpServerResponse.text)
        : Effect.succeed(HttpServerResponse.empty({ status: 401 }))
    )
    const { url } = await gateway({ routes: [{ path: "/", handler }] })
    const [wanted, unwanted] = [rawClient(url, expecting(4)), rawClient(url, expecting(5))]
    wanted.socket.once("data", () => wanted.socket.write("body"))
    await eventually(() => expect([statusesOf(wanted), statusesOf(unwanted)]).toEqual([[100, 200], [401]]))
  })
})

describe("maxConnections", () => {
  it("rejects one more with 503, and admits it once another has closed", async () => {
    const service = await upstream()
    const { url, send } = await front(service, { limits: { maxConnections: 2 } })
    const held = [rawClient(url, GET), rawClient(url, GET)]
    await eventually(() => expect(held.map(statusesOf)).toEqual([[200], [200]]))
    expect(await send("/")).toMatchObject({
      json: { status: 503, code: "TooManyConnections" },
      headers: { "retry-after": "1" }
    })
    held[0].socket.write(GET)
    await eventually(() => expect(statusesOf(held[0])).toEqual([200, 200]))
    held[1].socket.destroy()
    await eventually(async () => expect((await send("/")).status).toBe(200))
  })

  it("cannot be got round by pipelining", async () => {
    const service = await upstream()
    const { url } = await front(service)
    const client = rawClient(url, GET.repeat(200))
    await client.closed
    expect([statusesOf(client).length, service.seen.length]).toEqual([128, 128])
    const flood = rawClient(url, GET.repeat(2000))
    expect((await flood.closed)?.code).toMatch(/ECONNRESET|EPIPE/)
    expect(service.seen.length).toBeLessThanOrEqual(256)
  })
})

describe("a slow client", () => {
  it("gets 408 if its headers take too long, however steadily they come", async () => {
    const { url } = await front(await upstream(), { limits: { headersTimeout: 500 } })
    const [silent, slow] = [rawClient(url, ""), rawClient(url, "GET / HTTP/1.1\r\nX: ")]
    trickle(slow, "a")
    await eventually(() => expect(slow.received()).toContain('"code":"HeadersTimedOut"'))
    expect([statusesOf(slow), await silent.closed, silent.received()]).toEqual([[408], undefined, ""])
  })

  it("gets 408 if its upload stops, which frees the permit and counts against nobody", async () => {
    const service = await upstream(reading, { early: true })
    const time = await manualTime()
    const { url, pool } = await front(service, { time, limits: { uploadIdleTimeout: 1000 }, pool: strict })
    const client = rawClient(url, post("Content-Length: 10", "part"))
    await eventually(() => expect(service.seen).toHaveLength(1))
    await time.advance(1000)
    expect(pool().active).toBe(1)
    await time.advance(250)
    expect((await lastProblem(client)).code).toBe("UploadTimedOut")
    await expectNoBlame(pool)
  })

  it("is not blamed for an upload that the upstream holds up", async () => {
    const service = await upstream(hang, { early: true })
    const time = await manualTime()
    const { url, send } = await front(service, { time, limits: { uploadIdleTimeout: 1000 } })
    const accepted = acceptedSockets(url)
    const result = send("/", { method: "POST", body: Buffer.alloc(40e6) })
    await eventually(() => expect([service.seen.length, accepted[0]?.isPaused()]).toEqual([1, true]))
    await time.advance(20_000)
    const { request, response } = service.seen[0]
    request.resume().on("end", () => response.end("all"))
    expect((await result).text).toBe("all")
  })

  const big = Effect.succeed(HttpServerResponse.uint8Array(new Uint8Array(40e6)))

  it("is reset if it stops reading, whatever wrote the response", async () => {
    const limits = { downloadIdleTimeout: 100, maxConnections: 1 }
    const { open, send } = await gateway({ limits, routes: [{ path: "/big", handler: big }] })
    const { request, response } = open("/big")
    request.end()
    const unread = (await response).on("error", () => {})
    await eventually(async () => expect((await send("/")).status).toBe(404))
    await expect(read(unread)).rejects.toThrow(/aborted/)
  })

  it("is kept for as long as it goes on reading one large write", async () => {
    const time = await manualTime()
    const { open } = await gateway({
      time,
      limits: { downloadIdleTimeout: 1000 },
      routes: [{ path: "/", handler: big }]
    })
    const { request, response } = open("/")
    request.end()
    let size = 0
    for await (const { length } of await response) if ((size += length) % 2e6 < length) await time.advance(125)
    expect(size).toBe(40e6)
  })

  it("is closed after keepAliveTimeout with no request", async () => {
    const client = rawClient((await front(await upstream(), { limits: { keepAliveTimeout: 100 } })).url, GET)
    expect([await client.closed, statusesOf(client)]).toEqual([undefined, [200]])
  })

  it("is closed if its upload goes on and on after the response, and kept if that has ended", async () => {
    const service = await upstream((response) => response.end("answered"), { early: true })
    const { url } = await front(service, { limits: { lingerTimeout: 100 } })
    const ended = rawClient(url, post("Content-Length: 1", "x"))
    await eventually(() => expect(statusesOf(ended)).toEqual([200]))
    const endless = rawClient(url, post("Content-Length: 1000000000", "x"), { allowHalfOpen: true })
    trickle(endless, "x")
    await endless.closed
    ended.socket.write(GET)
    await eventually(() => expect([statusesOf(endless), statusesOf(ended)]).toEqual([[200], [200, 200]]))
  })

  it("is closed if it neither leaves nor sends after a rejection", async () => {
    const time = await manualTime()
    const { url, send } = await front(await upstream(), { time, limits: { maxConnections: 1 } })
    const client = rawClient(url, "nonsense\r\n", { allowHalfOpen: true })
    await eventually(() => expect(statusesOf(client)).toEqual([400]))
    await time.advance(2000)
    expect((await send("/")).status).toBe(503)
    await time.advance(500)
    await eventually(async () => expect((await send("/")).status).toBe(200))
  })
})

it("the listener's rejections are counted in the metrics, whether or not the request could be read", async () => {
  const { url, adminUrl } = await front(await upstream(), { limits: { maxBodyBytes: 0 } })
  await Promise.all(
    ["nonsense\r\n", post("Host: y"), post("Content-Length: 1")].map((text) => rawClient(url, text).closed)
  )
  const { text } = await send(adminUrl, "/metrics")
  expect(text).toMatch(/^seawall_gateway_listener_refusals_total\{code="MalformedRequest"\} 2$/m)
  expect(text).toMatch(/^seawall_gateway_listener_refusals_total\{code="BodyTooLarge"\} 1$/m)
})
