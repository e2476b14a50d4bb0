import { Effect } from "effect"
import { once } from "node:events"
import { get } from "node:http"
import { describe, expect, it } from "vitest"
import { newStore, QUICK } from "../durable/support.ts"
import { behindProxy, says } from "../routing/support.ts"
import { deadUrl, eventually, hang, open, statuses } from "../support/index.ts"
import { CALLER, exporting, TRACE, traceparent } from "./support.ts"

const [UNSET, ERROR, SERVER] = [0, 2, 2]

const spanOf = async (path, options, config) => {
  const { send, spans } = await exporting(config)
  await send(path, options)
  return (await spans())[0]
}

describe("a request's span", () => {
  it("has the attributes of the HTTP conventions, and the gateway's own", async () => {
    const { send, spans, service } = await exporting()
    const { headers } = await send("/api/1", { headers: { host: "shop.test:8443", "user-agent": "curl/8" } })
    const [span] = await spans()
    expect(span).toMatchObject({ name: "GET /api", kind: SERVER, status: { code: UNSET } })
    expect(span.attributes).toEqual({
      "http.request.method": "GET",
      "http.route": "/api",
      "http.response.status_code": 200,
      "url.scheme": "http",
      "url.path": "/api/1",
      "server.address": "shop.test",
      "server.port": 8443,
      "client.address": "127.0.0.1",
      "network.peer.address": "127.0.0.1",
      "network.peer.port": expect.any(Number),
      "network.protocol.version": "1.1",
      "user_agent.original": "curl/8",
      "seawall.request_id": headers["x-request-id"],
      "seawall.pool": "main",
      "seawall.target": service.url,
      "seawall.attempts": 1,
      "seawall.balancer.target": service.url
    })
  })

  it.each([
    ["/api", "HTTP /api"],
    ["/none", "HTTP"]
  ])("of an unknown method to %s is named %j", async (path, name) =>
    expect(await spanOf(path, { method: "PURGE" })).toMatchObject({
      name,
      attributes: { "http.request.method": "_OTHER", "http.request.method_original": "PURGE" }
    })
  )

  const claims = { host: "inner:81", "x-forwarded-host": "shop.test, edge", "x-forwarded-proto": "https, http" }

  it.each([
    [{ host: "shop.test" }, {}, ["http", "shop.test", 80]],
    [{ host: "[::1]:81" }, {}, ["http", "::1", 81]],
    [{ host: "[::1]" }, {}, ["http", "::1", 80]],
    [claims, {}, ["http", "inner", 81]],
    [claims, behindProxy, ["https", "shop.test", 443]],
    [{ forwarded: 'for=1.1.1.1;host="shop.test:82";proto=https, host=edge' }, behindProxy, ["https", "shop.test", 82]],
    [{ host: "inner", "x-forwarded-host": "me:hush@a", "x-forwarded-proto": "x" }, behindProxy, ["http", "inner", 80]]
  ])("says what the client asked for, given %j and %j", async (headers, config, expected) => {
    const { attributes } = await spanOf("/api", { headers }, config)
    expect(["url.scheme", "server.address", "server.port"].map((key) => attributes[key])).toEqual(expected)
  })

  it("has the names of the query's parameters, and nothing that could be a secret", async () => {
    const span = await spanOf(`/api?page=2&key=hush&hush&hushed==&hush=&${"hush".repeat(11)}=1`)
    expect(span.attributes["url.query"]).toBe("page=REDACTED&key=REDACTED&REDACTED&REDACTED&REDACTED&REDACTED")
    expect(JSON.stringify(span)).not.toContain("hush")
  })
})

describe("a span's status", () => {
  const outcome = ({ status, attributes, events }) => [status, attributes["error.type"], events]

  it("is unset at a 4xx", async () =>
    expect(outcome(await spanOf("/api", {}, { handle: statuses(429) }))).toEqual([{ code: UNSET }, undefined, []]))

  it("is an error at an upstream's 5xx, with no description and no exception", async () =>
    expect(outcome(await spanOf("/api", {}, { handle: statuses(503) }))).toEqual([{ code: ERROR }, "503", []]))

  it("names the gateway's own failure", async () => {
    const span = await spanOf("/api", {}, { pool: { targets: [await deadUrl()] } })
    expect(outcome(span)).toEqual([{ code: ERROR, message: "UpstreamFailed" }, "UpstreamFailed", []])
  })

  it("is unset, with no status code, if the client leaves before the response", async () => {
    const { url, spans, service } = await exporting({ handle: hang })
    const { request } = open(url, "/api")
    request.end()
    await eventually(() => expect(service.seen).toHaveLength(1))
    request.destroy()
    await eventually(() => expect(service.seen[0].closed).toBe(true))
    const [span] = await spans()
    expect(outcome(span)).toEqual([{ code: UNSET }, undefined, []])
    expect([span.attributes["seawall.cut_off"], span.attributes["http.response.status_code"]]).toEqual([
      true,
      undefined
    ])
  })

  it("says why the gateway's own request failed", async () => {
    const { attributes } = await spanOf("/api", {}, { pool: { targets: [await deadUrl()] } })
    expect(attributes).toMatchObject({ "seawall.cause": "connection_refused", "seawall.cause_detail": "ECONNREFUSED" })
  })

  it.each([
    ["upstream", "http_response_incomplete", { code: ERROR, message: "http_response_incomplete" }],
    ["gateway", "connection_read_timeout", { code: ERROR, message: "connection_read_timeout" }],
    ["client", expect.stringMatching(/^connection_(closed|terminated)$/), { code: UNSET }]
  ])("says that the %s aborted a 200, which is an error unless that was the client", async (by, cause, status) => {
    let upstreamSide
    const handle = (response) => (upstreamSide = response).writeHead(200, { "content-length": 9 }).write("part")
    const { url, spans, service } = await exporting({ handle, pool: by === "gateway" ? { idleTimeout: 100 } : {} })
    const request = get(`${url}/api`).on("error", () => {})
    const [response] = await once(request, "response")
    const closed = new Promise((resolve) => response.resume().on("close", resolve))
    if (by !== "gateway") (by === "client" ? request : upstreamSide).destroy()
    await closed
    await eventually(() => expect(service.seen[0].closed).toBe(true))
    const [span] = await spans()
    expect(outcome(span)).toEqual([status, status.message, []])
    expect(span.attributes).toMatchObject({
      "http.response.status_code": 200,
      "seawall.ended_by": by,
      "seawall.cause": cause
    })
  })

  it("leaves the exception of a handler's own span", async () => {
    const handler = Effect.andThen(Effect.ignore(Effect.withSpan(Effect.fail(new Error("no")), "work")), says(""))
    const span = await spanOf("/", {}, { routes: [{ path: "/", handler }] })
    expect(span).toMatchObject({
      name: "work",
      status: { code: ERROR, message: "no" },
      events: [{ name: "exception" }]
    })
  })
})

describe("a caller's trace context", () => {
  const context = (flags) => ({ traceparent: traceparent(flags), tracestate: "ot=th:8,a=1" })
  const next = (flags) => ({
    ...context(flags),
    traceparent: expect.stringMatching(`^00-${TRACE}-(?!${CALLER})[\\da-f]{16}-${flags}$`)
  })

  it.each([
    ["00", []],
    ["02", []],
    ["01", [0x301]],
    ["03", [0x303]],
    ["83", [0x383]]
  ])("with the flags %s goes upstream with them, and is exported as %j", async (flags, exported) => {
    const { send, spans, service } = await exporting()
    await send("/api", { headers: context(flags) })
    expect(service.seen[0].headers).toMatchObject(next(flags))
    expect((await spans()).map((span) => [span.flags, span.traceState])).toEqual(
      exported.map((bits) => [bits, "ot=th:8,a=1"])
    )
  })

  it("reaches a handler's spans, whose parent is not remote", async () => {
    const { send, spans } = await exporting({ routes: [{ path: "/", handler: Effect.withSpan(says(""), "work") }] })
    await send("/", { headers: context("03") })
    expect((await spans())[0]).toMatchObject({ name: "work", flags: 0x103, traceState: "ot=th:8,a=1", attributes: {} })
  })

  it("is not exported if its traceparent is malformed", async () => {
    const span = await spanOf("/api", { headers: context("1") })
    expect([span.flags, span.traceState, span.parentSpanId]).toEqual([0x101, undefined, undefined])
  })

  it.each([
    ["02", []],
    ["03", ["POST /"]]
  ])("with the flags %s goes with every try of a durable delivery", async (flags, names) => {
    const routes = [{ path: "/", pool: "main", durable: QUICK }]
    const { send, spans, service } = await exporting({ store: newStore(), routes, handle: statuses(503, 200) })
    expect((await send("/", { method: "POST", headers: context(flags) })).status).toBe(202)
    await eventually(() => expect(service.seen).toHaveLength(2))
    expect(service.seen.map(({ headers }) => headers)).toMatchObject([next(flags), next(flags)])
    expect((await spans()).map(({ name }) => name)).toEqual(names)
  })
})
