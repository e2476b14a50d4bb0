import { execFileSync } from "node:child_process"
import {
  closeSync,
  constants,
  existsSync,
  mkdirSync,
  openSync,
  readFileSync,
  renameSync,
  statSync,
  writeFileSync
} from "node:fs"
import http from "node:http"
import { Socket } from "node:net"
import { join } from "node:path"
import { describe, expect, it, onTestFinished } from "vitest"
import { scratchFolder } from "../../../../test/support/process.ts"
import { deadUrl, eventually, gateway, hang, rawClient, upstream } from "../support/index.ts"

const parseLines = (text) =>
  text
    .split("\n")
    .slice(0, -1)
    .map((line) => JSON.parse(line))
const linesIn = (path) => parseLines(readFileSync(path, "utf8"))

const logging = async (target, accessLog = join(scratchFolder(), "access.log")) => {
  const config = { accessLog, pools: { main: { targets: [target] } }, routes: [{ path: "/api", pool: "main" }] }
  return { ...(await gateway(config)), config, path: accessLog }
}

describe("the access log", () => {
  it("has one line for each request, whether served, rejected or abandoned, and all of them after a close", async () => {
    const service = await upstream((response, { url }) => (url === "/api/hang" ? hang() : response.end("ok")))
    const { send, open, close, path } = await logging(service.url)
    const traceparent = `00-${"a".repeat(32)}-${"b".repeat(16)}-01`
    await send("/api/a", { method: "POST", body: "12345", headers: { "x-request-id": "r1", traceparent } })
    await send("/other")
    const { request } = open("/api/hang")
    request.end()
    await eventually(() => expect(service.seen).toHaveLength(2))
    request.destroy()
    await eventually(() => expect(service.seen[1].closed).toBe(true))
    await close()
    const lines = linesIn(path)
    expect(lines).toMatchObject([
      { status: 200 },
      { path: "/other", status: 404, code: "NoRoute", attempts: 0 },
      { path: "/api/hang", status: 499, cutOff: true }
    ])
    expect(lines[0]).toEqual({
      time: expect.stringMatching(/^\d{4}-.*Z$/),
      requestId: "r1",
      traceId: "a".repeat(32),
      client: "127.0.0.1",
      method: "POST",
      host: expect.stringMatching(/^127\.0\.0\.1:\d+$/),
      path: "/api/a",
      status: 200,
      route: "/api",
      pool: "main",
      target: service.url,
      attempts: 1,
      headersMillis: expect.any(Number),
      totalMillis: expect.any(Number),
      bytesIn: expect.toSatisfy((bytes) => bytes > 5),
      bytesOut: expect.toSatisfy((bytes) => bytes > 2),
      cutOff: false
    })
    expect(statSync(path).mode & 0o007).toBe(0)
  })

  it("holds no query, credential or body, and keeps a client's text as text", async () => {
    const { url, send, close, path } = await logging(await deadUrl())
    const headers = { authorization: "Bearer hunter2", cookie: "a=hunter2", referer: "http://a.test/?hunter2" }
    await send("/api/a?token=hunter2", { method: "POST", headers, body: "hunter2" })
    const targets = ["/api/../a?hunter2", "/api#hunter2", "http://user:hunter2@a.test/api?hunter2", '/api/"}\\']
    for (const target of targets)
      await rawClient(url, `GET ${target} HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n`).closed
    await rawClient(url, "GET /api HTTP/1.1\r\nHost: user:hunter2@a\x9b\x85\r\nConnection: close\r\n\r\n").closed
    await close()
    expect(readFileSync(path, "utf8")).not.toMatch(/hunter2|[^\n -~]/)
    expect(linesIn(path)).toHaveLength(6)
    expect(linesIn(path).slice(4)).toMatchObject([{ path: '/api/"}\\' }, { host: "", status: 400 }])
  })

  it("appends to its file, moves to a new one at the reload after a rotation, and can be turned off", async () => {
    const path = join(scratchFolder(), "access.log")
    writeFileSync(path, '{"path":"earlier"}\n')
    const { send, reload, close, config } = await logging((await upstream()).url, path)
    const logged = async (target, file) => {
      await send(target)
      await eventually(() => expect(linesIn(file).at(-1).path).toBe(target))
    }
    await logged("/api/1", path)
    renameSync(path, `${path}.1`)
    await reload()
    await logged("/api/3", path)
    await reload({ ...config, accessLog: false })
    await send("/api/4")
    await close()
    expect([`${path}.1`, path].map((file) => linesIn(file).map((line) => line.path))).toEqual([
      ["earlier", "/api/1"],
      ["/api/3"]
    ])
  })

  it("follows a rotation with no reload, loses no line, and says once if it cannot", async () => {
    const folder = join(scratchFolder(), "logs")
    mkdirSync(folder)
    const path = join(folder, "access.log")
    const { send, close, logs } = await logging((await upstream()).url, path)
    renameSync(folder, `${folder}.1`)
    await eventually(() => expect(logs).toEqual([expect.stringMatching(/folder does not exist.*Lines still go/)]))
    mkdirSync(folder)
    let sent = 0
    await eventually(async () => {
      await send(`/api/${sent++}`)
      expect(linesIn(path).length).toBeGreaterThan(0)
    })
    await close()
    const lines = [...linesIn(join(`${folder}.1`, "access.log")), ...linesIn(path)]
    expect([lines.length, logs.length]).toEqual([sent, 1])
  })

  it.skipIf(!existsSync("/dev/full"))("on a full disk costs no request, and says once what it loses", async () => {
    const { send, close, logs } = await logging((await upstream()).url, "/dev/full")
    for (let count = 0; count < 5; count++) expect((await send("/api")).status).toBe(200)
    await close()
    expect(logs).toEqual(["The access log is losing lines: ENOSPC.", "The access log has lost 5 lines."])
  })

  describe.skipIf(process.platform === "win32")("to a pipe", () => {
    const namedPipe = () => {
      const path = join(scratchFolder(), "pipe")
      execFileSync("mkfifo", [path])
      return path
    }
    const openToRead = (path) => openSync(path, constants.O_RDONLY | constants.O_NONBLOCK)

    it("whose reader stalls drops whole lines beyond its bound, and counts them", async () => {
      const path = namedPipe()
      const fd = openToRead(path)
      const { send, logs } = await logging(await deadUrl(), path)
      const agent = new http.Agent({ keepAlive: true })
      onTestFinished(() => agent.destroy())
      const sent = 400
      for (let count = 0; count < sent; count++) await send(`/${"x".repeat(15_000)}`, { agent })
      expect(logs).toEqual(["The access log is losing lines: its reader is too slow."])

      let text = ""
      const reader = new Socket({ fd, writable: false }).on("data", (chunk) => (text += chunk))
      onTestFinished(() => reader.destroy())
      const lost = await eventually(() => Number(/has lost (\d+) lines/.exec(logs[1])[1]))
      await eventually(() => expect(parseLines(text)).toHaveLength(sent - lost))
      expect(text.length).toBeLessThan(5e6)
    })

    it("whose reader has gone costs no request", async () => {
      const path = namedPipe()
      const fd = openToRead(path)
      const { send, logs } = await logging((await upstream()).url, path)
      closeSync(fd)
      await send("/api")
      await eventually(() => expect(logs).toEqual(["The access log is losing lines: its reader has gone."]))
      expect((await send("/api")).status).toBe(200)
    })

    it("that nobody reads is rejected at the start", () =>
      expect(logging("http://127.0.0.1:1", namedPipe())).rejects.toThrow(/nothing is reading that pipe/))
  })
})
