import { Gateway } from "@seawall/gateway"
import { Effect, Exit, Logger, Scope } from "effect"
import { onTestFinished } from "vitest"
import { open, send } from "../../../../test/support/http.ts"
import { DESCRIPTOR_WARNING } from "../../../../test/support/process.ts"

export * from "../../../../test/support/http.ts"

export { manualTime } from "./time.ts"

/** Loggers that add each message to a list. */
export const loggingTo = (logs) =>
  new Set([
    Logger.make(({ message, cause }) => {
      const line = [message, cause.reasons].flat().join(" ")
      if (line.match(DESCRIPTOR_WARNING) === null) logs.push(line)
    })
  ])

/** Starts a gateway on free ports, until the test ends or `close` is called. `time` is a `manualTime`. */
export const gateway = async ({ time, ...config }) => {
  const scope = Scope.makeUnsafe()
  const close = () => Effect.runPromise(Scope.close(scope, Exit.void))
  onTestFinished(close)
  const whole = (config) => ({ listen: "127.0.0.1:0", admin: "127.0.0.1:0", drainTimeout: 0, ...config })
  const logs = []
  const starting = Effect.provideService(Gateway.make(whole(config)), Logger.CurrentLoggers, loggingTo(logs))
  const running = await Effect.runPromise(Scope.provide(time?.provide(starting) ?? starting, scope))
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
export const proxy = (targets, pool = {}, route = {}, time = undefined) =>
  gateway({
    time,
    pools: { main: { targets: [targets].flat().map((target) => target.url ?? target), ...pool } },
    routes: [{ path: "/", pool: "main", ...route }]
  })
