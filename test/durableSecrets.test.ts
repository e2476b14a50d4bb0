import { writeFileSync } from "node:fs"
import { join } from "node:path"
import { pathToFileURL } from "node:url"
import { expect, it } from "vitest"
import { durableFile, eventually, gatewayProcess, newStore, QUICK, send, upstream } from "./support/durableGateway.ts"
import { root, scratchFolder, seawall } from "./support/process.ts"

const SECRET = "hunter2".repeat(3)
const inBase64 = Buffer.from(SECRET).toString("base64")

it("shows an operator what a request was, and none of its credentials", async () => {
  const statuses = { "/ok": 200, "/refused": 403, "/busy": 503 }
  const service = await upstream((response, { url }) =>
    response.writeHead(statuses[url.split("?")[0]], SECRET, { "set-cookie": SECRET, "x-odd": SECRET }).end(SECRET)
  )
  const store = newStore()
  const gateway = await gatewayProcess(durableFile(service, { store, accessLog: true }, QUICK))
  const headers = { authorization: SECRET, "x-nobody-knows-this": SECRET }
  const post = (path) => gateway.post(`${SECRET}${path}`, { path: `${path}?key=${SECRET}`, headers, body: SECRET })
  const accepted = [await post("/ok"), await post("/refused"), await post("/busy")]
  expect((await gateway.reaches(accepted[0])).response.body).toBe(SECRET)
  await gateway.reaches(accepted[1], "failed")
  await eventually(async () => expect(JSON.stringify(await gateway.timeline(accepted[2]))).toContain("answered 503"))
  const [ok, refused, busy] = accepted.map(({ json }) => json.id)

  const module = join(scratchFolder(), "kernels.mjs")
  const delivery = pathToFileURL(join(root, "packages/gateway/src/internal/durable/deliveryKernel.ts"))
  writeFileSync(module, `export * from ${JSON.stringify(delivery)}`)
  const printed = []
  const runs = async (...args) => {
    const { code, stdout, stderr } = await seawall("runs", ...args, "--store", store).exited
    expect([code, stderr]).toEqual([0, ""])
    printed.push(stdout)
    return stdout
  }
  expect(await runs("show", ok)).toMatch(/"method":"POST","path":"\/ok".*"pool":"main".*"bodyBytes":21/)
  expect(await runs("show", refused)).toContain("refused it with status 403")
  for (const id of [ok, refused]) expect(await runs("show", id, "--format", "json")).toContain('"content":"<redacted>"')
  await runs("list", "--format", "json")
  await runs("verify", "--module", module, "--format", "json")
  expect(JSON.parse(await runs("verify", ok, "--format", "json"))).toMatchObject({ ok: true, checked: "replay" })
  statuses["/refused"] = 200
  await runs("retry", refused)
  await gateway.reaches(accepted[1])

  const api = ["runs", "events", "status", "pools", ...[ok, refused, busy].map((id) => `runs/timeline?id=${id}`)]
  const served = [
    ...(await Promise.all(api.map((path) => gateway.admin(path)))),
    await gateway.admin(`runs/cancel?id=${busy}`, "POST"),
    await send(gateway.adminUrl, "/metrics")
  ]
  expect(served.map(({ status }) => status)).toEqual(served.map(() => 200))
  const { stdout, stderr } = await gateway.stop("SIGTERM")
  expect(stdout).toContain(`"/_seawall/runs/${ok}"`)

  const everything = [...printed, ...served.map(({ text }) => text), stdout, stderr].join("\n")
  const tokens = accepted.map(({ headers }) => headers.location.split("=")[1])
  expect(["hunter2", inBase64, "$secret", ...tokens].filter((secret) => everything.includes(secret))).toEqual([])
}, 120_000)
