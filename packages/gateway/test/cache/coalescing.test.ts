import { Telemetry } from "@seawall/core"
import { Gateway } from "@seawall/gateway"
import { Effect } from "effect"
import { TestClock } from "effect/testing"
import { describe, expect, it } from "vitest"
import { eventually, hang, proxy, read, send as sendTo, upstream } from "../support/index.ts"

const numbered =
  (headers, status = 200) =>
  (response, _, number) =>
    response.writeHead(status, headers).end(`answer ${number}`)

/** The bodies of two requests, one after the other. */
const twice = async (handle, cache = {}, first = {}, second = first) => {
  const { send } = await proxy(await upstream(handle), { cache })
  return [(await send("/", first)).text, (await send("/", second)).text]
}

const cached = ["answer 1", "answer 1"]
const fetched = ["answer 1", "answer 2"]
const fresh = { "cache-control": "max-age=600" }

describe("a pool's cache", () => {
  it("serves a fresh response again, with its age, for the same path and query only", async () => {
    const { send, pool } = await proxy(await upstream(numbered({ ...fresh, age: "7" })), { cache: {} })
    await send("/a?x=1")
    const again = await send("/a?x=1", { headers: { "user-agent": "another", "x-request-id": "2" } })
    expect([again.text, Number(again.headers.age) >= 7, (await send("/a?x=2")).text]).toEqual([
      "answer 1",
      true,
      "answer 2"
    ])
    expect(pool().cache).toMatchObject({ hits: 1, misses: 2, size: 2 })
  })

  it("uses its own ttl only where the upstream says nothing", async () => {
    const cache = { ttl: "10 minutes" }
    expect(await twice(numbered({}))).toEqual(fetched)
    expect(await twice(numbered({}), cache)).toEqual(cached)
    expect(await twice(numbered({ "cache-control": "max-age=0" }), cache)).toEqual(fetched)
    expect(await twice(numbered({ expires: "0" }), cache)).toEqual(fetched)
    expect(await twice(numbered({ ...fresh, age: "600" }), cache)).toEqual(fetched)
  })

  it.each([
    [{ "cache-control": "Private, max-age=600" }, 200],
    [{ "cache-control": "no-store" }, 200],
    [{ "cache-control": "no-cache" }, 200],
    [{ pragma: "no-cache" }, 200],
    [{ ...fresh, "set-cookie": "session=1" }, 200],
    [{ ...fresh, vary: "*" }, 200],
    [{ ...fresh, vary: "Accept, X-Request-Id" }, 200],
    [{ "content-type": "text/event-stream" }, 200],
    [{}, 403],
    [fresh, 500]
  ])("does not keep a response with %j and status %d", async (headers, status) =>
    expect(await twice(numbered(headers, status), { ttl: "10 minutes" })).toEqual(fetched)
  )

  it.each(["cookie", "authorization", "x-api-key", "accept-encoding", "host", "uberctx-user", "cf-ipcountry"])(
    "never returns one request's response to a request with another %s",
    async (name) => {
      const [one, another] = ["one", "another"].map((value) => ({ headers: { [name]: value } }))
      expect(await twice(numbered({ "cache-control": "public, max-age=600" }), {}, one, another)).toEqual(fetched)
    }
  )

  it("is bypassed for a range, a precondition, no-store, or an Authorization that the response does not allow for", async () => {
    for (const headers of [
      { range: "bytes=0-1" },
      { "if-match": '"x"' },
      { "cache-control": "no-store" },
      { authorization: "x" }
    ]) {
      expect(await twice(numbered(fresh), {}, { headers })).toEqual(fetched)
    }
  })

  it("forgets a path that is written to", async () => {
    const { send } = await proxy(await upstream(numbered(fresh)), { cache: {} })
    const asUser = { headers: { cookie: "a" } }
    await Promise.all([send("/a"), send("/a", asUser)])
    const other = await send("/b")
    await send("/a", { method: "DELETE" })
    expect([(await send("/a")).text, (await send("/a", asUser)).text, (await send("/b")).text]).toEqual([
      "answer 5",
      "answer 6",
      other.text
    ])
  })

  it("keeps a body that came in many chunks, streams one above maxBodyBytes, and stays under maxBytes", async () => {
    const service = await upstream((response, { url }) =>
      response.writeHead(200, fresh).end(Buffer.alloc(parseInt(url.slice(1)), "x"))
    )
    const { send, pool } = await proxy(service, { cache: { maxBodyBytes: 300_000, maxBytes: 700_000 } })
    for (const size of [300_001, 300_001, 5_000_000]) expect((await send(`/${size}`)).body.length).toBe(size)
    expect([service.seen.length, pool().cache.size]).toEqual([3, 0])
    for (const name of ["a", "b", "c"]) expect((await send(`/300000${name}`)).text).toBe("x".repeat(300_000))
    expect(pool().cache).toMatchObject({ size: 2, evictions: 1 })
  })

  it("keeps nothing of a body that was aborted", async () => {
    const service = await upstream((response, _, number) =>
      number === 1 ? response.writeHead(200, fresh).write("part", () => response.destroy()) : response.end("whole")
    )
    const { send } = await proxy(service, { cache: {} })
    await expect(send("/")).rejects.toThrow(/aborted|hang up/)
    expect((await send("/")).text).toBe("whole")
  })

  it("keeps nothing of a body with no framing, which may have been aborted", async () => {
    const unframed = ({ socket }, _, number) =>
      socket.end(`HTTP/1.1 200 OK\r\nCache-Control: max-age=600\r\n\r\nanswer ${number}`)
    expect(await twice(unframed)).toEqual(fetched)
  })

  it("serves a stale response when the upstream fails, unless it must be revalidated", async () => {
    const staleAfter = async (headers, failure) => {
      const service = await upstream((response, _, number) =>
        number === 1 ? numbered(headers)(response, _, number) : failure(response)
      )
      const { send } = await proxy(service, { cache: { ttl: 1, staleIfError: "10 minutes" } })
      await send("/")
      return eventually(async () => {
        await send("/")
        const { status } = await send("/")
        expect(service.seen.length).toBeGreaterThan(1)
        return status
      })
    }
    expect(await staleAfter({}, (response) => response.destroy())).toBe(200)
    expect(await staleAfter({}, (response) => response.writeHead(503).end())).toBe(200)
    const unshareable = (response) => response.writeHead(503, { "cache-control": "no-store" }).end()
    expect(await staleAfter({}, unshareable)).toBe(200)
    expect(await staleAfter({ "cache-control": "must-revalidate" }, (response) => response.destroy())).toBe(502)
  })

  it("serves a stale response at once while it fetches a new one", async () => {
    const service = await upstream((response, _, number) => number === 1 && response.end("old"))
    const { send } = await proxy(service, { cache: { ttl: 1, staleWhileRevalidate: "10 minutes" } })
    await eventually(async () => expect([(await send("/")).text, service.seen.length]).toEqual(["old", 2]))
    service.seen[1].response.end("new")
    await eventually(async () => expect((await send("/")).text).toBe("new"))
  })
})

describe.each([{ coalesce: true }, { cache: {} }])("with %j", (caching) => {
  /** How many requests have joined another's lookup. */
  const joined = () =>
    Effect.runSync(Telemetry.snapshot).findLast(({ kind, name }) => name === "main" && /coalesce|cache/.test(kind))
      .stats.shared

  it.each([
    ["the same path", "/balance", false],
    ["another path", "/transfer", false],
    ["the same path that took effect after its headers", "/balance", true]
  ])("a read never gets data from before a completed write to %s", async (_, path, late) => {
    let balance = "old"
    const service = await upstream((response, { method }) => {
      if (method === "POST") response.flushHeaders()
      else if (balance === "new") response.end(balance)
    })
    const { open, send } = await proxy(service, caching)
    const seenOne = (method) =>
      eventually(() => service.seen.find((seen) => seen.method === method) ?? expect.unreachable())
    const write = open(path, { method: "POST" })
    if (late) await (write.request.end(), write.response)
    const before = send("/balance")
    const earlier = await seenOne("GET")
    if (!late) write.request.end()
    const writing = await seenOne("POST")
    balance = "new"
    writing.response.end()
    await read(await write.response)
    const after = send("/balance")
    await eventually(() => expect(service.seen.length + joined()).toBe(3))
    earlier.response.end("old")
    expect([(await before).text, (await after).text]).toEqual(["old", "new"])
  })

  it("a request that waited for a private response has a whole deadline, and the next ones do not wait for a while", () =>
    Effect.gen(function* () {
      const service = yield* Effect.promise(() => upstream(hang))
      const pools = { main: { targets: [service.url], deadline: 500, ...caching } }
      const { url } = yield* Gateway.make({
        listen: "0",
        drainTimeout: 0,
        pools,
        routes: [{ path: "/", pool: "main" }]
      })
      const until = (seen, shared) =>
        Effect.promise(() => eventually(() => expect([service.seen.length, joined()]).toEqual([seen, shared])))
      const result = (index) => service.seen[index].response.writeHead(200, { "cache-control": "private" }).end()
      const pair = () => Promise.all([sendTo(url), sendTo(url)]).then((results) => results.map(({ status }) => status))
      const expectBoth = (results) => Effect.promise(() => expect(results).resolves.toEqual([200, 200]))

      const first = pair()
      yield* until(1, 1)
      yield* TestClock.adjust(300)
      result(0)
      yield* until(2, 1)
      expect(service.seen[1].headers["x-deadline-ms"]).toBe("500")
      yield* TestClock.adjust(300)
      result(1)
      yield* expectBoth(first)

      const second = pair()
      yield* until(4, 1)
      for (const index of [2, 3]) result(index)
      yield* expectBoth(second)

      yield* TestClock.adjust("5 seconds")
      const third = pair()
      yield* until(5, 2)
      service.seen[4].response.end()
      yield* expectBoth(third)
    }).pipe(Effect.scoped, Effect.provide(TestClock.layer()), Effect.runPromise))
})

describe("coalescing", () => {
  const waiting = () => Effect.runSync(Telemetry.snapshot).findLast(({ kind }) => kind === "coalesce").stats.waiting

  /** Three requests that are all waiting, where only the first to reach the upstream is left to hang. */
  const overlapping = async (optionsOf = () => ({})) => {
    const service = await upstream((response, _, number) => (number === 1 ? hang() : response.end(`own ${number}`)))
    const { open, pool } = await proxy(service, { coalesce: true, bulkhead: { maxConcurrent: 5 } })
    const clients = []
    for (let index = 0; index < 3; index++) {
      clients.push(open("/", optionsOf(index)))
      clients[index].request.end()
      await eventually(() => expect(service.seen.length > 0 && waiting() + service.seen.length - 1).toBe(index + 1))
    }
    const bodies = (some = clients) => Promise.all(some.map(async ({ response }) => (await read(await response)).text))
    return { service, first: service.seen[0], clients, bodies, pool }
  }

  it("sends overlapping requests one response, even after the first of them has left", async () => {
    const { service, first, clients, bodies } = await overlapping()
    clients[0].request.destroy()
    await eventually(() => expect(waiting()).toBe(2))
    first.response.end("shared")
    expect([await bodies(clients.slice(1)), service.seen.length]).toEqual([["shared", "shared"], 1])
  })

  it("closes the upstream request when every client has left", async () => {
    const { first, clients, pool } = await overlapping()
    for (const { request } of clients) request.destroy()
    await eventually(() => expect([first.closed, pool().active]).toEqual([true, 0]))
  })

  it("sends a private response to its own request, and sends the others separately", async () => {
    const { first, bodies } = await overlapping()
    first.response.writeHead(200, { "set-cookie": "session=1" }).end("private")
    expect((await bodies()).toSorted()).toEqual(["own 2", "own 3", "private"])
  })

  it("closes a private stream whose client has left", async () => {
    const { first, clients, bodies, pool } = await overlapping()
    clients[0].request.destroy()
    await eventually(() => expect(waiting()).toBe(2))
    first.response.writeHead(200, { "content-type": "text/event-stream" }).write("data: 1\n\n")
    expect((await bodies(clients.slice(1))).toSorted()).toEqual(["own 2", "own 3"])
    await eventually(() => expect([first.closed, pool().active]).toEqual([true, 0]))
  })

  it("keeps apart requests with different credentials", async () => {
    const { first, bodies } = await overlapping((index) => ({ headers: { "x-api-key": `key ${index}` } }))
    first.response.end("own 1")
    expect(await bodies()).toEqual(["own 1", "own 2", "own 3"])
  })
})
