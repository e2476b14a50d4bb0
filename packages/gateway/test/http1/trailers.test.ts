import { describe, expect, it, onTestFinished } from "vitest"
import { Http1Upstream } from "../../src/internal/http1/upstream.ts"
import { listen } from "../../src/internal/listener/listen.ts"
import { UpstreamResponse } from "../../src/internal/proxy/upstreamResponse.ts"
import { open, proxy, raw, read, untilFinished, upstream } from "../routing/support.ts"

/** Sends a chunked request, and returns the response's text and trailers. */
const post = async (url, trailers, headers = {}) => {
  const { request, response } = open(url, "/", { method: "POST", headers })
  request.write("body")
  request.addTrailers(trailers)
  request.end()
  const { text } = await read(await response)
  return { text, trailers: (await response).trailers }
}

/** Collects a body, and resolves with it and its trailers. */
const collect = (pipe) =>
  new Promise((resolve, reject) => {
    const chunks = []
    const end = (trailers) => resolve({ text: chunks.join(""), trailers })
    pipe({ write: (chunk) => chunks.push(chunk) > 0, end, fail: reject })
  })

describe("the client's side", () => {
  /** A listener that responds with what it read, and with trailers of its own. */
  const echoing = () =>
    untilFinished(
      listen({ address: "127.0.0.1:0", drainMillis: () => 0 }, async (downstream) => {
        const request = await collect((sink) => downstream.readBody(sink))
        downstream.writeHead(200, undefined, [])
        downstream.end(Buffer.from(JSON.stringify(request)), { "grpc-status": "0", "x-note": ["a", "b"] })
      })
    )

  it("reads a request's trailers and writes a response's", async () => {
    const { text, trailers } = await post((await echoing()).url, { "X-Checksum": "abc" })
    expect(JSON.parse(text)).toEqual({ text: "body", trailers: { "x-checksum": "abc" } })
    expect(trailers).toEqual({ "grpc-status": "0", "x-note": "a, b" })
  })

  it("drops trailers that HTTP/1.0 cannot carry, and reports none for a request that has none", async () => {
    expect(await raw((await echoing()).url, "GET / HTTP/1.0")).toMatch(/\r\n\r\n\{"text":""\}$/)
  })
})

describe("the upstream's side", () => {
  it.each(["before", "after"])("passes trailers to a sink that is attached %s they arrive", async (when) => {
    const service = await upstream((response) => response.write("body"))
    const connections = new Http1Upstream(new URL(service.url), {}, undefined)
    onTestFinished(() => connections.close())
    const headers = Promise.withResolvers()
    const response = new UpstreamResponse(undefined, headers.resolve)
    connections.send({ method: "GET" }, "/", [], response, false)
    await headers.promise
    service.seen[0].response.addTrailers({ "Grpc-Status": "5" })
    service.seen[0].response.end()
    if (when === "after") await new Promise((resolve) => response.onClose(resolve))
    expect(await collect((sink) => response.pipeTo(sink))).toEqual({ text: "body", trailers: { "grpc-status": "5" } })
  })
})

it("the proxy forwards no trailers, and no TE", async () => {
  const service = await upstream((response) => {
    response.write("one")
    response.addTrailers({ "x-result": "1" })
    response.write(Buffer.alloc(200_000, "x"))
    response.end()
  })
  const { text, trailers } = await post((await proxy(service)).url, { "x-checksum": "abc" }, { te: "trailers" })
  const [{ body, headers, request }] = service.seen
  expect([text.length, trailers]).toEqual([200_003, {}])
  expect([String(body), request.trailers, headers.te]).toEqual(["body", {}, undefined])
})
