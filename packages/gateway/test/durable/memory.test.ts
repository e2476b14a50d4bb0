import { getHeapStatistics } from "node:v8"
import { beforeEach, expect, it, vi } from "vitest"
import { HEAP_LIMIT_PER_SLOT } from "../../src/internal/durable/inFlight.ts"
import { durableProxy, eventually, times, upstream } from "./support.ts"

vi.mock("node:v8", async (original) => ({ ...(await original()), getHeapStatistics: vi.fn() }))

// A heap that fits five deliveries.
beforeEach(() => void getHeapStatistics.mockReturnValue({ heap_size_limit: 5 * HEAP_LIMIT_PER_SLOT }))

it("leaves in the store the deliveries that do not fit in the heap, and delivers them later", async () => {
  let holding = true
  const service = await upstream((response) => holding || response.end())
  const gateway = await durableProxy(service, {}, { pool: { deadline: "1h" } })
  const accepted = await times(20, (index) => gateway.post(`k${index}`))
  await eventually(() => expect(service.seen.length).toBeGreaterThanOrEqual(5))
  const lengths = await Promise.all(accepted.map(async (each) => (await gateway.timeline(each)).events.length))
  expect(lengths.filter((length) => length === 1)).toHaveLength(15)

  holding = false
  for (const { response } of service.seen) response.end()
  for (const each of accepted) await gateway.reaches(each)
  expect(service.seen).toHaveLength(20)
})

it("ends an attempt after each send while every slot is taken, so that failing requests hold no slot", async () => {
  const service = await upstream((response, { url }) => url === "/failing" && response.writeHead(425).end())
  const gateway = await durableProxy(service, {}, { pool: { deadline: "1h" } })
  await times(4, () => gateway.post())
  await eventually(() => expect(service.seen).toHaveLength(4))
  const failing = await gateway.post("k", { path: "/failing" })
  const messages = await eventually(async () => {
    const failures = (await gateway.timeline(failing)).events.filter(({ type }) => type === "AttemptFailed")
    expect(failures.length).toBeGreaterThan(10)
    return failures.map(({ data }) => data.message)
  })
  expect(new Set(messages)).toEqual(new Set(["The upstream answered 425."]))
})
