/** How a pool uses core's policies: the settings of its stack, and the hooks that classify each HTTP attempt. */
import type { Balancer, Policy } from "@seawall/core"
import { HttpRules } from "@seawall/core/http"
import { SettingsSchema } from "@seawall/core/settings"
import type * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import * as Struct from "effect/Struct"
import type { PoolConfig } from "../../GatewayConfig.ts"
import { DEFAULT_DEADLINE } from "../config/pool.ts"
import type { Send } from "../proxy/proxyRequest.ts"
import { type Failure, UpstreamFailed } from "../proxy/upstreamFailed.ts"
import { UpstreamResponse } from "../proxy/upstreamResponse.ts"
import type { RefCounted } from "../resource/refCounted.ts"
import type { Target } from "./target.ts"

/** The policy keys of a pool's configuration, with the defaults and rules that are the gateway's own. */
export const stackSettingsOf = (config: PoolConfig): Policy.Settings => {
  const { deadline = DEFAULT_DEADLINE, timeout, rateLimiter } = config
  return {
    ...Struct.pick(config, Struct.keys(SettingsSchema.stackFields)),
    deadline,
    // An attempt that ran on could still connect, and send a POST that its retry or its fallback has already sent.
    timeout: Predicate.hasProperty(timeout, "duration") ? { ...timeout, runOn: false } : timeout,
    // An upstream's Retry-After is often meant for one client, and a pause would delay all of them.
    rateLimiter: rateLimiter && { ...rateLimiter, maxPause: rateLimiter.maxPause ?? 0 }
  }
}

const classifyResult = ({ status, deadlineInherited }: UpstreamResponse) =>
  HttpRules.classifyStatus(status, deadlineInherited)

const classifyError = (error: unknown) =>
  error instanceof UpstreamFailed && !error.countsAgainstTarget ? "neutral" : undefined

/** An attempt retains its target until its body ends, so that a reload does not close a connection in use. */
const releaseAfterBody = (response: UpstreamResponse, release: () => void): void => response.onClose(release)

/** Sends requests through a pool's stack and balancer, with the hooks that classify each attempt. */
export const makeSend = (balanced: Balancer.Balanced<RefCounted<Target>, Failure>, clock: Clock.Clock): Send => {
  const retryAfter = (outcome: unknown) =>
    outcome instanceof UpstreamResponse && HttpRules.isRetryable(outcome.status, outcome.headers)
      ? HttpRules.retryAfterMillis(outcome.headers, clock.currentTimeMillisUnsafe())
      : undefined

  const send: Send = (request) => {
    /**
     * A complete response that was dropped for another attempt, until that attempt reaches a target. Core's retry
     * cannot fall back on it, because core never returns a value that it has passed to `release`.
     */
    let dropped: UpstreamResponse | undefined
    const attempt = (target: Target) => {
      dropped = undefined
      return target.send(request)
    }
    const result = balanced.executeWith((target) => target.use(attempt, releaseAfterBody), {
      classifyResult,
      classifyError,
      shouldRetryResult: ({ status, headers }) => HttpRules.isRetryable(status, headers) && request.canResend,
      shouldRetryError: (error) => request.canResend && (error instanceof UpstreamFailed ? !error.local : undefined),
      retryAfter,
      release: (response) =>
        Effect.sync(() => {
          if (response.state === "complete") dropped = response
          else response.abort()
        }),
      hedge: request.canHedge,
      waitingOnCaller: () => request.waitingForClient
    })
    // The error of a retry that was never sent would suggest to the client that the request had not been sent at all.
    return Effect.catch(result, (failure) => (dropped === undefined ? Effect.fail(failure) : Effect.succeed(dropped)))
  }
  return (request) => Effect.suspend(() => send(request))
}
