/** The gateway as a process: signals, its standard streams, and what it loads. */
import { existsSync, readFileSync, renameSync, writeFileSync } from "node:fs"
import { dirname, join } from "node:path"
import { describe, expect, it } from "vitest"
import { certificates } from "./support/certificates.ts"
import { configFor, launch, listening, serve, unready } from "./support/gatewayProcess.ts"
import { deadUrl, eventually, hang, open, read, send, upstream } from "./support/http.ts"
import { node, scratchFolder, seawall } from "./support/process.ts"
import { describeWith } from "./support/programs.ts"

const hook = (code) => ["--import", `data:text/javascript,${encodeURIComponent(code)}`]

describe("SIGHUP", () => {
  it("reloads the file under an open stream, keeps the old one if the new is bad, and reopens the log", async () => {
    const old = await upstream((response, { url }) => (url === "/stream" ? response.write("a") : response.end("old")))
    const next = await upstream((response) => response.end("next"))
    const top = "accessLog: access.log"
    const { url, child, file, logged, exited } = await serve(configFor(old.url, top, "deadline: 5s, timeout: 9s"))
    await logged(/^\S+Z WARN pools\.main\.timeout is 9s, longer than the deadline/)
    const { request, response } = open(url, "/stream")
    request.end()
    const body = await response

    writeFileSync(file, configFor(next.url, top, "timout: 1s"))
    child.kill("SIGHUP")
    await logged(/ERROR Not reloaded, and nothing has changed\. \S+:6:\d+: pools\.main\.timout is not an option/)
    renameSync(file, `${file}.away`)
    child.kill("SIGHUP")
    await logged(/ERROR Not reloaded, .*there is no such file/)
    expect((await send(url, "/before")).text).toBe("old")

    const log = join(dirname(file), "access.log")
    await eventually(() => expect(readFileSync(log, "utf8")).toContain("/before"))
    renameSync(log, `${log}.1`)
    writeFileSync(file, configFor(next.url, top, "retry: { maxAttempts: 1 }").replace("127.0.0.1:0", "127.0.0.1:1"))
    for (let count = 0; count < 20; count++) child.kill("SIGHUP")
    await logged(
      /INFO Reloaded\. Added pools\.main\.retry\. .*\n.*WARN listen has changed.*\n.*WARN pools\.main\.retry/
    )
    expect((await send(url, "/after")).text).toBe("next")
    old.seen[0].response.end("b")
    expect((await read(body)).text).toBe("ab")

    child.kill("SIGTERM")
    expect((await exited).code).toBe(0)
    expect(readFileSync(log, "utf8").match(/(?<="path":")[^"]*/g)).toEqual(["/after", "/stream"])
  })

  it("during start-up is a reload once the gateway is up", async () => {
    const early = hook(`
      import { registerHooks } from "node:module"
      registerHooks({ load(url, context, next) {
        if (url.endsWith("/cli/Cli.ts")) process.kill(process.pid, "SIGHUP")
        return next(url, context)
      } })`)
    const { logged, url } = await listening(launch(configFor((await upstream()).url), early))
    await logged(/INFO Reloaded\.\n/)
    expect((await send(url, "/")).status).toBe(200)
  })
})

describe("SIGTERM", () => {
  it("turns readiness off and goes on serving for drainDelay; other signals are then harmless, but Ctrl-C ends it", async () => {
    const service = await upstream()
    const started = launch(configFor(service.url, "drainDelay: 1h"), ["--inspect-port=0"])
    const { url, admin, child, logged, exited } = await listening(started)
    child.kill("SIGTERM")
    await unready(admin)
    await logged(/INFO Shutting down/)
    for (const signal of ["SIGHUP", "SIGTERM", "SIGUSR1"]) child.kill(signal)
    const health = await seawall("health", "--url", `:${new URL(admin).port}`).exited
    expect(health).toMatchObject({ code: 1, stderr: expect.stringMatching(/^Not ready\. Draining/) })
    expect([(await send(url, "/")).status, (await send(admin, "/health/live")).status]).toEqual([200, 200])
    await eventually(() => expect(child.kill("SIGINT") && child.exitCode).not.toBeNull())
    expect(await exited).toMatchObject({ code: 130, stderr: expect.not.stringContaining("Debugger") })
  })

  it("drains within the limit of the latest reload, and sends its last line and its last span", async () => {
    const [service, collector] = [await upstream(hang), await upstream()]
    const config = (time) =>
      configFor(
        service.url,
        `accessLog: true\ntracing: { url: ${collector.url} }\ndrainDelay: 10ms\ndrainTimeout: ${time}`
      )
    const { url, child, file, logged, exited } = await serve(config("1h"))
    writeFileSync(file, config("50ms"))
    child.kill("SIGHUP")
    await logged(/Changed drainTimeout/)
    const response = send(url, "/unfinished").catch((error) => error.code)
    await eventually(() => expect(service.seen).toHaveLength(1))
    child.kill("SIGTERM")
    const { code, stdout } = await exited
    expect([code, await response]).toEqual([0, "ECONNRESET"])
    expect(JSON.parse(stdout)).toMatchObject({ path: "/unfinished", status: 499, cutOff: true })
    expect(collector.seen.map(({ body }) => body.includes("/unfinished"))).toEqual([true])
  })
})

describe("a reader of stdout", () => {
  it("that stalls holds up neither requests nor the exit", async () => {
    const { url, child, logged } = await serve(configFor((await upstream()).url, "accessLog: true"))
    child.stdout.pause()
    for (let count = 0; count < 100; count++) expect((await send(url, `/${"x".repeat(10_000)}`)).status).toBe(200)
    child.kill("SIGTERM")
    await logged(/WARN The access log has lost \d+ lines/)
    await eventually(() => expect(child.exitCode).toBe(0))
  })

  it("that leaves, and one of stderr, cost no request", async () => {
    const config = configFor(await deadUrl(), "accessLog: stdout", "circuitBreaker: { failureThreshold: 2 }")
    const { url, child, logged, exited } = await serve(config)
    child.stdout.destroy()
    await send(url, "/")
    await logged(/WARN The access log is losing lines: its reader has gone/)
    child.stderr.destroy()
    expect([(await send(url, "/")).status, (await send(url, "/")).status]).toEqual([502, 503])
    child.kill("SIGTERM")
    expect((await exited).code).toBe(0)
  })
})

describe("start-up", () => {
  it("loads no code of the kernel, Postgres, Redis or OTLP for a file that asks for none", async () => {
    const list = join(scratchFolder(), "loaded")
    const listing = hook(`
      import { appendFileSync } from "node:fs"
      import { registerHooks } from "node:module"
      registerHooks({ load(url, context, next) {
        appendFileSync(${JSON.stringify(list)}, url + "\\n")
        return next(url, context)
      } })`)
    const { url, admin } = await listening(launch(configFor((await upstream()).url), listing))
    await Promise.all([send(url, "/"), send(admin, "/metrics"), send(admin, "/api/runs")])
    const loaded = readFileSync(list, "utf8").split("\n")
    expect(loaded).toContainEqual(expect.stringContaining("/node_modules/undici/"))
    const heavy =
      /packages\/kernel\/(?!src\/(cli\/(internal\/)?\w+\.ts|location\/|RunErrors\.ts))|core\/src\/redis\/|node:sqlite|node_modules\/(@?redis|pg|@effect\/sql)|\/(sql|cluster)\/|Otlp/
    expect(loaded.filter((module) => heavy.test(module))).toEqual([])
  })
})

describe("seawall check", () => {
  const check = (text, ...args) => {
    const file = join(scratchFolder(), "seawall.yaml")
    writeFileSync(file, text)
    return seawall("check", file, ...args).exited.then((result) => ({ ...result, file }))
  }
  const target = "http://127.0.0.1:1"

  it("passes a sound file, and makes none of the files that it names", async () => {
    const { code, stdout, stderr, file } = await check(configFor(target, "accessLog: a.log\nstore: a.db"), "--strict")
    expect([code, stdout, stderr]).toEqual([0, `${file} is valid.\n`, ""])
    expect(["a.log", "a.db"].filter((name) => existsSync(join(dirname(file), name)))).toEqual([])
  })

  it("warns, and fails for that only with --strict", async () => {
    const text = configFor(target, "", "deadline: 1s, timeout: 2s")
    const warning = /: warning: pools\.main\.timeout is 2s, .*\n.* is valid, with 1 warning\.\n$/
    expect(await check(text)).toMatchObject({ code: 0, stdout: expect.stringMatching(warning) })
    const { code, stdout } = await check(text, "--strict", "--format", "json")
    expect([code, JSON.parse(stdout)]).toMatchObject([1, { valid: true, warnings: [{ path: "pools.main.timeout" }] }])
  })

  describeWith("openssl", "of a certificate that has expired", (openssl) => {
    const { issue } = certificates(openssl)

    it("gives a warning like any other", async () => {
      const file = join(scratchFolder(), "seawall.yaml")
      writeFileSync(file, configFor(target, `tls: ${JSON.stringify(issue("site").paths)}`))
      const nextYear = hook("const { now } = Date; Date.now = () => now() + 365 * 86_400_000")
      const args = ["packages/gateway/bin/seawall.js", "check", file, "--strict", "--format", "json"]
      const { code, stdout } = await node([...nextYear, ...args]).exited
      const warnings = [{ path: "tls.cert", message: expect.stringMatching(/^names .* which expired on .* GMT$/) }]
      expect([code, JSON.parse(stdout)]).toEqual([1, { valid: true, errors: [], warnings }])
    })
  })

  it("fails for an error, with its location", async () => {
    const { code, stdout, stderr } = await check(configFor(target, "drainDelay: 5"), "--format", "json")
    expect([code, stderr]).toEqual([1, expect.stringMatching(/^\S+:4:1: drainDelay has no unit.*\n$/)])
    expect(JSON.parse(stdout)).toMatchObject({ valid: false, errors: [{ line: 4, path: "drainDelay" }], warnings: [] })
  })

  it("fails for a store's URL that could not be used, without its password", async () => {
    const { code, stderr } = await check(configFor(target, "store: postgres://user:hunter2@127.0.0.1:99999/runs"))
    expect([code, stderr]).toEqual([1, expect.stringMatching(/: store must /)])
    expect(stderr).not.toContain("hunter2")
  })

  it("fails for each file that the gateway could not use", async () => {
    const { code, stderr } = await check(configFor(target, "tls: { cert: a.pem, key: a.key }\naccessLog: logs/a.log"))
    expect([code, stderr]).toEqual([1, expect.stringMatching(/^.*tls\.cert .*not exist\n.*accessLog .*not exist\n$/)])
  })
})
