/** One try at a delivery, through the pool's policies. */
import { isRejection, Priority, Timeout } from "@seawall/core"
import { HttpRules } from "@seawall/core/http"
import * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import type { Pool } from "../pool/pool.ts"
import type { UpstreamResponse } from "../proxy/upstreamResponse.ts"
import { responseHeaders } from "../http/headers.ts"
import { ProxyRequest } from "../proxy/proxyRequest.ts"
import type { Failure } from "../proxy/upstreamFailed.ts"
import type { Accepted, Answer } from "./deliveryKernel.ts"
import type { Settings } from "./settings.ts"

/** A try that another may better. Its message is shown to operators, so it quotes nothing of the request or the answer. */
export interface RetryableFailure {
  readonly _tag: "Setback"
  readonly message: string
  readonly retryAfterMillis: number
  /** Whether it says that the upstream cannot take more now, as opposed to something about this one request. */
  readonly overloaded: boolean
}

/** A `Conflict` is a 409, which may be for good, or may say that the upstream is still at work on the same key. */
export type Tried = RetryableFailure | { readonly _tag: "Delivered" | "Refused" | "Conflict"; readonly answer: Answer }

export const setback = (
  message: string,
  retryAfterMillis: number = 0,
  overloaded: boolean = true
): RetryableFailure => ({
  _tag: "Setback",
  message,
  retryAfterMillis,
  overloaded
})

const unanswered = (failure: Failure): RetryableFailure =>
  setback(
    `The pool gave no answer: ${failure._tag === "UpstreamFailed" ? failure.reason : failure._tag}.`,
    isRejection(failure) && failure.retryAfter !== undefined ? Duration.toMillis(failure.retryAfter) : 0
  )

/** The headers that a client of a plain route would have got, but for those that the gateway adds. */
const headersOf = ({ headers }: UpstreamResponse): Record<string, string | Array<string>> => {
  const passed = responseHeaders(headers).filter((_, index) => index % 2 === 0)
  return Object.fromEntries(
    Object.entries(headers).flatMap(([name, value]) =>
      value !== undefined && passed.includes(name) ? [[name, value]] : []
    )
  )
}

/** The upstream has acted by now, so a body that is too long, stalls or breaks off is kept as far as it goes. */
const readAnswer = Effect.fnUntraced(function* (exchange: UpstreamResponse, maxBytes: number, maxMillis: number) {
  yield* Effect.raceFirst(
    Effect.callback<void>((resume) => exchange.readAhead(maxBytes, () => resume(Effect.void))),
    Timeout.sleep(maxMillis)
  )
  const received = Buffer.concat(exchange.chunks)
  const body = received.subarray(0, maxBytes)
  return {
    status: exchange.status,
    bodyBytes: body.length,
    truncated: exchange.state !== "complete" || body.length < received.length,
    content: Redacted.make({ headers: headersOf(exchange), body: body.toString("base64") })
  } satisfies Answer
})

const judge = Effect.fnUntraced(function* (
  exchange: UpstreamResponse,
  pool: Pool,
  settings: Settings
): Effect.fn.Return<Tried> {
  const { status, headers } = exchange
  const retryAfter = HttpRules.retryAfterMillis(headers, yield* Clock.currentTimeMillis)
  const conflict = status === 409 && settings.judgesConflicts
  if (settings.retries(status) || (conflict && retryAfter !== undefined)) {
    return setback(`The upstream answered ${status}.`, retryAfter, status === 429 || status >= 500)
  }
  const answer = yield* readAnswer(exchange, settings.maxResponseBytes, pool.idleMillis)
  if (conflict) return { _tag: "Conflict", answer }
  // Any other redirection asks for the request to be sent elsewhere, so it has not had its effect.
  return { _tag: status < 300 || status === 303 ? "Delivered" : "Refused", answer }
})

export const send = (pool: Pool, accepted: Accepted, settings: Settings): Effect.Effect<Tried> => {
  const { method, host, priority = "normal" } = accepted
  const { target: path, headers, body } = Redacted.value(accepted.content)
  return Effect.acquireUseRelease(
    Effect.sync(() => {
      const request = ProxyRequest.detached({
        method,
        path,
        clientPath: accepted.path,
        headers,
        body: Buffer.from(body, "base64")
      })
      request.context.host = host
      return { request, release: pool.retain() }
    }),
    ({ request }) =>
      Effect.matchEffect(Priority.at(pool.send(request), priority), {
        onSuccess: (exchange) => judge(exchange, pool, settings),
        onFailure: (failure) => Effect.succeed(unanswered(failure))
      }),
    ({ request, release }) => Effect.sync(() => (request.close(), release()))
  )
}
