import { StoreLocation } from "@seawall/kernel/location"
import { Clock, Context, Effect, Layer, Redacted } from "effect"
import { describe, expect, it } from "vitest"
import { maxSendsIn } from "../../src/internal/durable/deliver.ts"
import { Delivery } from "../../src/internal/durable/deliveryKernel.ts"
import { AimdLimit } from "../../src/internal/durable/routeLimiter.ts"
import {
  deadUrl,
  durableConfig,
  durableProxy,
  eventually,
  hang,
  outage,
  QUICK,
  statuses,
  times,
  upstream,
  withStore
} from "./support.ts"

const keysSeen = (service) => service.seen.map(({ headers }) => headers["idempotency-key"])

/** An upstream that responds with the status in a request's path the first time, and 200 after that. */
const onceEach = () => {
  const answered = new Set()
  return upstream((response, { url }) => {
    response.writeHead(answered.has(url) ? 200 : Number(url.slice(1))).end("why")
    answered.add(url)
  })
}

const endings = (gateway, codes) =>
  Promise.all(
    codes.map(async (code) => {
      const accepted = await gateway.post(undefined, { path: `/${code}` })
      return eventually(async () => {
        const { status, response } = await gateway.status(accepted)
        expect(status).not.toBe("pending")
        return `${status} ${response.status}`
      })
    })
  )

describe("an upstream's response", () => {
  it("completes, retries or fails the delivery, by its status", async () => {
    const gateway = await durableProxy(await onceEach())
    const [passing, refused] = [
      [408, 409, 425, 429, 500, 502, 503, 504],
      [301, 302, 307, 400, 401, 404, 422, 501]
    ]
    expect(await endings(gateway, [201, 204, 303])).toEqual(["completed 201", "completed 204", "completed 303"])
    expect(await endings(gateway, passing)).toEqual(passing.map(() => "completed 200"))
    expect(await endings(gateway, refused)).toEqual(refused.map((code) => `failed ${code}`))
  })

  it("is retried only if it is in retryStatuses, when that is set", async () => {
    const gateway = await durableProxy(await onceEach(), { retryStatuses: [404] })
    expect(await endings(gateway, [404, 409, 500])).toEqual(["completed 200", "failed 409", "failed 500"])
  })

  it("of 409 fails the delivery the tenth time in a row, unless it has Retry-After or the route lists it", async () => {
    const conflicts = (headers) =>
      upstream((response, _, number) => response.writeHead(number < 15 ? 409 : 200, headers).end("taken"))
    const [plain, busy, listed] = [await conflicts({}), await conflicts({ "retry-after": "0" }), await conflicts({})]
    const gateway = await durableProxy(plain)
    const failed = await gateway.reaches(await gateway.post("k"), "failed")
    expect(failed).toMatchObject({ reason: "refused", response: { status: 409, body: "taken" } })
    for (const config of [durableConfig(busy), durableConfig(listed, { retryStatuses: [409] })]) {
      await gateway.reload(config)
      await gateway.reaches(await gateway.post())
    }
    expect([plain, busy, listed].map(({ seen }) => seen.length)).toEqual([10, 15, 15])
  })

  it("with Retry-After is obeyed, though that is longer than maxDelay", async () => {
    const service = await upstream((response) => response.writeHead(429, { "retry-after": "3600" }).end())
    const gateway = await durableProxy(service)
    const accepted = await gateway.post("k")
    await eventually(async () => expect((await gateway.timeline(accepted)).status).toBe("blocked"))
    const {
      time,
      data: { until, message }
    } = (await gateway.timeline(accepted)).events.at(-1)
    expect(Math.round((until - time) / 60_000)).toBe(60)
    expect([message, service.seen.length]).toEqual(["The upstream answered 429.", 1])
  })

  it("whose body is aborted or stalls still counts, and the request is not sent again", async () => {
    const service = await upstream((response, { url }) =>
      response.writeHead(200, { "content-length": 9 }).write("half", () => url === "/cut" && response.destroy())
    )
    const gateway = await durableProxy(service, {}, { pool: { idleTimeout: "50ms" } })
    for (const path of ["/cut", "/stall"]) {
      expect((await gateway.reaches(await gateway.post(undefined, { path }))).response.truncated).toBe(true)
    }
    expect(service.seen).toHaveLength(2)
  })
})

describe("a delivery", () => {
  it("has the same key in every send, which the gateway makes if the caller sent none", async () => {
    const service = await upstream(statuses(503, 503, 200))
    const gateway = await durableProxy(service)
    const [first, second] = [await gateway.reaches(await gateway.post()), await gateway.reaches(await gateway.post())]
    expect(keysSeen(service)).toEqual([first.id, first.id, first.id, second.id])
    expect(first.id).not.toBe(second.id)
  })

  it("goes through the pool's policies, and never its fallback or cache", async () => {
    const service = await upstream((response) => response.writeHead(200, { "cache-control": "max-age=60" }).end())
    const backup = await upstream()
    const fallback = { pool: "backup", status: 200, methods: ["GET"] }
    const { pools, routes } = durableConfig(service, {}, { pool: { circuitBreaker: {}, cache: {}, fallback } })
    const gateway = await withStore({ pools: { ...pools, backup: { targets: [backup.url] } }, routes })
    const get = () => gateway.post(undefined, { method: "GET", body: undefined })
    await gateway.reaches(await get())

    await gateway.admin("breaker/force-open?pool=main", "POST")
    const held = await get()
    await eventually(async () => expect(JSON.stringify(await gateway.timeline(held))).toContain("CircuitOpen"))
    expect([service.seen.length, backup.seen.length]).toEqual([1, 0])
    await gateway.admin("breaker/reset?pool=main", "POST")
    await gateway.reaches(held)
    expect(service.seen).toHaveLength(2)
  })

  it("that the upstream rejected is listed as failed, and can be retried with its key", async () => {
    const service = await upstream(statuses(402, 200))
    const gateway = await durableProxy(service)
    const accepted = await gateway.post("k")
    const failed = await gateway.reaches(accepted, "failed")
    expect(failed).toMatchObject({ reason: "refused", response: { status: 402, body: "answer 1" } })
    expect((await gateway.post("k")).json).toEqual(failed)
    expect(await gateway.runs("status=failed")).toMatchObject([{ id: failed.id, finished: false }])
    expect((await gateway.admin("events")).text).toContain("refused it with status 402")

    await gateway.admin(`runs/retry?id=${failed.id}`, "POST")
    const completed = await gateway.reaches(accepted)
    expect([completed.reason, completed.response.body, keysSeen(service)]).toEqual([undefined, "answer 2", ["k", "k"]])
  })

  it("fails at maxAge, whether it was sent or only queued, and a retry resets its age", async () => {
    const service = await upstream(hang)
    const gateway = await durableProxy(service, { maxAge: "1s", maxConcurrent: 1 })
    const slow = await gateway.post("slow")
    const queued = await gateway.post("queued")
    expect(await gateway.reaches(queued, "failed")).toMatchObject({ reason: "expired" })
    expect(keysSeen(service)).not.toContain("queued")
    for (const { response } of service.seen) response.writeHead(503).end()
    expect(await gateway.reaches(slow, "failed")).not.toHaveProperty("response")

    await gateway.admin(`runs/retry?id=${queued.json.id}`, "POST")
    await eventually(async () => {
      const { events } = await gateway.timeline(queued)
      const retried = events.findIndex(({ type }) => type === "Retried")
      expect(events[retried + 1].data.input.expiresAt).toBe(events[retried].time + 1000)
    })
  })

  it("that another process cancels while it is queued is never sent", async () => {
    const service = await upstream((response, _, number) => number > 1 && response.end())
    const gateway = await durableProxy(service, { maxConcurrent: 1 })
    await gateway.post("first")
    const [cancelled, last] = [await gateway.post("cancelled"), await gateway.post("last")]
    const layer = Layer.provide(Delivery.layerClient, StoreLocation.layer(gateway.store))
    await Effect.runPromise(Effect.provide(Delivery.cancel(cancelled.json.id), layer))
    await eventually(() => service.seen[0].response.end())
    await gateway.reaches(last)
    expect(keysSeen(service)).toEqual(["first", "last"])
  })
})

describe("an outage", () => {
  it("adds to a log by the logarithm of its sends, and delivery resumes after it", async () => {
    const service = await outage()
    const gateway = await durableProxy(service, { initialDelay: "1ms", maxDelay: "1ms" })
    // A 425 does not slow the route down, so this makes many sends in a short time.
    const busy = await upstream((response, _, number) => response.writeHead(number < 200 ? 425 : 200).end())
    const accepted = await gateway.post("k")
    await eventually(() => expect(service.dropped).toBeGreaterThan(3))
    await gateway.reload(durableConfig(busy, { initialDelay: "1ms", maxDelay: "1ms" }))
    await gateway.reaches(accepted)
    expect((await gateway.timeline(accepted)).events.length).toBeLessThan(36)

    const yearAtOneASecond = 365 * 86_400
    let attempts = 0
    for (let sends = 0; sends < yearAtOneASecond;) sends += maxSendsIn(++attempts)
    expect(attempts).toBe(32)
  })

  it("brings a route down to one send a second, and it then grows by one with each success", () => {
    const limit = new AimdLimit()
    const after = (ok) => (limit.record(ok, 16, 0), [limit.current(16), Math.max(0, limit.pausedUntil)].join(" "))
    expect([false, false, false, false, false].map(after)).toEqual(["8 0", "4 0", "2 25", "1 50", "1 100"])
    expect(Array(2000).fill(false).map(after).at(-1)).toBe("1 1000")
    expect([true, true].map(after)).toEqual(["2 0", "3 0"])
    expect(Array(100).fill(true).map(after).at(-1)).toBe("16 0")
    expect(after(false)).toBe("8 0")
  })

  it("does not end in a stampede", async () => {
    const open = []
    const service = await outage((response, _, number) => (number <= 2 ? response.end() : open.push(response)))
    const gateway = await durableProxy(service, { maxConcurrent: 8 })
    const accepted = await times(40, (index) => gateway.post(`k${index}`))
    const before = service.dropped
    await eventually(() => expect(service.dropped).toBeGreaterThan(Math.max(before, 8)))
    service.up = true
    // One at first, and one more for each of the two successes.
    await eventually(() => expect(open.length).toBeGreaterThanOrEqual(3))
    await gateway.runs()
    expect(open).toHaveLength(3)

    let most = 0
    await eventually(() => {
      most = Math.max(most, open.length)
      for (const response of open.splice(0)) response.end()
      expect(service.seen).toHaveLength(40)
    })
    for (const each of accepted) await gateway.reaches(each)
    expect(most).toBeLessThanOrEqual(8)
  })

  it("of one pool holds up no other", async () => {
    const [stuck, live] = [await upstream(hang), await upstream()]
    const gateway = await withStore({
      pools: { stuck: { targets: [stuck.url], deadline: "1h" }, live: { targets: [live.url] } },
      routes: ["stuck", "live"].map((pool) => ({ path: `/${pool}`, pool, durable: true }))
    })
    await times(150, () => gateway.post(undefined, { path: "/stuck" }))
    await gateway.reaches(await gateway.post(undefined, { path: "/live" }))
    await eventually(() => expect(stuck.seen).toHaveLength(16))
  })
})

describe("a reload", () => {
  it("that removes a route and its pool loses nothing", async () => {
    const [service, other] = [await outage(), await upstream()]
    const gateway = await durableProxy(service)
    const accepted = await gateway.post("k")
    const rest = { routes: [{ path: "/other", pool: "other" }], pools: { other: { targets: [other.url] } } }
    await gateway.reload(rest)
    const { backlog } = (await gateway.admin("status")).json
    expect(backlog).toMatchObject({ pending: 1, routes: [{ route: "/", pending: 1, maxBacklog: 0 }] })
    await eventually(async () => expect(JSON.stringify(await gateway.timeline(accepted))).toContain("no pool named"))

    service.up = true
    await gateway.reload({ ...rest, pools: { ...rest.pools, main: { targets: [service.url] } } })
    await gateway.reaches(accepted)
    expect([service.seen.length, other.seen.length]).toEqual([1, 0])
  })

  it("can make a route durable, and raise its bound", async () => {
    const target = await deadUrl()
    const gateway = await withStore(durableConfig(target, {}, { route: { durable: false } }))
    expect((await gateway.post("a")).status).toBe(502)
    await gateway.reload(durableConfig(target, { maxBacklog: 1 }))
    expect([(await gateway.post("a")).status, (await gateway.post("b")).status]).toEqual([202, 503])
    await gateway.reload(durableConfig(target, { maxBacklog: 2 }))
    expect((await gateway.post("b")).status).toBe(202)
  })
})

describe("retention", () => {
  it("removes completed and failed runs, and keeps those that are waiting", async () => {
    const service = await upstream((response, { url }) => response.writeHead(Number(url.slice(1))).end())
    const gateway = await durableProxy(service, {
      retention: "200ms",
      initialDelay: "1h",
      maxDelay: "1h",
      jitter: "none"
    })
    const [done, , waiting] = await times(3, (index) => gateway.post(undefined, { path: `/${[200, 400, 503][index]}` }))
    await eventually(async () => expect(await gateway.runs()).toMatchObject([{ id: waiting.json.id }]))
    expect((await gateway.send(done.headers.location)).status).toBe(404)
    expect(gateway.logs.join()).toContain("failed and were not retried: 1")
  })
})

describe("a gateway that stops", () => {
  it("lets a delivery that is in flight finish, and starts no other", async () => {
    const service = await upstream((response, _, number) => number > 1 && response.end())
    const first = await durableProxy(service, { maxConcurrent: 1 }, { drainTimeout: "1h" })
    const [sent, queued] = [await first.post("sent"), await first.post("queued")]
    await eventually(() => expect(service.seen).toHaveLength(1))
    const closing = first.close()
    await eventually(() => expect(first.send("/_seawall/runs/")).rejects.toThrow())
    service.seen[0].response.end("in time")
    await closing
    expect(service.seen).toHaveLength(1)

    const second = await durableProxy(service, {}, { store: first.store })
    await second.reaches(queued)
    expect([(await second.status(sent)).response.body, keysSeen(service)]).toEqual(["in time", ["sent", "queued"]])
  })

  it("leaves its deliveries to a gateway that is already running on the store", async () => {
    const service = await upstream()
    const staying = await durableProxy(service)
    const leaving = await durableProxy(await upstream(hang), { ...QUICK, maxConcurrent: 1 }, { store: staying.store })
    const accepted = await times(5, (index) => leaving.post(`k${index}`))
    await leaving.close()
    for (const each of accepted) await staying.reaches(each)
  })

  it("does not wait for a delivery that another took over while it was in flight", async () => {
    const service = await upstream((response, _, number) => number > 1 && response.end("second"))
    const first = await durableProxy(service, {}, { drainTimeout: "1h" })
    const accepted = await first.post("k")
    await eventually(() => expect(service.seen).toHaveLength(1))
    const second = await durableProxy(service, {}, { store: first.store })
    await second.reaches(accepted)
    service.seen[0].response.end("first")
    await first.close()
    expect([(await second.status(accepted)).response.body, keysSeen(service)]).toEqual(["second", ["k", "k"]])
  })

  it("without warning has its deliveries taken over by another, a minute later", async () => {
    const service = await upstream()
    const survivor = await durableProxy(service, { retention: "1s" })
    const then = Date.now() - 61_000
    const crash = Effect.gen(function* () {
      const clock = Object.assign(Object.create(yield* Clock.Clock), {
        currentTimeMillis: Effect.succeed(then),
        currentTimeMillisUnsafe: () => then
      })
      const stores = yield* Layer.build(StoreLocation.layer(survivor.store))
      const worker = Delivery.layer({ deliver: () => Effect.never }, { worker: false })
      const context = Context.add(stores, Clock.Clock, clock)
      yield* Effect.gen(function* () {
        const content = Redacted.make({ target: "/", headers: ["idempotency-key", "k"], body: "", token: "t" })
        const terms = { route: "/", pool: "main", maxAgeMillis: 3_600_000, acceptedAt: then }
        yield* Delivery.start("r", {
          method: "POST",
          path: "/",
          ...terms,
          bodyBytes: 0,
          requestId: "",
          host: "",
          content
        })
        yield* Effect.forkScoped(Effect.ignore(Delivery.runUntilBlocked("r")))
        yield* Effect.promise(() => eventually(() => expect(keysSeen(service)).toEqual(["k"])))
      }).pipe(Effect.provide(worker), Effect.provideContext(context))
    })
    await Effect.runPromise(Effect.scoped(crash))
  })
})
