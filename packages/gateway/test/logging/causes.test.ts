/** What an operator is told of a request that failed or was aborted. */
import { Effect, Stream } from "effect"
import { HttpServerResponse } from "effect/http"
import { readFileSync } from "node:fs"
import net from "node:net"
import { join } from "node:path"
import { describe, expect, it } from "vitest"
import { certificates } from "../../../../test/support/certificates.ts"
import { scratchFolder } from "../../../../test/support/process.ts"
import { describeWith } from "../../../../test/support/programs.ts"
import {
  configFor,
  deadUrl,
  eventually,
  gateway,
  handshake,
  hang,
  rawClient,
  rawUpstream,
  send,
  serve,
  statuses,
  SWITCHED,
  upstream
} from "../support/sockets.ts"

const GET = "GET / HTTP/1.1\r\nHost: x\r\n\r\n"

const watched = async (config) => {
  const accessLog = join(scratchFolder(), "access.log")
  const running = await gateway({ ...config, accessLog })
  const admin = (path) => send(running.adminUrl, path)
  return {
    ...running,
    line: () => eventually(() => JSON.parse(readFileSync(accessLog, "utf8"))),
    metrics: async () => (await admin("/metrics")).text.replaceAll("seawall_gateway_", "").split("\n"),
    target: async () => (await admin("/api/pools")).json.pools[0].targets[0],
    sees: (type, message) =>
      eventually(async () =>
        expect((await admin("/api/events")).json.events).toContainEqual(expect.objectContaining({ type, message }))
      )
  }
}

const begun = (client) => eventually(() => expect(client.received()).toContain("\r\n\r\n"))

describe("a 502", () => {
  it.each([
    ["connection_refused", "ECONNREFUSED", deadUrl],
    ["connection_terminated", "UND_ERR_SOCKET", () => rawUpstream("")],
    ["http_protocol_error", "Expected HTTP/, RTSP/ or ICE/", () => rawUpstream("SSH-2.0-OpenSSH\r\n")],
    ["http_protocol_error", "Invalid header token", () => rawUpstream("HTTP/1.1 200 OK\r\nA b: c\r\n\r\n")]
  ])("for %s is explained everywhere", async (cause, causeDetail, start) => {
    const target = await start()
    const running = await watched(configFor(target))
    const id = target.url ?? target
    expect((await running.send("/")).text).not.toContain(causeDetail)

    expect(await running.line()).toMatchObject({ status: 502, code: "UpstreamFailed", cause, causeDetail })
    await running.sees("RequestFailed", `A request to / failed with 502 UpstreamFailed: ${cause}.`)
    await running.sees("TargetFailed", `An attempt on ${id} failed: ${cause} (${causeDetail}).`)
    expect((await running.target()).lastFailure).toEqual({ cause, causeDetail, time: expect.any(Number) })
    expect(await running.metrics()).toEqual(
      expect.arrayContaining([
        'refusals_total{route="/",pool="main",code="UpstreamFailed"} 1',
        `refusal_causes_total{route="/",pool="main",code="UpstreamFailed",cause="${cause}"} 1`,
        `target_failure_causes_total{pool="main",target="${id}",cause="${cause}"} 1`
      ])
    )
  })

  it("of the upstream's own shows in its status, and has no cause in the log", async () => {
    const running = await watched(configFor(await upstream(statuses(502))))
    await running.send("/")
    expect(Object.keys(await running.line()).filter((key) => /^(code|cause|causeDetail|endedBy)$/.test(key))).toEqual(
      []
    )
    expect((await running.target()).lastFailure).toMatchObject({ cause: "http_5xx", causeDetail: "502" })
  })
})

describe("a timeout", () => {
  it("shows in the target's status", async () => {
    const service = await upstream((response, { url }) => url === "/warm" && response.end())
    const running = await watched(configFor(service))
    await running.send("/warm")
    await running.reload(configFor(service, { pool: { timeout: "50ms" } }))
    // A timeout does not count if this process stalled during it.
    do await running.send("/")
    while ((await running.target()).failures === 0)
    expect(await running.target()).toMatchObject({ failures: 1, failureCauses: { http_response_timeout: 1 } })
  })
})

describe("a target's failures", () => {
  it("outlast a reload that makes it open new connections", async () => {
    const target = await deadUrl()
    const running = await watched(configFor(target))
    await running.send("/")
    await running.reload(configFor(target, { pool: { host: "preserve" } }))
    await running.send("/")
    expect(await running.target()).toMatchObject({ failures: 2, failureCauses: { connection_refused: 2 } })
    expect(running.logs.filter((line) => line.includes("cannot be reached"))).toHaveLength(1)
  })
})

describe("a response that is aborted", () => {
  const trickle = (response) => response.write("a")
  const flood = (response) => {
    const more = () => response.write(Buffer.alloc(2 ** 20), (error) => error || more())
    more()
  }

  it.each([
    ["upstream", "http_response_incomplete", trickle, {}, ({ response }) => response.destroy()],
    ["upstream", "http_protocol_error", trickle, {}, ({ response }) => response.socket.write("not a chunk\r\n")],
    ["client", "connection_closed", trickle, {}, ({ client }) => client.socket.end()],
    ["client", "connection_terminated", trickle, {}, ({ client }) => client.socket.resetAndDestroy()],
    ["gateway", "connection_read_timeout", trickle, { pool: { idleTimeout: "100ms" } }, hang],
    ["gateway", "client_read_timeout", flood, { pool: { idleTimeout: "1s" } }, ({ client }) => client.socket.pause()],
    [
      "gateway",
      "client_read_timeout",
      flood,
      { limits: { downloadIdleTimeout: "300ms" } },
      ({ client }) => client.socket.pause()
    ]
  ])("by the %s, with %s, is explained everywhere", async (endedBy, cause, handle, config, act) => {
    const service = await upstream(handle)
    const running = await watched(configFor(service, config))
    const client = rawClient(running.url, GET)
    await (handle === flood ? undefined : begun(client))
    act({ client, response: service.seen[0]?.response })

    expect(await running.line()).toMatchObject({ status: 200, cutOff: true, endedBy, cause })
    await running.sees("CutOff", `A request to / was cut off by the ${endedBy}: ${cause}.`)
    expect(await running.metrics()).toEqual(
      expect.arrayContaining([
        'responses_cut_off_total{route="/",pool="main"} 1',
        `cut_off_causes_total{route="/",pool="main",ended_by="${endedBy}",cause="${cause}"} 1`
      ])
    )
    const failureCauses = endedBy === "upstream" ? { [cause]: 1 } : {}
    expect((await running.target()).failureCauses).toEqual(failureCauses)
  })

  it("by a shutdown is the gateway's doing", async () => {
    const running = await watched(configFor(await upstream(trickle)))
    await begun(rawClient(running.url, GET))
    await running.close()
    expect(await running.line()).toMatchObject({ cutOff: true, endedBy: "gateway", cause: "shutdown" })
  })

  it("by an upload that passes its limit names the limit", async () => {
    const service = await upstream(trickle, { early: true })
    const running = await watched(configFor(service, { limits: { maxBodyBytes: 3 } }))
    const client = rawClient(running.url, "POST / HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n")
    await begun(client)
    client.socket.write("5\r\nabcde\r\n")
    expect(await running.line()).toMatchObject({ endedBy: "gateway", causeDetail: "BodyTooLarge" })
  })

  it("by a handler's failure is not put down to the client", async () => {
    const body = Stream.concat(Stream.make(Buffer.from("a")), Stream.fromEffect(Effect.delay(Effect.fail("no"), 20)))
    const running = await watched({ routes: [{ path: "/", handler: Effect.succeed(HttpServerResponse.stream(body)) }] })
    rawClient(running.url, GET)
    expect(await running.line()).toMatchObject({ cutOff: true, endedBy: "gateway", cause: "proxy_internal_error" })
  })

  it.each([
    ["while it waited", GET],
    ["in its upload", "POST / HTTP/1.1\r\nHost: x\r\nContent-Length: 9\r\n\r\npay"]
  ])("before it has begun is put down to the client that left %s", async (_, text) => {
    const service = await upstream(hang, { early: true })
    const running = await watched(configFor(service))
    const client = rawClient(running.url, text)
    await eventually(() => expect(service.seen).toHaveLength(1))
    client.socket.destroy()
    expect(await running.line()).toMatchObject({ status: 499, endedBy: "client" })
    expect((await running.target()).lastFailure).toBeNull()
  })
})

describeWith("openssl", "a client that leaves a TLS connection", (openssl) => {
  const { authority, issue } = certificates(openssl)

  it.each([
    ["connection_closed", (socket) => socket.end()],
    ["connection_closed", (_, tcp) => tcp.destroy()],
    ["connection_terminated", (_, tcp) => tcp.resetAndDestroy()]
  ])("is named, with %s", async (cause, leave) => {
    const service = await upstream((response) => response.write("a"))
    const running = await watched(configFor(service, { tls: issue("site").paths }))
    const tcp = net.connect(Number(new URL(running.url).port), "127.0.0.1")
    const client = rawClient(running.url, GET, { socket: tcp, ca: authority().pem.cert })
    await eventually(() => expect(client.received()).toMatch(/a\r\n$/))
    leave(client.socket, tcp)
    expect(await running.line()).toMatchObject({ cutOff: true, endedBy: "client", cause })
  })
})

describe("the end of a WebSocket", () => {
  it.each([
    ["client", "connection_closed", {}, (client) => client.end()],
    ["client", "connection_terminated", {}, (client) => client.resetAndDestroy()],
    ["upstream", "connection_closed", {}, (_, server) => server.end()],
    ["upstream", "connection_terminated", {}, (_, server) => server.resetAndDestroy()],
    ["gateway", "idle_timeout", { idleTimeout: "100ms" }, hang]
  ])("by the %s, with %s, is in the access log", async (endedBy, cause, pool, act) => {
    const service = await serve(net.createServer((socket) => socket.once("data", () => socket.write(SWITCHED))))
    const running = await watched(configFor(service, { pool }))
    const client = rawClient(running.url, handshake())
    await begun(client)
    act(client.socket, ...service.sockets)
    expect(await running.line()).toMatchObject({ status: 101, cutOff: false, endedBy, cause })
  })
})
