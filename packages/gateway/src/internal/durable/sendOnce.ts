/** Sends a stored request once through its pool's policies, and classifies the result. */
import { isRejection, Priority, Timeout } from "@seawall/core"
import { HttpRules } from "@seawall/core/http"
import * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import { responseHeaders } from "../http/headers.ts"
import type { Pool } from "../pool/pool.ts"
import { ProxyRequest } from "../proxy/proxyRequest.ts"
import type { Failure } from "../proxy/upstreamFailed.ts"
import type { UpstreamResponse } from "../proxy/upstreamResponse.ts"
import type { StoredRequest, StoredResponse } from "./deliveryKernel.ts"
import type { DurableSettings } from "./settings.ts"

/** A send that may succeed later. Operators see `message`, so it quotes nothing from the request or the response. */
interface RetryableFailure {
  readonly _tag: "Retryable"
  readonly message: string
  readonly retryAfterMillis: number
  /** Whether the upstream is down or overloaded, as opposed to having a problem with this one request. */
  readonly overloaded: boolean
}

/** A `Conflict` is a 409, which may be permanent, or may mean that the upstream is still processing the same key. */
type SendResult =
  | RetryableFailure
  | { readonly _tag: "Delivered" | "Rejected" | "Conflict"; readonly response: StoredResponse }

export const retryable = (
  message: string,
  retryAfterMillis: number = 0,
  overloaded: boolean = true
): RetryableFailure => ({ _tag: "Retryable", message, retryAfterMillis, overloaded })

const fromPoolFailure = (failure: Failure): RetryableFailure =>
  retryable(
    `The pool gave no answer: ${failure._tag === "UpstreamFailed" ? failure.reason : failure._tag}.`,
    isRejection(failure) && failure.retryAfter !== undefined ? Duration.toMillis(failure.retryAfter) : 0
  )

/** The headers that a plain route would pass to its client, without those that the gateway adds. */
const headersOf = ({ headers }: UpstreamResponse): Record<string, string | Array<string>> => {
  const passed = responseHeaders(headers).filter((_, index) => index % 2 === 0)
  return Object.fromEntries(
    Object.entries(headers).flatMap(([name, value]) =>
      value !== undefined && passed.includes(name) ? [[name, value]] : []
    )
  )
}

/** The upstream has already acted, so a body that is too long, stalls or is aborted is truncated, and is no failure. */
const readResponse = Effect.fnUntraced(function* (upstream: UpstreamResponse, maxBytes: number, maxMillis: number) {
  yield* Effect.raceFirst(
    Effect.callback<void>((resume) => upstream.readAhead(maxBytes, () => resume(Effect.void))),
    Timeout.sleep(maxMillis)
  )
  const received = Buffer.concat(upstream.chunks)
  const body = received.subarray(0, maxBytes)
  return {
    status: upstream.status,
    bodyBytes: body.length,
    truncated: upstream.state !== "complete" || body.length < received.length,
    content: Redacted.make({ headers: headersOf(upstream), body: body.toString("base64") })
  } satisfies StoredResponse
})

const classify = Effect.fnUntraced(function* (
  upstream: UpstreamResponse,
  pool: Pool,
  settings: DurableSettings
): Effect.fn.Return<SendResult> {
  const { status, headers } = upstream
  const retryAfter = HttpRules.retryAfterMillis(headers, yield* Clock.currentTimeMillis)
  const conflict = status === 409 && settings.retriesConflicts
  if (settings.isRetryable(status) || (conflict && retryAfter !== undefined)) {
    return retryable(`The upstream answered ${status}.`, retryAfter, status === 429 || status >= 500)
  }
  const response = yield* readResponse(upstream, settings.maxResponseBytes, pool.idleMillis)
  if (conflict) return { _tag: "Conflict", response }
  // A redirect other than 303 asks for the request to be sent elsewhere, so the request has had no effect.
  return { _tag: status < 300 || status === 303 ? "Delivered" : "Rejected", response }
})

export const sendOnce = (pool: Pool, stored: StoredRequest, settings: DurableSettings): Effect.Effect<SendResult> => {
  const { method, host, priority = "normal" } = stored
  const { target: path, headers, body } = Redacted.value(stored.content)
  return Effect.acquireUseRelease(
    Effect.sync(() => {
      const options = { method, path, clientPath: stored.path, headers, body: Buffer.from(body, "base64") }
      const request = ProxyRequest.detached(options)
      request.context.host = host
      return { request, release: pool.retain() }
    }),
    ({ request }) =>
      Effect.matchEffect(Priority.at(pool.send(request), priority), {
        onSuccess: (upstream) => classify(upstream, pool, settings),
        onFailure: (failure) => Effect.succeed(fromPoolFailure(failure))
      }),
    ({ request, release }) => Effect.sync(() => (request.close(), release()))
  )
}
