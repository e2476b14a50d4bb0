import { Telemetry } from "@seawall/core"
import { Effect } from "effect"
import { describe, expect, it } from "vitest"
import { keyOf } from "../../src/internal/routing/rateLimits.ts"
import { behindProxy, eventually, from, gateway, says, upstream } from "./support.ts"

const once = { capacity: 1, window: "1 hour" }

const limited = async (rateLimiter, trust = behindProxy) => {
  const service = await upstream()
  const config = (limit, more = []) => ({
    admin: undefined,
    ...trust,
    pools: { main: { targets: [service.url] } },
    routes: [{ path: "/", pool: "main", rateLimiter: limit }, ...more]
  })
  const running = await gateway(config(rateLimiter))
  const statusesOf = async (...requests) => {
    const all = []
    for (const options of requests) all.push((await running.send("/", options)).status)
    return all
  }
  return { ...running, service, statusesOf, change: (...parts) => running.reload(config(...parts)) }
}

const limiter = () => Effect.runSync(Telemetry.snapshot).findLast(({ name }) => name === "route:/")

const [A, B] = [from("203.0.113.1"), from("203.0.113.2")]
const withKey = (key, address = "203.0.113.1") => from(address, { "x-api-key": key })

describe("a limit by address", () => {
  it("rejects one client with 429 and Retry-After, and leaves the others and the upstream alone", async () => {
    const { send, statusesOf, service } = await limited({ ...once, key: "address" })
    expect(await statusesOf(A, B)).toEqual([200, 200])
    const { status, json, headers } = await send("/", A)
    expect([status, json.code, Number(headers["retry-after"]) > 0]).toEqual([429, "RateLimited", true])
    expect(service.seen).toHaveLength(2)
  })

  it("cannot be dodged with a made-up X-Forwarded-For", async () => {
    const direct = await limited({ ...once, key: "address" }, {})
    expect(await direct.statusesOf(A, B)).toEqual([200, 429])
    const proxied = await limited({ ...once, key: "address" })
    expect(await proxied.statusesOf(A, from("1.1.1.1, 203.0.113.1"), from("::ffff:203.0.113.1"))).toEqual([
      200, 429, 429
    ])
  })

  it.each([
    [undefined, [200, 429, 200]],
    [48, [200, 429, 429]],
    [128, [200, 200, 200]]
  ])("takes an IPv6 network for one client, with ipv6Prefix %s", async (ipv6Prefix, expected) => {
    const { statusesOf } = await limited({ ...once, key: "address", ipv6Prefix })
    const addresses = ["2001:db8:0:1::1", "2001:DB8:0:1:ffff::2", "2001:db8:0:2::1"]
    expect(await statusesOf(...addresses.map((address) => from(address)))).toEqual(expected)
  })

  it("remembers at most maxKeys, and keeps the client that goes on trying", async () => {
    const { statusesOf } = await limited({ ...once, key: "address", maxKeys: 3 })
    await statusesOf(A)
    for (let index = 0; index < 10; index++) expect(await statusesOf(from(`1.1.1.${index}`), A)).toEqual([200, 429])
    expect(limiter().stats).toMatchObject({ keys: 3, evictedEarly: 8 })
  })
})

describe("a limit by header", () => {
  const byKey = { ...once, key: { header: "X-Api-Key" } }

  it("follows the value from one address to another", async () => {
    const { statusesOf } = await limited(byKey)
    expect(await statusesOf(withKey("a"), withKey("b"), withKey("a", "1.1.1.1"))).toEqual([200, 200, 429])
  })

  it("limits a request without the header by its address, whose turn no value can take", async () => {
    const { statusesOf } = await limited(byKey)
    const posing = [withKey("203.0.113.1"), withKey("address:203.0.113.1")]
    expect(await statusesOf(...posing, A, withKey(""), B)).toEqual([200, 200, 200, 429, 200])
  })

  it("cannot be dodged by a second header, or by another spelling of a credential", async () => {
    const { statusesOf } = await limited({ ...once, key: { header: "authorization" } })
    const values = ["Bearer t", "bearer   t", ["Bearer t", "Bearer u"], "Bearer T"]
    expect(await statusesOf(...values.map((authorization) => ({ headers: { authorization } })))).toEqual([
      200, 429, 400, 200
    ])
  })

  it("takes a header that proxies write only from a trusted one", async () => {
    const byUser = { ...once, key: { header: "x-forwarded-user" } }
    const users = ["a", "b"].map((user) => ({ headers: { "x-forwarded-user": user } }))
    expect(await (await limited(byUser)).statusesOf(...users)).toEqual([200, 200])
    expect(await (await limited(byUser, {})).statusesOf(...users)).toEqual([200, 429])
  })

  it("keeps only a short digest of the value", () => {
    const request = { rawHeaders: ["X-Api-Key", "hush".repeat(1000)] }
    expect(keyOf(byKey, request, { client: "1.1.1.1" })).toMatch(/^header:(?!.*hush)[\w-]{22}$/)
  })
})

describe("a route's limit", () => {
  it("with no key is one for all", async () => expect(await (await limited(once)).statusesOf(A, B)).toEqual([200, 429]))

  it("holds a handler back as it does a pool, and is its route's alone", async () => {
    let calls = 0
    const handler = Effect.suspend(() => says(String(++calls)))
    const routes = ["/a", "/b"].map((path) => ({ path, handler, rateLimiter: once }))
    const { send } = await gateway({ routes })
    const [, refused, other] = [await send("/a"), await send("/a"), await send("/b")]
    expect([refused.status, refused.headers["proxy-status"], other.text]).toEqual([
      429,
      "seawall; error=http_request_error",
      "2"
    ])
  })

  it("counts the requests that the cache serves", async () => {
    const pools = { main: { targets: [(await upstream()).url], cache: { ttl: "1 hour" } } }
    const { send } = await gateway({ pools, routes: [{ path: "/", pool: "main", rateLimiter: once }] })
    expect([(await send("/")).status, (await send("/")).status]).toEqual([200, 429])
  })

  it("makes no request wait for a turn that its deadline would not see", async () => {
    const { statusesOf } = await limited({ ...once, maxWait: "1 day" })
    expect(await statusesOf(A, from("1.1.1.1", { "x-deadline-ms": "60000" }))).toEqual([200, 429])
  })

  it("keeps what was used through a reload, and goes with its route", async () => {
    const { statusesOf, change } = await limited({ ...once, key: "address" })
    await statusesOf(A)
    await change({ ...once, capacity: 2, key: "address" }, [{ path: "/new", handler: says("") }])
    expect(await statusesOf(A, A)).toEqual([200, 429])
    await change({ capacity: 1, refillRate: 0.001, key: "address" })
    expect(await statusesOf(A, B)).toEqual([429, 200])
    await change(undefined)
    expect(await statusesOf(A, A)).toEqual([200, 200])
    await eventually(() => expect(limiter()).toBeUndefined())
  })
})
