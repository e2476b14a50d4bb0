import { writeFileSync } from "node:fs"
import http from "node:http"
import { join } from "node:path"
import { setTimeout } from "node:timers/promises"
import { expect, it, onTestFinished } from "vitest"
import { eventually, send, upstream } from "./support/http.ts"
import { scratchFolder, seawall } from "./support/process.ts"
import { describeWith } from "./support/programs.ts"
import { startRedis } from "./support/redis.ts"

const RATE = 100

/** The timeouts are long so that a busy machine is never taken for an outage. A killed Redis is noticed without them. */
const serve = async (redis, target) => {
  const file = join(scratchFolder(), "seawall.yaml")
  const text = `
listen: 127.0.0.1:0
admin: 127.0.0.1:0
redis: { url: "${redis.url}", timeout: 1m, connectTimeout: 1m, syncInterval: 100ms }
pools:
  main: { targets: [${target.url}], rateLimiter: { capacity: ${RATE}, refillRate: ${RATE} } }
routes:
  - { path: /, pool: main }
`
  writeFileSync(file, text)
  const process = seawall("gateway", file)
  const [, url, admin] = await eventually(() => /on (\S+), admin on (\S+)\n/.exec(process.output.stdout).slice())
  return { ...process, url, admin }
}

/** Sends requests until each client is refused, so that the limit is known to have run out between `began` and `ended`. */
const drain = async (gateways, agent) => {
  const began = performance.now()
  let admitted = 0
  const client = async (url) => {
    let status
    while ((status = (await send(url, "/", { agent })).status) === 200) admitted++
    expect(status).toBe(429)
  }
  await Promise.all(gateways.flatMap(({ url }) => Array.from({ length: 32 / gateways.length }, () => client(url))))
  return { began, ended: performance.now(), admitted }
}

/** Drains the limit again and again for `millis`, not counting any time in which a stall may have let the bucket fill. */
const overload = async (gateways, millis) => {
  const agent = new http.Agent({ keepAlive: true })
  onTestFinished(() => agent.destroy())
  await drain(gateways, agent)
  const first = await drain(gateways, agent)
  let [last, admitted, full] = [first, 0, 0]
  while (last.began - first.ended - full < millis) {
    await setTimeout(20)
    const next = await drain(gateways, agent)
    admitted += next.admitted
    full += Math.max(0, next.ended - last.began - 1000)
    last = next
  }
  const permits = (millis) => (RATE * millis) / 1000
  return { admitted, least: permits(last.began - first.ended - full), most: permits(last.ended - first.began) }
}

/** A slow machine widens the two bounds, and cannot put a correct count outside them. */
const expectTheLimit = async (gateways) => {
  const { admitted, least, most } = await overload(gateways, 3000)
  expect(admitted).toBeGreaterThan(0.95 * least)
  expect(admitted).toBeLessThan(1.05 * most)
}

const expectEach = (gateways, path, check) =>
  Promise.all(gateways.map(({ admin }) => eventually(async () => check(await send(admin, path)))))

const expectMetric = (gateways, name, value) =>
  expectEach(gateways, "/metrics", ({ text }) => expect(text).toMatch(new RegExp(`^${name}\\{.*\\} ${value}$`, "m")))

describeWith("redis-server", "two gateway processes that share a limit of 100 a second", (program) => {
  it("admit that many in total, within 5%, before Redis is killed, without it, and once it is back", async () => {
    const [redis, target] = await Promise.all([startRedis(program), upstream()])
    const gateways = await Promise.all([serve(redis, target), serve(redis, target)])
    await expectMetric(gateways, "seawall_redis_nodes", 2)
    await expectTheLimit(gateways)
    // One alone gets all of it, which it would not if each kept to a half.
    await expectTheLimit(gateways.slice(1))
    await expectMetric(gateways, "seawall_redis_outages_total", 0)

    // It dies under load, and every request still gets a 200 or a 429.
    await Promise.all([overload(gateways, 1000), setTimeout(500).then(redis.kill)])
    await expectTheLimit(gateways)
    await expectEach(gateways, "/health/ready", ({ status, json }) =>
      expect([status, json.status]).toEqual([200, "degraded"])
    )

    await redis.restart()
    await expectMetric(gateways, "seawall_redis_available", 1)
    await expectEach(gateways, "/health/ready", ({ json }) => expect(json.status).toBe("healthy"))
    await expectTheLimit(gateways)

    for (const { child, exited } of gateways) {
      child.kill("SIGTERM")
      const { code, stdout, stderr } = await exited
      expect([code, stdout + stderr]).toEqual([0, expect.stringContaining("local until it is back")])
      expect(stdout + stderr).not.toContain(redis.password)
    }
    expect(await redis.command("EXISTS", "seawall:v1:nodes")).toBe(0)
  }, 300_000)
})
