import { Gateway } from "@seawall/gateway"
import { Effect } from "effect"
import { writeFileSync } from "node:fs"
import { join } from "node:path"
import { describe, expect, it } from "vitest"
import { scratchFolder } from "../../../../test/support/process.ts"
import { describeWith } from "../../../../test/support/programs.ts"
import { startRedis } from "../../../../test/support/redis.ts"
import { eventually, gateway, send, statuses, upstream } from "../support/index.ts"

const oneADay = { capacity: 1, window: "1 day" }

describeWith("redis-server", "gateways that share through Redis", (program) => {
  const fleet = async (size, { pool, route, redis: settings, handle }) => {
    const [redis, target] = await Promise.all([startRedis(program), upstream(handle)])
    const configOf = (pool, route) => ({
      listen: "127.0.0.1:0",
      admin: "127.0.0.1:0",
      drainTimeout: 0,
      redis: { url: redis.url, timeout: "1m", connectTimeout: "1m", syncInterval: "20ms", ...settings },
      pools: { main: { targets: [target.url], ...pool } },
      routes: [{ path: "/", pool: "main", ...route }]
    })
    const gateways = await Promise.all(Array.from({ length: size }, () => gateway(configOf(pool, route))))
    return { redis, target, gateways, configOf }
  }
  const statusOf = async (gateway, key) => (await gateway.send("/", { headers: key && { "x-api-key": key } })).status

  it("share a route's limit for each caller, and keep callers' keys out of Redis", async () => {
    const { redis, gateways } = await fleet(2, { route: { rateLimiter: { ...oneADay, key: { header: "x-api-key" } } } })
    const [a, b] = gateways
    expect([await statusOf(a, "alice"), await statusOf(b, "alice"), await statusOf(b, "bob")]).toEqual([200, 429, 200])
    expect(String(await redis.command("KEYS", "*"))).not.toMatch(/alice|bob/)
  })

  it.each(["pool", "route"])("share a %s's limit that a reload adds", async (where) => {
    const { gateways, configOf } = await fleet(2, {})
    const next = where === "pool" ? configOf({ rateLimiter: oneADay }) : configOf({}, { rateLimiter: oneADay })
    for (const { reload } of gateways) await reload(next)
    expect([await statusOf(gateways[0]), await statusOf(gateways[1])]).toEqual([200, 429])
  })

  it.each([
    { server: "a lone word before the @ as the password", url: (own) => own.replace("//:", "//") },
    { server: "a server that has no HELLO", args: ["--rename-command", "HELLO", ""] },
    {
      server: "no HELLO and a lone password",
      args: ["--rename-command", "HELLO", ""],
      url: (own) => own.replace("//:", "//")
    },
    {
      server: "a lone user who has no password",
      args: ["--user", "app", "on", "nopass", "~*", "+@all"],
      url: (own) => own.replace(/:[^:]*@/, "app@")
    },
    {
      server: "a lone user on a server with no password",
      args: ["--requirepass", ""],
      url: (own) => own.replace(/:[^:]*@/, "default@")
    }
  ])("share with $server", async ({ args = [], url = (own) => own }) => {
    const [redis, target] = await Promise.all([
      startRedis(program, { password: "hunter2:/@ %", argsFor: () => args }),
      upstream()
    ])
    const config = {
      listen: "127.0.0.1:0",
      redis: { url: url(redis.url), timeout: "1m", connectTimeout: "1m" },
      pools: { main: { targets: [target.url], rateLimiter: oneADay } },
      routes: [{ path: "/", pool: "main" }]
    }
    const [a, b] = await Promise.all([gateway(config), gateway(config)])
    expect([await statusOf(a), await statusOf(b)]).toEqual([200, 429])
    if (!args.includes("HELLO")) expect(JSON.stringify(await redis.command("ACL", "LOG"))).not.toContain("hunter2")
  })

  it.each([
    ["redis://hunter2@", "the password is wrong"],
    ["redis://default:@", "the password is wrong"],
    ["redis://", "It needs a password"]
  ])("say in their health what is wrong with %s", async (start, cause) => {
    const { port } = await startRedis(program)
    const { adminUrl } = await gateway({
      listen: "127.0.0.1:0",
      admin: "127.0.0.1:0",
      redis: { url: `${start}127.0.0.1:${port}`, timeout: "1m", connectTimeout: "1m" },
      routes: [{ path: "/", handler: Effect.never }]
    })
    const { text } = await send(adminUrl, "/health/ready")
    expect(text).toContain(cause)
    expect(text).not.toContain("hunter2")
  })

  it("open a pool's breaker on the third when it has opened on two", async () => {
    const pool = { circuitBreaker: { failureThreshold: 1, recoveryTimeout: "1h" } }
    const { gateways, target } = await fleet(3, { pool, handle: statuses(500) })
    const [a, b, c] = gateways
    await statusOf(a)
    await eventually(() => expect(c.pool().policies.circuitBreaker.shared).toMatchObject({ nodes: 3, othersOpen: 1 }))
    expect(c.pool().breaker).toBe("closed")
    await statusOf(b)
    await eventually(() => expect(c.pool().breaker).toBe("open"))
    expect([await statusOf(c), target.seen.length]).toEqual([503, 2])
  })

  it("reject requests without Redis if configured to, stay ready, and never show the password", async () => {
    const settings = { pool: { rateLimiter: { capacity: 9, refillRate: 9 } }, redis: { whenUnavailable: "refuse" } }
    const { redis, gateways } = await fleet(1, settings)
    const [a] = gateways
    await redis.kill()
    const rejection = await a.send("/")
    expect([rejection.status, rejection.json.code]).toEqual([429, "RateLimited"])
    const paths = ["/health/ready", "/metrics", "/api/pools"]
    const responses = await Promise.all(paths.map((path) => send(a.adminUrl, path)))
    expect([responses[0].status, responses[0].json.status]).toEqual([200, "degraded"])
    for (const { text } of [rejection, ...responses]) expect(text).not.toContain(redis.password)
    await redis.restart()
    await eventually(async () => expect(await statusOf(a)).toBe(200))
  })
})

describe("the redis key of a file", () => {
  const load = (value) => {
    const file = join(scratchFolder(), "seawall.yaml")
    const rest = "listen: 127.0.0.1:0\npools: { a: { targets: [http://127.0.0.1:1] } }\nroutes: [{ path: /, pool: a }]"
    writeFileSync(file, `redis: ${value}\n${rest}\n`)
    return Gateway.load(file)
  }

  it.each([
    ["redis://127.0.0.1", "redis://127.0.0.1"],
    ["rediss://me:p%40ss@[::1]:6380/2", "rediss://me:p%40ss@[::1]:6380/2"],
    [
      '{ url: "redis://127.0.0.1", when_unavailable: refuse, rate_limiters: [a], circuit_breakers: false, quorum: 3 }',
      { url: "redis://127.0.0.1", whenUnavailable: "refuse", rateLimiters: ["a"], circuitBreakers: false, quorum: 3 }
    ]
  ])("takes %s", async (text, value) => {
    expect((await Effect.runPromise(load(text))).redis).toEqual(value)
  })

  it.each([
    ["http://:hunter2@127.0.0.1", /redis must be a URL such as/],
    [":hunter2@127.0.0.1:6379", /redis must be a URL such as/],
    ["redis://:hunter2%@127.0.0.1", /percent-encoded/],
    ["redis://hunter2/x@127.0.0.1", /percent-encoded/],
    ["redis://hunter2#x@127.0.0.1", /percent-encoded/],
    ["redis://:hunter2/x@127.0.0.1", /percent-encoded/],
    ["redis://127.0.0.1?password=hunter2", /must be a URL/],
    ['{ url: "redis://:hunter2@127.0.0.1:99999" }', /redis.url must be a URL/],
    ['{ url: "redis://:hunter2@127.0.0.1", quorum: 1 }', /quorum must be a whole number of at least 2/],
    ['{ url: "redis://127.0.0.1", password: hunter2 }', /password is not an option/],
    ['["redis://:hunter2@127.0.0.1"]', /redis must be/],
    ['{ "redis://:hunter2@127.0.0.1", quorum: 2 }', /url is required/]
  ])("explains %s without the password", async (text, explanation) => {
    const error = await Effect.runPromise(Effect.flip(load(text)))
    expect(error.message).toMatch(explanation)
    expect(error.message + JSON.stringify(error)).not.toContain("hunter2")
  })
})

it("a URL object given as redis in code is rejected without its password", async () => {
  const redis = { url: new URL("redis://:hunter2@127.0.0.1:1") }
  const error = await gateway({ redis, routes: [{ path: "/", handler: Effect.never }] }).catch((error) => error)
  expect(error.message).toContain("redis.url must be a Redis URL")
  expect(error.message + JSON.stringify(error)).not.toContain("hunter2")
})
