import { Telemetry } from "@seawall/core"
import { Effect } from "effect"
import { describe, expect, it } from "vitest"
import { A, B, cached, control, minute } from "./support.ts"
import { eventually, hang } from "../routing/support.ts"

const vendors = {
  Sentry: ["sentry-trace", "baggage"],
  Datadog: ["X-Datadog-Trace-Id", "x-datadog-parent-id", "x-datadog-sampling-priority", "x-datadog-tags"],
  Zipkin: ["b3", "x-b3-traceid", "x-b3-flags"],
  "other tracers": ["uber-trace-id", "newrelic", "x-dynatrace", "elastic-apm-traceparent", "x-instana-t", "sw8"],
  Azure: ["request-id", "x-azure-ref", "x-appgw-trace-id", "x-ms-client-request-id"],
  "CDNs and hosts": ["cdn-loop", "x-varnish", "x-timer", "x-vercel-id", "fly-request-id", "connect-time"]
}

const valued = (names, value) => Object.fromEntries(names.map((name) => [name, value]))

describe("requests that differ only in trace headers", () => {
  it.each(Object.entries(vendors))("of %s hit the cache, and the upstream still gets them", async (_, names) => {
    const { numbers, service } = await cached(minute)
    expect(await numbers(valued(names, "one"), valued(names, "two"), {})).toEqual([1, 1, 1])
    expect(names.map((name) => service.seen[0].headers[name.toLowerCase()])).toEqual(names.map(() => "one"))
  })

  it.each([{ coalesce: true }, { cache: {} }])("join one lookup with %j, but not what it echoes", async (pool) => {
    const names = [...vendors.Sentry, ...vendors.Datadog]
    const { get, service } = await cached(hang, pool)
    const first = get(valued(names, "one"))
    await eventually(() => expect(service.seen).toHaveLength(1))
    const second = get(valued(names, "two"))
    const lookups = () =>
      Effect.runSync(Telemetry.snapshot).findLast(({ kind, name }) => name === "main" && /coalesce|cache/.test(kind))
    await eventually(() => expect(lookups().stats.shared + service.seen.length).toBe(2))
    for (const { response } of service.seen) response.writeHead(200, valued(names, "one")).end("shared")
    expect([(await first).headers.baggage, (await second).text, service.seen.length]).toEqual(["one", "shared", 1])
    expect((await second).rawHeaders).not.toContain("one")
  })

  it("are still kept apart by a credential, and by their address", async () => {
    const { numbers } = await cached({}, { cache: { ttl: "1 minute" } })
    const user = (address, cookie, baggage) => ({ ...address, cookie, baggage })
    const requests = [user(A, "a", "1"), user(A, "a", "2"), user(A, "b", "1"), user(B, "a", "1")]
    expect(await numbers(...requests)).toEqual([1, 1, 2, 3])
  })
})

describe("Vary wins over a trace header", () => {
  it("baggage has a response for each value", async () => {
    const { numbers } = await cached({ ...control("public, max-age=60"), vary: "Baggage" })
    const tenants = [{ baggage: "tenant=a" }, { baggage: "tenant=b" }, {}]
    expect(await numbers(...tenants, ...tenants)).toEqual([1, 2, 3, 1, 2, 3])
  })

  it.each(["sentry-trace", "X-Datadog-Trace-Id"])("a response that varies with %s is not kept", async (name) => {
    const { numbers, stats } = await cached({ ...minute, vary: name })
    expect([await numbers({ [name]: "one" }, { [name]: "two" }), stats().size]).toEqual([[1, 2], 0])
  })
})
