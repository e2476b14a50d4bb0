import { execFileSync } from "node:child_process"
import { once } from "node:events"
import { copyFileSync, writeFileSync } from "node:fs"
import { dirname, join } from "node:path"
import { setImmediate } from "node:timers/promises"
import tls from "node:tls"
import { describe, expect, it, onTestFinished, vi } from "vitest"
import { WebSocket } from "ws"
import { certificates } from "../../../../test/support/certificates.ts"
import { scratchFolder } from "../../../../test/support/process.ts"
import { describeWith } from "../../../../test/support/programs.ts"
import { Http1Upstream } from "../../src/internal/http1/upstream.ts"
import { UpstreamResponse } from "../../src/internal/proxy/upstreamResponse.ts"
import { ReplayableBody } from "../../src/internal/proxy/replayableBody.ts"
import { MemoryDownstream } from "../support/memoryDownstream.ts"
import {
  configFor,
  echoUpstream,
  eventually,
  expectNoBlame,
  front,
  lastProblem,
  rawClient,
  read,
  serve,
  statusesOf,
  strict,
  upstream
} from "../support/sockets.ts"

const GET = "GET / HTTP/1.1\r\nHost: x\r\n\r\n"

describeWith("openssl", "TLS", (openssl) => {
  const { authority, issue } = certificates(openssl)
  const trusting = () => ({ ca: authority().pem.cert })
  const plain = (url) => url.replace("https", "http")

  /** Copies a certificate to paths that can be written again, as a renewal does. */
  const installed = ({ paths }) => {
    const folder = scratchFolder()
    const files = { cert: join(folder, "site.pem"), key: join(folder, "site.key") }
    for (const name of ["cert", "key"]) copyFileSync(paths[name], files[name])
    return files
  }

  describe("on the listener", () => {
    it("serves HTTPS, and tells the upstream so", async () => {
      const service = await upstream()
      const { send, url } = await front(service, { tls: issue("site").paths })
      expect([url.slice(0, 8), (await send("/", { tls: trusting() })).text]).toEqual(["https://", "ok"])
      expect(service.seen[0].headers["x-forwarded-proto"]).toBe("https")
    })

    it("tells a client that sends plain HTTP, and rejects over TLS as it does without", async () => {
      const { url } = await front(await upstream(), { tls: issue("site").paths, limits: { maxBodyBytes: 1 } })
      expect((await lastProblem(rawClient(plain(url), GET))).code).toBe("HttpsRequired")
      expect((await lastProblem(rawClient(url, "nonsense\r\n", trusting()))).code).toBe("MalformedRequest")
      const upload = `PUT / HTTP/1.1\r\nHost: x\r\nContent-Length: 5000000\r\n\r\n${"x".repeat(5e6)}`
      expect((await lastProblem(rawClient(url, upload, trusting()))).code).toBe("BodyTooLarge")
    })

    it("drops a client that floods its pipeline, and goes on serving", async () => {
      const { url, send } = await front(await upstream(), { tls: issue("site").paths })
      const flood = rawClient(url, GET.repeat(400), trusting())
      await flood.closed
      expect([statusesOf(flood), (await send("/", { tls: trusting() })).text]).toEqual([[], "ok"])
    })

    it("resets an HTTP/1.0 client whose response breaks, since a close would look like its end", async () => {
      const service = await upstream((response) => response.write("part"))
      const { url } = await front(service, { tls: issue("site").paths })
      const client = rawClient(url, "GET / HTTP/1.0\r\n\r\n", trusting())
      await eventually(() => expect(client.received()).toContain("part"))
      service.seen[0].response.destroy()
      expect((await client.closed)?.code).toBe("ECONNRESET")
    })

    it("closes a handshake that stalls, fails or never starts", async () => {
      const { url } = await front(await upstream(), { tls: issue("site").paths, limits: { headersTimeout: 300 } })
      const clients = ["", "\x16\x03\x01\x02\x00", "\x16\x03\x01\x00\x04junk"].map((text) =>
        rawClient(plain(url), text)
      )
      await Promise.all(clients.map(({ closed }) => closed))
      expect(clients.flatMap(statusesOf)).toEqual([])
    })

    it("closes an unused connection at once in a drain", async () => {
      const { url, close } = await front(await upstream(), {
        tls: issue("site").paths,
        drainTimeout: "1 hour",
        limits: { headersTimeout: "1 hour" }
      })
      const client = rawClient(url, "", trusting())
      await once(client.socket, "session")
      await Promise.all([close(), client.closed])
      expect(client.received()).toBe("")
    })

    it("takes a renewed certificate at a reload, keeps connections, and keeps the old one if the new is wrong", async () => {
      const files = installed(issue("site"))
      const { url, reload } = await front(await upstream(), { tls: files })
      const served = async () => {
        const { socket } = rawClient(url, "", trusting())
        await once(socket, "secureConnect")
        return socket.getPeerCertificate().subject.CN
      }
      const kept = rawClient(url, GET, trusting())
      await eventually(() => expect(statusesOf(kept)).toEqual([200]))
      copyFileSync(issue("renewed").paths.cert, files.cert)
      await expect(reload()).rejects.toThrow(/tls.key names .* is not the key of/)
      expect(await served()).toBe("site")
      copyFileSync(issue("renewed").paths.key, files.key)
      await reload()
      expect(await served()).toBe("renewed")
      kept.socket.write(GET)
      await eventually(() => expect(statusesOf(kept)).toEqual([200, 200]))
    })

    it.each([
      ["stops reading", { limits: { downloadIdleTimeout: 100 } }, (running) => expectNoBlame(running.pool)],
      ["is left at drainTimeout", { drainTimeout: 50 }, (running) => running.close()]
    ])("resets a client that %s", async (_, options, wait) => {
      const service = await upstream((response) => response.end(Buffer.alloc(40e6)))
      const running = await front(service, { tls: issue("site").paths, pool: strict, ...options })
      const { request, response } = running.open("/", { tls: trusting() })
      request.end()
      const unread = (await response).on("error", () => {})
      await wait(running)
      await expect(read(unread)).rejects.toThrow(/aborted/)
    })
  })

  describe("to an upstream", () => {
    const ca = () => authority().paths.cert
    const named = () => issue("named", "DNS:api.internal")
    const asksForCertificate = () => ({ ...issue("site").pem, ...trusting(), requestCert: true })

    it("trusts the pool's authority, for requests and health checks", async () => {
      const service = await upstream(undefined, { tls: issue("site").pem })
      const { send, pool } = await front(service, { pool: { tls: { ca: ca() }, healthCheck: { path: "/health" } } })
      expect((await send("/")).text).toBe("ok")
      await eventually(() => expect(service.seen.map(({ url }) => url)).toContain("/health"))
      expect(pool().targets[0].status).toBe("healthy")
    })

    it.each([
      ["an address", (url) => url, {}, false],
      ["the URL's name", (url) => url.replace("127.0.0.1", "localhost"), {}, "localhost"],
      ["serverName", (url) => url, { serverName: "api.internal" }, "api.internal"]
    ])("asks for and checks %s, on one connection, whatever Host the clients send", async (_, urlOf, more, name) => {
      const service = await upstream(undefined, { tls: (more.serverName ? named() : issue("site")).pem })
      const { send } = await front(urlOf(service.url), { pool: { host: "preserve", tls: { ca: ca(), ...more } } })
      for (const host of ["a.example", "b.example"]) expect((await send("/", { headers: { host } })).status).toBe(200)
      expect(service.seen.map(({ headers, request }) => [headers.host, request.socket.servername])).toEqual([
        ["a.example", name],
        ["b.example", name]
      ])
      expect(service.sockets.size).toBe(1)
    })

    it("shows a client certificate, and a renewed one after a reload", async () => {
      const service = await upstream((response) => response.end(response.socket.getPeerCertificate().subject.CN), {
        tls: asksForCertificate()
      })
      const files = installed(issue("site"))
      const { send, reload } = await front(service, { pool: { tls: { ca: ca(), ...files } } })
      expect((await send("/")).text).toBe("site")
      for (const name of ["cert", "key"]) copyFileSync(issue("renewed").paths[name], files[name])
      await reload()
      expect((await send("/")).text).toBe("renewed")
    })

    it.each([
      ["an unknown authority", () => [issue("site").pem, undefined], /not from a trusted authority.*tls.ca/],
      ["another authority", () => [issue("site").pem, { ca: authority("other").paths.cert }], /trusted authority/],
      ["another name", () => [named().pem, { ca: ca() }], /for another name.*tls.serverName/],
      ["a missing client certificate", () => [asksForCertificate(), { ca: ca() }], /wants a client certificate/],
      ["a plain port", () => [undefined, undefined], /does not speak TLS/]
    ])("returns 502 for %s, and logs why once", async (_, setUp, advice) => {
      const [server, client] = setUp()
      const service = await upstream(undefined, { tls: server })
      const { send, logs } = await front(`https://127.0.0.1:${service.port}`, {
        pool: { host: "preserve", tls: client }
      })
      // The client's Host must not be what the certificate is checked against.
      for (const _ of [1, 2])
        expect((await send("/", { headers: { host: "api.internal" } })).headers["proxy-status"]).toMatch(/error=tls_/)
      expect([logs, service.seen]).toEqual([[expect.stringMatching(advice)], []])
    })

    it("reads an early rejection, though its next write fails before it has read that", async () => {
      const heard = Promise.withResolvers()
      const service = await serve(
        tls.createServer({ ...issue("site").pem, noDelay: true }, (socket) =>
          socket.on("error", () => {}).once("data", () => heard.resolve(socket))
        )
      )
      // An upload from memory reaches the socket before the loop next reads, which one from a client cannot promise.
      const client = new MemoryDownstream("POST", "/", { bodyLength: Infinity })
      const upload = client.body
      const body = new ReplayableBody(client, 0).reader()
      const connections = new Http1Upstream(new URL(service.url), trusting(), undefined)
      onTestFinished(() => connections.close())
      const exchange = new UpstreamResponse(body, () => {})
      connections.send({ method: "POST" }, "/", [], exchange, false)
      upload.write("first")
      const socket = await heard.promise
      await eventually(() => expect(body.isWaitingForClient()).toBe(true))
      await setImmediate()
      socket.write("HTTP/1.1 413 Too Large\r\nContent-Length: 3\r\n\r\nbig")
      for (const tcp of service.sockets) tcp.resetAndDestroy()
      upload.write("second")
      await new Promise((resolve) => exchange.onClose(resolve))
      expect([exchange.state, exchange.status, exchange.chunks.join("")]).toEqual(["complete", 413, "big"])
    })
  })

  it.each(["close", "terminate"])("on both sides carries a WebSocket, which can end by %s", async (end) => {
    const service = await echoUpstream({ tls: issue("site").pem })
    const { url, pool } = await front(service, {
      tls: issue("site").paths,
      pool: { ...strict, tls: { ca: authority().paths.cert } }
    })
    const socket = new WebSocket(url, trusting())
    onTestFinished(() => socket.terminate())
    await once(socket, "open")
    socket.send("secret")
    expect(String((await once(socket, "message"))[0])).toBe("secret")
    socket[end]()
    await expectNoBlame(pool)
  })

  describe("with a mistake", () => {
    const site = () => issue("site").paths
    const written = (text) => {
      const path = join(scratchFolder(), "file.pem")
      writeFileSync(path, text)
      return path
    }
    const locked = () => written(execFileSync(openssl, ["pkey", "-in", site().key, "-aes128", "-passout", "pass:test"]))

    it.each([
      [() => ({ cert: `${site().cert}.gone` }), /^tls.cert names ".*gone", which does not exist\.$/],
      [() => ({ key: dirname(site().key) }), /^tls.key names ".*", which is not a file\.$/],
      [() => ({ cert: written("") }), /^tls.cert .* holds no PEM certificate\.$/],
      [() => ({ cert: site().key, key: site().cert }), /^tls.cert .* holds a key and no certificate\.$/],
      [() => ({ cert: written(issue("site").pem.cert.slice(0, 200)) }), /^tls.cert .* damaged or cut short\.$/],
      [() => ({ key: site().cert }), /^tls.key .* holds no PEM private key\.$/],
      [() => ({ key: locked() }), /^tls.key .* has a passphrase\. Remove it with openssl pkey\.$/],
      [() => ({ key: authority().paths.key }), /^tls.key .* is not the key of the first certificate in ".*"\.$/]
    ])("in the listener's files fails with one line (%#)", (change, message) =>
      expect(front("http://127.0.0.1:1", { tls: { ...site(), ...change() } })).rejects.toMatchObject({
        _tag: "InvalidOptions",
        message: expect.stringMatching(message)
      })
    )

    it.each([
      ["https", () => ({ ca: written("hello") }), /^pools.main.tls.ca .* holds no PEM certificate\.$/],
      ["https", () => ({ cert: site().cert }), /pools.main.tls.key is required with cert/],
      ["https", () => ({ serverName: "10.0.0.1" }), /pools.main.tls.serverName must be a host name/],
      ["http", () => ({ ca: site().cert }), /pools.main.tls has no effect without an https:\/\/ target/]
    ])("in a pool's keys fails with one line (%#)", (scheme, keys, message) =>
      expect(front(`${scheme}://127.0.0.1:1`, { pool: { tls: keys() } })).rejects.toThrow(message)
    )

    it("such as a certificate that has expired is only a warning", async () => {
      const paths = site()
      vi.setSystemTime(Date.now() + 365 * 86_400_000)
      onTestFinished(() => void vi.useRealTimers())
      const { logs } = await front("http://127.0.0.1:1", { tls: paths })
      expect(logs).toEqual([expect.stringMatching(/^tls.cert names ".*", which expired on .* GMT\.$/)])
    })

    it("such as adding it at a reload changes nothing", async () => {
      const service = await upstream()
      const { send, reload } = await front(service)
      const outcome = await reload(configFor(service, { tls: site() })).catch(({ message }) => message)
      expect([JSON.stringify(outcome), (await send("/")).text]).toEqual([expect.stringMatching(/tls/), "ok"])
    })
  })
})
