/** A gateway under a low `ulimit -n`. */
import { readFileSync } from "node:fs"
import { Agent } from "node:http"
import { dirname, join } from "node:path"
import { describe, expect, it } from "vitest"
import { configFor, launch, listening } from "./support/gatewayProcess.ts"
import { eventually, rawClient, send, upstream } from "./support/http.ts"

const LIMIT = 160

const GET = "GET /held HTTP/1.1\r\nHost: x\r\n\r\n"

const limited = (text, nodeArgs = []) =>
  listening(launch(text, nodeArgs, ["sh", "-c", `ulimit -n ${LIMIT} && exec "$@"`, "sh"]))

/** Policies under which one failure of a request or of a check shows. */
const touchy = `deadline: 1h, circuitBreaker: { failureThreshold: 1 },
    healthCheck: { path: /health, interval: 10ms, timeout: 1h, failureThreshold: 1 }`

/** An upstream that holds requests for /held. It closes after each health check, so that the next needs a descriptor. */
const holding = () =>
  upstream((response, { url }) => url !== "/held" && response.writeHead(200, { connection: "close" }).end("ok"))

const heldBy = (service) => service.seen.filter(({ url }) => url === "/held")

const poolOf = async (admin) => (await send(admin, "/api/pools")).json.pools[0]

const linesOf = ({ output }, text) => output.stderr.split("\n").filter((line) => line.includes(text))

const expectRefusal = (text) => {
  expect(text).toMatch(/^HTTP\/1\.1 503 .*retry-after: 1\r\n.*"code":"OutOfResources"/s)
  expect(text).toContain("proxy-status: seawall; error=proxy_internal_error\r\n")
}

const expectNoBlame = async (gateway) => {
  const targets = [{ status: "healthy", failures: 0, lastFailure: null }]
  expect(await poolOf(gateway.admin)).toMatchObject({ breaker: "closed", targets })
  expect(linesOf(gateway, "unhealthy")).toEqual([])
  expect(linesOf(gateway, "EMFILE")).toEqual([expect.stringMatching(/ERROR .*out of file descriptors\. Raise ulimit/)])
}

describe("the limit on descriptors", () => {
  it.each([
    [LIMIT, [expect.stringMatching(/WARN limits\.maxConnections is 160, which needs 320 .* only 160\. Raise ulimit/)]],
    [LIMIT / 4, []]
  ])("is compared at the start with a maxConnections of %i", async (maxConnections, warnings) => {
    const gateway = await limited(configFor((await upstream()).url, `limits: { maxConnections: ${maxConnections} }`))
    gateway.child.kill("SIGTERM")
    await gateway.exited
    expect(linesOf(gateway, "descriptors")).toEqual(warnings)
  })

  it.each(["127.0.0.1", "localhost"])("refuses requests that cannot reach %s, and blames nobody", async (host) => {
    const service = await holding()
    const top = "accessLog: access.log\ndrainTimeout: 1h"
    const gateway = await limited(configFor(`http://${host}:${service.port}`, top, touchy))
    const { url, admin, file } = gateway
    await eventually(async () => expect((await poolOf(admin)).targets[0].status).toBe("healthy"))

    // They all fit, but not with a connection to the upstream for each.
    const clients = Array.from({ length: LIMIT / 2 }, () => rawClient(url, ""))
    await eventually(async () => expect((await send(admin, "/api/status")).json.connections).toBe(clients.length))
    for (const { socket } of clients) socket.write(GET)
    const refused = () => clients.filter((client) => client.received().endsWith("}"))
    await eventually(() => expect(refused().length + heldBy(service).length).toBe(clients.length))
    const shortfall = refused().length
    expect(shortfall).toBeGreaterThan(0)
    for (const client of refused()) expectRefusal(client.received())
    expect((await send(admin, "/health/live")).status).toBe(200)
    const line = await eventually(() =>
      JSON.parse(readFileSync(join(dirname(file), "access.log"), "utf8").split("\n")[0])
    )
    expect(line).toMatchObject({ code: "OutOfResources", cause: "proxy_internal_error", causeDetail: "EMFILE" })

    for (const { response } of heldBy(service)) response.writeHead(200, { connection: "close" }).end("served")
    const served = () => clients.filter((client) => client.received().includes("served"))
    await eventually(() => expect(served()).toHaveLength(clients.length - shortfall))
    await eventually(async () => expect((await send(url, "/")).status).toBe(200))
    await expectNoBlame(gateway)
  })

  it("turns away clients that do not fit, while it serves earlier ones, the probes and a reload", async () => {
    const service = await holding()
    const gateway = await limited(configFor(service.url, "drainTimeout: 1h", touchy))
    const { url, admin } = gateway
    const first = rawClient(url, GET)
    await eventually(() => expect(heldBy(service)).toHaveLength(1))

    // The gateway responds to this path itself, so each client takes one descriptor. The first too many is told why.
    const crowd = []
    do {
      crowd.push(rawClient(url, "GET /.. HTTP/1.1\r\nHost: x\r\n\r\n"))
      await eventually(() => expect(crowd.at(-1).received()).toMatch(/}$/))
    } while (crowd.at(-1).received().includes("BadPath"))
    expectRefusal(crowd.at(-1).received())
    // These say nothing, and would take every descriptor that is left.
    crowd.push(...Array.from({ length: LIMIT }, () => rawClient(url, "")))
    await Promise.race(crowd.slice(-LIMIT).map(({ closed }) => closed))

    for (const probe of ["live", "ready"]) expect((await send(admin, `/health/${probe}`)).status).toBe(200)
    expect((await send(admin, "/api/reload", { method: "POST" })).status).toBe(200)
    expect((await send(admin, "/metrics")).text).toMatch(/listener_refusals_total\{code="OutOfResources"\} [1-9]/)
    heldBy(service)[0].response.end("served")
    await eventually(() => expect(first.received()).toContain("served"))

    for (const { socket } of crowd) socket.destroy()
    await eventually(async () => expect((await send(url, "/")).status).toBe(200))
    await expectNoBlame(gateway)
  })

  it.each(["127.0.0.1", "localhost"])("blames no target at %s when other code has taken them all", async (host) => {
    const hog = `
      import { closeSync, openSync } from "node:fs"
      const taken = []
      const take = () => { try { for (;;) taken.push(openSync("/dev/null")) } catch {} }
      let timer
      process.on("SIGUSR2", () => {
        if (timer === undefined) timer = setInterval(take, 1)
        else clearInterval(timer), taken.forEach((descriptor) => closeSync(descriptor))
      })`
    const service = await holding()
    const config = configFor(`http://${host}:${service.port}`, "drainTimeout: 1h", touchy)
    const gateway = await limited(config, ["--import", `data:text/javascript,${encodeURIComponent(hog)}`])
    const agent = new Agent({ keepAlive: true, maxSockets: 1 })
    const post = () => send(gateway.url, "/", { method: "POST", body: "pay", agent })
    await post()
    await eventually(async () => expect((await poolOf(gateway.admin)).targets[0].status).toBe("healthy"))

    gateway.child.kill("SIGUSR2")
    // No request is in progress, so it is a health check that finds out.
    await gateway.logged(/EMFILE/)
    await eventually(async () => expect((await post()).json.code).toBe("OutOfResources"))
    gateway.child.kill("SIGUSR2")
    await eventually(async () => expect((await post()).status).toBe(200))
    await expectNoBlame(gateway)
  })
})
