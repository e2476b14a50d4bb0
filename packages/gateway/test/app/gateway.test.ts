import { Deadline, Health, Policy } from "@seawall/core"
import { Gateway } from "@seawall/gateway"
import { Context, Duration, Effect, Latch, Layer } from "effect"
import { HttpServerRequest, HttpServerResponse } from "effect/http"
import { TestClock } from "effect/testing"
import http from "node:http"
import { describe, expect, it, onTestFinished } from "vitest"
import { deadUrl, eventually, gateway, hang, proxy, rawClient, read, send, upstream } from "../support/index.ts"

describe("the admin port", () => {
  it("lists each pool's permits, queue and breaker", async () => {
    const service = await upstream(hang)
    const { open, adminUrl } = await gateway({
      pools: {
        payments: { targets: [service.url], circuitBreaker: {}, bulkhead: { maxConcurrent: 2, maxQueue: 5 } },
        'plain "pool"': { targets: [service.url] }
      },
      routes: [{ path: "/", pool: "payments" }]
    })
    for (let count = 0; count < 3; count++) open("/").request.end()
    await eventually(async () =>
      expect((await send(adminUrl, "/api/pools")).json.pools).toMatchObject([
        {
          name: "payments",
          active: 2,
          available: 0,
          capacity: 2,
          queued: 1,
          breaker: "closed",
          targets: [{ id: service.url }]
        },
        { name: 'plain "pool"', active: 0, available: null, capacity: null, queued: 0, breaker: null }
      ])
    )
    expect((await send(adminUrl, "/nothing")).status).toBe(404)
  })

  it("stays ready, though degraded, when a pool is down", async () => {
    const { send: request, adminUrl } = await proxy(await deadUrl(), { circuitBreaker: { failureThreshold: 1 } })
    await request("/")
    for (const probe of ["live", "ready", "startup"]) {
      expect(await send(adminUrl, `/health/${probe}`)).toMatchObject({ status: 200, json: { status: "degraded" } })
    }
  })

  it("reports to the application's Health service, if it has one", async () => {
    const program = Effect.gen(function* () {
      yield* (yield* Health.Health).addManual({ name: "database", initial: Health.unhealthy("down") })
      const routes = [{ path: "/", handler: Effect.succeed(HttpServerResponse.empty()) }]
      const { adminUrl } = yield* Gateway.make({ listen: "0", admin: "0", routes })
      return yield* Effect.promise(() => send(adminUrl, "/health/ready"))
    })
    const { status, json } = await Effect.runPromise(Effect.provide(Effect.scoped(program), Health.layer))
    expect([status, json.components.map(({ name }) => name)]).toEqual([503, ["database", "gateway"]])
  })
})

describe("closing", () => {
  const busy = async (drainTimeout) => {
    const service = await upstream(hang)
    const running = await gateway({
      drainTimeout,
      pools: { main: { targets: [service.url] } },
      routes: [{ path: "/", pool: "main" }]
    })
    const agent = new http.Agent({ keepAlive: true })
    onTestFinished(() => agent.destroy())
    const response = running.send("/", { agent })
    await eventually(() => expect(service.seen).toHaveLength(1))
    return { ...running, response, seen: service.seen[0] }
  }

  it("turns readiness off, and lets a request in flight finish", async () => {
    const { close, adminUrl, response, seen } = await busy("1 hour")
    const closed = close()
    await eventually(async () => expect((await send(adminUrl, "/health/ready")).status).toBe(503))
    expect((await send(adminUrl, "/health/live")).status).toBe(200)
    seen.response.end("finished")
    expect((await response).text).toBe("finished")
    await closed
  })

  it("aborts what is left after drainTimeout", async () => {
    const { close, response, seen } = await busy(50)
    await Promise.all([expect(response).rejects.toThrow(/hang up|ECONNRESET/), close()])
    await eventually(() => expect(seen.closed).toBe(true))
  })

  it("closes unused and idle connections, and waits for a response that has ended but is not yet sent", async () => {
    const size = 30e6
    const handler = Effect.succeed(HttpServerResponse.uint8Array(new Uint8Array(size)))
    const { url, open, close } = await gateway({ drainTimeout: "1 hour", routes: [{ path: "/big", handler }] })
    const unused = rawClient(url, "")
    const idle = rawClient(url, "GET / HTTP/1.1\r\nHost: x\r\n\r\n")
    await eventually(() => expect(idle.received()).toContain("NoRoute"))
    const { request, response } = open("/big")
    request.end()
    const unread = await response
    const closed = close()
    expect(await Promise.all([unused.closed, idle.closed])).toEqual([undefined, undefined])
    expect((await read(unread)).body.length).toBe(size)
    await closed
  })

  it("lets a running handler finish", async () => {
    const [started, mayFinish] = [Latch.makeUnsafe(), Latch.makeUnsafe()]
    const handler = Effect.as(Effect.andThen(started.open, mayFinish.await), HttpServerResponse.text("finished"))
    const {
      send: request,
      close,
      adminUrl
    } = await gateway({ drainTimeout: "1 hour", routes: [{ path: "/", handler }] })
    const response = request("/")
    await Effect.runPromise(started.await)
    const closed = close()
    await eventually(async () => expect((await send(adminUrl, "/health/ready")).status).toBe(503))
    mayFinish.openUnsafe()
    expect((await response).text).toBe("finished")
    await closed
  })

  it("aborts a handler's response that is still unread at drainTimeout", async () => {
    const handler = Effect.succeed(HttpServerResponse.uint8Array(new Uint8Array(30e6)))
    const { open, close } = await gateway({ drainTimeout: 50, routes: [{ path: "/", handler }] })
    const { request, response } = open("/")
    request.end()
    const unread = (await response).on("error", () => {})
    await close()
    await expect(read(unread)).rejects.toThrow(/aborted/)
  })

  it("resets an HTTP/1.0 client at drainTimeout, whose body has no other end", async () => {
    const service = await upstream((response) => response.write("part"))
    const { url, close } = await gateway({
      drainTimeout: 50,
      pools: { main: { targets: [service.url] } },
      routes: [{ path: "/", pool: "main" }]
    })
    const client = rawClient(url, "GET / HTTP/1.0\r\n\r\n")
    await eventually(() => expect(client.received()).toContain("part"))
    await close()
    expect((await client.closed)?.code).toBe("ECONNRESET")
  })
})

describe("in an Effect application", () => {
  class Greeting extends Context.Service()("Greeting") {}

  it("a route can be a handler, with the application's services and the caller's deadline", async () => {
    const handler = Effect.gen(function* () {
      const request = yield* HttpServerRequest.HttpServerRequest
      const hasDeadline = Duration.isFinite(yield* Deadline.remaining)
      return HttpServerResponse.text(`${yield* Greeting} ${request.url} ${yield* request.text} ${hasDeadline}`)
    })
    const layer = Gateway.layer({ listen: "127.0.0.1:0", routes: [{ path: "/hello", handler, stripPrefix: true }] })
    const options = { method: "POST", headers: { "x-deadline-ms": "60000" }, body: "body" }
    const response = await Gateway.Gateway.use(({ url }) =>
      Effect.promise(() => send(url, "/hello/you?x=1", options))
    ).pipe(Effect.provide(Layer.provide(layer, Layer.succeed(Greeting, "hi"))), Effect.runPromise)
    expect(response.text).toBe("hi /you?x=1 body true")
  })

  it("a handler is interrupted when its client leaves, and its errors become statuses", async () => {
    const log = []
    const note = (entry) => Effect.sync(() => log.push(entry))
    class Slow extends Policy.Service()("slow", { timeout: 1 }) {}
    const { open, send } = await gateway({
      routes: [
        {
          path: "/hang",
          handler: Effect.onInterrupt(Effect.andThen(note("started"), Effect.never), () => note("stopped"))
        },
        { path: "/slow", handler: Effect.provide(Slow.execute(Effect.never), Slow.layer) },
        { path: "/bug", handler: Effect.die(new Error("secret")) }
      ]
    })
    const { request } = open("/hang")
    request.end()
    await eventually(() => expect(log).toEqual(["started"]))
    request.destroy()
    await eventually(() => expect(log).toEqual(["started", "stopped"]))
    expect((await send("/slow")).json).toMatchObject({ status: 504, code: "TimedOut" })
    expect(await send("/bug")).toMatchObject({ status: 500, text: "" })
  })

  it("with deadline 250 ms and timeout 100 ms, attempts advertise 100, 100 and 50 ms, and 504 comes at 250 ms", () =>
    Effect.gen(function* () {
      const service = yield* Effect.promise(() => upstream(hang))
      const pool = { targets: [service.url], deadline: 250, timeout: 100, retry: { maxAttempts: 9, initialDelay: 0 } }
      const running = yield* Gateway.make({ listen: "0", pools: { main: pool }, routes: [{ path: "/", pool: "main" }] })
      const response = send(running.url, "/")
      for (const [attempt, millis] of [100, 100, 49].entries()) {
        yield* Effect.promise(() => eventually(() => expect(service.seen).toHaveLength(attempt + 1)))
        yield* TestClock.adjust(millis)
      }
      expect((yield* running.pools)[0].active).toBe(1)
      yield* TestClock.adjust(1)
      expect((yield* Effect.promise(() => response)).json).toMatchObject({ status: 504, code: "DeadlineExceeded" })
      expect(service.seen.map(({ headers }) => headers["x-deadline-ms"])).toEqual(["100", "100", "50"])
    }).pipe(Effect.scoped, Effect.provide(TestClock.layer()), Effect.runPromise))
})

describe("a configuration", () => {
  const pools = { main: { targets: ["http://127.0.0.1:1"] } }
  const routes = [{ path: "/", pool: "main" }]
  const withPool = (pool) => ({ pools: { main: { ...pools.main, ...pool } } })
  const rejection = (config) =>
    Effect.runPromise(Effect.flip(Effect.scoped(Gateway.make({ listen: "0", pools, routes, ...config }))))

  it.each([
    [{ listen: "localhost" }, "listen must be an address such as 127.0.0.1:8080"],
    [{ admin: "127.0.0.1:65536" }, "admin must be an address"],
    [{ routes: [] }, "routes must list at least one route"],
    [{ routes: [{ path: "/", pool: "mian" }] }, "routes[0].pool is not a pool; did you mean main?"],
    [{ routes: [{ path: "/", pool: "constructor" }] }, "routes[0].pool is not a pool"],
    [{ routes: [{ path: "/" }] }, "routes[0].pool is required"],
    [{ routes: [{ path: "/api/*", pool: "main" }] }, "routes[0].path must be a path such as /payments"],
    [
      {
        routes: [
          { path: "/a", pool: "main" },
          { path: "/a/", pool: "main" }
        ]
      },
      "routes[1].path is already the path of routes[0]"
    ],
    [withPool({ targets: [] }), "pools.main.targets must list at least one URL"],
    [withPool({ targets: ["localhost:9001"] }), "pools.main.targets[0] must be a URL that starts with http://"],
    [withPool({ targets: ["http://a.test", "http://A.test/"] }), "pools.main.targets[1] is listed twice"],
    [withPool({ bulkhead: { maxConcurrent: -1 } }), "pools.main.bulkhead.maxConcurrent must be a whole number"],
    [withPool({ fallback: { body: "x" } }), "pools.main.fallback.status is required"],
    [
      withPool({ fallback: { status: 200, methods: ["post"] } }),
      "fallback.methods[0] must be an HTTP method in capitals"
    ],
    [withPool({ fallback: { pool: "main" } }), "pools.main.fallback.pool must be another pool"],
    [
      withPool({ fallback: { status: 200, headers: { a: "b\r\nc: d" } } }),
      "pools.main.fallback.headers.a is not a valid HTTP header"
    ]
  ])("with %j is rejected", async (config, message) => expect((await rejection(config)).message).toContain(message))

  it("with a password in a target is rejected without showing it", async () => {
    const { message } = await rejection(withPool({ targets: ["http://user:hunter2@127.0.0.1:1"] }))
    expect([message.includes("must not hold a user name"), message.includes("hunter2")]).toEqual([true, false])
  })

  it.each([
    ["a key", { tracing: { "http://user:hunter2@127.0.0.1": true } }],
    ["a value of the wrong kind", { tracing: "http://user:hunter2@127.0.0.1" }],
    ["a list", { accessLog: ["redis://:hunter2 and a long tail that goes beyond the sixty characters@127.0.0.1"] }]
  ])("with a URL misplaced as %s is rejected without showing its password", async (_, config) => {
    const { message } = await rejection(config)
    expect([message.includes("://***@127.0.0.1"), message.includes("hunter2")]).toEqual([true, false])
  })

  it("with a port in use fails with one line", async () => {
    const listen = new URL((await upstream()).url).host
    expect(await rejection({ listen })).toMatchObject({
      _tag: "ListenFailed",
      message: expect.stringMatching(/^Cannot listen on .*in use.*$/)
    })
  })
})
