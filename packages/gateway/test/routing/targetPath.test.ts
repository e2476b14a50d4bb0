import { describe, expect, it } from "vitest"
import { durableProxy } from "../durable/support.ts"
import { proxy, upstream } from "../support/index.ts"

describe("a target's path and a stripped prefix", () => {
  it.each([
    ["/v2/orders", "/orders", "/orders?page=2", "/v2/orders?page=2"],
    ["/v2/orders", "/orders", "/orders", "/v2/orders"],
    ["/v2/orders", "/orders/", "/orders", "/v2/orders"],
    ["/v2/orders", "/orders", "/orders?next=/", "/v2/orders?next=/"],
    ["/v2/orders", "/orders", "/orders/", "/v2/orders/"],
    ["/v2/orders", "/orders/", "/orders/?page=2", "/v2/orders/?page=2"],
    ["/v2/orders", "/orders", "/orders/7", "/v2/orders/7"],
    ["/v2/orders/", "/orders", "/orders?page=2", "/v2/orders/?page=2"],
    ["/v2/orders/", "/orders", "/orders/", "/v2/orders/"],
    ["/v2/orders/", "/orders", "/orders/7", "/v2/orders/7"],
    ["", "/orders", "/orders?page=2", "/?page=2"],
    ["/", "/orders", "/orders", "/"],
    ["/v2", "/", "/?page=2", "/v2/?page=2"],
    ["/v2", "/", "http://example.com?page=2", "/v2/?page=2"]
  ])("target %j, route %s: %s is sent as %s", async (base, path, asked, sent) => {
    const service = await upstream()
    await (await proxy(service.url + base, {}, { path, stripPrefix: true })).send(asked)
    expect(service.seen.map(({ url }) => url)).toEqual([sent])
  })

  it.each([
    ["/orders?page=2", "/v2/orders?page=2"],
    ["/orders/?page=2", "/v2/orders/?page=2"]
  ])("holds for a durable request to %s", async (path, sent) => {
    const service = await upstream()
    const route = { path: "/orders", stripPrefix: true }
    const { post, reaches } = await durableProxy(`${service.url}/v2/orders`, {}, { route })
    await reaches(await post("key", { path }))
    expect(service.seen.map(({ url }) => url)).toEqual([sent])
  })

  it("holds for a coalesced request, which is sent as a copy", async () => {
    const service = await upstream()
    const route = { path: "/orders", stripPrefix: true }
    await (await proxy(`${service.url}/v2/orders`, { coalesce: true }, route)).send("/orders?page=2")
    expect(service.seen.map(({ url }) => url)).toEqual(["/v2/orders?page=2"])
  })
})
