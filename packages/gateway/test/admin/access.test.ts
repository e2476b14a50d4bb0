import { Gateway } from "@seawall/gateway"
import { Effect, Redacted } from "effect"
import { describe, expect, it } from "vitest"
import { bearer, expectProblem, fromFile, gateway, onePool, rawClient, send, TOKEN, upstream } from "./support.ts"

const start = async (admin = "127.0.0.1:0") => {
  const config = { admin, ...onePool(await upstream(), { circuitBreaker: {} }) }
  return { config, ...(await fromFile(config)) }
}

const open = { listen: "0.0.0.0:0", token: TOKEN }
const forceOpen = "/api/breaker/force-open?pool=main"
const probes = ["/health/live", "/health/ready", "/health/startup"]

const refusalOf = async (admin) => {
  const config = { listen: "127.0.0.1:0", admin, ...onePool(await upstream()) }
  return (await Effect.runPromise(Effect.scoped(Effect.flip(Gateway.make(config))))).message
}

describe("the admin port's address", () => {
  it.each(["0.0.0.0:0", ":0", "[::]:0"])("is rejected with no token when it is %s", async (listen) => {
    expect(await refusalOf(listen)).toContain(`admin needs a token, because other machines can reach ${listen}`)
    expect(await refusalOf({ listen })).toContain("admin.token is required")
  })

  it.each(["0", "localhost:0", "127.0.0.1:0"])("is on loopback, with no token, when it is %s", async (admin) => {
    const { adminUrl } = await gateway({ admin, ...onePool(await upstream()) })
    expect(adminUrl).toMatch(/^http:\/\/(127\.0\.0\.1|\[::1\]):\d+$/)
    expect((await send(adminUrl, "/api/pools")).status).toBe(200)
  })

  it("cannot lose its token at a reload while it is open to other machines", async () => {
    const admin = await start(open)
    for (const next of [{ listen: open.listen }, "127.0.0.1:0", undefined]) {
      admin.write({ ...admin.config, admin: next })
      await admin.post("/api/reload", bearer())
      expect((await admin.get("/api/pools")).status).toBe(401)
    }
  })
})

describe("the token", () => {
  it("is needed for everything but the probes and the page", async () => {
    const admin = await start(open)
    const { paths } = (await admin.get("/openapi.json", bearer())).json
    const guarded = Object.entries(paths).filter(([path]) => !probes.includes(path))
    expect(guarded.length).toBeGreaterThan(10)
    for (const [path, { post }] of [...guarded, ["/openapi.json", {}], ["/nowhere", {}]]) {
      const response = await admin[post ? "post" : "get"](`${path}?pool=main`)
      expectProblem(response, 401, "Unauthorized", "Authorization: Bearer")
      expect(response.headers["www-authenticate"]).toMatch(/^Bearer/)
    }
    for (const path of [...probes, "/"]) expect((await admin.get(path)).status).toBe(200)
    expect(admin.breaker()).toBe("closed")
    expect((await admin.post(forceOpen, { authorization: `bearer ${TOKEN}` })).json.breaker).toBe("forcedOpen")
  })

  it("cannot be bypassed by another spelling of a path", async () => {
    const admin = await start(open)
    const paths = ["/health/../api/pools", "/health/live/../../metrics", "//api/pools", "/API/pools", "/%61pi/pools"]
    for (const path of [...paths, "/health/live;/../metrics", "/#/api/pools", `${admin.adminUrl}/api/pools`]) {
      expect([400, 401], path).toContain((await admin.get(path)).status)
    }
  })

  it("must be exact and in the header, and shows in no response, event or log", async () => {
    const admin = await start(open)
    const responses = []
    for (const wrong of [TOKEN.slice(0, -1), `${TOKEN}x`, TOKEN.toUpperCase(), "é"]) {
      responses.push(await admin.get("/api/pools", bearer(wrong)))
    }
    responses.push(await admin.get("/api/pools", { authorization: TOKEN }))
    responses.push(await admin.get(`/api/pools?token=${TOKEN}&access_token=${TOKEN}`))
    expect(responses.map(({ status }) => status)).toEqual(Array(6).fill(401))
    for (const path of ["/", "/metrics", "/openapi.json", "/api/status", "/api/events", `/${TOKEN}`]) {
      responses.push(await admin.get(path, bearer()))
    }
    expect(JSON.stringify([responses.map(({ text, headers }) => [text, headers]), admin.logs])).not.toContain(TOKEN)
  })

  it("is required on loopback too if there is one, and may be Redacted in code", async () => {
    const admin = { listen: "127.0.0.1:0", token: Redacted.make(TOKEN) }
    const { adminUrl } = await gateway({ admin, ...onePool(await upstream()) })
    expect((await send(adminUrl, "/metrics")).status).toBe(401)
    expect((await send(adminUrl, "/metrics", { headers: bearer() })).status).toBe(200)
  })

  it.each(["s3cret", "s3cret with some spaces", "s3cret-and-a-line-break\n", ["s3cret-in-a-list-of-one"], 536372])(
    "is refused without being shown when it is %j",
    async (token) => {
      const message = await refusalOf({ listen: "127.0.0.1:0", token })
      expect(message).toContain("admin.token must be")
      expect(message).not.toMatch(/s3cret|536372/)

      const admin = await start()
      admin.write({ ...admin.config, admin: { listen: "127.0.0.1:0", token } })
      const response = await admin.post("/api/reload")
      expectProblem(response, 422, "ReloadFailed", "admin.token")
      expect(JSON.stringify([response.text, admin.logs, await admin.events()])).not.toMatch(/s3cret|536372/)
    }
  )

  it("changes at a reload, as do the hosts", async () => {
    const admin = await start(open)
    const next = "the-token-after-it-was-rotated"
    admin.write({ ...admin.config, admin: { ...open, token: next, hosts: ["ops.example"] } })
    const report = await admin.post("/api/reload", bearer())
    expect(report.json.needsRestart).toEqual([])
    expect((await admin.get("/api/pools", bearer())).status).toBe(401)
    const events = await admin.get("/api/events", { ...bearer(next), host: "ops.example" })
    expect(events.status).toBe(200)
    expect(JSON.stringify([report.text, events.text, admin.logs])).not.toContain(next)
  })
})

describe("another site's page", () => {
  it.each([
    { "sec-fetch-site": "cross-site" },
    { "sec-fetch-site": "same-site" },
    { origin: "https://other.example" },
    { origin: "http://127.0.0.1:1" },
    { origin: "null" }
  ])("can neither control nor read the port, when its request has %j", async (headers) => {
    const admin = await start()
    expectProblem(await admin.post(forceOpen, headers), 403, "CrossSiteRequest", "another site")
    for (const path of ["/api/pools", "/metrics", "/health/ready", "/"]) {
      expectProblem(await admin.get(path, headers), 403, "CrossSiteRequest")
    }
    expect(admin.breaker()).toBe("closed")
  })

  it.each(["application/x-www-form-urlencoded", "multipart/form-data; boundary=x", "Text/Plain;charset=UTF-8"])(
    "cannot post %s, even from a browser that says nothing of where it is",
    async (type) => {
      const admin = await start()
      expectProblem(await admin.post(forceOpen, { "content-type": type }), 403, "CrossSiteRequest", "no form")
      expectProblem(await admin.get(forceOpen), 405, "MethodNotAllowed", "takes POST")
      expect(admin.breaker()).toBe("closed")
    }
  )

  it("gets no CORS header, and cannot frame or embed any response", async () => {
    const admin = await start()
    const headers = { origin: "https://other.example", "access-control-request-method": "POST" }
    const preflight = await send(admin.adminUrl, forceOpen, { method: "OPTIONS", headers })
    expect(preflight.status).toBe(403)
    const others = await Promise.all(
      ["/", "/api/pools", "/api/runs?limit=0", "/health/live"].map((it) => admin.get(it))
    )
    for (const response of [preflight, ...others]) {
      expect(Object.keys(response.headers).filter((name) => name.startsWith("access-control"))).toEqual([])
      expect(response.headers).toMatchObject({
        "x-frame-options": "DENY",
        "content-security-policy": expect.stringContaining("frame-ancestors 'none'"),
        "cross-origin-resource-policy": "same-origin",
        "x-content-type-options": "nosniff",
        "cache-control": "no-store"
      })
    }
  })

  it("may link to the dashboard, but to nothing else", async () => {
    const admin = await start()
    const link = { "sec-fetch-site": "cross-site", "sec-fetch-mode": "navigate", "sec-fetch-dest": "document" }
    expect((await admin.get("/", link)).headers["content-type"]).toBe("text/html; charset=utf-8")
    expect((await admin.get("/", { ...link, "sec-fetch-dest": "iframe" })).status).toBe(403)
    expect((await admin.get("/api/pools", link)).status).toBe(403)
  })

  it("does not block the port's own page, or a command", async () => {
    const admin = await start()
    const callers = [
      {},
      { "content-type": "application/json" },
      { origin: admin.adminUrl },
      { origin: "https://localhost", host: "localhost:443" },
      { origin: "https://behind-a-proxy.example", "sec-fetch-site": "same-origin" }
    ]
    for (const headers of callers) expect((await admin.post(forceOpen, headers)).status).toBe(200)
  })
})

describe("the Host header", () => {
  const hosts = ["Ops.Example", "*.svc.example"]

  it("is rejected if it is a name that could have been rebound to the port", async () => {
    const admin = await start({ listen: "127.0.0.1:0", hosts })
    const names = ["other.example:9901", "localhost.other.example", "127.0.0.1.other.example", "xops.example"]
    for (const host of [...names, "svc.example", "xsvc.example", "ops.example.other.example"]) {
      const headers = { host, origin: `http://${host}`, "sec-fetch-site": "same-origin" }
      expectProblem(await admin.post(forceOpen, headers), 403, "HostNotAllowed", "admin.hosts")
      for (const path of ["/", "/health/ready", "/metrics"]) expect((await admin.get(path, headers)).status).toBe(403)
    }
    expect(admin.breaker()).toBe("closed")
  })

  it("may be any IP address, localhost or a listed name, or be left out by a probe", async () => {
    const admin = await start({ ...open, hosts })
    for (const host of ["192.0.2.7:9901", "[2001:db8::7]:9901", "LOCALHOST", "ops.example.:80", "a.b.svc.example"]) {
      expect((await admin.get("/health/ready", { host })).status, host).toBe(200)
      expect((await admin.get("/metrics", { host, ...bearer() })).status, host).toBe(200)
    }
    const old = rawClient(admin.adminUrl, "GET /health/ready HTTP/1.0\r\n\r\n")
    await old.closed
    expect(old.received()).toMatch(/^HTTP\/1\.1 200/)
  })

  it.each(["https://ops.example", "ops.example:9901", "*"])("cannot be listed as %s", async (host) => {
    expect(await refusalOf({ listen: "127.0.0.1:0", hosts: [host] })).toContain("admin.hosts[0] must be a host name")
  })
})
