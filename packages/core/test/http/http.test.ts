import { NodeHttpClient, NodeHttpServer } from "@effect/platform-node"
import { describe, expect, it } from "@effect/vitest"
import { Deadline, Health, Policy, Priority } from "@seawall/core"
import { HealthRoutes, HttpRules, PolicyClient, PolicyMiddleware } from "@seawall/core/http"
import { Deferred, Duration, Effect, Fiber, Layer, Stream } from "effect"
import { FetchHttpClient, HttpBody, HttpClient, HttpRouter, HttpServerResponse } from "effect/http"
import { createServer } from "node:http"
import { deadUrl, eventually, hang, send, statuses, upstream } from "../../../../test/support/http.ts"
import { advance, collect, start } from "../support/index.ts"

const retry = { maxAttempts: 3, initialDelay: 0 }
const until = (check) => Effect.promise(() => eventually(check))

describe("HttpRules", () => {
  it.each([
    [{}, Infinity],
    [{ "x-deadline-ms": "250" }, 250],
    [{ "x-deadline-ms": "900, 300", "grpc-timeout": "1S" }, 300],
    [{ "x-deadline-ms": "-1" }, 0],
    [{ "x-deadline-ms": "5s" }, Infinity],
    [{ "grpc-timeout": "2H" }, 7_200_000],
    [{ "grpc-timeout": "1500u" }, 1.5],
    [{ "grpc-timeout": "123456789m" }, Infinity],
    [{ "x-envoy-expected-rq-timeout-ms": "0" }, Infinity]
  ])("reads %j as %d ms", (headers, millis) => expect(HttpRules.readDeadline(headers)).toBe(millis))

  it("writes a deadline that reads back, in each header that was there", () => {
    for (const millis of [0.2, 250, 3e9]) {
      for (const name of HttpRules.deadlineHeaders) {
        const written = Object.fromEntries(HttpRules.writeDeadline(millis, { [name]: "stale" }))
        expect(HttpRules.readDeadline({ [name]: written[name] })).toBe(Math.max(1, millis))
      }
    }
    expect(HttpRules.writeDeadline(Infinity, {})).toEqual([])
  })

  it.each([
    ["120", 120_000],
    ["Thu, 01 Jan 1970 00:01:00 GMT", 50_000],
    ["Thu, 01 Jan 1970 00:00:01 GMT", 0],
    ["1.5", 1500],
    ["1.1", 1100],
    [" .25 ", 250],
    ["2.", 2000],
    ["5e-02", 50],
    ["1e400", Infinity],
    ["3, 3", 3000],
    ["1,5", undefined],
    ["", undefined],
    ["0x10", undefined],
    ["-5", undefined],
    ["soon", undefined]
  ])("reads Retry-After: %s as %s", (value, millis) =>
    expect(HttpRules.retryAfterMillis({ "retry-after": value }, 10_000)).toBe(millis)
  )
})

describe.each([
  ["fetch", FetchHttpClient.layer],
  ["undici", NodeHttpClient.layerUndici]
])("a client on %s", (_, transport) => {
  const setUp = Effect.fnUntraced(function* (handle, policies, options = {}, inner = (client) => client) {
    const service = yield* Effect.promise(() => upstream(handle))
    const stack = yield* Policy.make({ name: "api", ...policies })
    const client = PolicyClient.wrap(inner(yield* HttpClient.HttpClient), stack, options)
    return { ...service, stack, client }
  })
  const test = (name, body) => it.effect(name, () => Effect.provide(Effect.gen(body), transport))

  test("retries a 503, closes the response that it drops, and leaves the last readable", function* () {
    const handle = (response, _, number) => (number === 1 ? response.writeHead(503).write("x") : response.end("fine"))
    const { client, url, seen } = yield* setUp(handle, { retry })
    expect(yield* (yield* client.get(url)).text).toBe("fine")
    yield* until(() => expect(seen[0].closed).toBe(true))
  })

  test("waits out a Retry-After of a second and a half", function* () {
    const handle = (response, _, number) => response.writeHead(number === 1 ? 429 : 200, { "retry-after": "1.5" }).end()
    const { client, url, stack } = yield* setUp(handle, { retry })
    const events = yield* collect(stack.events)
    const call = yield* start(client.get(url))
    yield* until(() => expect(events.map(({ delay }) => Duration.toMillis(delay))).toEqual([1500]))
    yield* advance(1500)
    expect((yield* Fiber.join(call)).status).toBe(200)
  })

  test("does not retry after a Retry-After too large for a number, and pauses for no longer than maxPause", function* () {
    const handle = (response) => response.writeHead(503, { "retry-after": "1e400" }).end()
    const { client, url, seen } = yield* setUp(handle, { retry, rateLimiter: { capacity: 9, refillRate: 9 } })
    expect([(yield* client.get(url)).status, seen.length]).toEqual([503, 1])
    expect(Duration.toMillis((yield* Effect.flip(client.get(url))).retryAfter)).toBe(60_000)
  })

  test("counts 501 and 505 neither for nor against the breaker", function* () {
    const { client, url, stack } = yield* setUp(statuses(501, 505), { retry, circuitBreaker: { failureThreshold: 1 } })
    expect((yield* Effect.replicateEffect(client.get(url), 2)).map(({ status }) => status)).toEqual([501, 505])
    expect(yield* stack.circuitBreaker.stats).toMatchObject({ state: "closed", successes: 0, failures: 0 })
  })

  test("counts 5xx responses and refused connections against the breaker, and nothing else", function* () {
    const { client, url, stack } = yield* setUp(statuses(404, 429, 500), {
      retry: { ...retry, maxAttempts: 2 },
      circuitBreaker: {}
    })
    expect((yield* Effect.replicateEffect(client.get(url), 3)).map(({ status }) => status)).toEqual([404, 429, 500])
    yield* Effect.flip(client.get("http://not a url"))
    yield* Effect.flip(client.get(yield* Effect.promise(deadUrl)))
    expect(yield* stack.circuitBreaker.stats).toMatchObject({ successes: 1, failures: 3 })
  })

  test("reads the status from an inner client that turns it into an error", function* () {
    const { client, url, seen, stack } = yield* setUp(
      statuses(503, 404),
      { retry, circuitBreaker: {} },
      {},
      HttpClient.filterStatusOk
    )
    expect((yield* Effect.flip(client.get(url))).reason.response.status).toBe(404)
    expect([seen.length, (yield* stack.circuitBreaker.stats).failures]).toEqual([2, 1])
  })

  test("repeats only what is safe", function* () {
    const { client, url, seen } = yield* setUp(statuses(503), { retry, hedge: { delay: 0, maxAttempts: 1 } })
    const attempts = (request) => Effect.map(request, () => seen.splice(0).length)
    const body = HttpBody.text("charge")
    expect(yield* attempts(client.post(url, { body }))).toBe(1)
    expect(yield* attempts(client.post(url, { body, headers: { "Idempotency-Key": "k" } }))).toBe(3)
    expect(yield* attempts(client.put(url, { body }))).toBe(3)
    expect(yield* attempts(client.put(url, { body: HttpBody.stream(Stream.make(new Uint8Array(1))) }))).toBe(1)
  })

  test("hedges a GET and not a POST", function* () {
    const { client, url, stack } = yield* setUp(statuses(200), { hedge: { delay: 0 } })
    yield* Effect.all([client.post(url), client.get(url)])
    expect(yield* stack.hedge.stats).toMatchObject({ calls: 2, hedges: 1 })
  })

  for (const retryAfter of ["7", "Thu, 01 Jan 1970 00:00:07 GMT"]) {
    test(`waits for Retry-After: ${retryAfter}`, function* () {
      const handle = (response, _, number) =>
        response.writeHead(number === 1 ? 429 : 200, { "retry-after": retryAfter }).end()
      const { client, url, stack } = yield* setUp(handle, { retry })
      const scheduled = yield* start(Stream.runHead(stack.retry.events))
      const call = yield* start(client.get(url))
      expect(Duration.toMillis((yield* Fiber.join(scheduled)).value.delay)).toBe(7000)
      yield* advance(7000)
      expect((yield* Fiber.join(call)).status).toBe(200)
    })
  }

  test("sends each attempt's own deadline and the priority, and cancels it on expiry", function* () {
    const { client, url, seen } = yield* setUp(hang, { retry, timeout: 100 })
    const call = yield* start(client.get(url).pipe(Deadline.within(150), Priority.at("high"), Effect.flip))
    for (const attempts of [1, 2]) {
      yield* until(() => expect(seen).toHaveLength(attempts))
      yield* advance(100)
    }
    expect((yield* Fiber.join(call))._tag).toBe("DeadlineExceeded")
    expect(seen.map(({ headers }) => `${headers["x-deadline-ms"]} ${headers["x-seawall-priority"]}`)).toEqual([
      "100 high",
      "50 high"
    ])
    yield* until(() => expect(seen.map(({ closed }) => closed)).toEqual([true, true]))
  })

  test("can keep those headers to itself", function* () {
    const { client, url, seen } = yield* setUp(statuses(200), { timeout: 100 }, { propagate: false })
    yield* client.get(url)
    expect(seen.map(({ headers }) => headers["x-deadline-ms"])).toEqual([undefined])
  })

  for (const [value, gets] of [
    [undefined, 3],
    [true, 3],
    [false, 1]
  ]) {
    for (const [key, settings] of [
      ["retry", retry],
      ["hedge", { delay: "1 hour", maxAttempts: 3 }]
    ]) {
      test(`with perRequest giving ${key}: ${value}, sends a POST once and a GET ${gets} times`, function* () {
        const perRequest = () => ({ [key]: value })
        const { client, url, seen } = yield* setUp(statuses(503), { [key]: settings }, { perRequest })
        yield* Effect.all([client.post(url), client.get(url)])
        expect(seen.map(({ method }) => method)).toEqual(["POST", ...Array(gets).fill("GET")])
      })
    }
  }

  test("keeps its own hook where perRequest returns undefined, and takes one that is given", function* () {
    const perRequest = ({ url }) => ({ classifyResult: url.endsWith("/own") ? () => "neutral" : undefined })
    const { client, url, stack } = yield* setUp(statuses(500), { circuitBreaker: {} }, { perRequest })
    yield* Effect.all([client.get(url), client.get(`${url}/own`)])
    expect(yield* stack.circuitBreaker.stats).toMatchObject({ successes: 0, failures: 1 })
  })

  for (const [kind, inner] of [
    ["response", undefined],
    ["error", HttpClient.filterStatusOk]
  ]) {
    test(`counts a 504 ${kind} only when the time that the server had was the policy's`, function* () {
      const { client, url, stack } = yield* setUp(statuses(504), { timeout: 100, circuitBreaker: {} }, {}, inner)
      const failuresAfter = (call) =>
        Effect.map(Effect.andThen(Effect.exit(call), stack.circuitBreaker.stats), ({ failures }) => failures)
      expect(yield* failuresAfter(Deadline.within(client.get(url), 50))).toBe(0)
      expect(yield* failuresAfter(client.get(url, { headers: { "x-deadline-ms": "50" } }))).toBe(0)
      expect(yield* failuresAfter(Deadline.within(client.get(url), 500))).toBe(1)
      expect(yield* failuresAfter(client.get(url))).toBe(2)
    })
  }
})

describe("a server", () => {
  /** Serves some routes on a free port, and returns a way to call them. */
  const serve = Effect.fnUntraced(function* (routes, middleware = (app) => app) {
    const server = yield* NodeHttpServer.make(createServer, { host: "127.0.0.1", port: 0 })
    yield* server.serve(middleware(yield* HttpRouter.toHttpEffect(routes)))
    return (path, headers) => Effect.promise(() => send(`http://127.0.0.1:${server.address.port}`, path, { headers }))
  })
  const route = (handler) => HttpRouter.add("GET", "/", handler)
  const ok = Effect.succeed(HttpServerResponse.text("ok"))

  it.effect("inherits the client's deadline, and responds with 504 once it has stopped the handler", () =>
    Effect.gen(function* () {
      const allowed = yield* Deferred.make()
      const log = []
      const handler = Deferred.into(Deadline.remaining, allowed).pipe(
        Effect.andThen(Effect.never),
        Effect.onInterrupt(() => Effect.sync(() => log.push("stopped")))
      )
      const get = yield* serve(route(handler), PolicyMiddleware.make())
      expect([(yield* get("/", { "x-deadline-ms": "0" })).status, log]).toEqual([504, []])
      const call = yield* start(get("/", { "grpc-timeout": "300m" }))
      expect(Duration.toMillis(yield* Deferred.await(allowed))).toBe(300)
      yield* advance(300)
      expect([(yield* Fiber.join(call)).json.code, log]).toEqual(["DeadlineExceeded", ["stopped"]])
    })
  )

  it.effect("responds to a rejection with its status and Retry-After, and names no policy", () =>
    Effect.gen(function* () {
      const policy = yield* Policy.make({ name: "secret-name", rateLimiter: { capacity: 1, window: 2500 } })
      const get = yield* serve(route(ok), PolicyMiddleware.make({ policy }))
      const [first, second] = yield* Effect.replicateEffect(get("/"), 2)
      expect([first.status, second.status, second.json.code]).toEqual([200, 429, "RateLimited"])
      expect(second.headers).toMatchObject({ "retry-after": "3", "content-type": "application/problem+json" })
      expect(second.text).not.toContain("secret-name")
    })
  )

  it.effect("counts its own 5xx responses and not unknown paths, and never runs a handler twice", () =>
    Effect.gen(function* () {
      const policy = yield* Policy.make({ name: "api", retry, circuitBreaker: { failureThreshold: 2 } })
      const get = yield* serve(route(HttpServerResponse.empty({ status: 503 })), PolicyMiddleware.make({ policy }))
      const responses = yield* Effect.forEach(["/a", "/b", "/c", "/", "/", "/"], (path) => get(path))
      expect(responses.map(({ status, json }) => json?.code ?? status)).toEqual([
        404,
        404,
        404,
        503,
        503,
        "CircuitOpen"
      ])
    })
  )

  it.effect.each([undefined, true])("runs a handler once when perRequest sets retry and hedge to %s", (value) =>
    Effect.gen(function* () {
      let runs = 0
      const handler = Effect.sync(() => (runs++, HttpServerResponse.empty({ status: 503 })))
      const policy = yield* Policy.make({ name: "api", retry, hedge: { delay: 0 } })
      const perRequest = () => ({ retry: value, hedge: value })
      const get = yield* serve(route(handler), PolicyMiddleware.make({ policy, perRequest }))
      expect([(yield* get("/")).status, runs]).toEqual([503, 1])
    })
  )

  it.effect("counts a handler's 504 only when its time was the policy's", () =>
    Effect.gen(function* () {
      const policy = yield* Policy.make({ name: "api", deadline: 100, circuitBreaker: {} })
      const get = yield* serve(route(HttpServerResponse.empty({ status: 504 })), PolicyMiddleware.make({ policy }))
      yield* get("/", { "x-deadline-ms": "50" })
      expect((yield* policy.circuitBreaker.stats).failures).toBe(0)
      yield* Effect.all([get("/", { "x-deadline-ms": "500" }), get("/")])
      expect((yield* policy.circuitBreaker.stats).failures).toBe(2)
    })
  )

  it.effect("trusts a client's priority only when configured to, as router middleware too", () =>
    Effect.gen(function* () {
      const seen = Effect.fnUntraced(function* (options, claimed) {
        const middleware = PolicyMiddleware.layer(Policy.make({ name: "api" }), options)
        const get = yield* serve(
          Layer.provide(route(Effect.map(Priority.Current, HttpServerResponse.text)), middleware)
        )
        return (yield* get("/", { "x-seawall-priority": claimed })).text
      })
      const trusting = { trustPriority: true }
      expect([yield* seen({}, "critical"), yield* seen(trusting, "low"), yield* seen(trusting, "vip")]).toEqual([
        "normal",
        "low",
        "normal"
      ])
    })
  )

  it.effect("has three health routes that follow the Health service", () =>
    Effect.gen(function* () {
      const health = yield* Health.Health
      const database = yield* health.addManual({ name: "database" })
      const get = yield* serve(HealthRoutes.layer)
      const probes = Effect.forEach(["live", "ready", "startup"], (probe) =>
        Effect.map(get(`/health/${probe}`), ({ status }) => status)
      )
      expect(yield* probes).toEqual([200, 503, 503])
      expect(yield* Effect.andThen(database.set(Health.healthy), probes)).toEqual([200, 200, 200])
      expect(yield* Effect.andThen(database.set(Health.unhealthy("Disk full.")), probes)).toEqual([200, 503, 200])
      expect((yield* get("/health/ready")).json.components).toMatchObject([{ name: "database", reason: "Disk full." }])
    }).pipe(Effect.provide(Health.layer))
  )
})
