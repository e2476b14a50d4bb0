import type { Balancer } from "@seawall/core"
import { HttpRules } from "@seawall/core/http"
import type * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import { UpstreamResponse } from "../proxy/upstreamResponse.ts"
import type { Failure } from "../proxy/reply.ts"
import { UpstreamFailed } from "../proxy/upstreamFailed.ts"
import type { Send } from "../cache/lookup.ts"
import type { Target } from "./target.ts"

const classifyResult = ({ status, callerSetTheTime }: UpstreamResponse) =>
  HttpRules.classifyStatus(status, callerSetTheTime)

const classifyError = (error: unknown) => (error instanceof UpstreamFailed && !error.counts ? "neutral" : undefined)

/** Sends requests through a pool's stack and balancer, and tells those what each outcome means. */
export const makeSend = (balanced: Balancer.Balanced<Target, Failure>, clock: Clock.Clock): Send => {
  const retryAfter = (outcome: unknown) =>
    outcome instanceof UpstreamResponse && HttpRules.isRetryable(outcome.status, outcome.headers)
      ? HttpRules.retryAfterMillis(outcome.headers, clock.currentTimeMillisUnsafe())
      : undefined

  return (request) => {
    /** A whole answer that was dropped for another attempt, for as long as no other has gone to a target. */
    let dropped: UpstreamResponse | undefined
    const attempt = (target: Target) => {
      dropped = undefined
      return target.send(request)
    }
    const answer = balanced.executeWith(attempt, {
      classifyResult,
      classifyError,
      shouldRetryResult: ({ status, headers }) => HttpRules.isRetryable(status, headers) && request.canResend,
      shouldRetryError: (error) => request.canResend && (error instanceof UpstreamFailed ? !error.local : undefined),
      retryAfter,
      release: (exchange) =>
        Effect.sync(() => {
          if (exchange.state === "complete") dropped = exchange
          else exchange.abort()
        }),
      hedge: request.canHedge,
      waitingOnCaller: () => request.waitingOnClient
    })
    // The refusal of a retry would tell the client that nothing was sent.
    return Effect.catch(answer, (failure) => (dropped === undefined ? Effect.fail(failure) : Effect.succeed(dropped)))
  }
}
