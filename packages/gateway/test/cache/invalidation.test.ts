import { describe, expect, it } from "vitest"
import { cached, control, minute } from "./support.ts"

/** Whether a cached path is fetched again after a write, whose attempts the upstream ends in these ways. */
const evicts = async (method, outcomes, pool) => {
  const { get } = await cached((_, number, response) => {
    if (response.req.method === "GET") return minute
    const outcome = outcomes[Math.min(number - 2, outcomes.length - 1)]
    return outcome === "reset" ? void response.destroy() : { status: outcome }
  }, pool)
  await get()
  const { status } = await get({}, "/", method)
  return { status, evicted: (await get()).text !== "answer 1" }
}

describe("a write", () => {
  it.each([400, 401, 403, 404, 405, 409, 429, 501, 505])("that is rejected with %d evicts nothing", async (status) =>
    expect(await evicts("POST", [status])).toEqual({ status, evicted: false })
  )

  it.each([200, 204, 303, 500, 504])("that gets %d may have happened, and evicts its path", async (status) =>
    expect(await evicts("POST", [status])).toEqual({ status, evicted: true })
  )

  it("that gets no response evicts its path", async () =>
    expect(await evicts("POST", ["reset"])).toEqual({ status: 502, evicted: true }))

  it.each(["reset", 504])("that is rejected only after an attempt that ended in %s evicts its path", async (first) =>
    expect(await evicts("DELETE", [first, 404], { retry: { initialDelay: 0 } })).toEqual({ status: 404, evicted: true })
  )

  it("that a policy rejects evicts nothing", async () => {
    const rateLimiter = { capacity: 1, window: "1 hour" }
    const { status, evicted } = await evicts("POST", [200], { rateLimiter })
    expect([status, evicted]).toEqual([429, false])
  })

  it("to a target that is down leaves the stale response that stands in for it", async () => {
    const { get, wait, service } = await cached({ ...control("max-age=60, stale-if-error=600"), connection: "close" })
    await get()
    await wait(100)
    service.server.close()
    expect([(await get({}, "/", "POST")).status, (await get()).text]).toEqual([502, "answer 1"])
  })
})

describe("a write whose Location is", () => {
  it.each([
    ["/all", true],
    ["https://Shop.test:8443/all", true],
    ["//outer.test/all", true],
    ["http://inner.test/all", true],
    ["http://127.0.0.1:1/all", true],
    ["https://login.test/all", false],
    ["//login.test/all", false]
  ])("%s evicts that path, if the host is one of the upstream's names: %s", async (location, evicted) => {
    const { get } = await cached((_, number) => (number === 2 ? { status: 303, location } : minute), {
      host: "inner.test"
    })
    await get({}, "/all")
    await get({ host: "shop.test", "x-forwarded-host": "outer.test" }, "/orders", "POST")
    expect((await get({}, "/all")).text).toBe(evicted ? "answer 3" : "answer 1")
  })
})
