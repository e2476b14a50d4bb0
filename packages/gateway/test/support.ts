import { Gateway } from "@seawall/gateway"
import { Effect, Exit, Logger, Scope } from "effect"
import { onTestFinished } from "vitest"
import { open, send } from "../../../test/support/http.ts"

export * from "../../../test/support/http.ts"

/** Starts a gateway on free ports, until the test ends or `close` is called. */
export const gateway = async (config) => {
  const scope = Scope.makeUnsafe()
  const close = () => Effect.runPromise(Scope.close(scope, Exit.void))
  onTestFinished(close)
  const whole = (config) => ({ listen: "127.0.0.1:0", admin: "127.0.0.1:0", drainTimeout: 0, ...config })
  const logs = []
  const logger = Logger.make(({ message, cause }) => {
    const line = [message, cause.reasons].flat().join(" ")
    // Whether this one is given depends on the machine's limit on descriptors.
    if (!line.startsWith("limits.maxConnections is")) logs.push(line)
  })
  const starting = Effect.provideService(Gateway.make(whole(config)), Logger.CurrentLoggers, new Set([logger]))
  const running = await Effect.runPromise(Scope.provide(starting, scope))
  return {
    ...running,
    close,
    logs,
    reload: (next) => Effect.runPromise(running.reload(next && whole(next))),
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
