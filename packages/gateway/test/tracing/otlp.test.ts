import { describe, expect, it } from "vitest"
import { deadUrl, eventually, gateway, hang, send, statuses, upstream } from "../support/index.ts"

const TRACE = "a".repeat(32)
const CALLER = "b".repeat(16)

const tracing = async (options) => {
  const service = await upstream()
  const pools = { main: { targets: [service.url] } }
  return { ...(await gateway({ tracing: options, pools, routes: [{ path: "/api", pool: "main" }] })), service }
}

const spansIn = ({ seen }) =>
  seen.flatMap(({ body }) => JSON.parse(body).resourceSpans.flatMap(({ scopeSpans }) => scopeSpans[0].spans))

describe("tracing", () => {
  it("sends each request's span by the time the gateway has closed, and none for the probes", async () => {
    const collector = await upstream()
    const options = { url: collector.url, encoding: "json", serviceName: "edge", headers: { "x-api-key": "k" } }
    const running = await tracing(options)
    await send(running.adminUrl, "/health/ready")
    await running.send("/api/a?token=hunter2", { headers: { traceparent: `00-${TRACE}-${CALLER}-01` } })
    await running.close()
    const spans = spansIn(collector)
    expect(spans).toMatchObject([{ name: "GET /api", traceId: TRACE, parentSpanId: CALLER, kind: 2 }])
    expect(running.service.seen[0].headers.traceparent).toBe(`00-${TRACE}-${spans[0].spanId}-01`)
    const [{ url, headers, body }] = collector.seen
    expect([url, headers["x-api-key"], String(body).includes("hunter2")]).toEqual(["/v1/traces", "k", false])
    expect(JSON.parse(body).resourceSpans[0].resource.attributes).toContainEqual({
      key: "service.name",
      value: { stringValue: "edge" }
    })
  })

  it("sends protobuf by default, while it runs, to a path that is given, also after a reload", async () => {
    const collector = await upstream()
    const running = await tracing({ url: `${collector.url}/otlp/traces` })
    await running.reload()
    await running.send("/api", { headers: { traceparent: `00-${TRACE}-${CALLER}-01` } })
    await eventually(() => expect(collector.seen[0].body.includes(Buffer.from(TRACE, "hex"))).toBe(true))
    expect(collector.seen[0]).toMatchObject({
      url: "/otlp/traces",
      headers: { "content-type": "application/x-protobuf" }
    })
  })

  it("samples new traces by sampleRatio, and follows a caller's decision", async () => {
    const collector = await upstream()
    const running = await tracing({ url: collector.url, encoding: "json", sampleRatio: 0 })
    await running.send("/api")
    await running.send("/api", { headers: { traceparent: `00-${TRACE}-${CALLER}-01` } })
    await running.close()
    expect(spansIn(collector).map(({ traceId }) => traceId)).toEqual([TRACE])
    expect(running.service.seen.map(({ headers }) => headers.traceparent.slice(-2))).toEqual(["00", "01"])
  })

  it.each([
    ["is down", deadUrl, "it cannot be reached"],
    ["refuses", async () => (await upstream(statuses(401))).url, "it answered 401"]
  ])("costs no request when the collector %s, and says so without the URL's secrets", async (_, collector, why) => {
    const url = await collector()
    const running = await tracing({ url: `${url}/hunter2?key=hunter2` })
    await running.send("/api")
    await eventually(() =>
      expect(running.logs).toEqual([
        `Spans cannot be sent to the collector at ${url}: ${why}. They are dropped for a minute.`
      ])
    )
    expect((await running.send("/api")).status).toBe(200)
  })

  it("does not keep the gateway from closing when the collector hangs", async () => {
    const collector = await upstream(hang)
    const running = await tracing({ url: collector.url })
    await running.send("/api")
    await running.close()
    await eventually(() => expect(collector.seen.map(({ closed }) => closed)).toEqual([true]))
  })
})
