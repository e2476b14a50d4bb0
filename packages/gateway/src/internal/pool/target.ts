import { Balancer, Bulkhead, Deadline, Health, type InvalidOptions } from "@seawall/core"
import { HttpRules } from "@seawall/core/http"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"
import type { PoolConfig } from "../config/pool.ts"
import { Exchange } from "../proxy/exchange.ts"
import { ProxyRequest } from "../proxy/proxyRequest.ts"
import type { UpstreamFailed } from "../proxy/upstreamFailed.ts"
import { explainHandshake, readUpstreamTls, type UpstreamTls } from "../tls.ts"
import { type Connections, connectionsTo } from "./connections.ts"

const WARNING_INTERVAL = 60_000

/** How much of a health check's body is read. */
const CHECK_BODY = 64 * 1024

const judgeCheck = ({ status, died }: Exchange): Health.State => {
  if (status >= 400) return Health.unhealthy(`The check answered ${status}.`)
  return died ? Health.unhealthy("The check's answer broke off.") : Health.healthy
}

/** Keeps the attempt's permits for as long as its body is still coming, and judges the target by how that ends. */
const followBody = (exchange: Exchange): Effect.Effect<Exchange> => {
  if (exchange.state === "complete") return Effect.succeed(exchange)
  const scope = Scope.makeUnsafe()
  exchange.whenOver(() => Effect.runFork(Scope.close(scope, Exit.void)))
  return Effect.map(Effect.andThen(Scope.provide(Bulkhead.retain, scope), Balancer.judgeLater), (judge) => {
    // How a tunnel ends says little of the target: either side may drop it at any time.
    if (exchange.socket !== undefined) judge("success")
    else exchange.whenOver(() => judge(exchange.died ? "failure" : "success"))
    return exchange
  })
}

/**
 * An upstream may close an idle connection just as a request sets out on it, which is nobody's fault. Once any of it has
 * gone, only its method makes it safe to send again: an `Idempotency-Key` is trusted only by a pool that has `retry`.
 */
const mayResend = (request: ProxyRequest, exchange: Exchange, { reason }: UpstreamFailed): boolean =>
  reason === "connection_terminated" &&
  exchange.metStaleConnection &&
  (!exchange.sent || HttpRules.isSafeToRepeat(request.method, {})) &&
  request.canResend

/** What a target is called in stats, events and logs. */
export const idOf = (url: URL): string => (url.pathname === "/" ? url.origin : url.href)

/** All that a target takes from its pool, as plain data. A change to it needs a new target. */
export interface TargetSettings {
  readonly host: string
  readonly serverName: string | undefined
  readonly tls: UpstreamTls
}

/** One upstream server, and the connections to it. */
export class Target {
  private readonly id: string
  private readonly connections: Connections
  private readonly hostname: string
  /** The path of its URL, as it was written and without trailing slashes. */
  private readonly ownPath: string
  private readonly basePath: string
  private readonly preservesHost: boolean
  private readonly fixedHost: string | undefined
  private nextWarning = 0

  private constructor(url: URL, { host, serverName, tls }: TargetSettings) {
    this.id = idOf(url)
    this.connections = connectionsTo(url, tls, serverName)
    this.hostname = url.hostname
    this.ownPath = url.pathname
    this.basePath = url.pathname.replace(/\/+$/, "")
    this.preservesHost = host === "preserve"
    this.fixedHost = host === "preserve" || host === "target" ? undefined : host
  }

  /** Reads a pool's settings for its targets, with the files that they name. */
  static settings(name: string, { host = "target", tls }: PoolConfig): Effect.Effect<TargetSettings, InvalidOptions> {
    return Effect.map(readUpstreamTls(name, tls), (files) => ({ host, serverName: tls?.serverName, tls: files }))
  }

  static make(url: URL, settings: TargetSettings): Effect.Effect<Target, never, Scope.Scope> {
    return Effect.acquireRelease(
      Effect.sync(() => new Target(url, settings)),
      (target) => Effect.promise(() => target.connections.pooled.destroy())
    )
  }

  /** One attempt. It ends when the response's headers are in, and interrupting it closes the connection. */
  send(request: ProxyRequest): Effect.Effect<Exchange, UpstreamFailed> {
    request.visit.target = this.id
    request.visit.attempts++
    const { path, emptyPath } = request
    return this.exchange(request, emptyPath ? this.ownPath + path.slice(1) : this.basePath + path, false)
  }

  /** One run of a health check. */
  check(path: string): Effect.Effect<Health.State> {
    const ask = (request: ProxyRequest) =>
      Effect.flatMap(this.exchange(request, path, false), (exchange) =>
        // Reading a small body to its end keeps the connection.
        Effect.callback<Health.State>((resume) =>
          exchange.readAhead(CHECK_BODY, () => resume(Effect.succeed(judgeCheck(exchange))))
        )
      )
    return Effect.acquireUseRelease(
      Effect.sync(() => ProxyRequest.detached({ method: "GET", path, headers: [] })),
      ask,
      (request) => Effect.sync(() => request.close())
    ).pipe(Effect.catch(({ reason }) => Effect.succeed(Health.unhealthy(`The check failed with ${reason}.`))))
  }

  /** A client is told little of a failure, so one of TLS, which only the operator can mend, is logged now and then. */
  private fail(failure: UpstreamFailed): Effect.Effect<never, UpstreamFailed> {
    const now = performance.now()
    if (!failure.reason.startsWith("tls_") || now < this.nextWarning) return Effect.fail(failure)
    this.nextWarning = now + WARNING_INTERVAL
    return Effect.andThen(Effect.logWarning(explainHandshake(this.id, failure.code)), Effect.fail(failure))
  }

  private exchange(request: ProxyRequest, path: string, fresh: boolean): Effect.Effect<Exchange, UpstreamFailed> {
    return Effect.flatMap(Deadline.remaining, (left) =>
      Effect.callback((resume) => {
        const body = request.openBody()
        const exchange: Exchange = new Exchange(body, (failure) => {
          if (failure === undefined) resume(Effect.suspend(() => followBody(exchange)))
          else resume(mayResend(request, exchange, failure) ? this.exchange(request, path, true) : this.fail(failure))
        })
        const millis = Duration.toMillis(left)
        // The upstream is told whole milliseconds, so a smaller difference is none.
        exchange.callerSetTheTime = (request.callerTimeLeft?.() ?? Infinity) < millis + 0.5
        const headers = [...request.headers]
        for (const [name, value] of HttpRules.writeDeadline(millis, request.received)) {
          headers.push(name, value)
        }
        const host = this.preservesHost ? request.visit.host : this.fixedHost
        if (host) headers.push("host", host)
        const options = {
          method: request.method,
          path,
          headers,
          // undici takes any async iterable as a body, though its types leave that out.
          body: (body ?? null) as Buffer | null,
          upgrade: request.upgrade ?? null,
          // With none, undici would reconnect whenever Host changed.
          servername: this.hostname
        }
        request.own(exchange)
        if (fresh) this.connections.dispatchFresh(options, exchange)
        else this.connections.pooled.dispatch(options, exchange)
        return Effect.sync(() => exchange.abort())
      })
    )
  }
}
