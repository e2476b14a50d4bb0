import { Gateway } from "@seawall/gateway"
import { Effect } from "effect"
import { describe, expect, it } from "vitest"
import { newStore } from "../durable/support.ts"
import { cached, minute } from "../cache/support.ts"
import { deadUrl } from "../support/index.ts"

const places = {
  "pools.main.cache.ignoreHeaders[1]": (name) => ({ pool: { cache: { ignoreHeaders: ["cookie", name] } } }),
  "pools.main.coalesce.ignoreHeaders[0]": (name) => ({ pool: { coalesce: { ignoreHeaders: [name] } } }),
  "routes[0].durable.callerHeaders[0]": (name) => ({ route: { durable: { callerHeaders: [name] } } }),
  "routes[0].rateLimiter.key.header": (header) => ({
    route: { rateLimiter: { capacity: 1, window: "1 second", key: { header } } }
  })
}

describe("a pattern in place of a header's name", () => {
  it.each(Object.entries(places))("is rejected at %s", async (place, configFor) => {
    const targets = [await deadUrl()]
    for (const name of ["*", "x-*", "*-id", "x-user-.+", "^x-user", "x-user|x-account"]) {
      const { pool, route } = configFor(name)
      const making = Gateway.make({
        listen: "127.0.0.1:0",
        store: newStore(),
        pools: { main: { targets, ...pool } },
        routes: [{ path: "/", pool: "main", ...route }]
      })
      expect((await Effect.runPromise(Effect.flip(Effect.scoped(making)))).message).toContain(
        `${place} must be the whole name of one header; wildcards and patterns are not supported`
      )
    }
  })

  it("works in ignoreHeaders if it covers only trace headers", async () => {
    const { numbers } = await cached(minute, { cache: { ignoreHeaders: ["X-Datadog-*", "x-b3-*"] } })
    const requests = [{ "x-datadog-tags": "a" }, { "x-b3-flags": "1" }, { "x-api-key": "a" }]
    expect(await numbers(...requests)).toEqual([1, 1, 2])
  })
})
