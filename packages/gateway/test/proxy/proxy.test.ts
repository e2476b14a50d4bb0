import { createHash, randomBytes } from "node:crypto"
import { once } from "node:events"
import http from "node:http"
import { setTimeout as sleep } from "node:timers/promises"
import { gzipSync } from "node:zlib"
import { describe, expect, it } from "vitest"
import {
  eventually,
  gateway,
  hang,
  manualTime,
  proxy,
  rawClient,
  rawUpstream,
  read,
  upstream
} from "../support/index.ts"

describe("routing", () => {
  const routed = async (routes) => {
    const service = await upstream()
    const names = [...new Set(routes.map(({ pool }) => pool))]
    const pools = Object.fromEntries(names.map((name) => [name, { targets: [`${service.url}/${name}/`] }]))
    const { send } = await gateway({ pools, routes })
    /** What the upstream saw, where the first segment is the pool's name, or the gateway's own status. */
    return async (path) => {
      const { status } = await send(path)
      return status === 200 ? service.seen.at(-1).url : status
    }
  }

  it("takes the longest prefix, on whole segments", async () => {
    const reach = await routed([
      { path: "/", pool: "root" },
      { path: "/pay/refunds/", pool: "refunds" },
      { path: "/pay", pool: "pay" }
    ])
    expect(await reach("/pay")).toBe("/pay/pay")
    expect(await reach("/pay/refund?x=/pay/refunds")).toBe("/pay/pay/refund?x=/pay/refunds")
    expect(await reach("/pay/refunds")).toBe("/refunds/pay/refunds")
    expect(await reach("/payments")).toBe("/root/payments")
    expect(await reach("/%70ay//refunds/1")).toBe("/refunds/%70ay//refunds/1")
    expect(await reach("http://elsewhere.test/pay?x=1")).toBe("/pay/pay?x=1")
  })

  it("strips a prefix and leaves the rest exactly as it was sent", async () => {
    const reach = await routed([{ path: "/api", pool: "p", stripPrefix: true }])
    expect(await reach("/api/q/%2F/x?v=a%2Bb")).toBe("/p/q/%2F/x?v=a%2Bb")
    expect(await reach("/api")).toBe("/p/")
    expect(await reach("/api?")).toBe("/p/?")
    expect(await reach("/api/%zz/100%/a..b/...")).toBe("/p/%zz/100%/a..b/...")
    expect([await reach("/apix"), await reach("/api%2Fx"), await reach("/")]).toEqual([404, 404, 404])
  })

  it("lets no dot segment, in any spelling, reach what a route does not cover", async () => {
    const reach = await routed([{ path: "/public", pool: "p" }])
    for (const dots of ["..", "%2e%2e", ".%2E", ".", "%252e%252E", "%25%32%65.", "%25252e"]) {
      for (const tail of ["/admin", "%2fadmin", "\\admin", "%5Cadmin", ";x/admin", "", "?q", "#"]) {
        expect(await reach(`/public/${dots}${tail}`), `${dots}${tail}`).toBe(400)
      }
    }
    expect([await reach("/public/x%2f..%2f..%2fadmin"), await reach("/public/%ff/%2e%2e/a"), await reach("*")]).toEqual(
      [400, 400, 400]
    )
    expect(await reach("/public/a?next=/../admin")).toBe("/p/public/a?next=/../admin")
  })
})

describe("a request", () => {
  it("keeps its method, body and headers, and loses those that are about the connection", async () => {
    const service = await upstream()
    const { send, url } = await proxy(service)
    const headers = {
      "X-Custom": ["a", "b"],
      Connection: "x-secret",
      "X-Secret": "1",
      TE: "trailers",
      "Proxy-Authorization": "x"
    }
    await send("/", { method: "PATCH", headers, body: "héllo" })
    const [seen] = service.seen
    expect([seen.method, seen.body.toString()]).toEqual(["PATCH", "héllo"])
    expect(seen.rawHeaders.join(" ")).toContain("X-Custom a X-Custom b")
    expect(seen.headers).toMatchObject({
      host: new URL(service.url).host,
      "x-forwarded-host": new URL(url).host,
      via: "1.1 seawall"
    })
    for (const name of ["x-secret", "te", "proxy-authorization"]) expect(seen.headers).not.toHaveProperty(name)
  })

  it("cannot forge where it came from, or its priority", async () => {
    const service = await upstream()
    const forged = {
      "X-Forwarded-For": "203.0.113.9",
      "X-Forwarded-Proto": "https",
      Forwarded: "for=x",
      "X-Seawall-Priority": "critical"
    }
    await (await proxy(service)).send("/", { headers: forged })
    const { headers } = service.seen[0]
    expect([headers["x-forwarded-for"], headers["x-forwarded-proto"]]).toEqual(["127.0.0.1", "http"])
    expect([headers.forwarded, headers["x-seawall-priority"]]).toEqual([undefined, undefined])
  })

  it("keeps its framing when Connection names Content-Length", async () => {
    const service = await upstream()
    const smuggled = "GET /smuggled HTTP/1.1\r\nHost: x\r\n\r\n"
    await (
      await proxy(service)
    ).send("/", { headers: { Connection: "content-length", "Content-Length": smuggled.length }, body: smuggled })
    expect(service.seen.map(({ url, body }) => [url, body.toString()])).toEqual([["/", smuggled]])
  })

  it("is rejected if it has a transfer coding that would be lost", async () => {
    const { send } = await proxy(await upstream())
    expect(
      (await send("/", { method: "POST", headers: { "Transfer-Encoding": "gzip, chunked" }, body: "x" })).status
    ).toBe(501)
  })

  it("with Expect: 100-continue is told to go on", async () => {
    const service = await upstream()
    const { request, response } = (await proxy(service)).open("/", {
      method: "POST",
      headers: { Expect: "100-continue" }
    })
    await once(request, "continue")
    request.end("body")
    expect([(await response).statusCode, service.seen[0].body.toString()]).toEqual([200, "body"])
  })
})

describe("a response", () => {
  it("passes unchanged: its status, two cookies with a comma, a compressed body, and no redirect followed", async () => {
    const cookies = ["a=1; Expires=Wed, 21 Oct 2099 07:28:00 GMT", "b=2"]
    const body = gzipSync("moved")
    const headers = {
      "Set-Cookie": cookies,
      Location: "/elsewhere",
      "Content-Encoding": "gzip",
      Connection: "x-hop",
      "X-Hop": "1"
    }
    const service = await upstream((response) => response.writeHead(302, "Gone Fishing", headers).end(body))
    const result = await (await proxy(service)).send("/")
    expect(result).toMatchObject({ status: 302, statusMessage: "Gone Fishing", body })
    expect(result.headers).toMatchObject({ "set-cookie": cookies, location: "/elsewhere", "content-encoding": "gzip" })
    expect([result.headers["x-hop"], result.headers["proxy-status"], service.seen.length]).toEqual([
      undefined,
      undefined,
      1
    ])
  })

  it("keeps header bytes that are not ASCII, and odd header names", async () => {
    const name = Buffer.from("naïve.txt").toString("latin1")
    const service = await rawUpstream(
      `HTTP/1.1 200 OK\r\nContent-Length: 2\r\nContent-Disposition: attachment; filename="${name}"\r\n__proto__: x\r\nTrailer: x\r\n\r\nok`
    )
    const { headers, rawHeaders, text } = await (await proxy(service)).send("/")
    expect([headers["content-disposition"], text]).toEqual([`attachment; filename="${name}"`, "ok"])
    expect(rawHeaders).toContain("__proto__")
  })

  it.each([1, 256, 2048, 2049])(
    "keeps every byte of a response of %i bytes, with a length or in chunks",
    async (size) => {
      const sent = Buffer.from(Array.from({ length: size }, (_, index) => 255 - (index % 256)))
      const service = await upstream((response, { url }) =>
        response.writeHead(200, url === "/length" ? { "content-length": size } : {}).end(sent)
      )
      const { send } = await proxy(service)
      expect((await send("/length")).body).toEqual(sent)
      expect((await send("/chunks")).body).toEqual(sent)
    }
  )

  it("has no body for HEAD, 204 and 304, and the connection stays usable", async () => {
    const service = await upstream((response, { url }) =>
      response.writeHead(Number(url.slice(1)), url === "/200" ? { "content-length": 5 } : {}).end("hello")
    )
    const { send } = await proxy(service)
    const agent = new http.Agent({ keepAlive: true, maxSockets: 1 })
    expect(await send("/200", { method: "HEAD", agent })).toMatchObject({
      headers: { "content-length": "5" },
      text: ""
    })
    expect([
      (await send("/204", { agent })).text,
      (await send("/304", { agent })).text,
      (await send("/200", { agent })).text
    ]).toEqual(["", "", "hello"])
    agent.destroy()
  })

  it("comes after any informational ones", async () => {
    const service = await rawUpstream(
      "HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"
    )
    expect(await (await proxy(service)).send("/")).toMatchObject({ status: 200, text: "ok" })
  })

  it.each([
    ["not HTTP", "hello\r\n\r\n"],
    ["nothing", ""],
    ["half a header", "HTTP/1.1 200 OK\r\nContent-"],
    ["two lengths", "HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nok"],
    ["an upgrade that nobody asked for", "HTTP/1.1 101 Switching\r\nConnection: upgrade\r\nUpgrade: x\r\n\r\n"],
    ["headers without end", `HTTP/1.1 200 OK\r\nX: ${"a".repeat(100_000)}\r\n\r\n`]
  ])("that is %s returns 502, with no address", async (_, bytes) => {
    const service = await rawUpstream(bytes)
    const result = await (await proxy(service)).send("/")
    expect(result).toMatchObject({ status: 502, json: { code: "UpstreamFailed", status: 502 } })
    expect(result.headers["proxy-status"]).toMatch(/^seawall; error=[a-z_]+$/)
    expect(result.text + result.rawHeaders).not.toContain("127.0.0.1")
  })
})

describe("streaming", () => {
  it("goes both ways at once, chunk by chunk", async () => {
    const service = await upstream((response, { request }) => request.pipe(response), { early: true })
    const { request, response } = (await proxy(service)).open("/", { method: "POST" })
    request.write("one")
    const echo = (await response)[Symbol.asyncIterator]()
    expect(String((await echo.next()).value)).toBe("one")
    request.end("two")
    expect(String((await echo.next()).value)).toBe("two")
    expect((await echo.next()).done).toBe(true)
  })

  it("carries 20 MB each way intact", async () => {
    const body = randomBytes(20_000_000)
    const digest = (bytes) => createHash("sha256").update(bytes).digest("hex")
    const { send } = await proxy(await upstream((response, seen) => response.end(seen.body)))
    expect(digest((await send("/", { method: "PUT", body })).body)).toBe(digest(body))
  })

  /** Writes until the other side has stopped taking bytes, and returns how many it took. */
  const writeUntilBlocked = async (stream) => {
    const chunk = Buffer.alloc(1 << 16)
    for (let written = chunk.length; written < 500e6; written += chunk.length) {
      if (!stream.write(chunk) && (await Promise.race([once(stream, "drain"), sleep(300, "blocked")])) === "blocked")
        return written
    }
    return Infinity
  }

  it("holds the upstream back for a client that does not read", async () => {
    const service = await upstream((response) => response.flushHeaders())
    const { request, response } = (await proxy(service)).open("/")
    request.end()
    const paused = await response
    const written = await writeUntilBlocked(service.seen[0].response)
    expect(written).toBeLessThan(50e6)
    service.seen[0].response.end()
    expect((await read(paused)).body.length).toBe(written)
  })

  it("holds the client back for an upstream that does not read", async () => {
    const service = await upstream(hang, { early: true })
    const { request } = (await proxy(service, { retry: {} })).open("/", { method: "PUT" })
    expect(await writeUntilBlocked(request)).toBeLessThan(50e6)
    request.destroy()
  })

  it("outlasts the deadline and the timeout, and holds its permit to the end", async () => {
    const service = await upstream((response) => response.write("first "))
    const time = await manualTime()
    const policies = { deadline: 1500, timeout: 1400, bulkhead: { maxConcurrent: 1 } }
    const { open, send, pool } = await proxy(service, policies, {}, time)
    const { request, response } = open("/")
    request.end()
    const body = read(await response)
    await time.advance(1600)
    expect([pool().active, (await send("/")).json.code]).toEqual([1, "BulkheadFull"])
    service.seen[0].response.end("last")
    expect((await body).text).toBe("first last")
    expect(pool().active).toBe(0)
  })

  it.each([
    ["the upstream goes quiet", (response) => response.write("x")],
    ["the client stops reading", (response) => response.write(Buffer.alloc(50e6))]
  ])("is aborted when %s for idleTimeout", async (_, handle) => {
    const service = await upstream(handle)
    const time = await manualTime()
    const { open, pool } = await proxy(service, { idleTimeout: 200, bulkhead: { maxConcurrent: 1 } }, {}, time)
    const { request, response } = open("/")
    request.end()
    const unread = (await response).on("error", () => {})
    await time.advance(199)
    expect(pool().active).toBe(1)
    await eventually(async () => {
      await time.advance(1)
      expect([service.seen[0].closed, pool().active]).toEqual([true, 0])
    })
    await expect(read(unread)).rejects.toThrow(/aborted/)
  })

  it.each([
    ["chunked", {}],
    ["of a known length", { "content-length": 100 }]
  ])("returns a read error, never a clean end, if the upstream dies in a body that is %s", async (_, headers) => {
    const service = await upstream((response) => response.writeHead(200, headers).write("part"))
    const { open, pool } = await proxy(service, { retry: {}, bulkhead: { maxConcurrent: 1 } })
    const { request, response } = open("/")
    request.end()
    const body = read(await response)
    service.seen[0].response.destroy()
    await expect(body).rejects.toThrow(/aborted/)
    expect([service.seen.length, pool().active]).toEqual([1, 0])
  })

  it.each([
    ["resets after the client has the first part", true, "resetAndDestroy", "aborted"],
    ["resets straight after writing", false, "resetAndDestroy", "aborted"],
    ["closes", true, "end", "part"],
    ["closes straight after writing", false, "end", "part"]
  ])("of a body with no framing ends as the upstream did when it %s", async (_, waits, close, expected) => {
    const service = await upstream(({ socket }) => {
      socket.write("HTTP/1.1 200 OK\r\nConnection: close\r\n\r\npart", () => waits || socket[close]())
    })
    const { open, pool } = await proxy(service, { bulkhead: { maxConcurrent: 1 } })
    const { request, response } = open("/")
    request.end()
    const outcome = response.then(read).then(
      ({ text }) => text,
      ({ code }) => (code === "ECONNRESET" ? "aborted" : code)
    )
    if (waits) await response.then(() => service.seen[0].request.socket[close]())
    expect([await outcome, pool().active]).toEqual([expected, 0])
  })

  it("resets an HTTP/1.0 client in that case, whose body has no other end", async () => {
    const service = await upstream((response) => response.write("part"))
    const client = rawClient((await proxy(service)).url, "GET / HTTP/1.0\r\n\r\n")
    await eventually(() => expect(client.received()).toContain("part"))
    service.seen[0].response.destroy()
    expect((await client.closed).code).toBe("ECONNRESET")
  })

  it("closes the connection after the earlier responses if the upstream dies in a pipelined one", async () => {
    const service = await upstream((response, { url }) => url === "/second" && response.write("part"))
    const { url, pool } = await proxy(service, { bulkhead: { maxConcurrent: 2 } })
    const client = rawClient(url, "GET /first HTTP/1.1\r\nHost: x\r\n\r\nGET /second HTTP/1.1\r\nHost: x\r\n\r\n")
    await eventually(() => expect(service.seen.filter(({ body }) => body)).toHaveLength(2))
    const [first, second] = service.seen.toSorted((a, b) => a.url.localeCompare(b.url))
    second.response.socket.end()
    await eventually(() => expect(pool().active).toBe(1))
    first.response.end("whole")
    await eventually(() => expect(client.socket.destroyed).toBe(true))
    expect(client.received()).toMatch(/\r\n\r\nwhole$/)
  })

  it("serves the next request on a connection whose upload got an early response", async () => {
    const service = await upstream((response, { method }) => response.writeHead(method === "PUT" ? 413 : 200).end(), {
      early: true
    })
    const client = rawClient(
      (await proxy(service)).url,
      "PUT / HTTP/1.1\r\nHost: x\r\nContent-Length: 3000000\r\n\r\nx"
    )
    await eventually(() => expect(client.received()).toContain("HTTP/1.1 413"))
    client.socket.write(`${"x".repeat(2_999_999)}GET / HTTP/1.1\r\nHost: x\r\n\r\n`)
    await eventually(() => expect(client.received()).toContain("HTTP/1.1 200"))
  })
})

describe("when the client leaves", () => {
  const policies = {
    retry: { initialDelay: 0 },
    circuitBreaker: { failureThreshold: 1 },
    bulkhead: { maxConcurrent: 2, maxQueue: 5 }
  }

  const expectNothingLeft = async (service, pool, requests) => {
    await eventually(() =>
      expect([service.seen.every(({ closed }) => closed), pool().active, pool().queued]).toEqual([true, 0, 0])
    )
    expect(service.seen).toHaveLength(requests)
    expect(pool().policies).toMatchObject({ retry: { retries: 0 }, circuitBreaker: { state: "closed", failures: 0 } })
  }

  it.each([
    ["before the headers", hang, ({ request }) => request.end()],
    ["mid-stream", (response) => response.write("x"), ({ request, response }) => (request.end(), response)],
    ["mid-upload", hang, ({ request }) => request.write("part")]
  ])("%s, the upstream sees the close and the permit returns, with no retry or failure", async (_, handle, begin) => {
    const service = await upstream(handle, { early: true })
    const { open, pool } = await proxy(service, policies)
    const client = open("/", { method: "PUT" })
    await begin(client)
    await eventually(() => expect(service.seen).toHaveLength(1))
    service.seen[0].request.resume()
    client.request.destroy()
    await expectNothingLeft(service, pool, 1)
    if (_ === "mid-upload") expect(service.seen[0].request.complete).toBe(false)
  })

  it("with pipelined requests running and queued, all of them stop", async () => {
    const service = await upstream(hang)
    const { url, pool } = await proxy(service, policies)
    const client = rawClient(url, "GET / HTTP/1.1\r\nHost: x\r\n\r\n".repeat(4))
    await eventually(() => expect([service.seen.length, pool().queued]).toEqual([2, 2]))
    client.socket.destroy()
    await expectNothingLeft(service, pool, 2)
  })
})
