/** `servers.ts NAME PORT UPSTREAM` serves as one of the proxies. */
import { Agent, createServer } from "node:http"
import { lasting } from "../../harness/lasting.ts"

const [name = "", port = "", upstream = ""] = process.argv.slice(2)
const address = { host: "127.0.0.1", port: Number(port) }

const servers: Readonly<Record<string, () => Promise<unknown>>> = {
  async seawall() {
    const { Gateway } = await import("@seawall/gateway")
    const api = {
      targets: [upstream],
      deadline: "2 seconds",
      timeout: "1 second",
      retry: { maxAttempts: 3 },
      circuitBreaker: { failureThreshold: 5 },
      bulkhead: { maxConcurrent: 256 }
    } as const
    // The admin port is on, since that is what records the traffic for /metrics and the dashboard.
    return lasting(Gateway.make({ listen: port, admin: "0", pools: { api }, routes: [{ path: "/", pool: "api" }] }))
  },
  async fastify() {
    const [{ fastify }, { fastifyHttpProxy }] = [await import("fastify"), await import("@fastify/http-proxy")]
    return fastify().register(fastifyHttpProxy, { upstream }).listen(address)
  },
  async "http-proxy"() {
    const { default: httpProxy } = await import("http-proxy")
    const proxy = httpProxy.createProxyServer({ target: upstream, agent: new Agent({ keepAlive: true }) })
    proxy.on("error", (_error, _request, response) => response.destroy())
    return createServer((request, response) => proxy.web(request, response)).listen(address)
  },
  async undici() {
    const pool = new (await import("undici")).Pool(upstream)
    return createServer(({ method = "GET", url: path = "/", headers }, response) =>
      pool.dispatch(
        { method, path, headers },
        {
          onRequestStart() {},
          onResponseStart: (_, status, answered) => void response.writeHead(status, answered),
          onResponseData: (_, chunk) => void response.write(chunk),
          onResponseEnd: () => void response.end(),
          onResponseError: () => void response.destroy()
        }
      )
    ).listen(address)
  }
}

await servers[name]?.()
