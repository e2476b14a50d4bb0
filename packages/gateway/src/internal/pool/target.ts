import { Balancer, Bulkhead, Deadline, Health, type InvalidOptions, Timeout } from "@seawall/core"
import { HttpRules } from "@seawall/core/http"
import * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"
import type { PoolConfig } from "../../GatewayConfig.ts"
import { readUpstreamTls, type UpstreamTls } from "../config/tlsFiles.ts"
import { CONNECT_TIMEOUT, Http1Upstream } from "../http1/upstream.ts"
import { ProxyRequest } from "../proxy/proxyRequest.ts"
import { errorWithCode, type UpstreamFailed } from "../proxy/upstreamFailed.ts"
import { UpstreamResponse } from "../proxy/upstreamResponse.ts"
import type { FailureReporting, TargetFailureLog } from "./failures.ts"

/** The least time that a target gets to connect before a request leaves it for another. */
const MIN_CONNECT_TIME = 100

/** How much of a health check's body is read. */
const CHECK_BODY = 64 * 1024

/** What an exchange is for: a request's attempt, or a health check. */
type Purpose = "attempt" | "check"

type CheckResult = Health.State | "neutral"

const judgeCheck = ({ status, failure }: UpstreamResponse): CheckResult => {
  if (status >= 400) return Health.unhealthy(`The check answered ${status}.`)
  if (failure === undefined) return Health.healthy
  return failure.local ? "neutral" : Health.unhealthy("The check's answer broke off.")
}

const judgeFailedCheck = ({ local, reason }: UpstreamFailed): CheckResult =>
  local ? "neutral" : Health.unhealthy(`The check failed with ${reason}.`)

/** Keeps the attempt's permits for as long as its body is still coming, and judges the target by how that ends. */
const followBody = (exchange: UpstreamResponse): Effect.Effect<UpstreamResponse> => {
  if (exchange.state === "complete") return Effect.succeed(exchange)
  const scope = Scope.makeUnsafe()
  exchange.onClose(() => Effect.runFork(Scope.close(scope, Exit.void)))
  return Effect.map(Effect.andThen(Scope.provide(Bulkhead.retain, scope), Balancer.judgeLater), (judge) => {
    // How a tunnel ends says little of the target: either side may drop it at any time.
    if (exchange.tunnel !== undefined) judge("success")
    else exchange.onClose(() => judge(exchange.upstreamAborted ? "failure" : "success"))
    return exchange
  })
}

/**
 * An upstream may close an idle connection just as a request sets out on it, which is nobody's fault. Once any of it has
 * gone, only its method makes it safe to send again: an `Idempotency-Key` is trusted only by a pool that has `retry`.
 */
const mayResend = (request: ProxyRequest, exchange: UpstreamResponse, { reason }: UpstreamFailed): boolean =>
  reason === "connection_terminated" &&
  exchange.transport?.staleConnection === true &&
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

/** What a target needs of its pool, which stays the same through reloads. */
export interface TargetPool extends FailureReporting {
  /** How many of its targets can take a request. */
  readonly usable: () => number
}

/** One upstream server, and the connections to it. */
export class Target {
  readonly failures: TargetFailureLog
  private readonly pool: TargetPool
  private readonly clock: Clock.Clock
  private readonly id: string
  private readonly connections: Http1Upstream
  /** The path of its URL, as it was written. */
  private readonly ownPath: string
  /** The same without trailing slashes, to be put before a request's path. */
  private readonly basePath: string
  private readonly preservesHost: boolean
  private readonly fixedHost: string | undefined

  private constructor(
    url: URL,
    { host, serverName, tls }: TargetSettings,
    pool: TargetPool,
    failures: TargetFailureLog,
    clock: Clock.Clock
  ) {
    this.clock = clock
    this.id = idOf(url)
    this.pool = pool
    this.failures = failures
    this.connections = new Http1Upstream(url, tls, serverName)
    this.ownPath = url.pathname
    this.basePath = url.pathname.replace(/\/+$/, "")
    this.preservesHost = host === "preserve"
    this.fixedHost = host === "preserve" || host === "target" ? undefined : host
  }

  /** Reads a pool's settings for its targets, with the files that they name. */
  static settings(name: string, { host = "target", tls }: PoolConfig): Effect.Effect<TargetSettings, InvalidOptions> {
    return Effect.map(readUpstreamTls(name, tls), (files) => ({ host, serverName: tls?.serverName, tls: files }))
  }

  static make(
    url: URL,
    settings: TargetSettings,
    pool: TargetPool,
    failures: TargetFailureLog
  ): Effect.Effect<Target, never, Scope.Scope> {
    return Effect.acquireRelease(
      Effect.map(Clock.Clock, (clock) => new Target(url, settings, pool, failures, clock)),
      (target) => Effect.promise(() => target.connections.close())
    )
  }

  /** One attempt. It ends when the response's headers are in, and interrupting it closes the connection. */
  send(request: ProxyRequest): Effect.Effect<UpstreamResponse, UpstreamFailed> {
    request.context.target = this.id
    request.context.attempts++
    const { path, emptyPath } = request
    return this.exchange(request, emptyPath ? this.ownPath + path.slice(1) : this.basePath + path, "attempt")
  }

  /** One run of a health check. */
  check(path: string): Effect.Effect<CheckResult> {
    const ask = (request: ProxyRequest) =>
      Effect.flatMap(this.exchange(request, path, "check"), (exchange) =>
        // Reading a small body to its end keeps the connection.
        Effect.callback<CheckResult>((resume) =>
          exchange.readAhead(CHECK_BODY, () => resume(Effect.succeed(judgeCheck(exchange))))
        )
      )
    return Effect.acquireUseRelease(
      Effect.sync(() => ProxyRequest.detached({ method: "GET", path, headers: [] })),
      ask,
      (request) => Effect.sync(() => request.close())
    ).pipe(Effect.catch((failure) => Effect.succeed(judgeFailedCheck(failure))))
  }

  private fail(failure: UpstreamFailed, purpose: Purpose): Effect.Effect<never, UpstreamFailed> {
    if (purpose === "attempt") this.failures.report(failure)
    return Effect.andThen(this.failures.warn(failure, purpose === "check"), Effect.fail(failure))
  }

  /** Records a response that is a failure, or that becomes one by breaking off. */
  private watch(exchange: UpstreamResponse, purpose: Purpose): UpstreamResponse {
    const { status, callerSetTheTime, state } = exchange
    if (purpose === "check") return exchange
    if (HttpRules.classifyStatus(status, callerSetTheTime) === "failure") this.failures.count("http_5xx", `${status}`)
    else if (state !== "complete") exchange.onClose(() => exchange.failure && this.failures.report(exchange.failure))
    return exchange
  }

  /** Ends an attempt that was interrupted, and records it if the pool's own time ran out. */
  private interrupt(exchange: UpstreamResponse): Effect.Effect<void> {
    const cause = exchange.connecting ? "connection_timeout" : "http_response_timeout"
    exchange.abort()
    return Effect.map(Deadline.remaining, (left) => void (Duration.isZero(left) && this.failures.countTimeout(cause)))
  }

  /**
   * A host that is off may drop packets, and never refuse. It gets half of an attempt's time, so that the rest can serve
   * another target. One that is known to be slow to connect gets longer.
   */
  private limitConnecting(request: ProxyRequest, exchange: UpstreamResponse, millis: number): void {
    const limit = Math.max(millis / 2, MIN_CONNECT_TIME, 2 * this.connections.connectMillis)
    if (limit >= Math.min(millis, CONNECT_TIMEOUT)) return
    const giveUp = (): void => {
      if (!exchange.connecting || this.pool.usable() <= request.unsentCount) return
      exchange.receiveError(errorWithCode("ETIMEDOUT"))
    }
    const timer = Effect.runFork(
      Effect.map(Effect.provideService(Timeout.sleep(limit), Clock.Clock, this.clock), giveUp)
    )
    exchange.onClose(() => timer.interruptUnsafe())
  }

  private exchange(
    request: ProxyRequest,
    path: string,
    purpose: Purpose,
    fresh: boolean = false
  ): Effect.Effect<UpstreamResponse, UpstreamFailed> {
    return Effect.flatMap(Deadline.remaining, (left) =>
      Effect.callback((resume) => {
        const body = request.openBody()
        const exchange: UpstreamResponse = new UpstreamResponse(body, (failure) => {
          if (failure === undefined) resume(Effect.suspend(() => followBody(this.watch(exchange, purpose))))
          else if (mayResend(request, exchange, failure)) resume(this.exchange(request, path, purpose, true))
          else resume(this.fail(failure, purpose))
        })
        const millis = Duration.toMillis(left)
        // The upstream is told whole milliseconds, so a smaller difference is none.
        exchange.callerSetTheTime = (request.callerTimeLeft?.() ?? Infinity) < millis + 0.5
        const headers = [...request.headers]
        for (const [name, value] of HttpRules.writeDeadline(millis, request.received)) {
          headers.push(name, value)
        }
        const host = this.preservesHost ? request.context.host : this.fixedHost
        if (host) headers.push("host", host)
        request.own(exchange)
        this.connections.send(request, path, headers, exchange, fresh)
        if (purpose === "check") return Effect.sync(() => exchange.abort())
        if (exchange.connecting && !exchange.callerSetTheTime) this.limitConnecting(request, exchange, millis)
        return Effect.suspend(() => this.interrupt(exchange))
      })
    )
  }
}
