import { describe, expect, it } from "vitest"
import { deadUrl, eventually, front, handshake, rawClient, rawUpstream, upstream } from "../support/sockets.ts"

const namesIn = ({ rawHeaders }) => rawHeaders.filter((_, index) => index % 2 === 0)

describe("the spelling of header names", () => {
  it.each([
    ["a whole response", "Content-LENGTH: 2\r\n\r\nok", ["Content-LENGTH"]],
    ["a streamed one", `Transfer-Encoding: chunked\r\n\r\n20000\r\n${"x".repeat(0x20000)}\r\n0\r\n\r\n`, []]
  ])("is the upstream's in %s", async (_, rest, more) => {
    const head =
      "X-SessionID: 1\r\nSet-Cookie: a=1\r\nSet-Cookie: b=2\r\nx-lower: 1\r\nVIA: 1.1 a\r\nX-Request-ID: 7\r\n"
    const { send } = await front(await rawUpstream(`HTTP/1.1 200 OK\r\n${head}${rest}`))
    const expected = ["X-SessionID", "Set-Cookie", "Set-Cookie", "x-lower", "VIA", "X-Request-ID", ...more]
    expect(namesIn(await send("/")).slice(0, expected.length)).toEqual(expected)
  })

  it.each([
    ["from the upstream", "Set-Cookie: a=1\r\nset-cookie: b=2\r\nSet-Cookie: c=3\r\n", "miss"],
    ["from the cache", "X-Tag: a\r\nx-tag: b\r\n__proto__: c\r\n__PROTO__: d\r\nconstructor: e\r\n", "hit"]
  ])("is that of each line of a repeated header %s", async (_, lines, outcome) => {
    const response = `HTTP/1.1 200 OK\r\nCache-Control: max-age=600\r\n${lines}Content-Length: 2\r\n\r\nok`
    const { send } = await front(await rawUpstream(response), { pool: { cache: {} } })
    await send("/")
    const { rawHeaders, headers } = await send("/")
    expect(rawHeaders.map((text, index) => text + (index % 2 === 0 ? ": " : "\r\n")).join("")).toContain(lines)
    expect(headers["cache-status"]).toContain(outcome)
  })

  it("is the upstream's in the response to a WebSocket handshake", async () => {
    const head = "Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Accept: abc\r\nX-SessionID: 1\r\n"
    const { url } = await front(await rawUpstream(`HTTP/1.1 101 Switching Protocols\r\n${head}\r\n`))
    const client = rawClient(url, handshake())
    await eventually(() => expect(client.received()).toContain("\r\n\r\n"))
    expect(client.received()).toContain(head)
  })

  it("is the configuration's in a fallback's fixed response", async () => {
    const fallback = { status: 200, headers: { "X-SessionID": "none", "Content-Type": "text/csv" } }
    const response = await (await front(await deadUrl(), { pool: { fallback } })).send("/")
    expect(namesIn(response)).toEqual(expect.arrayContaining(["X-SessionID", "Content-Type"]))
    expect(response.headers["content-type"]).toBe("text/csv")
  })

  it("is the client's in a request", async () => {
    const service = await upstream()
    const headers = { SOAPAction: "pay", "X-SessionID": "1", "Content-Type": "text/xml" }
    await (await front(service)).send("/", { method: "POST", headers, body: "<a/>" })
    expect(namesIn(service.seen[0])).toEqual(expect.arrayContaining(Object.keys(headers)))
  })
})
