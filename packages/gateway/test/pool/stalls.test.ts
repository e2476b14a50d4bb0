/** What arrived while the gateway's process stood still is read before anyone is found to have been silent. */
import net from "node:net"
import { setTimeout as sleep } from "node:timers/promises"
import { describe, expect, it } from "vitest"
import { durableProxy } from "../durable/support.ts"
import {
  eventually,
  front,
  handshake,
  hang,
  manualTime,
  rawClient,
  read,
  serve,
  SWITCHED,
  upstream
} from "../support/sockets.ts"

const IDLE = 1500

/** Runs `send`, and then holds the thread, at a point in the event loop from which timers come before reads. */
const stallAfter = (send) =>
  new Promise((resolve) =>
    setImmediate(() => {
      send()
      process.nextTick(() => resolve(Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, IDLE + 100)))
    })
  )

/** The same on manual time: the timers fire in the event loop's timer phase, with what `send` wrote still unread. */
const jumpAfter = async (time, send) => {
  await new Promise((resolve) =>
    setTimeout(() => {
      send()
      process.nextTick(() => resolve(time.jump(IDLE + 100)))
    })
  )
  await time.advance(1)
}

describe("a stall of the gateway's own", () => {
  it("does not abort a response whose upstream went on sending", async () => {
    const service = await upstream((response) => response.write("a"))
    const time = await manualTime()
    const { request, response } = (await front(service, { time, pool: { idleTimeout: IDLE } })).open("/")
    request.end()
    const body = read(await response)
    await jumpAfter(time, () => service.seen[0].response.write("b"))
    service.seen[0].response.end("c")
    expect((await body).text).toBe("abc")
  })

  it("does not truncate the stored response of a durable request", async () => {
    const service = await upstream((response) => response.write("a"))
    const gateway = await durableProxy(service, {}, { pool: { idleTimeout: IDLE } })
    const accepted = await gateway.post("k")
    await eventually(() => expect(service.seen).toHaveLength(1))
    // The gateway must have begun to read the body before the stall.
    await sleep(100)
    await stallAfter(() => service.seen[0].response.end("b"))
    expect((await gateway.reaches(accepted)).response).toMatchObject({ body: "ab", truncated: false })
  })

  it.each(["timeout", "deadline"])("is no failure of a target, though it uses up the %s", async (key) => {
    const service = await upstream(hang)
    const { send, pool } = await front(service, { pool: { [key]: IDLE } })
    const response = send("/")
    await eventually(() => expect(service.seen).toHaveLength(1))
    await stallAfter(hang)
    expect((await response).status).toBe(504)
    const [{ failures, lastFailure, failureCauses }] = pool().targets
    expect([failures, lastFailure, failureCauses]).toEqual([0, null, {}])
  })

  it("does not reset a WebSocket that was in use", async () => {
    const service = await serve(net.createServer((socket) => socket.once("data", () => socket.write(SWITCHED))))
    const time = await manualTime()
    const client = rawClient((await front(service, { time, pool: { idleTimeout: IDLE } })).url, handshake())
    await eventually(() => expect(client.received()).toContain("\r\n\r\n"))
    await jumpAfter(time, () => service.sockets.forEach((socket) => socket.write("ping")))
    await Promise.race([client.closed, eventually(() => expect(client.received()).toContain("ping"))])
    expect(client.received()).toContain("ping")
  })

  it("does not reject an upload that went on arriving", async () => {
    const service = await upstream()
    const time = await manualTime()
    const { open } = await front(service, { time, limits: { uploadIdleTimeout: IDLE } })
    const { request, response } = open("/", { method: "POST" })
    request.write("a")
    await eventually(() => expect(service.seen).toHaveLength(1))
    // The listener must have checked the upload before the stall.
    await time.advance(250)
    await jumpAfter(time, () => request.write("b"))
    request.end("c")
    expect((await read(await response)).status).toBe(200)
  })
})
