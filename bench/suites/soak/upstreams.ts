/** Servers on loopback that fail in every way. They never close an idle or a hung connection: the gateway must. */
import { once } from "node:events"
import { createServer, type IncomingMessage, type ServerResponse } from "node:http"
import type { AddressInfo, Socket } from "node:net"
import { pick, type Tally } from "./tally.ts"

export const HEALTH = "/health"

/** The right response for a path, so that a client can tell one that was cut short or meant for another. */
export const bodyFor = (path: string): string => `${path}\n`.repeat(path.endsWith("0") ? 2000 : 10)

type Answer = (response: ServerResponse, body: string) => void

const half: Answer = (response, body) => void response.writeHead(200).write(body.slice(0, body.length / 2))

const answers = {
  well(response, body) {
    const cacheControl = "max-age=1, stale-while-revalidate=1, stale-if-error=5"
    response.writeHead(200, { "cache-control": cacheControl, "content-length": body.length }).end(body)
  },
  late: (response, body) => void setTimeout(() => response.end(body), 80),
  "with a 5xx": (response) => void response.writeHead(503).end(),
  never() {},
  "with a reset": (response) => void response.socket?.resetAndDestroy(),
  "with nonsense": (response) => void response.socket?.end("nonsense\r\n\r\n"),
  "half, and dies"(response, body) {
    half(response, body)
    setTimeout(() => response.destroy(), 5)
  },
  "half, and hangs": half
} satisfies Record<string, Answer>

const weights: Record<keyof typeof answers, number> = {
  well: 920,
  late: 20,
  "with a 5xx": 30,
  never: 5,
  "with a reset": 10,
  "with nonsense": 3,
  "half, and dies": 10,
  "half, and hangs": 2
}

export const upstreamFaults: ReadonlyArray<string> = Object.keys(answers).map((name) => `upstream answers ${name}`)

export interface Upstreams {
  readonly urls: ReadonlyArray<string>
  /** In an outage, every response is a 5xx. */
  mood: "flaky" | "outage" | "well"
  /** Open connections, but for those whose last use was a health check, which go on. */
  readonly connections: () => number
}

export const startUpstreams = async (count: number, tally: Tally): Promise<Upstreams> => {
  const sockets = new Map<Socket, "checked" | "used">()
  const answer = (request: IncomingMessage, response: ServerResponse): void => {
    const path = request.url ?? ""
    sockets.set(request.socket, path === HEALTH ? "checked" : "used")
    if (path === HEALTH) return void response.end()
    const { mood } = upstreams
    const how = mood === "flaky" ? pick(weights) : mood === "well" ? "well" : "with a 5xx"
    tally.add(`upstream answers ${how}`)
    request.resume().on("end", () => answers[how](response, bodyFor(path)))
  }
  const start = async (): Promise<string> => {
    const server = createServer({ keepAliveTimeout: 0, requestTimeout: 0, headersTimeout: 0 }, answer)
    server.on("connection", (socket) => {
      sockets.set(socket, "used")
      socket.on("close", () => sockets.delete(socket))
    })
    await once(server.listen(0, "127.0.0.1"), "listening")
    return `http://127.0.0.1:${(server.address() as AddressInfo).port}`
  }
  const upstreams: Upstreams = {
    urls: await Promise.all(Array.from({ length: count }, start)),
    mood: "flaky",
    connections: () => [...sockets.values()].filter((use) => use === "used").length
  }
  return upstreams
}
