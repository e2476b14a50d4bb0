/** Reports a delivery's status to its client. The status address and its JSON are public, and must not change. */
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import { isUtf8 } from "node:buffer"
import type { Downstream } from "../http/downstream.ts"
import { errorResponse, type ErrorResponse, sendError, sendResponse } from "../http/errorResponse.ts"
import { isSameSecret } from "../http/timingSafeEqual.ts"
import type { StoredResponse } from "./deliveryKernel.ts"
import { isRunId } from "./idempotency.ts"
import type { DeliveryRecord } from "./readDelivery.ts"
import type { StoreClient } from "./storeClient.ts"
import { STATUS_PREFIX } from "./types.ts"

/** A 503 that asks the client to retry in 5 seconds. */
export const unavailable = (code: string, detail: string, proxyError = "proxy_internal_error"): ErrorResponse => ({
  ...errorResponse(503, code, detail, proxyError),
  retryAfterSeconds: 5
})

const NOT_FOUND = "No request has this status address. It may have ended too long ago."
const runNotFound = errorResponse(404, "RunNotFound", NOT_FOUND, "destination_not_found")
const methodNotAllowed = errorResponse(405, "MethodNotAllowed", "A status address takes GET and HEAD.")
const readFailed = unavailable("StoreUnavailable", "The status cannot be read now. Try again later.")

const iso = (millis: number): string => new Date(millis).toISOString()

const responseToJson = ({ status, truncated, content }: StoredResponse): object => {
  const { headers, body } = Redacted.value(content)
  const bytes = Buffer.from(body, "base64")
  const isText = isUtf8(bytes) && !bytes.includes(0)
  return { status, headers, body: isText ? bytes.toString() : body, encoding: isText ? "utf8" : "base64", truncated }
}

const reasons = { Delivered: undefined, Refused: "refused", Expired: "expired" } as const

export const sendStatus = (downstream: Downstream, code: 200 | 202, delivery: DeliveryRecord): void => {
  if (downstream.ended) return
  const { id, status, request, updatedAt, outcome } = delivery
  const location = `${STATUS_PREFIX}${id}?token=${Redacted.value(request.content).token}`
  const body = JSON.stringify({
    id,
    status,
    location,
    acceptedAt: iso(request.acceptedAt),
    updatedAt: iso(updatedAt),
    reason: outcome && reasons[outcome._tag],
    response: outcome === undefined || outcome._tag === "Expired" ? undefined : responseToJson(outcome.answer)
  })
  const headers = {
    "content-type": "application/json",
    "content-length": String(Buffer.byteLength(body)),
    "cache-control": "no-store",
    "x-content-type-options": "nosniff",
    ...(code === 202 ? { location } : {}),
    ...(status === "pending" ? { "retry-after": "1" } : {})
  }
  sendResponse(downstream, code, headers, body)
}

/** Serves a status address. A wrong token gets the same response as a run that does not exist. */
export const serveStatus = (store: StoreClient, downstream: Downstream, target: string): Effect.Effect<void> =>
  Effect.suspend(() => {
    if (downstream.method !== "GET" && downstream.method !== "HEAD") {
      downstream.setHeader("allow", "GET, HEAD")
      return Effect.sync(() => sendError(downstream, methodNotAllowed))
    }
    const [id = "", query] = target.slice(STATUS_PREFIX.length).split("?")
    const token = new URLSearchParams(query).get("token")
    if (!isRunId(id) || token === null) return Effect.sync(() => sendError(downstream, runNotFound))
    return Effect.match(store.find(id), {
      onFailure: () => sendError(downstream, readFailed),
      onSuccess: (delivery) =>
        delivery !== undefined && isSameSecret(token, Redacted.value(delivery.request.content).token)
          ? sendStatus(downstream, 200, delivery)
          : sendError(downstream, runNotFound)
    })
  })
