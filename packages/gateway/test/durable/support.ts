import { once } from "node:events"
import http from "node:http"
import { join } from "node:path"
import { expect, onTestFinished } from "vitest"
import { scratchFolder } from "../../../../test/support/process.ts"
import { eventually, gateway, send } from "../support/index.ts"

export * from "../support/index.ts"

export const QUICK = { initialDelay: "2ms", maxDelay: "10ms" }

export const newStore = () => join(scratchFolder(), "seawall.db")

/** What a client and an operator can do with a gateway at these URLs. */
export const clientOf = ({ url, adminUrl }) => {
  const post = (key, { path = "/pay", headers, ...options } = {}) =>
    send(url, path, {
      method: "POST",
      body: "10 euros",
      headers: { ...(key === undefined ? {} : { "idempotency-key": key }), ...headers },
      ...options
    })
  const status = async (accepted) => (await send(url, accepted.headers.location)).json
  const admin = (path, method = "GET") => send(adminUrl, `/api/${path}`, { method })
  return {
    post,
    status,
    admin,
    /** Waits for a request to reach a status, and returns what its status address then reports. */
    reaches: (accepted, wanted = "completed") =>
      eventually(async () => {
        const report = await status(accepted)
        expect(report.status).toBe(wanted)
        return report
      }),
    timeline: async (accepted) => (await admin(`runs/timeline?id=${accepted.json.id}`)).json,
    runs: async (query = "") => (await admin(`runs?limit=1000&${query}`)).json.runs
  }
}

export const durableConfig = (target, durable = {}, { pool, route, ...rest } = {}) => ({
  pools: { main: { targets: [target.url ?? target], ...pool } },
  routes: [{ path: "/", pool: "main", durable: { ...QUICK, ...durable }, ...route }],
  ...rest
})

/** A gateway with a store, and the means to use it. */
export const withStore = async ({ store = newStore(), ...config }) => {
  const running = await gateway({ store, ...config })
  return { ...running, ...clientOf(running), store, reload: (next) => running.reload({ store, ...next }) }
}

/** A gateway whose one route is durable. */
export const durableProxy = (...args) => withStore(durableConfig(...args))

/** An upstream that drops every connection until `up` is set. It lists the requests that it then gets. */
export const outage = async (handle = (response) => response.end("ok")) => {
  const state = { up: false, dropped: 0, seen: [], url: "" }
  const server = http.createServer(async (request, response) => {
    if (!state.up) return void (state.dropped++, request.socket.destroy())
    const body = await request.toArray().then(Buffer.concat, () => undefined)
    if (body === undefined) return
    const entry = { key: request.headers["idempotency-key"], body: body.toString(), headers: request.headers }
    handle(response, entry, state.seen.push(entry))
  })
  await once(server.listen(0, "127.0.0.1"), "listening")
  onTestFinished(() => void server.close().closeAllConnections())
  state.url = `http://127.0.0.1:${server.address().port}`
  return state
}

export const times = (count, make) => Promise.all(Array.from({ length: count }, (_, index) => make(index)))
