import { Gateway } from "@seawall/gateway"
import { Effect, Exit, Logger, Metric, Scope } from "effect"
import { mkdtempSync, rmSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { expect, onTestFinished } from "vitest"
import { eventually, send } from "../support/index.ts"

export * from "../support/index.ts"

export const TOKEN = "a-token-that-only-this-test-knows"

export const bearer = (token = TOKEN) => ({ authorization: `Bearer ${token}` })

/** Names that a path, a query, a label or a log line could get wrong. */
export const awkwardNames = ["..", "a/b?c=d&e#f", "50% + x", 'q"uo\\te\nline', "<b>платежи 💳</b>", "x".repeat(300)]

export const query = (params) => `?${new URLSearchParams(params)}`

export const onePool = (target, pool = {}) => ({
  pools: { main: { targets: [target.url ?? target], ...pool } },
  routes: [{ path: "/", pool: "main" }]
})

/** Starts a gateway from a file, with metrics of its own. `write` replaces the file with a configuration or with text. */
export const fromFile = async (config, registry = new Map()) => {
  const folder = mkdtempSync(join(tmpdir(), "seawall-admin-"))
  const file = join(folder, "seawall.yaml")
  const whole = (next) => ({ listen: "127.0.0.1:0", admin: "127.0.0.1:0", drainTimeout: "0s", ...next })
  const write = (next) => writeFileSync(file, typeof next === "string" ? next : JSON.stringify(whole(next), null, 2))
  write(config)
  const scope = Scope.makeUnsafe()
  const close = () => Effect.runPromise(Scope.close(scope, Exit.void))
  onTestFinished(() => close().then(() => rmSync(folder, { recursive: true })))
  const logs = []
  const running = await Gateway.makeFromFile(file).pipe(
    Effect.provideService(Logger.CurrentLoggers, new Set([Logger.make((line) => logs.push(String(line.message)))])),
    Effect.provideService(Metric.MetricRegistry, registry),
    Scope.provide(scope),
    Effect.runPromise
  )
  // Whatever the port is bound to, it is called through loopback.
  const adminUrl = `http://127.0.0.1:${new URL(running.adminUrl).port}`
  const get = (path, headers) => send(adminUrl, path, { headers })
  const post = (path, headers) => send(adminUrl, path, { method: "POST", headers })
  const events = async (type) => (await get("/api/events")).json.events.filter((it) => !type || it.type === type)
  return {
    url: running.url,
    adminUrl,
    folder,
    logs,
    close,
    write,
    get,
    post,
    events,
    send: (path, options) => send(running.url, path, options),
    breaker: () => Effect.runSync(running.pools)[0].breaker,
    /** Waits until the events of a type are these. */
    sees: (type, expected) => eventually(async () => expect(await events(type)).toMatchObject(expected))
  }
}

export const expectProblem = (response, status, code, detail = "") => {
  expect(response.headers["content-type"]).toBe("application/problem+json")
  expect([response.status, response.json.status, response.json.code]).toEqual([status, status, code])
  expect(response.json.detail).toMatch(detail)
}
