import { writeFileSync } from "node:fs"
import { join } from "node:path"
import { setTimeout as sleep } from "node:timers/promises"
import { expect, it } from "vitest"
import { scratchFolder, seawall } from "../../../../test/support/process.ts"
import { eventually, proxy, send, upstream } from "../support/index.ts"

it.each([501, 505])("five OPTIONS that get %d open no breaker and eject no target", async (status) => {
  const handle = (response, { method }) => response.writeHead(method === "OPTIONS" ? status : 200).end()
  const targets = [await upstream(handle), await upstream(handle)]
  const { send, pool } = await proxy(targets, { circuitBreaker: {}, balancer: { ejection: { failureThreshold: 2 } } })
  for (let sent = 0; sent < 5; sent++) expect((await send("/", { method: "OPTIONS" })).status).toBe(status)
  expect([(await send("/")).status, (await send("/")).status]).toEqual([200, 200])
  expect(targets.map(({ seen }) => seen.at(-1).method)).toEqual(["GET", "GET"])
  expect(pool()).toMatchObject({ breaker: "closed", targets: [{ failures: 0 }, { failures: 0 }] })
})

it("a gateway that is stopped for longer than its timeout passes on the responses that came meanwhile", async () => {
  const CALLS = 8
  const held = []
  const service = await upstream(async (response, { url }) => {
    if (url !== "/held") return response.end("ok")
    if (held.push(response) < CALLS) return
    child.kill("SIGSTOP")
    await sleep(600)
    for (const each of held) each.end("ok")
    await sleep(1800)
    child.kill("SIGCONT")
  })
  const circuitBreaker = { failureThreshold: 5, slowCallRate: 0.5, slowCallDuration: "2s", minimumCalls: 5 }
  const file = join(scratchFolder(), "seawall.json")
  const pools = { main: { targets: [service.url], timeout: "2s", circuitBreaker } }
  const routes = [{ path: "/", pool: "main" }]
  writeFileSync(file, JSON.stringify({ listen: "127.0.0.1:0", admin: "127.0.0.1:0", pools, routes }))
  const { child, output } = seawall("gateway", file)
  const url = await eventually(() => /http:\/\/127\.0\.0\.1:\d+/.exec(output.stdout + output.stderr)[0])
  const together = (path) => Promise.all(Array.from({ length: CALLS }, async () => (await send(url, path)).status))

  await together("/warm")
  expect(await together("/held")).toEqual(Array(CALLS).fill(200))
  expect(await together("/after")).toEqual(Array(CALLS).fill(200))
})
