import { describe, expect, it } from "vitest"
import { exporting, traceparent } from "./support.ts"

/** What one request leads to under these variables. */
const under = async (env, tracing, options) => {
  const { send, spans, logs, service } = await exporting({ env, tracing })
  expect((await send("/api", options)).status).toBe(200)
  const [span] = await spans()
  return { span, logs, sent: service.seen[0].headers }
}

describe("OTEL_RESOURCE_ATTRIBUTES", () => {
  it("describes the resource", async () => {
    const { span, logs } = await under({ OTEL_RESOURCE_ATTRIBUTES: "a=1, b = x%2Cy ,c=,d=e=f,service.version=7," })
    expect(span.resource).toMatchObject({ a: "1", b: "x,y", c: "", d: "e=f", "service.version": "7" })
    expect(logs).toEqual([])
  })

  it.each([
    ["a=1,key=hunter2%", /entry 2 is not valid percent-encoding/],
    ["a=1,hunter2%ff=b", /entry 2 is not valid percent-encoding/],
    ["a=1,hunter2", /entry 2 is not key=value/],
    ["=hunter2,a=1", /entry 1 is not key=value/]
  ])("%j is ignored whole, with a warning that does not quote it", async (value, why) => {
    const { span, logs } = await under({ OTEL_RESOURCE_ATTRIBUTES: value, OTEL_SERVICE_NAME: "edge" })
    expect([span.resource["service.name"], span.resource.a]).toEqual(["edge", undefined])
    expect(logs).toEqual([expect.stringMatching(/^OTEL_RESOURCE_ATTRIBUTES is ignored: /)])
    expect(logs[0]).toMatch(why)
    expect(logs[0]).not.toContain("hunter2")
  })
})

describe("the service's name", () => {
  const OTEL_RESOURCE_ATTRIBUTES = "service.name=attribute"

  it.each([
    ["key", { OTEL_SERVICE_NAME: "variable", OTEL_RESOURCE_ATTRIBUTES }, { serviceName: "key" }],
    ["variable", { OTEL_SERVICE_NAME: "variable", OTEL_RESOURCE_ATTRIBUTES }, {}],
    ["attribute", { OTEL_SERVICE_NAME: "", OTEL_RESOURCE_ATTRIBUTES }, {}],
    ["seawall", { OTEL_RESOURCE_ATTRIBUTES: "service.name=" }, {}]
  ])("is %s with %j and %j", async (name, env, tracing) =>
    expect((await under(env, tracing)).span.resource["service.name"]).toBe(name)
  )

  it("comes with OTEL_SERVICE_VERSION", async () =>
    expect((await under({ OTEL_SERVICE_VERSION: "7" })).span.resource["service.version"]).toBe("7"))
})

describe("OTEL_SDK_DISABLED", () => {
  it.each(["true", "TRUE"])("%s exports nothing, and passes the caller's context on as it is", async (value) => {
    const headers = { traceparent: traceparent("01"), tracestate: "a=1" }
    const { span, sent, logs } = await under({ OTEL_SDK_DISABLED: value }, {}, { headers })
    expect([span, logs]).toEqual([undefined, ["OTEL_SDK_DISABLED is true, so no spans are made or sent."]])
    expect(sent).toMatchObject(headers)
  })

  it.each([
    ["False", []],
    ["", []],
    ["1", ["OTEL_SDK_DISABLED is ignored: it must be true or false."]]
  ])("%j leaves tracing on", async (value, warnings) => {
    const { span, logs } = await under({ OTEL_SDK_DISABLED: value })
    expect([span.name, logs]).toEqual(["GET /api", warnings])
  })
})

describe("OTEL_INSTRUMENTATION_HTTP_KNOWN_METHODS", () => {
  it.each([
    ["PROPFIND, POST", "PROPFIND", "PROPFIND /api", 0],
    ["PROPFIND, POST", "GET", "HTTP /api", 0],
    ["get propfind", "GET", "GET /api", 1]
  ])("%j names the span of a %s %j", async (value, method, name, warnings) => {
    const { span, logs } = await under({ OTEL_INSTRUMENTATION_HTTP_KNOWN_METHODS: value }, {}, { method })
    expect([span.name, logs.length]).toEqual([name, warnings])
  })
})

describe("any other OTEL_ variable", () => {
  it("is not warned of if the tracing key has taken its value", async () => {
    const { logs } = await under({ OTEL_API_KEY: "k" }, { headers: { "x-api-key": "k" } })
    expect(logs).toEqual([])
  })

  it("is named in one warning, whatever it holds", async () => {
    const { span, logs } = await under({
      OTEL_EXPORTER_OTLP_HEADERS: "key=hunter2%",
      OTEL_TRACES_SAMPLER: "sometimes",
      OTEL_TRACES_SAMPLER_ARG: "half",
      OTEL_BSP_SCHEDULE_DELAY: "",
      OTEL_RESOURCE_ATTRIBUTES_POD_NAME: "pod"
    })
    expect(span.name).toBe("GET /api")
    expect(logs).toEqual([
      "The gateway does not read OTEL_EXPORTER_OTLP_HEADERS, OTEL_TRACES_SAMPLER, OTEL_TRACES_SAMPLER_ARG. Its tracing key says how spans are sampled and sent."
    ])
  })
})
