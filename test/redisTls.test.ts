import { once } from "node:events"
import { writeFileSync } from "node:fs"
import net from "node:net"
import { join } from "node:path"
import tls from "node:tls"
import { expect, it, onTestFinished } from "vitest"
import { certificates } from "./support/certificates.ts"
import { eventually, send, upstream } from "./support/http.ts"
import { node, scratchFolder } from "./support/process.ts"
import { describeWith } from "./support/programs.ts"
import { startRedis } from "./support/redis.ts"

describeWith("redis-server", "a gateway with a rediss:// URL", (program) =>
  describeWith("openssl", "and a private authority", (openssl) => {
    const { authority, issue } = certificates(openssl)

    /** Redis is behind a server that ends TLS, as hosted ones are. It gives what the gateway did for one request. */
    const run = async (host, certificate, env = { NODE_EXTRA_CA_CERTS: authority().paths.cert }) => {
      const [redis, target] = await Promise.all([startRedis(program, { password: "hunter2/@ %" }), upstream()])
      const names = new Set()
      const front = tls.createServer(certificate.pem, (socket) => {
        names.add(socket.servername)
        const back = net.connect(redis.port, "127.0.0.1").on("error", () => socket.destroy())
        socket.on("error", () => back.destroy())
        socket.pipe(back).pipe(socket)
      })
      await once(front.listen(0, "localhost"), "listening")
      onTestFinished(() => void front.close())
      const { address, family, port } = front.address()
      host ??= family === "IPv6" ? `[${address}]` : address

      const file = join(scratchFolder(), "seawall.yaml")
      const text = `
listen: 127.0.0.1:0
redis: { url: "rediss://:${encodeURIComponent(redis.password)}@${host}:${port}", timeout: 1m, connectTimeout: 1m }
pools:
  main: { targets: [${target.url}], rateLimiter: { capacity: 1, window: 1h } }
routes:
  - { path: /, pool: main }
`
      writeFileSync(file, text)
      const { child, output, exited } = node(["packages/gateway/bin/seawall.js", "gateway", file], { env })
      const url = await eventually(() => /on (http\S+)\n/.exec(output.stdout)[1])
      expect((await send(url, "/")).status).toBe(200)
      child.kill("SIGTERM")
      const { stdout, stderr } = await exited
      expect(stdout + stderr).not.toContain("hunter2")
      const shared = (await redis.command("EXISTS", "seawall:v1:rate:main")) === 1
      return { shared, names: [...names], printed: stdout + stderr }
    }

    it("shares through TLS, and names the host in the handshake unless it is an address", async () => {
      const runs = await Promise.all([run("localhost", issue("redis")), run(undefined, issue("redis"))])
      expect(runs).toMatchObject([
        { shared: true, names: ["localhost"] },
        { shared: true, names: [false] }
      ])
    })

    it("serves without a server whose certificate is untrusted or is another's, and says why", async () => {
      const runs = await Promise.all([
        run("localhost", issue("redis"), {}),
        run("localhost", issue("other", "DNS:other.test"))
      ])
      expect(runs).toMatchObject([
        { shared: false, printed: expect.stringContaining("UNABLE_TO_VERIFY_LEAF_SIGNATURE") },
        { shared: false, printed: expect.stringContaining("ERR_TLS_CERT_ALTNAME_INVALID") }
      ])
    })
  })
)
