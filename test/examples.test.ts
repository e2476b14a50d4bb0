import { expect, it } from "vitest"
import { eventually, send, upstream } from "./support/http.ts"
import { node } from "./support/process.ts"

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
    env: { GATEWAY_LISTEN: taken, GATEWAY_ADMIN: "0" }
  })
  await eventually(() => expect(output.stdout).toContain("/recover"))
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
