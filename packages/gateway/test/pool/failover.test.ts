import { randomBytes } from "node:crypto"
import dns from "node:dns"
import { once } from "node:events"
import net from "node:net"
import { describe, expect, it, onTestFinished, vi } from "vitest"
import { WebSocket } from "ws"
import { certificates } from "../../../../test/support/certificates.ts"
import { describeWith } from "../../../../test/support/programs.ts"
import { durableProxy, times } from "../durable/support.ts"
import {
  deadUrl,
  echoUpstream,
  eventually,
  front,
  hang,
  manualTime,
  read,
  serve,
  upstream
} from "../support/sockets.ts"

/** Every request tries the first target first, and one failure would open the breaker. */
const inOrder = { balancer: { strategy: "firstAvailable" }, circuitBreaker: { failureThreshold: 1 } }

const expectFailover = (pool, cause) =>
  expect(pool()).toMatchObject({
    breaker: "closed",
    targets: [
      { failures: 1, lastFailure: { cause } },
      { failures: 0, lastFailure: null }
    ]
  })

/** Has the resolver fail with a code, in place of asking anyone. */
const failLookups = (code) => {
  const { lookup } = dns
  const spy = vi.spyOn(dns, "lookup").mockImplementation((name, options, callback) => {
    if (name !== "gone.invalid") return lookup(name, options, callback)
    setImmediate(callback, Object.assign(new Error(code), { code }))
  })
  onTestFinished(() => spy.mockRestore())
  return "http://gone.invalid:9001"
}

describe("a pool with a stopped target", () => {
  const manual = {
    deadline: "60s",
    timeout: "30s",
    retry: { maxAttempts: 3, initialDelay: "50ms", maxDelay: "1s" },
    circuitBreaker: { failureThreshold: 5, successThreshold: 2, recoveryTimeout: "30s" },
    bulkhead: { maxConcurrent: 10, maxQueue: 50, maxWait: "30s" }
  }

  it.each([
    ["no policy", {}],
    ["the policies of the manual's first example", manual]
  ])("fails no request under %s, and says once that the target is down", async (_, policies) => {
    const [stopped, service] = [await deadUrl(), await upstream()]
    const { send, pool, logs } = await front([stopped, service], { pool: policies })
    const client = async (index) => {
      const statuses = []
      for (let count = 0; count < 20; count++) {
        statuses.push((await send("/", index % 2 === 0 ? {} : { method: "POST", body: "pay" })).status)
      }
      return statuses
    }
    expect((await times(10, client)).flat()).toEqual(Array(200).fill(200))
    expect(service.seen).toHaveLength(200)
    expect(pool().targets).toMatchObject([{ failures: 100 }, { failures: 0 }])
    expect(pool().policies.retry?.retries ?? 0).toBe(0)
    expect(logs).toEqual([`Pool "main": ${stopped} cannot be reached: connection_refused (ECONNREFUSED).`])
  })

  it.each([
    ["a length", { "content-length": 3 * 2 ** 20 }],
    ["chunks", {}],
    ["Expect", { expect: "100-continue" }]
  ])("sends a large upload with %s to the next target, whole and once", async (_, headers) => {
    const service = await upstream()
    const { open, pool } = await front([await deadUrl(), service], { pool: inOrder })
    const body = randomBytes(3 * 2 ** 20)
    const { request, response } = open("/", { method: "POST", headers })
    if (headers.expect) await once(request, "continue")
    request.write(body.subarray(0, 1000))
    request.end(body.subarray(1000))
    expect((await read(await response)).status).toBe(200)
    expect(service.seen.map((seen) => seen.body.equals(body))).toEqual([true])
    expectFailover(pool, "connection_refused")
  })

  it("opens a WebSocket on the next target", async () => {
    const { url, pool } = await front([await deadUrl(), await echoUpstream()], { pool: inOrder })
    const socket = new WebSocket(url).on("error", () => {})
    await once(socket, "open")
    socket.send("hello")
    expect(String((await once(socket, "message"))[0])).toBe("hello")
    expectFailover(pool, "connection_refused")
  })

  it("makes a durable delivery in one try", async () => {
    const service = await upstream()
    const pool = { ...inOrder, targets: [await deadUrl(), service.url] }
    const gateway = await durableProxy(service, { initialDelay: "1h", maxDelay: "1h" }, { pool })
    await gateway.reaches(await gateway.post("key"))
    expectFailover(gateway.pool, "connection_refused")
  })

  it("sends a hedge on to a target that is up", async () => {
    const targets = [await upstream(hang), await deadUrl(), await upstream()]
    const { send, pool } = await front(targets, { pool: { ...inOrder, hedge: { delay: "5ms", maxAttempts: 2 } } })
    expect((await send("/")).text).toBe("ok")
    expect(pool().targets.map(({ failures }) => failures)).toEqual([0, 1, 0])
  })

  it("opens its breaker once every target refuses connections", async () => {
    const circuitBreaker = { failureThreshold: 2 }
    const { send, pool } = await front([await deadUrl(), await deadUrl()], { pool: { circuitBreaker } })
    const codes = [await send("/"), await send("/"), await send("/")].map(({ json }) => json.code)
    expect(codes).toEqual(["UpstreamFailed", "UpstreamFailed", "CircuitOpen"])
    expect(pool().targets).toMatchObject([{ failures: 2 }, { failures: 2 }])
  })

  it("sends a GET on when its kept connection turns out to have died with the target", async () => {
    const dying = await upstream((response, _, number) => {
      if (number === 1) return response.end()
      dying.server.close()
      response.destroy()
    })
    const { send, pool } = await front([dying, await upstream()], { pool: inOrder })
    await send("/")
    expect((await send("/")).text).toBe("ok")
    expectFailover(pool, "connection_refused")
  })

  it("does not send on a request that a target may have seen", async () => {
    const [dropping, service] = [await upstream((response) => response.destroy()), await upstream()]
    const { send } = await front([dropping, service], { pool: inOrder })
    expect((await send("/", { method: "POST", body: "pay" })).status).toBe(502)
    expect([dropping.seen.length, service.seen.length]).toEqual([1, 0])
  })
})

describe("a target that cannot be reached", () => {
  it.each([
    ["ENOTFOUND", "dns_error"],
    ["EAI_AGAIN", "dns_error"],
    ["EHOSTUNREACH", "destination_ip_unroutable"],
    ["EAFNOSUPPORT", "destination_ip_unroutable"]
  ])("is passed over after %s", async (code, cause) => {
    const { send, pool } = await front([failLookups(code), await upstream()], { pool: inOrder })
    expect((await send("/", { method: "POST", body: "pay" })).status).toBe(200)
    expectFailover(pool, cause)
  })

  it.each(["EMFILE", "ENFILE", "ENOBUFS", "ENOMEM", "EADDRNOTAVAIL"])("is not blamed for %s", async (code) => {
    const pool = { circuitBreaker: { failureThreshold: 1 }, retry: { initialDelay: 0 } }
    const gateway = await front(failLookups(code), { pool })
    for (const { status, headers, json } of [await gateway.send("/"), await gateway.send("/")]) {
      expect([status, json.code]).toEqual([503, "OutOfResources"])
      expect(headers).toMatchObject({ "proxy-status": "seawall; error=proxy_internal_error", "retry-after": "1" })
    }
    const targets = [{ attempts: 2, failures: 0, lastFailure: null }]
    expect(gateway.pool()).toMatchObject({ breaker: "closed", targets })
    expect(gateway.logs).toEqual([expect.stringContaining(`failing with ${code}.`)])
  })

  it("is not said to be out of reach if the shortage came after the request was sent", async () => {
    const connect = vi.spyOn(net, "connect")
    onTestFinished(() => connect.mockRestore())
    const failRead = () => connect.mock.results[0].value.destroy(Object.assign(new Error(), { code: "ENOBUFS" }))
    const gateway = await front(await upstream(failRead))
    const { status, headers } = await gateway.send("/", { method: "POST", body: "pay" })
    expect([status, headers["retry-after"]]).toEqual([502, undefined])
    expect(gateway.pool().targets[0].failures).toBe(0)
  })

  it("is blamed for a refused connection on one address, though the machine has no IPv6 for the other", async () => {
    const errors = ["EADDRNOTAVAIL", "ECONNREFUSED"].map((code) => Object.assign(new Error(code), { code }))
    const target = failLookups("EADDRNOTAVAIL")
    const { send, pool } = await front(target)
    dns.lookup.mockImplementationOnce((_name, _options, callback) =>
      setImmediate(callback, Object.assign(new AggregateError(errors), { code: "EADDRNOTAVAIL" }))
    )
    expect((await send("/")).headers["proxy-status"]).toBe("seawall; error=connection_refused")
    expect(pool().targets[0].failures).toBe(1)
  })

  /** A handshake that gets no reply stands in for a host that drops packets. */
  const silent = async () => {
    const server = await serve(net.createServer((socket) => socket.resume()))
    return { ...server, url: server.url.replace("http", "https") }
  }

  it("gets half of the timeout to connect, and the next target gets the rest", async () => {
    const [mute, service] = [await silent(), await upstream()]
    const time = await manualTime()
    const { send, pool } = await front([mute, service], { time, pool: { ...inOrder, timeout: "4s" } })
    const sending = times(5, () => send("/", { method: "POST", body: "pay" }))
    await eventually(() => expect(mute.sockets.size).toBe(5))
    await time.advance(1999)
    expect(pool().targets[0].failures).toBe(0)
    await time.advance(1)
    const responses = await sending
    expect(responses.map(({ status }) => status)).toEqual(Array(5).fill(200))
    expect(pool()).toMatchObject({ breaker: "closed", targets: [{ failureCauses: { connection_timeout: 5 } }, {}] })
    await eventually(() => expect([...mute.sockets].filter((socket) => !socket.destroyed)).toHaveLength(1))
  })

  it("gets all of the time if it is the only one", async () => {
    const { send, pool } = await front(await silent(), { pool: { timeout: "300ms" } })
    // A timeout does not count if this process stalled during it.
    do expect((await send("/")).json.code).toBe("TimedOut")
    while (pool().targets[0].failures === 0)
    expect(pool().targets[0].lastFailure.cause).toBe("connection_timeout")
  })

  it("is not blamed under a caller's short deadline", async () => {
    const { send, pool } = await front([await silent(), await upstream()], { pool: inOrder })
    expect((await send("/", { headers: { "x-deadline-ms": "300" } })).status).toBe(504)
    expect(pool().targets[0]).toMatchObject({ failures: 0, lastFailure: null })
  })
})

describeWith("openssl", "a target whose TLS handshake fails", (openssl) => {
  const { authority, issue } = certificates(openssl)

  it("is passed over", async () => {
    const untrusted = await upstream(undefined, { tls: issue("site").pem })
    const { send, pool } = await front([untrusted, await upstream()], { pool: inOrder })
    expect((await send("/", { method: "POST", body: "pay" })).status).toBe(200)
    expectFailover(pool, "tls_certificate_error")
  })

  it("never gets a request that has left it, though it connects in the end", async () => {
    const [slow, service] = [await upstream(undefined, { tls: issue("site").pem }), await upstream()]
    const held = await serve(net.createServer({ pauseOnConnect: true }))
    const options = { ...inOrder, timeout: "4s", tls: { ca: authority().paths.cert } }
    const time = await manualTime()
    const { send } = await front([held.url.replace("http", "https"), service], { time, pool: options })
    const first = send("/first", { method: "POST", body: "pay" })
    await eventually(() => expect(held.sockets.size).toBe(1))
    await time.advance(2000)
    expect((await first).status).toBe(200)

    // The gateway may close the connection so soon that the target's side of the handshake fails.
    const connected = new Promise((resolve) =>
      slow.server.on("secureConnection", resolve).on("tlsClientError", resolve)
    )
    const pass = (socket) => socket.pipe(net.connect(slow.port, "127.0.0.1").on("error", hang)).pipe(socket)
    held.server.on("connection", pass)
    held.sockets.forEach(pass)
    await connected
    await send("/second", { method: "POST", body: "pay" })
    expect([slow, service].map(({ seen }) => seen.map(({ url }) => url))).toEqual([["/second"], ["/first"]])
  })
})
