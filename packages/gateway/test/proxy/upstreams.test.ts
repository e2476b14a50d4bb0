import { once } from "node:events"
import net from "node:net"
import { networkInterfaces } from "node:os"
import { brotliCompressSync } from "node:zlib"
import { describe, expect, it } from "vitest"
import { Continue100Filter } from "../../src/internal/http1/sockets.ts"
import {
  eventually,
  expectNoBlame,
  front,
  handshake,
  rawClient,
  rawUpstream,
  read,
  serve,
  statusesOf,
  strict,
  SWITCHED,
  upstream
} from "../support/sockets.ts"

const OK = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"
const CONTINUE = "HTTP/1.1 100 Continue\r\n\r\n"

describe("a response", () => {
  it("to a range or a condition passes unchanged, as does its encoding", async () => {
    const body = brotliCompressSync("0123456789").subarray(2, 6)
    const headers = { "content-range": "bytes 2-5/14", "content-encoding": "br", etag: '"v1"', "content-length": "4" }
    const service = await upstream((response) => response.writeHead(206, headers).end(body))
    const asked = { range: "bytes=2-5", "if-range": '"v1"', "accept-encoding": "br" }
    const { send } = await front(service)
    expect(await send("/", { headers: asked })).toMatchObject({ status: 206, headers, body })
    await send("/")
    expect(service.seen[0].headers).toMatchObject(asked)
    expect(service.seen[1].headers).not.toHaveProperty("accept-encoding")
  })

  it.each([
    ["GET", "204 No Content\r\nContent-Length: 5", undefined],
    ["GET", "304 Not Modified\r\nContent-Length: 5", "5"],
    ["GET", "304 Not Modified\r\nTransfer-Encoding: chunked", undefined],
    ["HEAD", "200 OK\r\nContent-Length: 5", "5"],
    ["HEAD", "200 OK\r\nTransfer-Encoding: chunked", undefined]
  ])("to %s of %j has no body, even if the upstream sends one", async (method, head, length) => {
    const { url } = await front(await rawUpstream(`HTTP/1.1 ${head}\r\n\r\nstray`))
    const client = rawClient(url, `${method} / HTTP/1.1\r\nHost: x\r\n\r\n`.repeat(2))
    await eventually(() => expect(statusesOf(client)).toEqual([parseInt(head), parseInt(head)]))
    expect(client.received()).not.toMatch(/stray|chunked/)
    expect(/content-length: (\d+)/i.exec(client.received())?.[1]).toBe(length)
  })

  it("that is an event stream returns its headers at once, and each event as it comes", async () => {
    const headers = { "content-type": "text/event-stream" }
    const service = await upstream((response) => response.writeHead(200, headers).flushHeaders())
    const { request, response } = (await front(service, { pool: { cache: { ttl: "1 hour" } } })).open("/")
    request.end()
    const events = (await response)[Symbol.asyncIterator]()
    for (const event of ["data: 1\n\n", ": keep-alive\n\n", "data: 2\n\n"]) {
      service.seen[0].response.write(event)
      expect(String((await events.next()).value)).toBe(event)
    }
  })

  it.each([
    ["000 Zero", 502],
    ["099 Low", 502],
    ["100 Continue", 502],
    ["999 High", 999],
    ["200", 200],
    ["200 \xff\x7f", 200],
    ["200 OK\r\nConnection: Upgrade\r\nUpgrade: h2", 200]
  ])("that starts with %j returns %d", async (head, status) => {
    const { send, logs } = await front(await rawUpstream(`HTTP/1.1 ${head}\r\n\r\nbody`))
    const result = await send("/")
    expect([result.status, result.headers.upgrade, logs]).toEqual([status, undefined, []])
  })

  it("with a transfer coding that the client could not undo returns 502", async () => {
    const service = await rawUpstream("HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip, chunked\r\n\r\n1\r\nx\r\n0\r\n\r\n")
    expect((await (await front(service)).send("/")).headers["proxy-status"]).toContain("http_response_transfer_coding")
  })
})

describe("100 Continue that nobody asked for", () => {
  it("is passed over on each request of a connection, and in a health check", async () => {
    const service = await upstream(
      (response, { request }) => {
        response.writeContinue()
        request.resume().on("end", () => response.end(CONTINUE))
      },
      { early: true }
    )
    const { send, pool } = await front(service, { pool: { healthCheck: { path: "/health", interval: 10 } } })
    await eventually(() => expect(service.seen.length).toBeGreaterThan(5))
    expect(pool().targets[0].status).toBe("healthy")
    for (const body of [undefined, "small", Buffer.alloc(2e6)])
      expect(await send("/", { method: "POST", body })).toMatchObject({ status: 200, text: CONTINUE })
  })

  it("is found wherever the packets divide, and nothing else is touched", () => {
    const interim = (status) =>
      `\r\nHTTP/1.1 ${status}\r\n\r\nHTTP/1.1 103 Hints\r\nX: HTTP/1.1 100\r\n\r\nHTTP/1.0 ${status} Go\n\n`
    for (const final of [`${OK}\r\n\r\n${CONTINUE}`, `HTTP/1.1 101 Switching\r\n\r\n${CONTINUE}`]) {
      for (let size = 1; size < 200; size++) {
        const [bytes, results] = [Buffer.from(interim(100) + final), new Continue100Filter()]
        for (let start = 0; start < bytes.length; start += size) results.rewrite(bytes.subarray(start, start + size))
        expect(bytes.toString()).toBe(interim(102) + final)
      }
    }
  })
})

describe("a header that is not ASCII", () => {
  const header = `content-disposition: attachment; filename="${Buffer.from("日本é").toString("latin1")}"\r\n`
  const get = "GET / HTTP/1.1\r\nHost: x\r\n\r\n"

  it.each([
    ["a whole answer", get, `HTTP/1.1 200 OK\r\n${header}Content-Length: 2\r\n\r\nok`],
    ["an answer whose body has begun", get, `HTTP/1.1 200 OK\r\n${header}Content-Length: 2\r\n\r\no`],
    ["an answer whose body is still to come", get, `HTTP/1.1 200 OK\r\n${header}Content-Length: 2\r\n\r\n`],
    ["an answer whose chunks are still to come", get, `HTTP/1.1 200 OK\r\n${header}Transfer-Encoding: chunked\r\n\r\n`],
    ["a switch to WebSocket", handshake(), `${SWITCHED.slice(0, -2)}${header}\r\n`]
  ])("keeps its bytes in %s", async (_, request, result) => {
    const service = await serve(net.createServer((socket) => socket.once("data", () => socket.write(result, "latin1"))))
    const client = rawClient((await front(service)).url, request)
    await eventually(() => expect(client.received()).toContain("\r\n\r\n"))
    expect(client.received()).toContain(header)
    expect(client.received().split("\r\n\r\n")[1]).toBe(result.split("\r\n\r\n")[1])
  })
})

describe("an upstream that rejects a large upload and closes without reading it", () => {
  it.each([
    ["a length", "Content-Length: 3\r\n"],
    ["no framing", "Connection: close\r\n"]
  ])("is read every time, when its response has %s", async (_, framing) => {
    const service = await serve(
      net.createServer((socket) =>
        socket.once("data", () => socket.write(`HTTP/1.1 413 Too Large\r\n${framing}\r\nbig`, () => socket.destroy()))
      )
    )
    const { send, pool } = await front(service, { pool: strict })
    const body = Buffer.alloc(4e6)
    for (let count = 0; count < 25; count++)
      expect(await send("/", { method: "POST", body })).toMatchObject({ status: 413, text: "big" })
    await expectNoBlame(pool)
  })

  it("returns 502 if it says nothing", async () => {
    const service = await serve(net.createServer((socket) => socket.once("data", () => socket.destroy())))
    const { send } = await front(service)
    for (let count = 0; count < 5; count++)
      expect((await send("/", { method: "POST", body: Buffer.alloc(4e6) })).status).toBe(502)
  })
})

describe("a kept connection that the upstream closes as a request sets out", () => {
  /** Every connection serves one request, and drops the next. Three are left open for the gateway to meet. */
  const stale = async (drop = (socket) => socket.destroy(), pool = {}) => {
    const used = new WeakSet()
    const service = await upstream((response, { request: { socket }, body, url }, number) => {
      if (used.has(socket)) return drop(socket)
      used.add(socket)
      if (url !== "/warm") response.end(body)
      else if (number === 3) for (const seen of service.seen) seen.response.end()
    })
    const running = await front(service, { pool: { circuitBreaker: { failureThreshold: 1 }, ...pool } })
    await Promise.all([1, 2, 3].map(() => running.send("/warm")))
    return { ...running, service, sent: () => service.seen.length - 3 }
  }

  it.each([
    ["GET", "destroy", ""],
    ["DELETE", "resetAndDestroy", ""],
    ["PUT", "end", "small"],
    ["PUT", "destroy", "x".repeat(500_000)]
  ])("has a %s sent again on a fresh one after %s, with no retry policy and no blame", async (method, close, body) => {
    const { send, pool, sent, service } = await stale((socket) => socket[close]())
    const { status, text } = await send("/", { method, body })
    expect([status, text === body, sent()]).toEqual([200, true, 2])
    await expectNoBlame(pool)
    await eventually(() => expect(service.seen.at(-1).request.socket.destroyed).toBe(true))
  })

  it.each([
    ["a POST", { method: "POST", body: "pay" }],
    ["a POST with no body", { method: "POST" }],
    ["a POST with an Idempotency-Key", { method: "POST", body: "pay", headers: { "idempotency-key": "1" } }],
    ["a PUT whose body was not kept", { method: "PUT", body: "x".repeat(101) }]
  ])("never has %s sent twice", async (_, options) => {
    const { send, sent } = await stale(undefined, { maxReplayBytes: 100 })
    expect([(await send("/", options)).status, sent()]).toEqual([502, 1])
  })

  it("has a POST sent once on a fresh one, if it was still waiting for the first of its body", async () => {
    const { open, sent, service, pool } = await stale()
    const { request, response } = open("/", { method: "POST", headers: { expect: "100-continue" } })
    await once(request, "continue")
    for (const socket of service.sockets) socket.destroy()
    await once(service.server, "connection")
    request.end("pay")
    expect([(await read(await response)).text, sent()]).toEqual(["pay", 1])
    await expectNoBlame(pool)
  })

  it("is a failure if any of a response had come", async () => {
    const { send, sent, pool } = await stale((socket) => socket.end("HTTP/1.1 2"))
    expect([(await send("/")).status, sent(), pool().breaker]).toEqual([502, 1, "open"])
  })

  it("is a failure if the fresh one is dropped too", async () => {
    const service = await upstream((response, _, number) => (number === 1 ? response.end() : response.destroy()))
    const { send, pool } = await front(service)
    await send("/")
    expect([(await send("/")).status, service.seen.length, pool().targets[0].failures]).toEqual([502, 3, 1])
  })
})

describe("an upstream that dies in its bodies", () => {
  const pool = { balancer: { strategy: "firstAvailable", ejection: { failureThreshold: 2 } } }

  const twice = async (end) => {
    const service = await upstream((response) => response.write("part"))
    const running = await front([service, await upstream()], { pool })
    for (const index of [0, 1]) {
      const { request, response } = running.open("/")
      request.end()
      const body = read(await response).catch(() => {})
      end(service.seen[index].response, request)
      await body
      await eventually(() => expect(running.pool().active).toBe(0))
    }
    return running.pool().targets[0]
  }

  it("is ejected", async () =>
    expect(await twice((response) => response.destroy())).toMatchObject({
      status: "ejected",
      failures: 2,
      successes: 0
    }))

  it("is not one whose clients leave", async () =>
    expect(await twice((_, request) => request.destroy())).toMatchObject({
      status: "healthy",
      failures: 0,
      successes: 2
    }))

  it("is ejected too if each body is already broken when the policies see it", async () => {
    const service = await rawUpstream("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\nzz\r\n")
    const running = await front([service, await upstream()], { pool })
    for (const _ of [0, 1]) await expect(running.send("/")).rejects.toThrow(/aborted|hang up/)
    expect((await running.send("/")).text).toBe("ok")
  })
})

describe("Host", () => {
  it.each([
    [undefined, "own", "own"],
    ["target", "own", "own"],
    ["preserve", "Shop.example:8443", "own"],
    ["api.internal:81", "api.internal:81", "api.internal:81"]
  ])("with host %s is %s for a request, and %s for a health check", async (host, forRequest, forCheck) => {
    const service = await upstream()
    const { send } = await front(service, { pool: { host, healthCheck: { path: "/health" } } })
    await send("/", { headers: { host: "Shop.example:8443" } })
    const hostOf = (path) =>
      service.seen.find(({ url }) => url === path)?.headers.host.replace(new URL(service.url).host, "own")
    await eventually(() => expect([hostOf("/"), hostOf("/health")]).toEqual([forRequest, forCheck]))
  })

  it("when preserved is that of an absolute target, or the target's own if the client gave none", async () => {
    const service = await upstream()
    const { send, url } = await front(service, { pool: { host: "preserve" } })
    await send("http://real.example/", { headers: { host: "decoy.example" } })
    await rawClient(url, "GET / HTTP/1.0\r\n\r\n").closed
    expect(service.seen.map(({ headers }) => headers.host)).toEqual(["real.example", new URL(service.url).host])
  })

  it("must be a host", () =>
    expect(front("http://127.0.0.1:1", { pool: { host: "http://a.example" } })).rejects.toThrow(
      /pools.main.host must be target, preserve, or a host/
    ))
})

const hasIpv6 = Object.values(networkInterfaces()).some((list) => list.some(({ address }) => address === "::1"))

it.skipIf(!hasIpv6)("IPv6 serves on both sides", async () => {
  const service = await upstream(undefined, { host: "::1" })
  const { send, url } = await front(service, { listen: "[::1]:0" })
  expect([url, (await send("/")).text]).toEqual([expect.stringMatching(/^http:\/\/\[::1\]:\d+$/), "ok"])
  expect(service.seen[0].headers).toMatchObject({
    host: `[::1]:${service.port}`,
    "x-forwarded-for": "::1",
    "x-forwarded-host": new URL(url).host
  })
})

it("a drain tells a client that its response is the connection's last", async () => {
  const service = await upstream(() => {})
  const { url, close, send } = await front(service, { drainTimeout: "1 hour" })
  const client = rawClient(url, "GET / HTTP/1.1\r\nHost: x\r\n\r\n")
  await once(service.server, "request")
  const closed = close()
  await eventually(() => expect(send("/..")).rejects.toThrow(/ECONNREFUSED/))
  service.seen[0].response.end()
  await Promise.all([closed, client.closed])
  expect(client.received()).toMatch(/^HTTP\/1.1 200 [^]*Connection: close/)
})
