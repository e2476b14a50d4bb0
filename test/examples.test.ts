import { join } from "node:path"
import { expect, it } from "vitest"
import { eventually, send, upstream } from "./support/http.ts"
import { node, scratchFolder } from "./support/process.ts"

it(
  "the demo shows that a pool each keeps Inventory and Analytics whole while Payments hangs",
  { timeout: 120_000 },
  async () => {
    const { code, stdout, stderr } = await node(["examples/gateway/demo.ts"]).exited
    const success = (layout, service) =>
      Number(new RegExp(`^${layout} +${service} +600 +([\\d.]+)% +\\d+ ms +\\d+ ms`, "m").exec(stdout)?.[1])
    expect([code, stderr]).toEqual([0, ""])
    expect(success("a pool each", "payments")).toBeLessThan(100)
    for (const service of ["inventory", "analytics"]) {
      expect(success("one shared pool", service)).toBeLessThan(100)
      expect(success("a pool each", service)).toBe(100)
    }
  }
)

it("npm start's gateway does what its text says, on free ports if its own are taken", async () => {
  const taken = new URL((await upstream()).url).host
  const { output, child, exited } = node(["examples/gateway/start.ts"], {
    env: { GATEWAY_LISTEN: taken, GATEWAY_ADMIN: "0", GATEWAY_STORE: undefined }
  })
  await eventually(() => expect(output.stdout).toContain("/recover"))
  expect(output.stdout).toContain("Its store is temporary")
  const curl = (path, options) => send(new RegExp(`(http://[\\d.:]+)${path}`).exec(output.stdout)[1], path, options)

  expect((await curl("/payments/1")).json).toEqual({ paid: true })
  await curl("/hang", { method: "POST" })
  const hung = await Promise.all(Array.from({ length: 6 }, () => curl("/payments/1")))
  expect(hung.map(({ status }) => status)).toEqual(Array(6).fill(504))
  const refused = await curl("/payments/1")
  expect([refused.status, Number(refused.headers["retry-after"]) > 2]).toEqual([503, true])
  expect((await curl("/inventory/1")).status).toBe(200)
  expect((await curl("/api/pools")).json.pools[0].policies.circuitBreaker.opened).toBeGreaterThan(0)
  await curl("/recover", { method: "POST" })
  await eventually(async () => expect((await curl("/payments/1")).status).toBe(200))
  child.kill("SIGINT")
  expect((await exited).stderr).toBe("")
})

it("npm start keeps durable requests in GATEWAY_STORE, and delivers them after a restart", async () => {
  const folder = scratchFolder()
  const start = async (listen) => {
    const env = { GATEWAY_LISTEN: listen, GATEWAY_ADMIN: "0", GATEWAY_STORE: "kept.db", INIT_CWD: folder }
    const started = node(["examples/gateway/start.ts"], { env })
    await eventually(() => expect(started.output.stdout, started.output.stderr).toContain("/recover"))
    expect(started.output.stdout).toContain(`Its store is ${join(folder, "kept.db")}\n`)
    return { ...started, urlOf: (path) => new RegExp(`(http://[\\d.:]+)${path}`).exec(started.output.stdout)[1] }
  }

  const first = await start("0")
  await send(first.urlOf("/hang"), "/hang", { method: "POST" })
  const { headers } = await send(first.urlOf("/receipts"), "/receipts/1", { method: "POST", body: "cents=1250" })
  first.child.kill("SIGINT")
  await first.exited

  const second = await start(new URL((await upstream()).url).host)
  await eventually(async () =>
    expect((await send(second.urlOf("/receipts"), headers.location)).text).toContain("filed")
  )
  second.child.kill("SIGINT")
  await second.exited
})

it("the dependency-injection example behaves as each layer says", async () => {
  const { stdout } = await node(["examples/dependency-injection/main.ts"]).exited
  expect(stdout.trim().split("\n")).toEqual([
    "as declared: put off after BankBusy; large order declined; retries: 1",
    "tuned by resilience.yaml: paid on attempt 4; large order declined; retries: 3",
    "switched off for a test: put off after BankBusy; large order declined; retries: 0"
  ])
})

it("the pipeline's deadline shrinks at each hop, and its expiry cancels the deepest call", async () => {
  const { code, stdout } = await node(["examples/pipeline/main.ts"]).exited
  const [orders, pricing, stock] = Array.from(stdout.matchAll(/ has (\d+) ms/g), ([, millis]) => Number(millis))
  expect([code, orders <= 10_000, pricing < orders - 90, stock < pricing - 90]).toEqual([0, true, true, true])
  expect(stdout).toMatch(/3 in stock[^]*the caller gets DeadlineExceeded\n {2}the query in Stock was cancelled\n$/)
})
