import { once } from "node:events"
import http from "node:http"
import { expect, it, onTestFinished } from "vitest"
import { durableFile, eventually, gatewayProcess, newStore, outage, QUICK, times } from "./support/durableGateway.ts"
import { deadUrl, upstream } from "./support/http.ts"
import { seawall } from "./support/process.ts"

const allCompleted = (gateway, count) =>
  eventually(async () => expect(await gateway.runs("status=completed")).toHaveLength(count))

it("delivers all of 200 requests that were accepted while the upstream was down, after SIGKILL", async () => {
  const store = newStore()
  const first = await gatewayProcess(durableFile(await deadUrl(), { store }))
  const accepted = await times(200, (index) => first.post(`key-${index}`, { body: `payment ${index}` }))
  expect(accepted.map(({ status }) => status)).toEqual(Array(200).fill(202))
  await first.stop("SIGKILL")

  const seen = []
  const service = http.createServer(async (request, response) => {
    const body = Buffer.concat(await request.toArray())
    seen.push(`${request.headers["idempotency-key"]} ${body}`)
    response.end(`receipt for ${body}`)
  })
  await once(service.listen(0, "127.0.0.1"), "listening")
  onTestFinished(() => void service.close().closeAllConnections())
  const second = await gatewayProcess(durableFile(`http://127.0.0.1:${service.address().port}`, { store }))
  await allCompleted(second, 200)

  expect(seen.toSorted()).toEqual(accepted.map((_, index) => `key-${index} payment ${index}`).toSorted())
  for (const [index, each] of accepted.entries()) {
    expect((await second.status(each)).response.body).toBe(`receipt for payment ${index}`)
  }
  const verified = await seawall("runs", "verify", "--store", store).exited
  expect([verified.code, verified.stdout]).toEqual([0, expect.stringContaining("200 runs passed, 0 failed")])
}, 120_000)

it("counts no crash against a request that was being sent, so that none can fail it", async () => {
  const service = await upstream((response, _, number) => number > 2 && response.end("ok"))
  const store = newStore()
  const file = durableFile(service, { store })
  let accepted
  for (let life = 1; life <= 2; life++) {
    const gateway = await gatewayProcess(file)
    accepted ??= await gateway.post("k")
    await eventually(() => expect(service.seen).toHaveLength(life))
    await gateway.stop("SIGKILL")
  }
  const last = await gatewayProcess(file)
  await last.reaches(accepted)
  const { stdout } = await seawall("runs", "show", accepted.json.id, "--store", store).exited
  expect(stdout.match(/AttemptStarted .*/g).map((line) => line.split(", ").slice(1))).toEqual([
    ["attempt 2"],
    ["attempt 3"]
  ])
}, 120_000)

it("loses no 202 and changes no key, when it is killed again and again while it accepts and delivers", async () => {
  const service = await outage()
  service.up = true
  const file = durableFile(service, { store: newStore() }, QUICK)
  const accepted = new Map()
  let sent = 0
  for (let life = 1; life <= 3; life++) {
    const gateway = await gatewayProcess(file)
    const senders = times(8, async () => {
      while (true) {
        const key = `key-${sent++}`
        const response = await gateway.post(key, { body: key }).catch(() => undefined)
        if (response === undefined) return
        expect(response.status).toBe(202)
        if (accepted.set(key, response).size >= life * 40) gateway.child.kill("SIGKILL")
      }
    })
    await Promise.all([senders, gateway.exited])
  }

  const last = await gatewayProcess(file)
  for (const response of accepted.values()) await last.reaches(response)
  const delivered = new Set(service.seen.map(({ key }) => key))
  expect([...accepted.keys()].filter((key) => !delivered.has(key))).toEqual([])
  expect(service.seen.filter(({ key, body }) => key !== body)).toEqual([])
}, 120_000)
