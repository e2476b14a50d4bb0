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

/** Sends both gateways more than the limit for four seconds, and compares what they admit with the time it really took. */
const overload = async (gateways) => {
  const agent = new http.Agent({ keepAlive: true })
  onTestFinished(() => agent.destroy())
  // This fills the bucket.
  await setTimeout(1000)
  const tallies = gateways.map(() => ({ 200: 0, 429: 0 }))
  const began = performance.now()
  const client = async (url, tally) => {
    while (performance.now() - began < 4000) {
      const { status } = await send(url, "/", { agent })
      expect([200, 429]).toContain(status)
      tally[status]++
      if (status === 429) await setTimeout(10 * Math.random())
    }
  }
  await Promise.all(gateways.flatMap(({ url }, index) => Array.from({ length: 4 }, () => client(url, tallies[index]))))
  const allowed = RATE + (RATE * (performance.now() - began)) / 1000
  return { tallies, share: (tallies[0][200] + tallies[1][200]) / allowed }
}

/** No round may admit more than the limit. A machine that stalls can leave permits unused, so a low round is run again. */
const expectTheLimit = async (gateways) => {
  const rounds = []
  while (rounds.length < 12) {
    const { tallies, share } = await overload(gateways)
    rounds.push({ tallies, share })
    expect(share, JSON.stringify(rounds)).toBeLessThanOrEqual(1)
    if (share >= 0.95 && tallies.every((tally) => tally[200] > RATE / 2 && tally[429] > 0)) return
  }
  expect.fail(`No round came within 5% of the limit: ${JSON.stringify(rounds)}`)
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
    await expectMetric(gateways, "seawall_redis_outages_total", 0)

    // It dies under load, and every request still gets a 200 or a 429.
    await Promise.all([overload(gateways), setTimeout(2500).then(redis.kill)])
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
