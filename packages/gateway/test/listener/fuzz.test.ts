/** An exception that nothing catches fails the run, as it would end the process. SEAWALL_FUZZ_ROUNDS makes it longer. */
import { Effect, Random } from "effect"
import { HttpServerRequest, HttpServerResponse } from "effect/http"
import net from "node:net"
import { setImmediate as turn, setTimeout as sleep } from "node:timers/promises"
import { expect, it } from "vitest"
import { certificates } from "../../../../test/support/certificates.ts"
import { describeWith } from "../../../../test/support/programs.ts"
import { eventually, front, handshake, rawClient, serve, statusesOf, SWITCHED, upstream } from "../support/sockets.ts"

const ROUNDS = Number(process.env.SEAWALL_FUZZ_ROUNDS ?? 400)
const timeout = 60_000 + ROUNDS * 50

const requests = [
  "GET /a/b?c=d HTTP/1.1\r\nHost: x\r\nAccept: */*\r\nRange: bytes=0-1\r\nCache-Control: max-age=1\r\n\r\n",
  "GET http://x/a HTTP/1.1\r\nHost: x\r\nX-Forwarded-For: 10.0.0.1\r\nX-Deadline-Ms: 5000\r\nX-Request-Id: a\r\n\r\n",
  "HEAD / HTTP/1.0\r\nConnection: keep-alive\r\nTE: chunked\r\n\r\n",
  "OPTIONS * HTTP/1.1\r\nHost: x\r\nMax-Forwards: 0\r\n\r\n",
  "POST /a HTTP/1.1\r\nHost: x\r\nIdempotency-Key: k\r\nContent-Length: 5\r\n\r\nhello",
  "PUT /a HTTP/1.1\r\nHost: x\r\nExpect: 100-continue\r\nContent-Length: 20\r\n\r\n01234567890123456789",
  "PUT /a HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\n5;a=b\r\nhello\r\nc\r\nhello, again\r\n0\r\nX: y\r\n\r\n",
  "POST /handler HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\n5\r\nhello\r\n0\r\n\r\n",
  "CONNECT x:1 HTTP/1.1\r\nHost: x\r\n\r\n",
  handshake("/handler"),
  handshake("/", "h2c"),
  handshake()
]

const results = [
  'HTTP/1.1 200 OK\r\nContent-Length: 5\r\nCache-Control: max-age=1\r\nVary: Accept\r\nAge: 0\r\nETag: "a"\r\n\r\nhello',
  "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nTrailer: X\r\n\r\n5\r\nhello\r\n0\r\nX: y\r\n\r\n",
  "HTTP/1.0 200 OK\r\nSet-Cookie: a=1\r\nSet-Cookie: b=2\r\nContent-Disposition: a; filename=\xe9\r\n\r\nhello",
  "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Hints\r\nLink: </a>\r\n\r\nHTTP/1.1 204 No Content\r\n\r\n",
  "HTTP/1.1 304 Not Modified\r\nKeep-Alive: timeout=5\r\nConnection: keep-alive, x\r\nDate: x\r\n\r\n",
  "HTTP/1.1 503 Busy\r\nRetry-After: 0\r\nContent-Length: 0\r\n\r\n",
  `HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n${"x".repeat(300_000)}`,
  `HTTP/1.1 200 OK\r\nContent-Length: 300000\r\nConnection: close\r\n\r\n${"x".repeat(300_000)}`,
  SWITCHED
]

const fragments = [
  ...'\r\n\0\t :;,%/\\"-019\x7f\x80\xff',
  "\r\n",
  "\r\n\r\n",
  "99999999999999999999",
  "\r\nContent-Length: 3",
  "\r\nTransfer-Encoding: chunked",
  "\r\nConnection: close",
  "\r\nConnection: upgrade\r\nUpgrade: websocket",
  "\r\n__proto__: x\r\nconstructor: y",
  "a".repeat(70_000)
]

/** Each round has a generator of its own, so that it is the same however the rounds overlap. */
const chance = (seed) => {
  const random = Effect.runSync(
    Random.withSeed(
      Random.Random.useSync((service) => service),
      seed
    )
  )
  const below = (limit) => Math.floor(random.nextDoubleUnsafe() * limit)
  return { below, pick: (list) => list[below(list.length)] }
}

const mangle = (samples, { below, pick }) => {
  let text = pick(samples) + (below(3) === 0 ? pick(samples) : "")
  for (let edits = below(3); edits > 0; edits--) {
    const at = below(2) === 0 ? below(text.length) : Math.max(0, text.indexOf("\r\n", below(text.length)))
    const [before, after] = [text.slice(0, at), text.slice(at)]
    const line = /^\r\n[^\r]*/.exec(after)?.[0] ?? ""
    const variants = [
      pick(fragments) + after,
      pick(fragments) + after.slice(1),
      line + after,
      after.slice(below(9)),
      ""
    ]
    text = before + pick(variants)
  }
  return text
}

/** Writes text in two parts, and closes in one of the ways that a peer can. */
const deliver = async (socket, text, { below, pick }) => {
  const cut = below(text.length)
  socket.write(text.slice(0, cut), "latin1")
  if (below(2) === 0) await turn()
  socket.write(text.slice(cut), "latin1")
  if (below(4) > 0) await sleep(below(30))
  socket[pick(socket.encrypted ? ["end", "destroy"] : ["end", "end", "destroy", "resetAndDestroy"])]()
}

const inRounds = async (round) => {
  let next = 0
  const worker = async () => {
    while (next < ROUNDS) await round(next++)
  }
  await Promise.all(Array.from({ length: 12 }, worker))
}

const pool = { retry: { initialDelay: 0 }, bulkhead: { maxConcurrent: 100 }, cache: {}, idleTimeout: 500 }

const expectUnharmed = async ({ send, pool, logs }, tls) => {
  expect((await send("/well", { tls })).text).toBe("ok")
  await eventually(() => expect(pool()).toMatchObject({ active: 0, targets: [{ load: 0 }] }))
  // An upstream that resets its connections can do so before a request has been written.
  expect(logs.filter((line) => !line.includes("cannot be reached: connection_terminated"))).toEqual([])
}

const fuzzRequests = async (options, tls) => {
  const service = await upstream()
  const unreadable = []
  service.server.on("upgrade", (_, socket) => socket.pipe(socket).write(SWITCHED))
  service.server.on("clientError", ({ code }, socket) => {
    if (code.startsWith("HPE_") && code !== "HPE_INVALID_EOF_STATE") unreadable.push(code)
    socket.destroy()
  })
  const handler = HttpServerRequest.HttpServerRequest.use(({ text }) =>
    Effect.map(
      Effect.orElseSucceed(text, () => ""),
      HttpServerResponse.text
    )
  )
  const routes = [
    { path: "/", pool: "main" },
    { path: "/handler", handler }
  ]
  const running = await front(service, {
    pool,
    routes,
    limits: { maxBodyBytes: 15 },
    trustedProxies: ["127.0.0.1"],
    ...options
  })
  const statuses = new Set()
  await inRounds(async (round) => {
    const random = chance(`request ${round}`)
    const client = rawClient(running.url, "", tls)
    await Promise.race([
      new Promise((resolve) => client.socket.once(tls ? "secureConnect" : "connect", resolve)),
      client.closed
    ])
    await deliver(client.socket, mangle(requests, random), random)
    await client.closed
    expect(client.received(), `round ${round}`).toMatch(/^(HTTP\/1\.1 \d{3} |$)/)
    for (const status of statusesOf(client)) statuses.add(status)
  })
  expect([unreadable, statuses.has(500), statuses.has(400)]).toEqual([[], false, true])
  await expectUnharmed(running, tls)
}

it("no request harms the gateway, or reaches the upstream as anything but HTTP", { timeout }, () => fuzzRequests())

describeWith("openssl", "over TLS", (openssl) => {
  const { authority, issue } = certificates(openssl)
  it("no request does either", { timeout }, () =>
    fuzzRequests({ tls: issue("site").paths }, { ca: authority().pem.cert })
  )
})

it("no response harms the gateway, or reaches the client as anything but HTTP", { timeout }, async () => {
  const service = await serve(
    net.createServer((socket) =>
      socket.on("data", (head) => {
        const path = /^[A-Z]+ \/(\w+) HTTP/.exec(head)?.[1]
        if (path === "well") socket.end("HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok")
        else if (path !== undefined) {
          const random = chance(`answer ${path}`)
          deliver(socket, mangle(results, random), random)
        }
      })
    )
  )
  const running = await front(service, { pool })
  const outcomes = new Set()
  await inRounds(async (round) => {
    const options = chance(`asking ${round}`).pick([
      {},
      {},
      { method: "HEAD" },
      { method: "PUT", body: Buffer.alloc(200_000) },
      undefined
    ])
    if (options === undefined) return rawClient(running.url, handshake(`/${round}`)).closed
    const outcome = await running.send(`/${round}`, options).then(
      ({ status, json }) => json?.code ?? status,
      ({ code }) => code
    )
    expect(String(outcome), `round ${round}`).toMatch(/^(\d{3}|UpstreamFailed|ECONNRESET|EPIPE)$/)
    outcomes.add(outcome)
  })
  expect([...outcomes]).toEqual(expect.arrayContaining([200, 204, "UpstreamFailed", "ECONNRESET"]))
  await expectUnharmed(running)
})
