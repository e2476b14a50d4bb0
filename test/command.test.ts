import { writeFileSync } from "node:fs"
import { join } from "node:path"
import { describe, expect, it } from "vitest"
import { deadUrl, eventually, hang, send, upstream } from "./support/http.ts"
import { node, scratchFolder, seawall } from "./support/process.ts"

const fileWith = (text) => {
  const file = join(scratchFolder(), "seawall.yaml")
  writeFileSync(file, text)
  return file
}

const configFor = (target, listen = "127.0.0.1:0") => `
listen: ${listen}
admin: 127.0.0.1:0
drain_timeout: 1m
pools:
  main:
    targets: [${target}]
    circuit_breaker: { failure_threshold: 1 }
routes:
  - { path: /, pool: main }
`

const serve = async (target) => {
  const process = seawall("gateway", fileWith(configFor(target)))
  const [, url, admin] = await eventually(() => /on (\S+), admin on (\S+)\n/.exec(process.output.stdout).slice())
  return { ...process, url, admin }
}

const expectError = ({ code, stderr }, message) => {
  expect([code, stderr]).toEqual([1, expect.stringMatching(message)])
  expect(stderr).not.toMatch(/^\s+at /m)
}

describe("seawall gateway", () => {
  it("serves its file, and at SIGTERM finishes the requests in flight and exits with 0", async () => {
    const service = await upstream(hang)
    const { url, admin, child, exited } = await serve(service.url)
    const response = send(url, "/")
    await eventually(() => expect(service.seen).toHaveLength(1))
    child.kill("SIGTERM")
    await eventually(async () => expectError(await seawall("health", "--url", admin).exited, /^Not ready/))
    service.seen[0].response.end("finished")
    expect((await response).text).toBe("finished")
    expect(await exited).toMatchObject({ code: 0, stderr: expect.stringMatching(/^\S+ INFO Shutting down.*\n$/) })
  })

  it("explains a missing file, a file with errors and a port in use", async () => {
    expectError(await seawall("gateway", "nothing.yaml").exited, /^nothing\.yaml: .*\n$/)
    const wrong = configFor("http://127.0.0.1:1").replace("1m", "60").replace("failure_threshold", "failure_treshold")
    expectError(
      await seawall("gateway", fileWith(wrong)).exited,
      /:4:.*no unit.*\n.*:8:.*did you mean failure_threshold/
    )
    const { url } = await upstream()
    expectError(
      await seawall("gateway", fileWith(configFor(url, new URL(url).host))).exited,
      /^Cannot listen on .*in use.*\n$/
    )
    expectError(await seawall("gateway").exited, /file/)
  })

  it("on a Node that is too old says what it needs, and loads nothing more", async () => {
    const pretend = `data:text/javascript,Object.defineProperty(process.versions, "node", { value: "22.9.0" })`
    const result = await node(["--import", pretend, "packages/gateway/bin/seawall.js", "--help"]).exited
    expectError(result, /needs Node 22\.19\.0 or later, and this is Node 22\.9\.0\. Get a newer one/)
    expect(result.stdout).toBe("")
  })
})

describe("seawall health", () => {
  it("judges the whole, or one component", async () => {
    const { url, admin } = await serve(await deadUrl())
    await send(url, "/")
    const health = (...args) => seawall("health", "--url", admin, ...args).exited
    const lines = "ready, degraded\n  gateway: healthy\n  pool/main: unhealthy. Its circuit breaker is open.\n"
    expect(await health()).toMatchObject({ code: 0, stdout: lines })
    expect(JSON.parse((await health("--component", "gateway", "--format", "json")).stdout).status).toBe("healthy")
    expectError(await health("--component", "pool/main"), /pool\/main is not ready/)
    expectError(
      await health("--component", "x\u001b[2J"),
      /no component named x\\u001b\[2J\. The components are: gateway, pool\/main/
    )
  })

  it("does not exit with 0 when a signal interrupts it", async () => {
    const service = await upstream(hang)
    const { child, exited } = seawall("health", "--url", service.url)
    await eventually(() => expect(service.seen).toHaveLength(1))
    child.kill("SIGTERM")
    expect((await exited).code).toBe(130)
  })

  it("explains an address where nothing listens, or something else does", async () => {
    expectError(await seawall("health", "--url", await deadUrl()).exited, /^Cannot reach .*: connection refused\./)
    expectError(await seawall("health", "--url", (await upstream()).url).exited, /did not answer with a health report/)
  })
})
