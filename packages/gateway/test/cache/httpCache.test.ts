import { Telemetry } from "@seawall/core"
import { Gateway } from "@seawall/gateway"
import { Effect } from "effect"
import { describe, expect, it } from "vitest"
import { A, B, cached, control, dateAt, minute, told } from "./support.ts"
import { eventually, hang } from "../routing/support.ts"

describe("freshness", () => {
  it.each([
    [minute, 60],
    [control('Public, MAX-AGE="60"'), 60],
    [{ "cache-control": ["public", "max-age=60", "max-age=600"] }, 60],
    [control("max-age=600, s-maxage=60"), 60],
    [control("max-age=60, must-revalidate"), 60],
    [control("max-age=60, proxy-revalidate"), 60],
    [control("max-age=60, immutable"), 60],
    [{ ...minute, expires: dateAt(600) }, 60],
    [{ expires: dateAt(60) }, 60],
    [{ expires: dateAt(1060), date: dateAt(1000) }, 60],
    [{ expires: "Tuesday, 01-Jan-30 00:01:00 GMT" }, 60],
    [{ expires: "Tue Jan  1 00:01:00 2030" }, 60],
    [{ expires: dateAt(60).toLowerCase() }, 60],
    [{ expires: dateAt(60), date: "1" }, 60],
    [{ expires: dateAt(60), date: "Tue, 01 Jan 2030 00:00:30 UTC" }, 60],
    [control('note="a, max-age=600, no-store", max-age=60'), 60],
    [{ ...minute, age: "20" }, 40],
    [{ ...minute, age: "-20" }, 60],
    [{ ...minute, age: "5", date: dateAt(-20) }, 40],
    [{ ...minute, status: 404 }, 60],
    [{ ...minute, etag: ['"a"', '"b"'], vary: ["accept", "origin"], date: ["soon", "later"] }, 60]
  ])("of a response with %j lasts %d seconds", async (headers, seconds) => {
    const { numbers, wait } = await cached(headers)
    await numbers({})
    await wait(seconds - 1)
    expect(await numbers({})).toEqual([1])
    await wait(1)
    expect(await numbers({})).toEqual([2])
  })

  it.each([
    control("max-age=soon"),
    control("max-age=-5"),
    control("max-age=60m"),
    control("max-age=60; private"),
    control("max-age=60 no-store"),
    { expires: "never" },
    control("max-age =60"),
    control("max-age= 60"),
    { expires: "3600" },
    { expires: "Thu, 18 Aug 2050 02:01:18 UTC" },
    { expires: "Thu, 18 Aug 2050 02:01:18 +0000" },
    { expires: "Thu, 18 Aug 50 02:01:18 GMT" },
    { expires: "Thu, 18-Aug-2050 02:01:18 GMT" },
    { expires: "Thu, 8 Aug 2050 02:01:18 GMT" },
    { expires: "Thu, 31 Feb 2050 02:01:18 GMT" },
    { expires: "Thu, 18 Aug 2050 24:00:00 GMT" },
    { expires: "Someday, 18 Aug 2050 02:01:18 GMT" },
    { expires: "Wed, 18 Aug 0049 02:01:18 GMT" },
    { "last-modified": dateAt(-1e6) }
  ])("of a response with %j is none", async (headers) =>
    expect(await (await cached(headers)).numbers({}, {})).toEqual([1, 2])
  )

  it("shows in Age and Cache-Status, after the upstream's own, and counts the time that the response took", async () => {
    const { get, wait, service } = await cached(hang)
    const first = get()
    await eventually(() => expect(service.seen).toHaveLength(1))
    await wait(2)
    service.seen[0].response.sendDate = false
    service.seen[0].response.writeHead(200, { ...minute, age: "3", "cache-status": "origin; hit" }).end("body")
    expect(told(await first)).toEqual([200, "body", "origin; hit, seawall; fwd=miss; fwd-status=200; stored"])
    await wait(10)
    expect((await get()).headers).toMatchObject({
      age: "15",
      date: dateAt(2),
      via: "1.1 seawall",
      "content-length": "4",
      "cache-status": "origin; hit, seawall; hit; ttl=45"
    })
  })
})

describe("a stale response", () => {
  const tagged = { ...minute, etag: 'W/"1"', "last-modified": dateAt(-5), "x-edition": "1", "content-type": "a/b" }
  const confirming = (update) => (_, number) => (number === 1 ? tagged : { status: 304, ...update })
  const stale = async (result, pool) => {
    const cache = await cached(result, pool)
    await cache.get()
    await cache.wait(100)
    return cache
  }

  it("is confirmed by its validators, and takes the 304's headers and a new life", async () => {
    const { get, service, wait } = await stale(confirming({ ...control("max-age=10"), "x-edition": "2", "x-new": "1" }))
    const result = await get()
    expect(told(result)).toEqual([200, "answer 1", "seawall; fwd=stale; fwd-status=304; stored"])
    expect(result.headers).toMatchObject({ "x-edition": "2", "x-new": "1", "content-type": "a/b", date: dateAt(100) })
    expect(service.seen[1].headers).toMatchObject({ "if-none-match": 'W/"1"', "if-modified-since": dateAt(-5) })
    await wait(4)
    expect(told(await get())).toEqual([200, "answer 1", "seawall; hit; ttl=6"])
  })

  it("is replaced by a full response", async () => {
    const { numbers } = await stale((_, number) => ({ ...minute, etag: `"${number}"` }))
    expect(await numbers({}, {})).toEqual([2, 2])
  })

  it("is not confirmed by a 304 for another, or by the client's own condition", async () => {
    const { numbers, service } = await stale((headers, number) =>
      number > 1 && headers["if-none-match"] ? { status: 304, etag: '"other"' } : tagged
    )
    expect(await numbers({ "if-none-match": '"mine"' })).toEqual([3])
    expect(service.seen.map(({ headers }) => headers["if-none-match"])).toEqual([undefined, 'W/"1"', undefined])
  })

  it("is dropped when a 304 makes it one user's", async () => {
    const { get } = await stale((_, number) => (number === 2 ? { status: 304, "set-cookie": "id=1" } : tagged))
    const [mine, next] = [await get(), await get()]
    expect([mine.text, mine.headers["set-cookie"]]).toEqual(["answer 1", ["id=1"]])
    expect([next.text, next.headers["set-cookie"]]).toEqual(["answer 3", undefined])
  })

  it.each(["no-cache", "max-age=0"])("with %s is stored, and confirmed for every request", async (value) => {
    const { numbers, service } = await cached((_, number) => ({
      ...control(value),
      etag: '"1"',
      status: number === 1 ? 200 : 304
    }))
    expect([await numbers({}, {}, control("max-age=600")), service.seen.length]).toEqual([[1, 1, 1], 3])
  })

  it.each([
    [{ ...control("no-cache"), etag: '"1"' }],
    [control("no-cache")],
    [{ ...control("max-age=0, must-revalidate"), etag: '"1"' }]
  ])("with %j serves no request that overlaps its own, and keeps no later one waiting", async (headers) => {
    const { get, service, stats } = await cached(hang)
    const until = (seen) => eventually(() => expect([service.seen.length, stats().shared]).toEqual([seen, 1]))
    const result = (index) => service.seen[index].response.writeHead(200, headers).end(String(index))
    const results = [get(), get()]
    await until(1)
    result(0)
    await until(2)
    results.push(get(), get())
    await until(4)
    for (const index of [1, 2, 3]) result(index)
    expect((await Promise.all(results)).map(({ text }) => text).toSorted()).toEqual(["0", "1", "2", "3"])
  })

  it.each([
    [503, () => ({ status: 503 })],
    [502, (response) => void response.destroy()]
  ])("that is kept to be confirmed stands in for a %d only within stale-if-error", async (status, fail) => {
    const first = { ...tagged, ...control("max-age=60, stale-if-error=60") }
    let down = true
    const { get, wait } = await stale((_, number, response) =>
      number === 1 ? first : down ? fail(response) : { status: 304 }
    )
    expect(told(await get())).toEqual([200, "answer 1", "seawall; fwd=stale; ttl=-40; detail=stale-if-error"])
    expect((await get(control("no-cache"))).status).toBe(status)
    await wait(20)
    expect((await get()).status).toBe(status)
    down = false
    expect((await get()).text).toBe("answer 1")
  })

  it.each(["must-revalidate", "proxy-revalidate", "no-cache"])("with %s is never served unconfirmed", async (word) => {
    const first = { ...tagged, ...control(`max-age=60, ${word}, stale-if-error=600, stale-while-revalidate=600`) }
    const { get } = await stale((_, number) => (number === 1 ? first : { status: 503 }))
    expect([(await get()).status, (await get(control("max-stale"))).status]).toEqual([503, 503])
  })

  it.each([
    ["stale-if-error", "staleIfError"],
    ["stale-while-revalidate", "staleWhileRevalidate"]
  ])("with a malformed %s does not get the pool's %s instead", async (directive, key) => {
    const result = (_, number) => (number === 1 ? control(`max-age=60, ${directive}=0s`) : { status: 503 })
    const { get } = await stale(result, { cache: { [key]: "1 hour" } })
    expect((await get()).status).toBe(503)
  })

  it("is served within stale-while-revalidate, and confirmed meanwhile", async () => {
    const first = { ...tagged, ...control("s-maxage=60, stale-while-revalidate=60") }
    const { get, service } = await stale((_, number) => (number === 1 ? first : { status: 304 }))
    expect(told(await get())).toEqual([200, "answer 1", "seawall; hit; ttl=-40"])
    await eventually(async () => expect(told(await get())).toEqual([200, "answer 1", "seawall; hit; ttl=60"]))
    expect(service.seen).toHaveLength(2)
  })
})

describe("a request", () => {
  const tagged = { ...minute, etag: '"a,b"', "last-modified": dateAt(-60), "content-type": "a/b" }

  it("with a condition is served from the cache", async () => {
    const { get, service } = await cached(tagged)
    await get()
    const cases = [
      [{ "if-none-match": '"x", W/"a,b"' }, 304],
      [{ "if-none-match": "*" }, 304],
      [{ "if-none-match": '"a"', "if-modified-since": dateAt(0) }, 200],
      [{ "if-modified-since": dateAt(-60) }, 304],
      [{ "if-modified-since": dateAt(-61) }, 200],
      [{ "if-modified-since": "whenever" }, 200],
      [{ "if-modified-since": "3600" }, 200],
      [{ "if-modified-since": "Thu, 31 Feb 2050 02:01:18 GMT" }, 200]
    ]
    for (const [headers, status] of cases) expect([headers, (await get(headers)).status]).toEqual([headers, status])
    const { headers } = await get({ "if-none-match": '"a,b"' })
    expect([headers.etag, headers["cache-control"], headers["content-type"]]).toEqual([
      '"a,b"',
      "max-age=60",
      undefined
    ])
    expect(service.seen).toHaveLength(1)
  })

  it("with a condition goes on as it is if nothing is stored, and its 304 serves no other", async () => {
    const { get } = await cached((headers) => ({ ...tagged, status: headers["if-none-match"] ? 304 : 200 }))
    expect([(await get({ "if-none-match": '"a,b"' })).status, (await get()).text]).toEqual([304, "answer 2"])
  })

  it("with HEAD has a stored GET's headers, and never leaves a GET with no body", async () => {
    const { get, service } = await cached(minute)
    expect(told(await get({}, "/", "HEAD"))).toEqual([200, "", "seawall; fwd=miss"])
    expect((await get()).text).toBe("answer 2")
    const head = await get({}, "/", "HEAD")
    expect([...told(head), head.headers["content-length"]]).toEqual([200, "", "seawall; hit; ttl=60", "8"])
    expect(service.seen.map(({ method }) => method)).toEqual(["HEAD", "GET"])
  })

  it.each([
    [30, control("no-cache"), [2, 2]],
    [30, { pragma: "no-cache" }, [2, 2]],
    [30, { pragma: "no-cache", ...control("max-age=40") }, [1, 1]],
    [0, control("max-age=0"), [2, 2]],
    [30, control("Max-Age=20"), [2, 2]],
    [30, control("min-fresh=20"), [1, 1]],
    [30, control("min-fresh=40"), [2, 2]],
    [30, control("no-store"), [2, 1]],
    [30, { range: "bytes=0-1" }, [2, 1]],
    [30, control("only-if-cached"), [1, 1]],
    [70, control("max-stale"), [1, 2]],
    [70, control("max-stale=20"), [1, 2]],
    [70, control("max-stale=5"), [2, 2]],
    [70, control("max-stale="), [2, 2]],
    [70, control("max-stale =20"), [2, 2]],
    [30, control("max-age=0.5"), [2, 2]],
    [30, control("min-fresh=1m"), [2, 2]]
  ])("after %d seconds with %j, and a plain one after it, get %j", async (seconds, headers, expected) => {
    const { numbers, wait } = await cached(tagged)
    await numbers({})
    await wait(seconds)
    expect(await numbers(headers, {})).toEqual(expected)
  })

  it("with only-if-cached gets 504 if nothing is", async () => {
    const { get, service } = await cached(minute)
    const { status, json } = await get(control("only-if-cached"))
    expect([status, json.code, service.seen]).toEqual([504, "NotCached", []])
  })

  it.each([
    ["max-age=60", [1, 2, 3, 4]],
    ["public, max-age=60", [1, 1, 2, 3]],
    ["s-maxage=60", [1, 1, 2, 3]],
    ["max-age=60, must-revalidate", [1, 1, 2, 3]]
  ])("with Authorization, answered with %s, shares with no other credential: %j", async (value, expected) => {
    const { numbers } = await cached(control(value))
    expect(await numbers({ authorization: "a" }, { authorization: "a" }, { authorization: "b" }, {})).toEqual(expected)
  })

  it("that writes drops its path under every host, and those that its response points to", async () => {
    const pointing = { status: 201, location: "orders/1?a", "content-location": "http://shop.test/all" }
    const { get } = await cached((_, number) => (number === 6 ? pointing : minute))
    const reads = [["/orders"], ["/orders", "b.test"], ["/orders/1?a"], ["/all"], ["/other"]]
    const readAll = async () => {
      const all = []
      for (const [path, host = "a.test"] of reads) all.push((await get({ host }, path)).text.slice("answer ".length))
      return all.join()
    }
    await readAll()
    expect((await get({ host: "shop.test" }, "/orders", "POST")).headers["cache-status"]).toBe("seawall; fwd=method")
    expect(await readAll()).toBe("7,8,9,10,5")
  })
})

describe("whose response it is", () => {
  it("one that is explicitly cacheable goes to every address, with the ids of each request", async () => {
    const { get } = await cached((headers) => ({
      ...minute,
      "x-request-id": headers["x-request-id"],
      "x-correlation-id": headers["x-correlation-id"]
    }))
    const ids = (id) => ({ "x-request-id": id, "x-correlation-id": id, "x-amzn-trace-id": id, forwarded: `for=${id}` })
    const [first, second] = [await get({ ...A, ...ids("one") }), await get({ ...B, ...ids("two") })]
    expect([first.headers["x-correlation-id"], second.text, second.headers["x-request-id"]]).toEqual([
      "one",
      "answer 1",
      "two"
    ])
    expect(second.rawHeaders).not.toContain("one")
  })

  it.each([
    ["says nothing", {}],
    ["varies with X-Forwarded-For", { ...control("public, max-age=60"), vary: "X-Forwarded-For" }],
    ["varies with X-Real-IP", { ...minute, vary: "accept, X-Real-IP" }]
  ])("one that %s is kept for each address", async (_, headers) => {
    const { numbers } = await cached(headers, { cache: { ttl: "1 minute" } })
    expect(await numbers(A, B, A, B, {})).toEqual([1, 2, 1, 2, 3])
  })

  it("one that varies with an incidental header is kept for each value, and for none", async () => {
    const { numbers } = await cached({ ...minute, vary: "User-Agent" })
    const agents = [{ "user-agent": "a" }, { "user-agent": "b" }, {}]
    expect(await numbers(...agents, ...agents)).toEqual([1, 2, 3, 1, 2, 3])
  })

  it.each([
    [
      { host: "a.test", "x-forwarded-host": "x" },
      { host: "b.test", "x-forwarded-host": "x" }
    ],
    [{ "x-forwarded-host": "a.test" }, { "x-forwarded-host": "b.test" }],
    [{ "x-forwarded-proto": "http" }, { "x-forwarded-proto": "https" }],
    [{ forwarded: "for=1.1.1.1;host=a.test" }, { forwarded: "for=1.1.1.1;host=b.test" }],
    [{ "x-forwarded-user": "a" }, { "x-forwarded-user": "b" }]
  ])("none goes from %j to %j", async (one, other) =>
    expect(await (await cached(control("public, max-age=60"))).numbers(one, other, one)).toEqual([1, 2, 1])
  )

  it("another address's stale response never stands in for a failure", async () => {
    const cache = { ttl: "1 second", staleIfError: "1 hour", staleWhileRevalidate: "1 minute" }
    const { get, wait } = await cached((_, number) => ({ status: number === 1 ? 200 : 503 }), { cache })
    await get(A)
    for (const seconds of [10, 100]) {
      await wait(seconds)
      expect([(await get(B)).status, (await get(A)).status]).toEqual([503, 200])
    }
  })

  it("ignoreHeaders widens it, but not against Vary, and not after it is taken back", async () => {
    const cache = { ttl: "1 minute", ignoreHeaders: ["Cookie", "x-forwarded-for"] }
    const users = [
      { ...A, cookie: "a" },
      { ...B, cookie: "b" }
    ]
    expect(await (await cached({ vary: "cookie" }, { cache })).numbers(...users, ...users)).toEqual([1, 2, 1, 2])
    const { numbers, change } = await cached({}, { cache })
    expect(await numbers(...users)).toEqual([1, 1])
    await change({ cache: { ttl: "1 minute" } })
    expect(await numbers(A)).toEqual([2])
  })

  it("Authorization cannot be ignored", async () => {
    const pools = { main: { targets: ["http://127.0.0.1:1"], cache: { ignoreHeaders: ["Authorization"] } } }
    const making = Gateway.make({ listen: "0", pools, routes: [{ path: "/", pool: "main" }] })
    expect((await Effect.runPromise(Effect.flip(Effect.scoped(making)))).message).toMatch(
      /ignoreHeaders\[0\].*cannot be/
    )
  })

  describe.each([{ coalesce: true }, { cache: {} }])("among requests that overlap, with %j", (pool) => {
    const joined = () =>
      Effect.runSync(Telemetry.snapshot).findLast(({ kind, name }) => name === "main" && /coalesce|cache/.test(kind))
        .stats.shared

    it.each([
      [{}, ["203.0.113.1", "203.0.113.1", "203.0.113.2", "203.0.113.2"]],
      [minute, Array(4).fill("203.0.113.1")]
    ])("an upstream that responds by address, with %j, yields %j", async (headers, expected) => {
      const { get, service } = await cached(hang, pool)
      const result = ({ response, headers: sent }) =>
        response.writeHead(200, headers).end(sent["x-forwarded-for"].split(",")[0])
      const results = [get(A)]
      await eventually(() => expect(service.seen).toHaveLength(1))
      results.push(get(A), get(B), get(B))
      await eventually(() => expect(joined()).toBe(3))
      result(service.seen[0])
      if (headers !== minute) {
        await eventually(() => expect([service.seen.length, joined()]).toEqual([2, 4]))
        result(service.seen[1])
      }
      const all = await Promise.all(results)
      expect(all.map(({ text }) => text)).toEqual(expected)
      expect(new Set(all.map((one) => one.headers["x-request-id"])).size).toBe(4)
    })
  })

  it("holds for a random mix of users, addresses, directives, failures and time", async () => {
    let seed = 7
    const pick = (...choices) => choices[(seed = (seed * 48_271) % 2_147_483_647) % choices.length]
    const whose = ({ cookie, host, "x-forwarded-for": chain, "user-agent": agent }, path) =>
      [cookie, host, path === "/agent" ? agent : path === "/public" ? "" : chain.split(",")[0]].join("|")
    const rules = {
      "/silent": {},
      "/private": control("private, max-age=60"),
      "/varies": { ...control("max-age=5, stale-while-revalidate=5"), vary: "x-forwarded-for" },
      "/confirmed": control("no-cache"),
      "/agent": { ...control("max-age=5"), vary: "user-agent" },
      "/public": control("public, max-age=5")
    }
    const { get, wait, service, stats } = await cached(
      (headers, number, { req: { url } }) => {
        if (number % 7 === 0) return { status: 503 }
        const owner = whose(headers, url)
        // One tag for all, as from an upstream that takes it from a version number.
        return headers["if-none-match"] ? { status: 304 } : { ...rules[url], etag: '"v1"', "x-owner": owner }
      },
      { host: "preserve", cache: { ttl: "5 seconds", staleIfError: "1 minute" } }
    )
    for (let round = 0; round < 40; round++) {
      const batch = Array.from({ length: 12 }, async () => {
        const path = pick(...Object.keys(rules))
        const user = { cookie: pick("a", "b"), host: pick("a.test", "b.test"), "user-agent": pick("x", "y") }
        const headers = { ...pick(A, B), ...user, ...pick({}, {}, {}, control("no-cache"), control("max-stale")) }
        const result = await get(headers, path, pick("GET", "GET", "GET", "HEAD"))
        if (result.status !== 503) expect([path, result.headers["x-owner"]]).toEqual([path, whose(headers, path)])
      })
      await Promise.all(batch)
      await wait(pick(0, 0, 1, 4))
    }
    expect([stats().hits > 20, service.seen.some(({ headers }) => headers["if-none-match"])]).toEqual([true, true])
  })
})

describe("the cache's size", () => {
  it("counts what an entry takes beside its body, so tiny responses cannot outgrow maxBytes", async () => {
    const { get, stats } = await cached(minute, { cache: { maxBytes: 20_000 } })
    for (let index = 0; index < 30; index++) await get({}, `/${index}`)
    expect([stats().size < 10, stats().weight <= 20_000]).toEqual([true, true])
  })

  it("changes at a reload, which keeps the responses that fit", async () => {
    const { get, change, stats } = await cached(minute)
    for (const path of ["/a", "/b", "/c"]) await get({}, path)
    await change({ cache: { maxSize: 2 } })
    expect([stats().size, (await get({}, "/c")).text]).toEqual([2, "answer 3"])
  })
})
