/** What clients that keep their connections see when a gateway gets SIGTERM. */
import { once } from "node:events"
import { Agent } from "node:http"
import { setTimeout as sleep } from "node:timers/promises"
import { describe, expect, it, onTestFinished } from "vitest"
import { configFor, serve, unready } from "./support/gatewayProcess.ts"
import { eventually, rawClient, send, upstream } from "./support/http.ts"

const keptConnection = () => {
  const agent = new Agent({ keepAlive: true, maxSockets: 1 })
  onTestFinished(() => agent.destroy())
  return agent
}

describe("SIGTERM", () => {
  it("makes every response its connection's last, from the start of drainDelay", async () => {
    const service = await upstream((response, { url }) => url !== "/held" && response.end("ok"))
    const routes = "  - { path: /later, pool: main, durable: true }"
    const { url, admin, child } = await serve(configFor(service.url, "drainDelay: 1h\nstore: runs.db") + routes)
    const senders = [
      [url, "/", "POST", 200],
      [url, "/later", "POST", 202],
      [url, "/a/../b", "GET", 400],
      [admin, "/api/status", "GET", 200]
    ].map(([base, path, method, status]) => {
      const agent = keptConnection()
      return async () => {
        const response = await send(base, path, { method, agent })
        expect(response.status).toBe(status)
        return response.headers.connection
      }
    })
    const sendAll = () => Promise.all(senders.map((sender) => sender()))
    expect(await sendAll()).toEqual(senders.map(() => "keep-alive"))
    const held = send(url, "/held", { agent: keptConnection() })
    const response = await eventually(() => service.seen.find((seen) => seen.url === "/held").response)

    child.kill("SIGTERM")
    await unready(admin)
    response.end()
    expect((await held).headers.connection).toBe("close")
    // First on the connections that were kept, and then on new ones.
    expect(await sendAll()).toEqual(senders.map(() => "close"))
    expect(await sendAll()).toEqual(senders.map(() => "close"))
  })

  /** Posts until a response says Connection: close, like a load balancer that has seen readiness turn off, or until one fails. */
  const postUntilClosed = async (url, pause, statuses) => {
    const agent = keptConnection()
    for (;;) {
      const response = await send(url, "/", { method: "POST", body: "pay", agent }).catch((error) => error)
      if (response instanceof Error) return response.code
      statuses.push(response.status)
      if (response.headers.connection === "close") return "told"
      if (pause > 0) await sleep(pause)
    }
  }

  it.each([
    ["0s", 0],
    ["2s", 100]
  ])("with a drainDelay of %s fails no client that posts every %i ms", async (delay, pause) => {
    const service = await upstream()
    const { url, child, exited } = await serve(configFor(service.url, `drainDelay: ${delay}\ndrainTimeout: 1h`))
    const counts = Array.from({ length: 20 }, () => [])
    const clients = counts.map((own) => postUntilClosed(url, pause, own))
    await eventually(() => expect(counts.every(({ length }) => length >= 5)).toBe(true))
    child.kill("SIGTERM")
    expect(await Promise.all(clients)).toEqual(Array(20).fill("told"))
    expect(counts.flat()).toEqual(service.seen.map(() => 200))
    expect((await exited).code).toBe(0)
  })

  it("serves the connections that the system had completed and the gateway had not yet accepted", async () => {
    const { url, child, exited } = await serve(configFor((await upstream()).url, "drainTimeout: 1h"))
    child.kill("SIGSTOP")
    const post = "POST / HTTP/1.1\r\nHost: x\r\nContent-Length: 3\r\n\r\npay"
    const clients = Array.from({ length: 100 }, () => rawClient(url, post))
    await Promise.all(clients.map(({ socket }) => once(socket, "connect")))
    child.kill("SIGTERM")
    child.kill("SIGCONT")
    expect(await Promise.all(clients.map(({ closed }) => closed))).toEqual(clients.map(() => undefined))
    expect(clients.map((client) => client.received().slice(0, 12))).toEqual(clients.map(() => "HTTP/1.1 200"))
    expect((await exited).code).toBe(0)
  })

  it("does not wait for a connection that is idle", async () => {
    const { url, child, exited } = await serve(configFor((await upstream()).url, "drainTimeout: 1h"))
    const agent = keptConnection()
    await send(url, "/", { agent })
    child.kill("SIGTERM")
    expect((await exited).code).toBe(0)
  })
})
