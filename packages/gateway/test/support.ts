import { Gateway } from "@seawall/gateway"
import { Effect, Exit, Scope } from "effect"
import { onTestFinished } from "vitest"
import { open, send } from "../../../test/support/http.ts"

export * from "../../../test/support/http.ts"

/** Starts a gateway on free ports, until the test ends or `close` is called. */
export const gateway = async (config) => {
  const scope = Scope.makeUnsafe()
  const close = () => Effect.runPromise(Scope.close(scope, Exit.void))
  onTestFinished(close)
  const starting = Gateway.make({ listen: "127.0.0.1:0", admin: "127.0.0.1:0", drainTimeout: 0, ...config })
  const running = await Effect.runPromise(Scope.provide(starting, scope))
  return {
    ...running,
    close,
    send: (path, options) => send(running.url, path, options),
    open: (path, options) => open(running.url, path, options),
    pool: (index = 0) => Effect.runSync(running.pools)[index]
  }
}

/** A gateway that sends everything to one pool. */
export const proxy = (targets, pool = {}, route = {}) =>
  gateway({
    pools: { main: { targets: [targets].flat().map((target) => target.url ?? target), ...pool } },
    routes: [{ path: "/", pool: "main", ...route }]
  })
