import { Bulkhead, Deadline, Health } from "@seawall/core"
import { HttpRules } from "@seawall/core/http"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"
import type { Pool as Connections } from "undici"
import { Exchange } from "../proxy/exchange.ts"
import type { ProxyRequest } from "../proxy/proxyRequest.ts"
import { UpstreamFailed } from "../proxy/upstreamFailed.ts"
import { connectionsTo } from "./connections.ts"

/** Keeps the attempt's permits for as long as the exchange's body is still coming. */
const holdPermits = (exchange: Exchange): Effect.Effect<Exchange> => {
  if (exchange.state !== "open") return Effect.succeed(exchange)
  const scope = Scope.makeUnsafe()
  exchange.whenOver(() => Effect.runFork(Scope.close(scope, Exit.void)))
  return Effect.as(Scope.provide(Bulkhead.retain, scope), exchange)
}

/** One upstream server, and the connections to it. */
export class Target {
  private readonly connections: Connections
  private readonly basePath: string

  private constructor(url: URL) {
    this.connections = connectionsTo(url.origin)
    this.basePath = url.pathname.replace(/\/+$/, "")
  }

  static make(url: URL): Effect.Effect<Target, never, Scope.Scope> {
    return Effect.acquireRelease(
      Effect.sync(() => new Target(url)),
      (target) => Effect.promise(() => target.connections.destroy())
    )
  }

  /** One attempt. It ends when the response's headers are in, and interrupting it closes the connection. */
  send(request: ProxyRequest): Effect.Effect<Exchange, UpstreamFailed> {
    return Effect.flatMap(Deadline.remaining, (left) =>
      Effect.callback((resume) => {
        const body = request.openBody()
        const exchange: Exchange = new Exchange(Buffer.isBuffer(body) ? undefined : body, (failure) =>
          resume(failure === undefined ? Effect.suspend(() => holdPermits(exchange)) : Effect.fail(failure))
        )
        const millis = Duration.toMillis(left)
        // The upstream is told whole milliseconds, so a smaller difference is none.
        exchange.callerSetTheTime = (request.callerTimeLeft?.() ?? Infinity) < millis + 0.5
        const headers = [...request.headers]
        for (const [name, value] of HttpRules.writeDeadline(millis, request.received)) {
          headers.push(name, value)
        }
        request.own(exchange)
        this.connections.dispatch(
          // undici takes any async iterable as a body, though its types leave that out.
          {
            method: request.method,
            path: this.basePath + request.path,
            headers,
            body: (body ?? null) as Buffer | null
          },
          exchange
        )
        return Effect.sync(() => exchange.abort())
      })
    )
  }

  /** One run of a health check. */
  check(path: string): Effect.Effect<Health.State> {
    return Effect.tryPromise({
      try: async (signal) => {
        const { statusCode, body } = await this.connections.request({ method: "GET", path, signal })
        await body.dump()
        return statusCode < 400 ? Health.healthy : Health.unhealthy(`The check answered ${statusCode}.`)
      },
      catch: (cause) => new UpstreamFailed(cause)
    }).pipe(Effect.catch(({ reason }) => Effect.succeed(Health.unhealthy(`The check failed with ${reason}.`))))
  }
}
