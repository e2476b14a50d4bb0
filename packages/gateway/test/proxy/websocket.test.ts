import { Effect } from "effect"
import { HttpServerResponse } from "effect/http"
import { randomBytes } from "node:crypto"
import { once } from "node:events"
import net from "node:net"
import { describe, expect, it, onTestFinished } from "vitest"
import { WebSocket } from "ws"
import {
  acceptedSockets,
  configFor,
  deadUrl,
  echoUpstream,
  eventually,
  expectNoBlame,
  front,
  gateway,
  handshake,
  hang,
  lastProblem,
  manualTime,
  rawClient,
  rawUpstream,
  serve,
  statusesOf,
  strict,
  SWITCHED,
  upstream
} from "../support/sockets.ts"

const connect = async (url, ...options) => {
  const socket = new WebSocket(url, ...options)
  onTestFinished(() => socket.terminate())
  await once(socket, "open")
  return socket.on("error", () => {})
}

const echo = async (socket, message) => {
  socket.send(message)
  return (await once(socket, "message"))[0]
}

/** A client and an upstream with a tunnel between them, as bare sockets. */
const tunnelled = async (options, early = "") => {
  const { promise, resolve } = Promise.withResolvers()
  const service = await serve(
    net.createServer({ allowHalfOpen: true }, (socket) =>
      socket.once("data", () => resolve(socket.pause(), socket.write(`${SWITCHED}hello`)))
    )
  )
  const running = await front(service, { ...options, pool: { ...strict, ...options?.pool } })
  const client = rawClient(running.url, handshake() + early, { allowHalfOpen: true })
  await eventually(() => expect(client.received()).toMatch(/^HTTP\/1.1 101 [^]*\r\n\r\nhello$/))
  return { ...running, client, far: await promise }
}

describe("a WebSocket", () => {
  it("carries messages both ways, with its path, subprotocol, compression and close code", async () => {
    const service = await echoUpstream()
    const { url } = await front(service, { route: { path: "/live", stripPrefix: true } })
    const socket = await connect(`${url}/live/feed?a=1`, ["chat"], { headers: { cookie: "a=1" } })
    const large = randomBytes(3e6)
    expect([String(await echo(socket, "héllo")), (await echo(socket, large)).equals(large)]).toEqual(["héllo", true])
    expect([socket.protocol, socket.extensions]).toEqual(["chat", "permessage-deflate"])
    expect(service.handshakes[0]).toMatchObject({
      url: "/feed?a=1",
      headers: { cookie: "a=1", "x-forwarded-for": "127.0.0.1" }
    })
    socket.close(4000)
    expect((await once(socket, "close"))[0]).toBe(4000)
  })

  it("outlasts the deadline, and holds its permit until it closes", async () => {
    const time = await manualTime()
    const { url, pool } = await front(await echoUpstream(), { time, pool: { ...strict, deadline: 1500 } })
    const socket = await connect(url)
    await time.advance(1600)
    expect([String(await echo(socket, "still")), pool().active]).toEqual(["still", 1])
    expect((await lastProblem(rawClient(url, handshake()))).code).toBe("BulkheadFull")
    socket.close()
    await expectNoBlame(pool)
  })

  it("is retried on another target, and is never hedged or coalesced", async () => {
    const service = await echoUpstream()
    const pool = { retry: { initialDelay: 0 }, hedge: { delay: 0 }, coalesce: true }
    const { url } = await front([await deadUrl(), service], { pool })
    const sockets = await Promise.all([connect(url), connect(url)])
    expect((await Promise.all(sockets.map((socket, index) => echo(socket, `${index}`)))).map(String)).toEqual([
      "0",
      "1"
    ])
    expect(service.handshakes).toHaveLength(2)
  })

  it("that the upstream rejects gets that response whole, and what follows it goes nowhere", async () => {
    const body = "x".repeat(5e6)
    const service = await upstream((response) => response.writeHead(403, { "content-length": body.length }).end(body))
    const { url, pool } = await front(service, { pool: strict })
    const client = rawClient(url, `${handshake()}GET /smuggled HTTP/1.1\r\nHost: x\r\n\r\n`)
    expect([await client.closed, statusesOf(client), client.received().endsWith(`\r\n\r\n${body}`)]).toEqual([
      undefined,
      [403],
      true
    ])
    expect(service.seen.map(({ url }) => url)).toEqual(["/"])
    await expectNoBlame(pool)
  })

  it.each([
    ["another protocol", SWITCHED.replace("websocket", "h2c")],
    ["no protocol", "HTTP/1.1 101 Switching Protocols\r\n\r\n"]
  ])("whose upstream switches to %s gets 502", async (_, result) => {
    const client = rawClient((await front(await rawUpstream(result))).url, handshake())
    expect((await lastProblem(client)).status).toBe(502)
    expect(client.received()).toContain("http_upgrade_failed")
  })

  it("gets an ordinary response from a handler, or for no route", async () => {
    const { url } = await gateway({
      routes: [{ path: "/a", handler: Effect.succeed(HttpServerResponse.text("plain")) }]
    })
    const client = rawClient(url, handshake("/a"))
    expect([await client.closed, client.received().endsWith("plain")]).toEqual([undefined, true])
    expect((await lastProblem(rawClient(url, handshake("/b")))).code).toBe("NoRoute")
  })

  it.each(["destroy", "resetAndDestroy"])(
    "is given up when its client leaves by %s before the response",
    async (leave) => {
      const service = await upstream(hang)
      const { url, pool } = await front(service, { pool: strict })
      const client = rawClient(url, handshake())
      await eventually(() => expect(service.seen).toHaveLength(1))
      client.socket[leave]()
      await eventually(() => expect(service.seen[0].closed).toBe(true))
      await expectNoBlame(pool)
    }
  )

  it("that is pipelined behind a pending request resets the connection", async () => {
    const { url, pool } = await front(await upstream(hang), { pool: strict })
    const client = rawClient(url, `GET / HTTP/1.1\r\nHost: x\r\n\r\n${handshake()}`)
    expect((await client.closed).code).toBe("ECONNRESET")
    await expectNoBlame(pool)
  })

  it("can follow a finished request on its connection, and is then free of keepAliveTimeout", async () => {
    const service = await upstream()
    service.server.on("upgrade", (_, socket) => socket.pipe(socket).write(SWITCHED))
    const { url } = await front(service, { limits: { keepAliveTimeout: "1 hour" } })
    const accepted = acceptedSockets(url)
    const client = rawClient(url, "GET / HTTP/1.1\r\nHost: x\r\n\r\n")
    // That timer is Node's own, so the test reads whether it is set.
    await eventually(() => expect(accepted[0]?.timeout).toBeGreaterThanOrEqual(3_600_000))
    client.socket.write(handshake())
    await eventually(() => expect(statusesOf(client)).toEqual([200, 101]))
    expect(accepted[0].timeout).toBe(0)
    client.socket.write("still")
    await eventually(() => expect(client.received()).toMatch(/still$/))
  })

  it("survives a reload that removes its target", async () => {
    const [old, next] = [await echoUpstream(), await echoUpstream()]
    const { url, reload } = await front(old)
    const socket = await connect(url)
    await reload(configFor(next))
    await connect(url)
    expect([String(await echo(socket, "still")), old.handshakes.length, next.handshakes.length]).toEqual([
      "still",
      1,
      1
    ])
  })

  it("goes on during a drain, which ends when it does", async () => {
    const { url, close, send } = await front(await echoUpstream(), { drainTimeout: "1 hour" })
    const socket = await connect(url)
    const closed = close()
    await eventually(() => expect(send("/")).rejects.toThrow(/ECONNREFUSED/))
    expect(String(await echo(socket, "still"))).toBe("still")
    socket.close()
    await closed
  })
})

describe("a tunnel", () => {
  const closeAfter =
    (millis) =>
    async ({ close, send }, time) => {
      const closed = close()
      await eventually(() => expect(send("/")).rejects.toThrow(/ECONNREFUSED/))
      await time.advance(millis)
      await closed
    }

  it("passes on bytes that came with either handshake, and lets the upstream go on after the client has ended", async () => {
    const { client, far, pool } = await tunnelled({}, "early")
    client.socket.end(" late")
    let heard = ""
    await once(far.on("data", (chunk) => (heard += chunk)).resume(), "end")
    expect([heard, pool().active]).toEqual(["early late", 1])
    far.end("x".repeat(10e6))
    expect([await client.closed, client.received().split("hello")[1].length]).toEqual([undefined, 10e6])
    await expectNoBlame(pool)
  })

  it("lets the client go on after the upstream has ended", async () => {
    const { client, far, pool } = await tunnelled()
    far.end()
    await once(client.socket, "end")
    client.socket.end(Buffer.alloc(10e6))
    expect(Buffer.concat(await far.toArray()).length).toBe(10e6)
    await expectNoBlame(pool)
  })

  it.each([
    ["the client resets", {}, ({ client }) => client.socket.resetAndDestroy()],
    ["the upstream resets", {}, ({ far }) => far.resetAndDestroy()],
    ["both are silent for idleTimeout", { pool: { idleTimeout: 1000 } }, (_, time) => time.advance(1000)],
    ["drainTimeout passes", { drainTimeout: 50 }, closeAfter(50)]
  ])("is closed on both sides when %s", async (_, options, act) => {
    const time = await manualTime()
    const open = await tunnelled({ ...options, time })
    open.far.resume()
    await act(open, time)
    await eventually(() => expect([open.client.socket.destroyed, open.far.destroyed]).toEqual([true, true]))
    if (options.drainTimeout === undefined) await expectNoBlame(open.pool)
  })

  it.each(["client", "upstream"])("is kept past idleTimeout while only the %s sends", async (side) => {
    const time = await manualTime()
    const { client, far, pool } = await tunnelled({ time, pool: { idleTimeout: 2000 } })
    const [from, to] = side === "client" ? [client.socket, far.resume()] : [far, client.socket]
    for (let count = 0; count < 3; count++) {
      from.write("x")
      await once(to, "data")
      await time.advance(1999)
    }
    expect(pool().active).toBe(1)
  })
})

describe("an offer of another protocol", () => {
  const h2c = { connection: "Upgrade, HTTP2-Settings", upgrade: "h2c", "http2-settings": "AAMAAABkAAQAAP__" }

  it.each([
    ["h2c", { headers: h2c }],
    ["h2c with a body", { method: "POST", headers: h2c, body: "body" }],
    ["websocket on a POST", { method: "POST", headers: { ...h2c, upgrade: "websocket" }, body: "body" }],
    ["websocket with a body", { headers: { ...h2c, upgrade: "websocket", "content-length": 4 }, body: "body" }]
  ])("such as %s is served as a plain request", async (_, options) => {
    const service = await upstream()
    service.server.on("upgrade", (_, socket) => socket.end(SWITCHED))
    expect((await (await front(service)).send("/", options)).text).toBe("ok")
    expect(service.seen[0].body.toString()).toBe(options.body ?? "")
    expect(Object.keys(service.seen[0].headers).join()).not.toMatch(/upgrade|http2/)
  })

  it("beside websocket is left out", async () => {
    const service = await upstream()
    await rawClient((await front(service)).url, handshake("/", "h2c, WebSocket")).closed
    expect(service.seen[0].headers.upgrade).toBe("websocket")
  })

  it("opens no tunnel, even if the upstream switches unasked", async () => {
    const service = await rawUpstream(SWITCHED.replace("websocket", "h2c"))
    const client = rawClient((await front(service)).url, handshake("/", "h2c"))
    expect([(await lastProblem(client)).status, statusesOf(client)]).toEqual([502, [502]])
  })
})
