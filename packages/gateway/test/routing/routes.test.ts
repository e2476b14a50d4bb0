import { Priority } from "@seawall/core"
import { Gateway } from "@seawall/gateway"
import { Effect } from "effect"
import { Agent } from "node:http"
import { describe, expect, it } from "vitest"
import { RouteTable } from "../../src/internal/http/routeTable.ts"
import { behindProxy, eventually, gateway, hang, mirror, proxy, raw, says, upstream } from "./support.ts"

/** A gateway whose routes respond with their own names, and a way to ask it for `METHOD host/path`. */
const routed = async (patterns) => {
  const routes = Object.entries(patterns).map(([name, pattern]) => ({ path: "/", ...pattern, handler: says(name) }))
  const running = await gateway({ admin: undefined, routes })
  const ask = (line) => {
    const [, method, host, path] = /^(\w+) ([^/]*)(.*)$/.exec(line)
    return running.send(path, { method, headers: { host: host || "other.test" } })
  }
  const names = (...lines) =>
    Promise.all(lines.map((line) => ask(line).then(({ status, text }) => (status === 200 ? text : status))))
  return { ...running, ask, names }
}

describe("a route's host", () => {
  it("ignores case, the port and a final dot", async () => {
    const { names } = await routed({ api: { host: "API.example.com" }, v6: { host: ["[::1]", "10.0.0.1"] } })
    const hosts = ["api.example.com", "Api.EXAMPLE.com:8443", "api.example.com.:80", "[::1]:80", "10.0.0.1"]
    expect(await names(...hosts.map((host) => `GET ${host}/`))).toEqual(["api", "api", "api", "v6", "v6"])
    expect(await names("GET xapi.example.com/", "GET api.example.com.evil.test/")).toEqual([404, 404])
  })

  it("as a wildcard covers one or more labels, and not the bare name", async () => {
    const { names } = await routed({ any: { host: "*.example.com" } })
    const hosts = ["a.example.com", "a.b.example.com", "example.com", ".example.com", "aexample.com"]
    expect(await names(...hosts.map((host) => `GET ${host}/`))).toEqual(["any", "any", 404, 404, 404])
  })

  it("is taken from a target in absolute form, and not from Host or X-Forwarded-Host", async () => {
    const service = await upstream()
    const { url, send } = await gateway({
      ...behindProxy,
      pools: { main: { targets: [service.url], host: "preserve" } },
      routes: [{ host: "a.test", path: "/", pool: "main" }]
    })
    expect(await raw(url, "GET http://A.test:81?q=1 HTTP/1.1", "Host: b.test")).toMatch(/^HTTP\/1.1 200/)
    expect(service.seen[0]).toMatchObject({
      url: "/?q=1",
      headers: { host: "A.test:81", "x-forwarded-host": "A.test:81" }
    })
    expect(await raw(url, "GET http://b.test/ HTTP/1.1", "Host: a.test")).toMatch(/^HTTP\/1.1 404/)
    expect((await send("/", { headers: { host: "b.test", "x-forwarded-host": "a.test" } })).status).toBe(404)
  })

  it.each(["http://user:pw@a.test/", "http:///x", "http://a.test:port/", "http://%61.test/"])(
    "cannot be read from %s, which is rejected",
    async (target) => {
      const { url } = await routed({ all: {} })
      expect(await raw(url, `GET ${target} HTTP/1.1`, "Host: a.test")).toMatch(/^HTTP\/1.1 400/)
    }
  )

  it("is none in an HTTP/1.0 request without one, which only routes for every host cover", async () => {
    const { url } = await routed({ named: { host: "a.test" }, all: {} })
    expect(await raw(url, "GET / HTTP/1.0")).toMatch(/all$/)
  })
})

describe("precedence", () => {
  const patterns = {
    exact: { host: "a.eu.example.com", path: "/x" },
    near: { host: "*.eu.example.com", path: "/x/y" },
    far: { host: "*.example.com", path: "/" },
    long: { path: "/x/y/z" },
    post: { path: "/x", methods: ["POST"] },
    short: { path: "/x" }
  }

  it.each([
    ["as written", patterns],
    ["reversed", Object.fromEntries(Object.entries(patterns).toReversed())]
  ])("goes by host, then path, then method, with the routes %s", async (_, routes) => {
    const { names } = await routed(routes)
    expect(
      await names(
        "GET a.eu.example.com/x/y/z",
        "GET b.eu.example.com/x/y/z",
        "GET a.eu.example.com/other",
        "POST /x/y/z",
        "POST /x/y",
        "PUT /x/y"
      )
    ).toEqual(["exact", "near", "far", "long", "post", "short"])
  })

  it("looks at no more with 10,000 routes than with 10", () => {
    const lookups = (count) => {
      const table = new RouteTable()
      for (let index = 0; index < count; index++) {
        table.add({ host: `*.h${index}.test`, path: `/p${index}`, methods: ["GET"] }, index)
        table.add({ path: `/p${index}/q` }, -index)
      }
      const { get } = Map.prototype
      let gets = 0
      // oxlint-disable-next-line no-extend-native
      Map.prototype.get = function (key) {
        gets++
        return get.call(this, key)
      }
      const found = [table.match("a.h7.test", "GET", "/p7/r"), table.match("a.h7.test", "PUT", "/p7/q")]
      // oxlint-disable-next-line no-extend-native
      Map.prototype.get = get
      return { gets, values: found.map(({ value }) => value) }
    }
    expect(lookups(10_000)).toEqual({ gets: lookups(10).gets, values: [7, -7] })
  })
})

describe("a route's methods", () => {
  it("leave other methods to a shorter route", async () => {
    const { names } = await routed({ pay: { path: "/pay", methods: ["POST"] }, rest: {} })
    expect(await names("POST /pay", "GET /pay")).toEqual(["pay", "rest"])
  })

  it("return 405 with all that would do, if no route takes the request's", async () => {
    const { ask } = await routed({
      read: { path: "/pay", methods: ["GET"] },
      write: { path: "/pay/new", methods: ["POST"] },
      elsewhere: { host: "b.test", path: "/pay", methods: ["PUT"] }
    })
    const { status, headers, json } = await ask("DELETE /pay/new/1")
    expect([status, headers.allow, json.code]).toEqual([405, "GET, HEAD, POST", "MethodNotAllowed"])
    expect((await ask("DELETE /other")).status).toBe(404)
  })

  it("cover HEAD with GET, unless a route names it", async () => {
    const { ask } = await routed({
      get: { methods: ["GET"] },
      ignored: {},
      own: { path: "/own", methods: ["GET"] },
      heads: { path: "/own", methods: ["HEAD"] }
    })
    const lengths = [await ask("HEAD /"), await ask("HEAD /own")].map(({ headers }) => headers["content-length"])
    expect(lengths).toEqual([String("get".length), String("heads".length)])
  })
})

describe("the gateway itself", () => {
  it("responds to OPTIONS *, and rejects * for other methods", async () => {
    const service = await upstream()
    const { url } = await proxy(service)
    expect(await raw(url, "OPTIONS * HTTP/1.1", "Host: a")).toMatch(/^HTTP\/1.1 200 .*content-length: 0/s)
    expect(await raw(url, "GET * HTTP/1.1", "Host: a")).toMatch(/^HTTP\/1.1 400/)
    expect(service.seen).toEqual([])
  })

  it("counts Max-Forwards down for OPTIONS and TRACE alone, and responds when it is 0", async () => {
    const service = await upstream()
    const { send } = await proxy(service)
    const ask = async (method, value) => (await send("/", { method, headers: { "max-forwards": value } })).status
    expect([await ask("OPTIONS", "0"), await ask("TRACE", "0"), service.seen.length]).toEqual([200, 405, 0])
    for (const pair of ["OPTIONS 1", "TRACE 10", "GET 0", "OPTIONS soon"]) await ask(...pair.split(" "))
    expect(service.seen.map(({ headers }) => headers["max-forwards"])).toEqual(["0", "9", "0", "soon"])
  })

  it("stops a request that goes round in a circle", async () => {
    const config = (url) => ({ pools: { main: { targets: [url] } }, routes: [{ path: "/", pool: "main" }] })
    const { url, send, reload } = await gateway(config((await upstream()).url))
    await reload(config(url))
    const { status, json, headers } = await send("/")
    expect([status, json.code, headers.via.split(",").length]).toEqual([502, "LoopDetected", 10])
  })
})

describe("priority", () => {
  const claim = (level) => ({ headers: { "x-seawall-priority": level } })

  it.each([
    ["the route's, whatever a client claims", {}, ["low", "low", "low", "normal"]],
    ["a trusted proxy's, and else the route's", behindProxy, ["critical", "low", "low", "critical"]]
  ])("in a handler is %s", async (_, trust, expected) => {
    const handler = Priority.Current.use(says)
    const routes = [
      { path: "/low", priority: "low", handler },
      { path: "/", handler }
    ]
    const { send } = await gateway({ ...trust, routes })
    const results = [
      send("/low", claim("critical")),
      send("/low"),
      send("/low", claim("vip")),
      send("/", claim("critical"))
    ]
    expect((await Promise.all(results)).map(({ text }) => text)).toEqual(expected)
  })

  it("orders a pool's queue, and is told to the upstream", async () => {
    const service = await upstream((response, _, number) => (number === 1 ? hang() : response.end()))
    const { send, pool } = await gateway({
      pools: { main: { targets: [service.url], bulkhead: { maxConcurrent: 1, maxQueue: 5 } } },
      routes: [
        { path: "/", pool: "main" },
        { path: "/urgent", pool: "main", priority: "high" }
      ]
    })
    const results = []
    for (const [path, options] of [["/first"], ["/pushy", claim("critical")], ["/urgent"]]) {
      results.push(send(path, options))
      await eventually(() => expect(service.seen.length + pool().queued).toBe(results.length))
    }
    service.seen[0].response.end()
    await Promise.all(results)
    expect(service.seen.map(({ url, headers }) => [url, headers["x-seawall-priority"]])).toEqual([
      ["/first", undefined],
      ["/urgent", "high"],
      ["/pushy", undefined]
    ])
  })
})

describe("a reload", () => {
  it("changes routes and trusted proxies for the next request on an open connection", async () => {
    const agent = new Agent({ keepAlive: true, maxSockets: 1 })
    const { send, reload } = await gateway({ routes: [{ path: "/a", handler: mirror }] })
    const options = { agent, headers: { "x-forwarded-for": "203.0.113.9" } }
    expect((await send("/a", options)).json.client).toBe("127.0.0.1")
    await reload({ ...behindProxy, routes: [{ path: "/b", handler: mirror }] })
    expect([(await send("/a", options)).status, (await send("/b", options)).json.client]).toEqual([404, "203.0.113.9"])
    agent.destroy()
  })
})

describe("a configuration", () => {
  const handler = says("")
  const limit = { capacity: 1, refillRate: 1 }
  const one = (keys) => ({ routes: [{ path: "/", handler, ...keys }] })
  const two = (first, second) => ({ routes: [...one(first).routes, ...one(second).routes] })

  it.each([
    [one({ host: "https://a.test" }), /routes\[0\]\.host.*no scheme or port/],
    [one({ host: "a.test:80" }), /routes\[0\]\.host.*no scheme or port/],
    [one({ host: ["a.test", "a.*.test"] }), /routes\[0\]\.host\[1\]/],
    [one({ host: [] }), /host.*must not be empty/],
    [one({ methods: ["get"] }), /methods\[0\].*capitals/],
    [one({ methods: ["CONNECT"] }), /methods\[0\] cannot be CONNECT/],
    [one({ methods: [] }), /methods.*must not be empty/],
    [one({ priority: "urgent" }), /priority.*critical, high, normal, low/],
    [one({ rateLimiter: { ...limit, key: "ip" } }), /rateLimiter\.key.*address.*\{ header: NAME \}/],
    [one({ rateLimiter: { ...limit, key: { header: "a b" } } }), /key\.header.*name of a header/],
    [one({ rateLimiter: { ...limit, maxKeys: 5 } }), /maxKeys.*no effect without key/],
    [one({ rateLimiter: { capacity: 1 } }), /refillRate.*required/],
    [two({ host: "A.test" }, { host: ["b.test", "a.test."] }), /routes\[1\]\.path.*routes\[0\], for the same host/],
    [two({ methods: ["GET", "PUT"] }, { methods: ["PUT"] }), /routes\[1\]\.path.*routes\[0\]/],
    ...["10.0.0.1/8", "10.0.0.0/33", "proxy.test", "::ffff:10.0.0.0/8", "10.0.0.1:80", ""].map((network) => [
      { ...one({}), trustedProxies: [network] },
      /trustedProxies\[0\].*10\.0\.0\.0\/8/
    ])
  ])("is rejected for an error, by name: %#", async (config, message) => {
    const error = await Effect.runPromise(Effect.flip(Effect.scoped(Gateway.make({ listen: "0", ...config }))))
    expect(error.message).toMatch(message)
  })
})
