import { Effect, Tracer } from "effect"
import { describe, expect, it } from "vitest"
import {
  behindProxy,
  deadUrl,
  eventually,
  from,
  gateway,
  gatewayWith,
  hasIpv6,
  mirror,
  proxy,
  raw,
  says,
  statuses,
  upstream
} from "../routing/support.ts"

/** A gateway with a pool at `/` and a handler at `/handler`, and the headers that each of them gets for a request. */
const both = async (config = {}, start = gateway) => {
  const service = await upstream()
  const running = await start({
    admin: undefined,
    ...config,
    pools: { main: { targets: [service.url] } },
    routes: [
      { path: "/", pool: "main" },
      { path: "/handler", handler: mirror }
    ]
  })
  const kinds = {
    pool: async (headers) => (await running.send("/", { headers }), service.seen.at(-1).headers),
    handler: async (headers) => (await running.send("/handler", { headers })).json.headers
  }
  return { ...running, service, kinds }
}

const claims = {
  forwarded: "for=203.0.113.9;proto=https",
  "x-forwarded-for": "203.0.113.9",
  "x-forwarded-host": "shop.test",
  "x-forwarded-proto": "https",
  "x-forwarded-port": "443",
  "x-forwarded-client-cert": "Subject=admin",
  "x-real-ip": "198.51.100.1",
  "true-client-ip": "203.0.113.9",
  "x-original-url": "/admin"
}

const TRACE = "4bf92f3577b34da6a3ce929d0e0e4736"
const SPAN = "00f067aa0ba902b7"
const traceparent = `00-${TRACE}-${SPAN}-01`
const UUID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/

describe.each(["pool", "handler"])("what a %s is told", (kind) => {
  const claimed = (headers) => Object.fromEntries(Object.entries(headers).filter(([name]) => name in claims))

  it("has none of an untrusted client's claims", async () => {
    const { kinds } = await both({ trustedProxies: ["10.0.0.0/8", "127.0.0.2", "::1"] })
    expect(claimed(await kinds[kind]({ ...claims, host: "a.test" }))).toEqual({
      "x-forwarded-for": "127.0.0.1",
      "x-forwarded-host": "a.test",
      "x-forwarded-proto": "http"
    })
  })

  it("goes on from a trusted proxy's", async () => {
    const { kinds } = await both(behindProxy)
    expect(claimed(await kinds[kind]({ ...claims, host: "a.test:81" }))).toEqual({
      ...claims,
      forwarded: 'for=203.0.113.9;proto=https, for=127.0.0.1;host="a.test:81";proto=http',
      "x-forwarded-for": "203.0.113.9, 127.0.0.1",
      "x-real-ip": "203.0.113.9"
    })
  })

  it("has no claim under a name that some servers read as a forwarded header's", async () => {
    const { kinds } = await both(behindProxy)
    const headers = await kinds[kind]({ X_Forwarded_For: "1", x_real_ip: "1", "x-request_id": "1", x_api_key: "k" })
    expect(Object.keys(headers).filter((name) => name.includes("_"))).toEqual(["x_api_key"])
  })

  it("has the gateway's own headers even if Connection names them", async () => {
    const { kinds } = await both()
    const headers = await kinds[kind]({ connection: "close, x-forwarded-for, via, x-request-id", via: "1.0 edge" })
    expect(headers).toMatchObject({ "x-forwarded-for": "127.0.0.1", via: "1.0 edge, 1.1 seawall" })
    expect(headers["x-request-id"]).toMatch(UUID)
  })

  it("has a valid trace context unchanged, and none of a malformed one", async () => {
    const { kinds } = await both()
    const passed = async (value) => {
      const headers = await kinds[kind]({ ...(value && { traceparent: value }), tracestate: "a=1" })
      return [headers.traceparent, headers.tracestate]
    }
    for (const value of [traceparent, `cc-${TRACE}-${SPAN}-01-later`])
      expect(await passed(value)).toEqual([value, "a=1"])
    for (const value of [
      undefined,
      "junk",
      traceparent.toUpperCase(),
      `${traceparent}-more`,
      `ff-${TRACE}-${SPAN}-01`,
      `00-${"0".repeat(32)}-${SPAN}-01`,
      `00-${TRACE}-${"0".repeat(16)}-01`,
      [traceparent, traceparent]
    ]) {
      expect(await passed(value)).toEqual([undefined, undefined])
    }
  })
})

describe("the client's address", () => {
  const trustedProxies = ["127.0.0.0/8", "10.0.0.0/8", "fd00::/8", "::ffff:192.168.0.0/112"]

  it("is the nearest that is not a trusted proxy", async () => {
    const { send } = await both({ trustedProxies })
    const cases = [
      [{}, "127.0.0.1"],
      [{ "x-forwarded-for": "1.1.1.1, 203.0.113.9, 10.1.2.3" }, "203.0.113.9"],
      [{ "x-forwarded-for": ["1.1.1.1", "203.0.113.9", "192.168.3.4"] }, "203.0.113.9"],
      [{ "x-forwarded-for": "10.0.0.7, 10.0.0.8" }, "10.0.0.7"],
      [{ "x-forwarded-for": "203.0.113.9:4711,,::ffff:10.0.0.1" }, "203.0.113.9"],
      [{ "x-forwarded-for": "::ffff:cb00:7109" }, "203.0.113.9"],
      [{ "x-forwarded-for": "[2001:DB8:0::1]:4711, fd00::2%eth0" }, "2001:db8::1"],
      [{ "x-forwarded-for": "1.1.1.1, unknown, 10.0.0.8" }, "10.0.0.8"],
      [{ "x-forwarded-for": "1.1.1.1, 010.0.0.8" }, "127.0.0.1"],
      [{ "x-forwarded-for": "203.0.113.9", forwarded: "for=1.1.1.1", "x-real-ip": "1.1.1.1" }, "203.0.113.9"],
      [{ forwarded: 'for=1.1.1.1, proto=https;For="[2001:db8::1]:_port", for=10.0.0.8' }, "2001:db8::1"],
      [{ forwarded: 'for=1.1.1.1;x=", for=203.0.113.9' }, "203.0.113.9"],
      [{ forwarded: "for=1.1.1.1, proto=https" }, "127.0.0.1"],
      [{ "x-real-ip": "203.0.113.9" }, "203.0.113.9"]
    ]
    for (const [headers, client] of cases) {
      expect([headers, (await send("/handler", { headers })).json.client]).toEqual([headers, client])
    }
  })

  it("reaches X-Forwarded-For from a proxy that writes only another header", async () => {
    const { kinds } = await both(behindProxy)
    expect((await kinds.pool({ "x-real-ip": "203.0.113.9" }))["x-forwarded-for"]).toBe("203.0.113.9, 127.0.0.1")
  })

  it.runIf(hasIpv6).each([
    ["[::1]:0", "::1", "::1", '"[::1]"'],
    ["[::ffff:127.0.0.1]:0", "127.0.0.0/8", "127.0.0.1", "127.0.0.1"]
  ])("on %s is trusted as %s", async (listen, network, peer, node) => {
    const { kinds } = await both({ listen, trustedProxies: [network] })
    const headers = await kinds.pool({ ...from("203.0.113.9").headers, forwarded: "for=203.0.113.9" })
    expect(headers["x-forwarded-for"]).toBe(`203.0.113.9, ${peer}`)
    expect(headers.forwarded).toContain(`, for=${node};`)
  })
})

describe("hop-by-hop headers", () => {
  it("are dropped from a response, with those that Connection names, and Via is added to", async () => {
    const hop = { connection: "X-Hop, close", "x-hop": "1", "proxy-authenticate": "Basic", upgrade: "h2c" }
    const service = await upstream((response) => response.writeHead(200, { ...hop, via: ["1.1 a", "2 b"] }).end())
    const { url } = await proxy(service)
    const result = await raw(url, "GET / HTTP/1.0")
    expect(result).not.toMatch(/x-hop|proxy-authenticate|upgrade/i)
    expect(result).toContain("via: 1.1 a, 2 b, 1.1 seawall\r\n")
    expect(service.seen[0].headers.via).toBe("1.0 seawall")
  })

  it("take an Idempotency-Key with them, so that its request is not repeated", async () => {
    const service = await upstream(statuses(503))
    const { send } = await proxy(service, { retry: { maxAttempts: 2, initialDelay: 0 } })
    await send("/", { method: "POST", headers: { "idempotency-key": "k", connection: "close, Idempotency-Key" } })
    expect(service.seen.map(({ headers }) => headers["idempotency-key"])).toEqual([undefined])
  })
})

describe("a request id", () => {
  it("is kept if it is sane, is made otherwise, and is the same upstream and in the response", async () => {
    const service = await upstream((response) => response.writeHead(200, { "x-request-id": "upstream's" }).end())
    const { send } = await proxy(service)
    const idFor = async (given) => {
      const { headers } = await send("/", { headers: given === undefined ? {} : { "x-request-id": given } })
      expect(service.seen.at(-1).headers["x-request-id"]).toBe(headers["x-request-id"])
      return headers["x-request-id"]
    }
    expect(await idFor("Root=1-ab_c.9")).toBe("Root=1-ab_c.9")
    const made = []
    for (const given of [undefined, "", "a b", "<b>", '"', "é", "x".repeat(129), ["a", "b"]])
      made.push(await idFor(given))
    expect(new Set(made.filter((id) => UUID.test(id))).size).toBe(made.length)
  })

  it("is on every kind of response", async () => {
    const { send } = await gateway({
      pools: { dead: { targets: [await deadUrl()] } },
      routes: [
        { path: "/dead", pool: "dead", maxBodyBytes: 1 },
        { path: "/handler", handler: says(""), methods: ["GET"] },
        { path: "/broken", handler: Effect.die("no") }
      ]
    })
    const cases = [
      [404, "/none"],
      [400, "/a/../b"],
      [502, "/dead"],
      [413, "/dead", { method: "POST", body: "long" }],
      [200, "/handler"],
      [405, "/handler", { method: "PUT" }],
      [500, "/broken"],
      [200, "*", { method: "OPTIONS" }]
    ]
    for (const [status, path, options] of cases) {
      const result = await send(path, { ...options, headers: { "x-request-id": "mine" } })
      expect([path, result.status, result.headers["x-request-id"]]).toEqual([path, status, "mine"])
    }
  })
})

describe("with a tracer", () => {
  const traced = () => {
    const spans = []
    const tracer = Tracer.make({ span: (options) => spans[spans.push(new Tracer.NativeSpan(options)) - 1] })
    const ended = (count) =>
      eventually(() => {
        expect(spans.map(({ status }) => status._tag)).toEqual(Array(count).fill("Ended"))
        return spans
      })
    return { ended, start: (config) => gatewayWith(Tracer.Tracer, tracer, config) }
  }

  it.each([
    ["pool", "GET /"],
    ["handler", "GET /handler"]
  ])("a request to a %s has one server span, between the caller's and the next", async (kind, name) => {
    const { start, ended } = traced()
    const { kinds } = await both({}, start)
    const headers = await kinds[kind]({ traceparent, tracestate: "a=1" })
    const [span] = await ended(1)
    expect(span).toMatchObject({ name, kind: "server", traceId: TRACE, parent: { value: { spanId: SPAN } } })
    expect(headers).toMatchObject({ traceparent: `00-${TRACE}-${span.spanId}-01`, tracestate: "a=1" })
    expect(Object.fromEntries(span.attributes)).toMatchObject({
      "http.response.status_code": 200,
      "client.address": "127.0.0.1",
      "seawall.request_id": headers["x-request-id"]
    })
  })

  it("a malformed context starts a new trace, and one that is not sampled stays so", async () => {
    const { start, ended } = traced()
    const { kinds } = await both({}, start)
    const fresh = await kinds.pool({ traceparent: "junk", tracestate: "a=1" })
    const quiet = await kinds.pool({ traceparent: `00-${TRACE}-${SPAN}-00` })
    const [root, unsampled] = await ended(2)
    expect([fresh.traceparent, fresh.tracestate]).toEqual([`00-${root.traceId}-${root.spanId}-01`, undefined])
    expect([quiet.traceparent, unsampled.sampled]).toEqual([`00-${TRACE}-${unsampled.spanId}-00`, false])
  })

  it("a handler's spans are children of the server span", async () => {
    const { start, ended } = traced()
    await (await start({ routes: [{ path: "/", handler: Effect.withSpan(says(""), "work") }] })).send("/")
    const [server, work] = await ended(2)
    expect(work.parent.value).toBe(server)
  })

  it("rejections have spans, of which a 5xx is an error, and none has the query or a password", async () => {
    const { start, ended } = traced()
    const pools = { dead: { targets: [await deadUrl()] } }
    const { send, url } = await start({ pools, routes: [{ path: "/dead", pool: "dead" }] })
    await send("/dead/1?token=hush")
    await send("/none?token=hush")
    await raw(url, "GET /a#hush HTTP/1.1", "Host: user:hush@a")
    const spans = await ended(3)
    expect(spans.map(({ name, status, attributes }) => [name, status.exit._tag, attributes.get("error.type")])).toEqual(
      [
        ["GET /dead", "Failure", "UpstreamFailed"],
        ["GET", "Success", undefined],
        ["GET", "Success", undefined]
      ]
    )
    expect(JSON.stringify(spans.map(({ attributes }) => [...attributes]))).not.toContain("hush")
  })
})
