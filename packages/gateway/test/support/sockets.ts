import { subscribe, unsubscribe } from "node:diagnostics_channel"
import { expect, onTestFinished } from "vitest"
import { WebSocketServer } from "ws"
import { eventually, gateway, upstream } from "./index.ts"

export * from "./index.ts"

/** The configuration of a gateway that sends everything to one pool. `pool` and `route` add keys to those. */
export const configFor = (targets, { pool, route, ...config } = {}) => ({
  pools: { main: { targets: [targets].flat().map((target) => target.url ?? target), ...pool } },
  routes: [{ path: "/", pool: "main", ...route }],
  ...config
})

export const front = (targets, options) => gateway(configFor(targets, options))

/** Lists the gateway's own end of each connection on which it gets a request, as Node announces them. */
export const acceptedSockets = (url) => {
  const sockets = []
  const onRequest = ({ socket }) => socket.localPort === Number(new URL(url).port) && sockets.push(socket)
  subscribe("http.server.request.start", onRequest)
  onTestFinished(() => unsubscribe("http.server.request.start", onRequest))
  return sockets
}

/** Policies under which one failure, or one permit that is kept, shows. */
export const strict = { circuitBreaker: { failureThreshold: 1 }, bulkhead: { maxConcurrent: 1 } }

export const expectNoBlame = (pool) =>
  eventually(() => expect(pool()).toMatchObject({ active: 0, breaker: "closed", targets: [{ failures: 0, load: 0 }] }))

/** The statuses of the responses that a raw client has had. */
export const statusesOf = (client) => [...client.received().matchAll(/HTTP\/1\.1 (\d{3})/g)].map(([, code]) => +code)

/** Waits until a raw client is closed without a reset, and returns the problem that it was last sent. */
export const lastProblem = async (client) => {
  expect(await client.closed).toBeUndefined()
  const text = client.received()
  const [head, body] = text.slice([...text.matchAll(/HTTP\/1\.1 \d{3}/g)].at(-1)?.index).split("\r\n\r\n")
  const problem = JSON.parse(body)
  for (const line of [`http/1.1 ${problem.status}`, "application/problem+json", "connection: close", "proxy-status: "])
    expect(head.toLowerCase()).toContain(line)
  return problem
}

export const handshake = (path = "/", upgrade = "websocket") =>
  `GET ${path} HTTP/1.1\r\nHost: x\r\nConnection: Upgrade\r\nUpgrade: ${upgrade}\r\n\r\n`

export const SWITCHED = "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n"

/** An upstream that echoes WebSocket messages, and responds to any other request with "ok". */
export const echoUpstream = async (options) => {
  const service = await upstream(undefined, options)
  const handshakes = []
  new WebSocketServer({ server: service.server, perMessageDeflate: true }).on("connection", (socket, request) => {
    handshakes.push(request)
    socket.on("error", () => {}).on("message", (data, binary) => socket.send(data, { binary }))
  })
  return { ...service, handshakes }
}
