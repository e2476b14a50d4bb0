import { expect, it } from "vitest"
import { eventually, proxy, upstream } from "../support/index.ts"

/** Queues nine requests behind one that the upstream holds, and returns their statuses once `respond` has ended that. */
const queueBehindOne = async (pool, answer) => {
  let held
  const service = await upstream((response, _, number) => (number === 1 ? (held = response) : response.end()))
  const gateway = await proxy(service, { bulkhead: { maxConcurrent: 1, maxQueue: 10 }, ...pool })
  const first = gateway.send("/")
  await eventually(() => expect(held).toBeDefined())
  const queued = Array.from({ length: 9 }, async () => (await gateway.send("/")).status)
  await eventually(() => expect(gateway.pool().queued).toBe(9))
  answer(held)
  await first
  return { statuses: await Promise.all(queued), sent: service.seen.length }
}

it("sends no queued request once the breaker has opened", async () => {
  const result = await queueBehindOne({ circuitBreaker: { failureThreshold: 1 } }, (held) => held.writeHead(500).end())
  expect(result).toEqual({ statuses: Array(9).fill(503), sent: 1 })
})

it("sends no queued request during a pause that the upstream asked for", async () => {
  const rateLimiter = { capacity: 100, refillRate: 100, maxPause: "1m" }
  const result = await queueBehindOne({ rateLimiter }, (held) => held.writeHead(429, { "retry-after": "59.5" }).end())
  expect(result).toEqual({ statuses: Array(9).fill(429), sent: 1 })
})
