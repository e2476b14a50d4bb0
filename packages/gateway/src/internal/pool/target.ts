/** One upstream server: its attempts and health checks, and the record of their failures. */
import { Balancer, Bulkhead, Deadline, Health, Timeout } from "@seawall/core"
import { HttpRules } from "@seawall/core/http"
import * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"
import type { UpstreamTls } from "../config/tlsFiles.ts"
import { CONNECT_TIMEOUT, Http1Upstream } from "../http1/upstream.ts"
import { ProxyRequest } from "../proxy/proxyRequest.ts"
import { errorWithCode, type UpstreamFailed } from "../proxy/upstreamFailed.ts"
import { UpstreamResponse } from "../proxy/upstreamResponse.ts"
import type { TargetFailureLog, TargetPool } from "./failures.ts"

/** The least time that a target gets to connect before a request leaves it for another. */
const MIN_CONNECT_TIME = 100

/** How much of a health check's body is read. */
const MAX_CHECK_BODY = 64 * 1024

/** Why a request is sent: as a client's attempt, or a health check. */
type Purpose = "attempt" | "check"

type CheckResult = Health.State | "neutral"

const classifyCheck = ({ status, failure }: UpstreamResponse): CheckResult => {
  if (status >= 400) return Health.unhealthy(`The check answered ${status}.`)
  if (failure === undefined) return Health.healthy
  return failure.local ? "neutral" : Health.unhealthy("The check's answer broke off.")
}

const classifyFailedCheck = ({ local, reason }: UpstreamFailed): CheckResult =>
  local ? "neutral" : Health.unhealthy(`The check failed with ${reason}.`)

/** Keeps the attempt's permits for as long as its body is still coming, and settles its outcome by how that ends. */
const holdUntilBodyEnds = (response: UpstreamResponse): Effect.Effect<UpstreamResponse> => {
  if (response.state === "complete") return Effect.succeed(response)
  const scope = Scope.makeUnsafe()
  response.onClose(() => Effect.runFork(Scope.close(scope, Exit.void)))
  return Effect.map(Effect.andThen(Scope.provide(Bulkhead.retain, scope), Balancer.judgeLater), (settle) => {
    // How a tunnel ends says little of the target: either side may drop it at any time.
    if (response.tunnel !== undefined) settle("success")
    else response.onClose(() => settle(response.failure?.countsAgainstTarget === true ? "failure" : "success"))
    return response
  })
}

/**
 * An upstream may close an idle connection just as a request is sent on it, which is nobody's fault. Once any of the
 * request has gone, only its method makes it safe to resend: an `Idempotency-Key` is trusted only by a pool with `retry`.
 */
const mayResend = (request: ProxyRequest, response: UpstreamResponse, { reason }: UpstreamFailed): boolean =>
  reason === "connection_terminated" &&
  response.transport?.staleConnection === true &&
  (!response.sent || HttpRules.isSafeToRepeat(request.method, {})) &&
  request.canResend

/** What a target is called in stats, events and logs. */
export const idOf = (url: URL): string => (url.pathname === "/" ? url.origin : url.href)

/** All that a target takes from its pool, as plain data. A change to it needs a new target. */
export interface TargetSettings {
  readonly host: string
  readonly serverName: string | undefined
  readonly tls: UpstreamTls
}

export class Target {
  readonly failures: TargetFailureLog
  private readonly pool: TargetPool
  private readonly id: string
  private readonly connections: Http1Upstream
  /** The path of the target's URL, as it was written. */
  private readonly ownPath: string
  /** The same without trailing slashes, to be put before a request's path. */
  private readonly basePath: string
  private readonly host: string

  constructor(url: URL, { host, serverName, tls }: TargetSettings, pool: TargetPool, failures: TargetFailureLog) {
    this.id = idOf(url)
    this.pool = pool
    this.failures = failures
    this.connections = new Http1Upstream(url, tls, serverName)
    this.ownPath = url.pathname
    this.basePath = url.pathname.replace(/\/+$/, "")
    this.host = host
  }

  close(): Effect.Effect<void> {
    return Effect.promise(() => this.connections.close())
  }

  /** One attempt. It ends when the response's headers are in, and interrupting it closes the connection. */
  send(request: ProxyRequest): Effect.Effect<UpstreamResponse, UpstreamFailed> {
    request.context.target = this.id
    request.context.attempts++
    const { path, emptyPath } = request
    return this.dispatch(request, emptyPath ? this.ownPath + path.slice(1) : this.basePath + path, "attempt")
  }

  check(path: string): Effect.Effect<CheckResult> {
    const probe = (request: ProxyRequest) =>
      Effect.flatMap(this.dispatch(request, path, "check"), (response) =>
        // Reading a small body to its end keeps the connection.
        Effect.callback<CheckResult>((resume) =>
          response.readAhead(MAX_CHECK_BODY, () => resume(Effect.succeed(classifyCheck(response))))
        )
      )
    return Effect.acquireUseRelease(
      Effect.sync(() => ProxyRequest.detached({ method: "GET", path, headers: [] })),
      probe,
      (request) => Effect.sync(() => request.close())
    ).pipe(Effect.catch((failure) => Effect.succeed(classifyFailedCheck(failure))))
  }

  private fail(failure: UpstreamFailed, purpose: Purpose): Effect.Effect<never, UpstreamFailed> {
    if (purpose === "attempt") this.failures.report(failure)
    return Effect.andThen(this.failures.warn(failure, purpose === "check"), Effect.fail(failure))
  }

  /** Records a response that is a failure, or whose body later fails. */
  private recordFailure(response: UpstreamResponse): UpstreamResponse {
    const { status, deadlineInherited, state } = response
    if (HttpRules.classifyStatus(status, deadlineInherited) === "failure") this.failures.count("http_5xx", `${status}`)
    else if (state !== "complete") response.onClose(() => response.failure && this.failures.report(response.failure))
    return response
  }

  /** Ends an attempt that was interrupted, and records it if the pool's own timeout expired. */
  private interrupt(response: UpstreamResponse): Effect.Effect<void> {
    const cause = response.connecting ? "connection_timeout" : "http_response_timeout"
    response.abort()
    return Effect.map(Deadline.remaining, (left) => void (Duration.isZero(left) && this.failures.countTimeout(cause)))
  }

  /**
   * A host that is off may drop packets, and never reject a connection. It gets half of an attempt's time, so that the rest
   * can serve another target. A target that is known to be slow to connect gets longer.
   */
  private limitConnecting(request: ProxyRequest, response: UpstreamResponse, millis: number): void {
    const limit = Math.max(millis / 2, MIN_CONNECT_TIME, 2 * this.connections.connectMillis)
    if (limit >= Math.min(millis, CONNECT_TIMEOUT)) return
    const timeOut = (): void => {
      if (!response.connecting || this.pool.usable() <= request.unsentCount) return
      response.receiveError(errorWithCode("ETIMEDOUT"))
    }
    const wait = Effect.provideService(Timeout.sleep(limit), Clock.Clock, this.pool.clock)
    const timer = Effect.runFork(Effect.map(wait, timeOut))
    response.onClose(() => timer.interruptUnsafe())
  }

  private dispatch(
    request: ProxyRequest,
    path: string,
    purpose: Purpose,
    fresh: boolean = false
  ): Effect.Effect<UpstreamResponse, UpstreamFailed> {
    return Effect.flatMap(Deadline.remaining, (left) =>
      Effect.callback((resume) => {
        const body = request.openBody()
        const response: UpstreamResponse = new UpstreamResponse(body, (failure) => {
          if (failure === undefined)
            resume(
              Effect.suspend(() => holdUntilBodyEnds(purpose === "check" ? response : this.recordFailure(response)))
            )
          else if (mayResend(request, response, failure)) resume(this.dispatch(request, path, purpose, true))
          else resume(this.fail(failure, purpose))
        })
        const millis = Duration.toMillis(left)
        // The upstream is told whole milliseconds, so a smaller difference is none.
        response.deadlineInherited = (request.callerTimeLeft?.() ?? Infinity) < millis + 0.5
        const headers = [...request.headers]
        for (const [name, value] of HttpRules.writeDeadline(millis, request.received)) {
          headers.push(name, value)
        }
        const host = this.host === "preserve" ? request.context.host : this.host === "target" ? "" : this.host
        if (host !== "") headers.push("host", host)
        request.own(response)
        this.connections.send(request, path, headers, response, fresh)
        if (purpose === "check") return Effect.sync(() => response.abort())
        if (response.connecting && !response.deadlineInherited) this.limitConnecting(request, response, millis)
        return Effect.suspend(() => this.interrupt(response))
      })
    )
  }
}
