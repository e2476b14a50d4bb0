/** The router and the proxy work through any `Downstream`. These tests use one that has no socket. */
import { Health } from "@seawall/core"
import { Effect } from "effect"
import { describe, expect, it } from "vitest"
import { makePools } from "../../src/internal/pool/pools.ts"
import { makeRouter } from "../../src/internal/routing/router.ts"
import { eventually, hang, statuses, untilFinished, upstream } from "../routing/support.ts"
import { MemoryDownstream } from "../support/memoryDownstream.ts"
import { expectNoBlame, strict } from "../support/sockets.ts"

/** A router with one pool and no listener. */
const routerTo = (service, { pool, route } = {}) =>
  untilFinished(
    Effect.gen(function* () {
      const pools = yield* makePools(yield* Health.make)
      yield* Effect.scoped(Effect.flatten(pools.prepare({ main: { targets: [service.url], ...pool } })))
      const ended = []
      const routes = [{ path: "/", pool: "main", ...route }]
      const { serve } = yield* makeRouter({ routes, pools, onRequestEnd: (context) => ended.push(context) })
      const open = (...request) => {
        const downstream = new MemoryDownstream(...request)
        serve(downstream)
        return downstream
      }
      return { open, ended, pool: () => Effect.runSync(pools.get("main").status) }
    })
  )

const reading = (_, { request }) => request.resume()

describe("a request from another adapter", () => {
  it("is proxied and retried with its body, though no header announces that, and is recorded", async () => {
    const service = await upstream(statuses(503, 201))
    const { open, ended } = await routerTo(service, { pool: { retry: { initialDelay: 0 } } })
    const downstream = open("PUT", "/pay?x=1", { bodyLength: Infinity })
    downstream.body.write("one ")
    downstream.body.end("two")
    const { status, headers, text } = await downstream.response
    expect([status, text]).toEqual([201, "answer 2"])
    expect(service.seen.map(({ url, body }) => `${url} ${body}`)).toEqual(Array(2).fill("/pay?x=1 one two"))
    expect(service.seen[1].headers).toMatchObject({
      via: "2.0 seawall",
      "x-forwarded-for": "203.0.113.9",
      "x-forwarded-host": "shop.test",
      "x-forwarded-proto": "https"
    })
    expect(ended).toMatchObject([
      { requestId: headers["x-request-id"], status: 201, attempts: 2, bytesOut: 8, aborted: false }
    ])
  })

  it("is served from the cache", async () => {
    const service = await upstream(statuses(200))
    const { open, ended } = await routerTo(service, { pool: { cache: { ttl: "1 hour" } } })
    const texts = [(await open("GET", "/").response).text, (await open("GET", "/").response).text]
    expect([texts, ended.map(({ cache }) => cache)]).toEqual([Array(2).fill("answer 1"), ["miss", "hit"]])
  })

  it("gets no more of a response until it has caught up", async () => {
    const service = await upstream((response) => response.flushHeaders())
    const downstream = (await routerTo(service)).open("GET", "/")
    downstream.slow = true
    await eventually(() => expect(downstream.headersSent).toBe(true))
    service.seen[0].response.write("first")
    await eventually(() => expect(downstream.chunks.join("")).toBe("first"))
    await new Promise((resolve) => service.seen[0].response.end(" second", resolve))
    for (let turn = 0; turn < 10; turn++) await new Promise(setImmediate)
    expect(downstream.chunks.join("")).toBe("first")
    downstream.catchUp()
    expect((await downstream.response).text).toBe("first second")
  })

  it("is reset if the upstream dies in the body", async () => {
    const service = await upstream((response) => response.write("part"))
    const downstream = (await routerTo(service)).open("GET", "/")
    await eventually(() => expect(downstream.chunks).toHaveLength(1))
    service.seen[0].response.destroy()
    expect((await downstream.response).closeReason).toMatchObject({ by: "upstream", cause: "http_response_incomplete" })
  })

  it("is aborted alone when its client cancels it", async () => {
    const service = await upstream(hang)
    const { open, ended, pool } = await routerTo(service, { pool: { ...strict, bulkhead: { maxConcurrent: 2 } } })
    const [cancelled, kept] = [open("GET", "/cancelled"), open("GET", "/kept")]
    await eventually(() => expect(service.seen).toHaveLength(2))
    const seen = Object.fromEntries(service.seen.map((each) => [each.url, each]))
    cancelled.cancel()
    await eventually(() => expect([seen["/cancelled"].closed, pool().active]).toEqual([true, 1]))
    expect(ended).toMatchObject([{ path: "/cancelled", status: 499, aborted: true, closeReason: { by: "client" } }])
    seen["/kept"].response.end("ok")
    expect((await kept.response).text).toBe("ok")
    await expectNoBlame(pool)
  })
})

describe.each([
  ["the listener's", { maxBodyBytes: 10 }, {}],
  ["the route's", { maxBodyBytes: 1 }, { maxBodyBytes: 10 }]
])("%s body limit, on an adapter that does nothing about it,", (_, listener, route) => {
  it.each([10, Infinity])("admits 10 bytes whose declared length is %d", async (bodyLength) => {
    const service = await upstream()
    const downstream = (await routerTo(service, { route })).open("POST", "/", { ...listener, bodyLength })
    downstream.body.end("0123456789")
    expect([(await downstream.response).status, String(service.seen[0].body)]).toEqual([200, "0123456789"])
  })

  it("rejects a greater declared length before any attempt", async () => {
    const { open, ended } = await routerTo(await upstream(), { route })
    expect((await open("POST", "/", { ...listener, bodyLength: 11 }).response).status).toBe(413)
    expect(ended).toMatchObject([{ code: "BodyTooLarge", attempts: 0 }])
  })

  it("stops a body of unknown length as it passes the limit, and the upstream never sees it whole", async () => {
    const service = await upstream(reading, { early: true })
    const { open, pool } = await routerTo(service, { route, pool: strict })
    const downstream = open("POST", "/", { ...listener, bodyLength: Infinity })
    downstream.body.write("12345")
    await eventually(() => expect(service.seen).toHaveLength(1))
    service.seen[0].request.on("end", () => service.seen[0].response.end())
    downstream.body.end("678901")
    expect((await downstream.response).status).toBe(413)
    await eventually(() => expect(service.seen).toMatchObject([{ closed: true, request: { complete: false } }]))
    await expectNoBlame(pool)
  })
})
