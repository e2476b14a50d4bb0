import { Telemetry } from "@seawall/core"
import { Gateway } from "@seawall/gateway"
import { Context, Effect, Exit, Fiber, Logger, Metric, Scope } from "effect"
import { HttpServerResponse } from "effect/http"
import { writeFileSync } from "node:fs"
import http from "node:http"
import { join } from "node:path"
import { setFlagsFromString } from "node:v8"
import { runInNewContext } from "node:vm"
import { describe, expect, it, onTestFinished } from "vitest"
import { certificates } from "../../../../test/support/certificates.ts"
import { scratchFolder } from "../../../../test/support/process.ts"
import { describeWith } from "../../../../test/support/programs.ts"
import { makeReloader } from "../../src/internal/reload/reloader.ts"
import { deadUrl, eventually, gateway, hang, read, send, statuses, upstream } from "../support/index.ts"

const routes = [{ path: "/", pool: "main" }]
const one = (targets, pool = {}, rest = {}) => ({
  pools: { main: { targets: [targets].flat().map((target) => target.url ?? target), ...pool } },
  routes,
  ...rest
})
const named = (name) => upstream((response) => response.end(name))
const openSockets = ({ sockets }) => [...sockets].filter((socket) => !socket.destroyed).length
const rejection = (reloading) =>
  reloading.then(
    () => expect.unreachable("It was reloaded."),
    ({ message }) => message
  )

/** Begins a request, and returns its response once the body begins to arrive. */
const stream = async (running, path = "/") => {
  const { request, response } = running.open(path)
  request.end()
  return response
}

describe("a reload keeps", () => {
  it("an open stream, and an open breaker", async () => {
    const service = await upstream((response, { url }) =>
      url === "/stream" ? response.write("first ") : response.writeHead(500).end()
    )
    const running = await gateway(one(service, { circuitBreaker: { failureThreshold: 1 } }))
    const body = await stream(running, "/stream")
    await running.send("/fail")
    await running.reload(one(service, { circuitBreaker: { failureThreshold: 9 }, retry: {}, timeout: "9s" }))
    expect((await running.send("/")).json.code).toBe("CircuitOpen")
    service.seen[0].response.end("second")
    expect((await read(body)).text).toBe("first second")
  })

  it("a breaker that was forced open", async () => {
    const service = await upstream()
    const running = await gateway(one(service, { circuitBreaker: {} }))
    await send(running.adminUrl, "/api/breaker/force-open?pool=main", { method: "POST" })
    await running.reload(one(service, { circuitBreaker: { failureRate: 0.5 }, bulkhead: { maxConcurrent: 1 } }))
    expect([running.pool().breaker, service.seen]).toEqual(["forcedOpen", []])
  })

  it("held permits counted and the queue waiting, as the pool gains a policy and changes its target", async () => {
    const [old, next] = [await upstream(hang), await named("next")]
    const bulkhead = { maxConcurrent: 2, maxQueue: 1 }
    const running = await gateway(one(old, { bulkhead }))
    const responses = [running.send("/"), running.send("/")]
    await eventually(() => expect(old.seen).toHaveLength(2))
    const queued = running.send("/")
    await eventually(() => expect(running.pool().queued).toBe(1))
    await running.reload(one(next, { bulkhead: { ...bulkhead, maxConcurrent: 1 }, circuitBreaker: {} }))
    expect(running.pool()).toMatchObject({ active: 2, capacity: 1, queued: 1 })
    expect((await running.send("/")).json.code).toBe("BulkheadFull")
    for (const { response } of old.seen) response.end("old")
    expect((await Promise.all([...responses, queued])).map(({ text }) => text)).toEqual(["old", "old", "next"])
    await eventually(() => expect(running.pool().active).toBe(0))
  })

  it("the tokens that a rate limiter has spent", async () => {
    const service = await upstream()
    const rateLimiter = { capacity: 1, window: "1h" }
    const running = await gateway(one(service, { rateLimiter }))
    await running.send("/")
    await running.reload(one(service, { rateLimiter: { ...rateLimiter, maxQueue: 0 }, retry: {} }))
    expect((await running.send("/")).status).toBe(429)
  })

  it("an ejection, as the pool gains a target and its connections are made anew", async () => {
    const [dead, good, added] = [await deadUrl(), await named("good"), await named("added")]
    const balancer = { ejection: { failureThreshold: 1, duration: "1h" } }
    const running = await gateway(one([dead, good], { balancer }))
    await Promise.all([running.send("/"), running.send("/")])
    await running.reload(one([added, dead, good], { balancer, host: "preserve" }))
    expect(running.pool().targets.map(({ status }) => status)).toEqual(["healthy", "ejected", "healthy"])
  })

  it("the cache, which then fills through the new policies and targets", async () => {
    const [old, next] = [await named("old"), await named("next")]
    const cache = { ttl: "1h" }
    const running = await gateway(one(old, { cache, retry: {} }))
    await running.send("/a")
    await running.reload(one(next, { cache: { ...cache, maxSize: 5 }, circuitBreaker: {} }))
    expect([(await running.send("/a")).text, (await running.send("/b")).text]).toEqual(["old", "next"])
    expect(running.pool().policies.circuitBreaker.successes).toBe(1)
  })

  it("the connections of clients, and those to targets", async () => {
    const service = await upstream()
    const agent = new http.Agent({ keepAlive: true })
    onTestFinished(() => agent.destroy())
    const running = await gateway(one(service))
    await running.send("/", { agent })
    await running.reload(one(service, { retry: {} }, { limits: { maxConnections: 5 } }))
    const { request, response } = running.open("/", { agent })
    request.end()
    await read(await response)
    expect([request.reusedSocket, service.sockets.size]).toEqual([true, 1])
  })
})

describe("a key that is removed", () => {
  it("goes back to its default", async () => {
    const service = await upstream(statuses(503))
    const pool = { deadline: "1h", timeout: { duration: "20m" }, retry: { maxAttempts: 5, initialDelay: 0 } }
    const running = await gateway(one(service, { ...pool, budget: { ratio: 0, minPerSecond: 0 } }))
    await running.send("/")
    expect(service.seen).toHaveLength(1)
    await running.reload(one(service, { timeout: "10m", retry: { initialDelay: 0 } }))
    await running.send("/")
    expect(service.seen).toHaveLength(1 + 3)
    expect(Number(service.seen[1].headers["x-deadline-ms"])).toBeLessThanOrEqual(30_000)
  })

  it("takes its policy away, once the requests that wait in it are through", async () => {
    const service = await upstream((response, { url }) => url === "/free" && response.end())
    const running = await gateway(one(service, { bulkhead: { maxConcurrent: 1, maxQueue: 1 } }))
    const responses = [running.send("/"), running.send("/")]
    await eventually(() => expect([running.pool().queued, service.seen.length]).toEqual([1, 1]))
    await running.reload(one(service))
    expect([(await running.send("/free")).status, running.pool().capacity]).toEqual([200, null])
    service.seen[0].response.end("first")
    await eventually(() => service.seen[2].response.end("second"))
    expect((await Promise.all(responses)).map(({ text }) => text).toSorted()).toEqual(["first", "second"])
  })

  it("stops a health check, and puts its target back in use", async () => {
    const service = await upstream((response, { url }) => response.writeHead(url === "/health" ? 500 : 200).end())
    const running = await gateway(one(service, { healthCheck: { path: "/health", failureThreshold: 1 } }))
    await eventually(() => expect(running.pool().targets[0].status).toBe("unhealthy"))
    await running.reload(one(service))
    expect((await running.send("/")).status).toBe(200)
  })
})

describe("what a reload removes", () => {
  it("finishes its stream on a target, whose connection is then closed", async () => {
    const [old, next] = [await upstream((response) => response.write("first ")), await named("next")]
    const running = await gateway(one(old))
    const body = await stream(running)
    await running.reload(one(next))
    expect((await running.send("/")).text).toBe("next")
    old.seen[0].response.end("second")
    expect((await read(body)).text).toBe("first second")
    await eventually(() => expect(openSockets(old)).toBe(0))
  })

  it("finishes a pool's queue, retries and fallback, and then frees the pool", async () => {
    const [old, spare, next] = [await upstream(hang), await named("spare"), await named("next")]
    const running = await gateway({
      pools: {
        leaving: {
          targets: [old.url],
          retry: { maxAttempts: 2, initialDelay: 0 },
          bulkhead: { maxConcurrent: 1, maxQueue: 1 },
          fallback: { pool: "spare", statuses: [503] }
        },
        spare: { targets: [spare.url], fallback: { pool: "leaving" } }
      },
      routes: [{ path: "/", pool: "leaving" }]
    })
    const responses = [running.send("/"), running.send("/")]
    await eventually(() => expect([running.pool().queued, old.seen.length]).toEqual([1, 1]))
    await running.reload(one(next))
    expect((await running.send("/")).text).toBe("next")
    const { components } = (await send(running.adminUrl, "/health/ready")).json
    expect(components.map(({ name }) => name)).toEqual(["gateway", "pool/main"])
    for (const index of [0, 1, 2, 3]) await eventually(() => old.seen[index].response.writeHead(503).end())
    expect((await Promise.all(responses)).map(({ text }) => text)).toEqual(["spare", "spare"])
    await eventually(() => expect([openSockets(old), openSockets(spare)]).toEqual([0, 0]))
    const live = Effect.runSync(Telemetry.snapshot).map(({ name }) => name)
    expect(live.filter((name) => name === "leaving" || name === "spare")).toEqual([])
  })
})

describe("a reload that fails", () => {
  it("changes nothing, however far it got", async () => {
    const [old, next] = [await named("old"), await named("next")]
    const running = await gateway(one(old, { bulkhead: { maxConcurrent: 3 } }))
    const policies = () => Effect.runSync(Telemetry.snapshot).map(({ kind, name }) => `${name} ${kind}`)
    const before = policies()
    const changed = {
      pools: {
        main: { targets: [next.url], bulkhead: { maxConcurrent: 9 }, retry: {}, cache: {} },
        added: { targets: [next.url], healthCheck: { path: "/" } }
      },
      routes: [{ path: "/", pool: "added" }]
    }
    const secure = { targets: ["https://127.0.0.1:1"], tls: { ca: join(scratchFolder(), "none.pem") } }
    for (const [invalid, message] of [
      [{ routes: [{ path: "/", pool: "aded" }] }, "routes[0].pool is not a pool; did you mean added?"],
      [{ pools: { ...changed.pools, secure } }, "which does not exist"],
      [{ accessLog: join(scratchFolder(), "none", "access.log") }, "its folder does not exist"],
      [{ store: "runs.db", routes: [{ path: "/", pool: "main", durable: true }] }, "A change to store needs a restart"]
    ]) {
      expect(await rejection(running.reload({ ...changed, ...invalid }))).toContain(message)
      expect(running.logs.at(-1)).toMatch(/^Not reloaded, and nothing has changed/)
      expect([(await running.send("/")).text, running.pool().capacity, next.seen]).toEqual(["old", 3, []])
      await eventually(() => expect(policies()).toEqual(before))
    }
  })
})

describeWith("openssl", "a reload that fails at its last step, the listener's certificate,", (openssl) => {
  const { issue } = certificates(openssl)

  it("leaves the pools as they were", async () => {
    const [service, tls] = [await upstream(), issue("site").paths]
    const running = await gateway(one(service, { bulkhead: { maxConcurrent: 3 } }, { tls }))
    const next = one(service, { bulkhead: { maxConcurrent: 9 } }, { tls: { ...tls, key: tls.cert } })
    expect(await rejection(running.reload(next))).toContain("holds no PEM private key")
    expect([running.pool().capacity, Effect.runSync(running.config).tls]).toEqual([3, tls])
  })
})

describe("a reload's report", () => {
  it("names the keys that changed, and the warnings", async () => {
    const targets = ["http://127.0.0.1:1"]
    const running = await gateway({ pools: { main: { targets, retry: {}, timeout: "1s" }, old: { targets } }, routes })
    const report = await running.reload({
      pools: { main: { targets, timeout: "2s", deadline: "1s", hedge: undefined }, "a.b": { targets } },
      routes: [...routes, { path: "/b", pool: "a.b" }],
      drainTimeout: "5s"
    })
    expect(report).toEqual({
      added: ["pools.main.deadline", 'pools["a.b"]'],
      changed: ["drainTimeout", "pools.main.timeout", "routes"],
      removed: ["pools.main.retry", "pools.old"],
      needsRestart: [],
      warnings: [{ path: "pools.main.timeout", message: expect.stringContaining("longer than the deadline of 1s") }]
    })
    expect(running.logs.slice(-2)).toEqual([
      expect.stringMatching(/^Reloaded\. Added pools\.main\.deadline, .* Removed pools\.main\.retry, pools\.old\.$/),
      expect.stringMatching(/^pools\.main\.timeout is 2s/)
    ])
  })

  it("names, each time, the keys that need a restart, and never their values, while the rest applies", async () => {
    const running = await gateway(one(await named("old")))
    const next = one(
      await named("next"),
      {},
      {
        listen: "127.0.0.1:1",
        admin: undefined,
        tls: { cert: "a.pem", key: "a.key" },
        store: "postgres://user:hunter2@127.0.0.1:1/runs",
        tracing: { url: "http://127.0.0.1:1" }
      }
    )
    for (const changed of [["pools.main.targets"], []]) {
      const report = await running.reload(next)
      expect(report).toMatchObject({ changed, added: [], needsRestart: ["listen", "tls", "admin", "store", "tracing"] })
    }
    expect([(await running.send("/")).text, (await send(running.adminUrl, "/health/ready")).status]).toEqual([
      "next",
      200
    ])
    expect(running.logs.join()).not.toContain("hunter2")
  })
})

describe("reloads", () => {
  it("that overlap apply in order, and fail no request", async () => {
    const services = [await named("a"), await named("b"), await named("c")]
    const policies = [{}, { retry: {}, bulkhead: { maxConcurrent: 50 } }, { coalesce: true, hedge: { delay: "9s" } }]
    const config = (step) => {
      const name = `pool${Math.floor(step / 4) % 2}`
      const pool = { targets: [services[step % 3].url], ...policies[Math.floor(step / 2) % 3] }
      return { pools: { [name]: pool }, routes: [{ path: "/", pool: name }] }
    }
    const running = await gateway(config(0))
    let step = 0
    const seen = new Set()
    const client = async () => {
      for (let count = 0; count < 40; count++) {
        const response = running.send("/", count % 2 === 0 ? {} : { method: "POST", body: "x" })
        await new Promise(setImmediate)
        await Promise.all([running.reload(config(++step)), running.reload(config(++step))])
        seen.add((await response).status)
      }
    }
    await Promise.all([client(), client(), client(), client()])
    expect([...seen]).toEqual([200])
    expect((await running.send("/")).text).toBe("abc"[step % 3])
  })

  it("that rename a pool fail no request, even if they take many turns of the event loop", async () => {
    const service = await upstream()
    const config = (pool) => ({
      pools: { [pool]: { targets: [service.url] } },
      routes: [
        { path: "/", pool },
        ...Array.from({ length: 300 }, (_, index) => ({
          path: `/${pool}/${index}`,
          pool,
          rateLimiter: { capacity: 1, window: "1s" }
        }))
      ]
    })
    const running = await gateway(config("a"))
    const seen = new Set()
    let on = true
    const clients = Array.from({ length: 8 }, async () => {
      while (on) seen.add((await running.send("/")).status)
    })
    for (const pool of "bcd") await running.reload(config(pool))
    on = false
    await Promise.all(clients)
    expect([...seen]).toEqual([200])
  })

  it("that bring back a pool leave it its metrics when the last request to the old one ends", async () => {
    const service = await upstream(hang)
    const config = one(service, { bulkhead: { maxConcurrent: 3 } })
    const running = await gateway(config)
    const response = running.send("/")
    await eventually(() => expect(service.seen).toHaveLength(1))
    await running.reload({ pools: { other: config.pools.main }, routes: [{ path: "/", pool: "other" }] })
    await running.reload(one(service, { bulkhead: { maxConcurrent: 7 } }))
    service.seen[0].response.end()
    await response
    await eventually(() => expect(openSockets(service)).toBe(0))
    expect((await send(running.adminUrl, "/metrics")).text).toMatch(/^seawall_bulkhead_capacity\{policy="main"\} 7$/m)
  })

  it("take every kind of each policy to every other", async () => {
    const kinds = {
      timeout: ["1s", { duration: "2s" }],
      retry: [{}, { budget: false, backoff: "fixed" }, { budget: { ratio: 0.5 }, maxAttempts: 2 }],
      hedge: [{ delay: "1s" }, { quantile: 0.9 }, { delay: "2s", budget: { ratio: 0.5 } }],
      budget: [false, true, { ratio: 0.3 }],
      circuitBreaker: [{ failureThreshold: 2 }, { failureRate: 0.5 }, { failureRate: 0.5, windowDuration: "5s" }],
      rateLimiter: [
        { capacity: 900, refillRate: 900 },
        { capacity: 900, window: "1s", strategy: "fixedWindow" },
        { capacity: 900, window: "1s", strategy: "slidingWindow", maxWait: "1s" }
      ],
      adaptive: [{}, { latencyThreshold: "9s" }, { minLimit: 200, initialLimit: 300, maxLimit: 400 }, { maxLimit: 2 }],
      cache: [{}, { maxBytes: 5000 }],
      balancer: [{ strategy: "weighted" }, { ejection: {} }, { strategy: "firstAvailable" }]
    }
    const service = await upstream()
    const running = await gateway(one(service))
    for (const [key, settings] of Object.entries(kinds)) {
      for (const each of settings.flatMap((from) => settings.flatMap((to) => (from === to ? [] : [from, to])))) {
        await running.reload(one(service, { retry: {}, [key]: each }))
      }
      expect((await running.send("/")).status).toBe(200)
    }
  })

  it("during the drain, or after it, are rejected", async () => {
    const service = await upstream(hang)
    const running = await gateway(one(service, {}, { drainTimeout: "1h" }))
    const response = running.send("/")
    await eventually(() => expect(service.seen).toHaveLength(1))
    const closed = running.close()
    await eventually(async () => expect((await send(running.adminUrl, "/health/ready")).status).toBe(503))
    expect(await rejection(running.reload(one(await upstream())))).toBe("The gateway is shutting down.")
    service.seen[0].response.end("finished")
    expect((await response).text).toBe("finished")
    await closed
    expect(await rejection(running.reload())).toBe("The gateway is shutting down.")
  })

  it("during start-up wait for its end", async () => {
    const program = Effect.gen(function* () {
      const reloader = yield* makeReloader(one("http://127.0.0.1:1", {}, { listen: "0" }), undefined)
      const early = yield* Effect.forkChild(reloader.reload(one("http://127.0.0.1:2", {}, { listen: "0" })))
      yield* Effect.repeat(Effect.yieldNow, { times: 10 })
      expect(early.pollUnsafe()).toBeUndefined()
      yield* reloader.open(() => Effect.succeed(Effect.void))
      expect((yield* Fiber.join(early)).changed).toEqual(["pools.main.targets"])
    })
    await Effect.runPromise(Effect.provide(Effect.scoped(program), Logger.layer([])))
  })

  it("go on when their caller leaves", async () => {
    const scope = Scope.makeUnsafe()
    onTestFinished(() => Effect.runPromise(Scope.close(scope, Exit.void)))
    const starting = Gateway.make(one(await named("old"), {}, { listen: "0" }))
    const running = await Effect.runPromise(Scope.provide(Effect.provide(starting, Logger.layer([])), scope))
    const accessLog = join(scratchFolder(), "access.log")
    Effect.runFork(running.reload(one(await named("next"), {}, { listen: "0", accessLog }))).interruptUnsafe()
    await eventually(async () => expect((await send(running.url, "/")).text).toBe("next"))
  })

  it("give a new handler the application's services", async () => {
    class Greeting extends Context.Service()("Greeting") {}
    const config = (handler) => ({ listen: "0", routes: [{ path: "/", handler }] })
    const program = Effect.gen(function* () {
      const starting = Gateway.make(config(Effect.succeed(HttpServerResponse.empty())))
      const running = yield* Effect.provideService(starting, Greeting, "hello")
      yield* running.reload(config(Greeting.useSync(HttpServerResponse.text)))
      return yield* Effect.promise(() => send(running.url, "/"))
    })
    expect((await Effect.runPromise(Effect.provide(Effect.scoped(program), Logger.layer([])))).text).toBe("hello")
  })

  it("by the thousand leave no policy, metric, connection or old setting behind, even with a stream open throughout", async () => {
    const service = await upstream((response, { url }) => (url === "/stream" ? response.write("open") : response.end()))
    const config = (step) => ({
      pools: {
        main: {
          targets: [`${service.url}/${step}`],
          ...(step % 2 === 0 ? { retry: {}, cache: {} } : { adaptive: {}, circuitBreaker: {} })
        },
        [`pool${step}`]: { targets: [service.url], bulkhead: { maxConcurrent: 1 } }
      },
      routes: [...routes, { path: `/${step}`, pool: `pool${step}` }]
    })
    const running = await gateway(one(service))
    const body = await stream(running, "/stream")
    const census = () => ({
      policies: Effect.runSync(Telemetry.snapshot).length,
      metrics: Effect.runSync(Metric.snapshot).length,
      connections: openSockets(service)
    })
    const before = census()
    let early
    for (let step = 1; step <= 1000; step++) {
      await running.reload(config(step))
      if (step === 10) early = new WeakRef(Effect.runSync(running.config).pools.main)
      if (step % 50 === 0) expect((await running.send("/")).status).toBe(200)
    }
    await running.reload(one(service))
    await eventually(() => expect(census()).toEqual(before))
    setFlagsFromString("--expose-gc")
    await eventually(() => {
      runInNewContext("gc")()
      expect(early.deref()).toBeUndefined()
    })
    service.seen[0].response.end()
    expect((await read(body)).text).toBe("open")
  })
})

describe("a gateway from a file", () => {
  const fromFile = async (text, adjust) => {
    const file = join(scratchFolder(), "seawall.yaml")
    const write = (next) => writeFileSync(file, `listen: 0\nadmin: 0\n${next}`)
    write(text)
    const scope = Scope.makeUnsafe()
    onTestFinished(() => Effect.runPromise(Scope.close(scope, Exit.void)))
    const starting = Effect.provide(Gateway.makeFromFile(file, adjust), Logger.layer([]))
    return { ...(await Effect.runPromise(Scope.provide(starting, scope))), file, write }
  }
  const to = ({ url }) => `pools: { main: { targets: [${url}] } }\nroutes: [{ path: /, pool: main }]`

  it("reads it again for the admin API, and keeps the old one if the new is bad", async () => {
    const [old, next] = [await named("old"), await named("next")]
    const { url, adminUrl, write } = await fromFile(to(old))
    const reload = () => send(adminUrl, "/api/reload", { method: "POST" })
    write(`${to(next)}\ndrainTimout: 1s`)
    expect(await reload()).toMatchObject({ status: 422, text: expect.stringContaining("did you mean drainTimeout") })
    expect((await send(url, "/")).text).toBe("old")
    write(to(next))
    expect(await reload()).toMatchObject({ status: 200, text: expect.stringContaining("pools.main.targets") })
    expect((await send(url, "/")).text).toBe("next")
  })

  it("adjusts each reading, and survives an adjustment that throws", async () => {
    const handler = Effect.succeed(HttpServerResponse.text("own"))
    const running = await fromFile(to(await named("old")), (config) => {
      if (config.drainDelay !== undefined) throw new Error("no delays here")
      return { ...config, routes: [...config.routes, { path: "/own", handler }] }
    })
    running.write(`${to(await named("bad"))}\ndrainDelay: 1s`)
    expect(await rejection(Effect.runPromise(running.reload()))).toContain("no delays here")
    running.write(to(await named("next")))
    expect((await Effect.runPromise(running.reload())).changed).toEqual(["pools.main.targets"])
    expect([(await send(running.url, "/")).text, (await send(running.url, "/own")).text]).toEqual(["next", "own"])
  })

  it("takes its relative paths from the file's folder", async () => {
    const folder = scratchFolder()
    const pools = `pools: { main: { targets: [https://127.0.0.1:1], tls: { ca: ../ca.pem, serverName: a.test } } }`
    const load = (text) => {
      writeFileSync(join(folder, "a.yaml"), `listen: 0\n${pools}\nroutes: [{ path: /, pool: main }]\n${text}`)
      return Effect.runPromise(Gateway.load(join(folder, "a.yaml")))
    }
    expect(await load("store: runs.db\naccessLog: logs/a.log\ntls: { cert: a.pem, key: /etc/a.key }")).toMatchObject({
      store: join(folder, "runs.db"),
      accessLog: join(folder, "logs/a.log"),
      tls: { cert: join(folder, "a.pem"), key: "/etc/a.key" },
      pools: { main: { tls: { ca: join(folder, "../ca.pem"), serverName: "a.test" } } }
    })
    const unmoved = { store: "postgres://127.0.0.1/runs", accessLog: "stdout" }
    expect(await load(`store: ${unmoved.store}\naccessLog: stdout`)).toMatchObject(unmoved)
    for (const off of ["no", '"false"', "${UNSET_FLAG:-off}"]) {
      expect((await load(`accessLog: ${off}`)).accessLog).toBe(false)
    }
  })
})

describe("readiness", () => {
  const probe = async ({ adminUrl }, name) => (await send(adminUrl, `/health/${name}`)).status

  it("follows a dead pool only while it is required, and liveness and startup never do", async () => {
    const [dead, circuitBreaker] = [await deadUrl(), { failureThreshold: 1 }]
    const running = await gateway(one(dead, { circuitBreaker, required: true }))
    expect(await probe(running, "ready")).toBe(200)
    await running.send("/")
    expect(await Promise.all(["ready", "live", "startup"].map((name) => probe(running, name)))).toEqual([503, 200, 200])
    await running.reload(one(dead, { circuitBreaker }))
    expect(await probe(running, "ready")).toBe(200)
    expect(running.logs).toContain('Pool "main": the circuit breaker has opened.')
  })
})

describe("a required pool whose breaker has opened", () => {
  it("is degraded, and lets the gateway be ready again, once probes are due, though no request has come", async () => {
    const pool = { required: true, circuitBreaker: { failureThreshold: 1, recoveryTimeout: "50ms" } }
    const running = await gateway(one(await upstream(statuses(500)), pool))
    await running.send("/")
    await eventually(async () =>
      expect(await send(running.adminUrl, "/health/ready")).toMatchObject({ status: 200, json: { status: "degraded" } })
    )
  })
})

describe("the log", () => {
  it("reports a breaker that a reload added", async () => {
    const dead = await deadUrl()
    const running = await gateway(one(dead))
    await running.reload(one(dead, { circuitBreaker: { failureThreshold: 1 } }))
    await running.send("/")
    await eventually(() => expect(running.logs).toContain('Pool "main": the circuit breaker has opened.'))
  })
})
