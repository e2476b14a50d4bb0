/** A timeout's `runOn`, which a pool accepts as a key of a stack, and ignores. */
import dns from "node:dns"
import { describe, expect, it, onTestFinished, vi } from "vitest"
import { eventually, front, hang, manualTime, upstream } from "../support/sockets.ts"

describe("an attempt that has timed out under runOn", () => {
  it("releases its permit", async () => {
    const options = { timeout: { duration: "50ms", runOn: true }, bulkhead: { maxConcurrent: 1 } }
    const { send, pool } = await front(await upstream(hang), { pool: options })
    expect([(await send("/")).json.code, (await send("/")).json.code]).toEqual(["TimedOut", "TimedOut"])
    expect(pool()).toMatchObject({ active: 0, targets: [{ load: 0 }] })
  })

  it("does not send its POST when it connects, after a retry has sent it", async () => {
    const service = await upstream((response, _, number) => (number === 1 ? connectFirst() : response.end()))
    let connectFirst
    const { lookup } = dns
    const spy = vi.spyOn(dns, "lookup").mockImplementation((name, options, callback) => {
      const resolve = () => lookup("127.0.0.1", options, callback)
      if (name === "slow.invalid" && connectFirst === undefined) connectFirst = resolve
      else resolve()
    })
    onTestFinished(() => spy.mockRestore())
    const pool = { timeout: { duration: "1s", runOn: true }, retry: { initialDelay: 0 } }
    const time = await manualTime()
    const { send } = await front(`http://slow.invalid:${service.port}`, { time, pool })
    const response = send("/", { method: "POST", body: "pay" })
    await eventually(() => expect(connectFirst).toBeDefined())
    await time.advance(1000)
    await eventually(() => expect(service.sockets.size).toBeGreaterThan(1))
    await time.advance(1000)
    await response
    expect(service.seen).toHaveLength(1)
  })
})
