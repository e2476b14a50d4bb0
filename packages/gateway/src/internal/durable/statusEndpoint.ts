/** What a sender is told of its request. The address and the JSON are promised for good. */
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import { isUtf8 } from "node:buffer"
import type { Downstream } from "../http/downstream.ts"
import { sendError, sendResponse } from "../http/errorResponse.ts"
import { isSameSecret } from "../http/timingSafeEqual.ts"
import type { Answer } from "./deliveryKernel.ts"
import { refusals } from "./errors.ts"
import { isRunId } from "./idempotency.ts"
import type { Stored } from "./readDelivery.ts"
import type { StoreClient } from "./storeClient.ts"
import { STATUS_PREFIX } from "./types.ts"

const iso = (millis: number): string => new Date(millis).toISOString()

const responseOf = ({ status, truncated, content }: Answer): object => {
  const { headers, body } = Redacted.value(content)
  const bytes = Buffer.from(body, "base64")
  const text = isUtf8(bytes) && !bytes.includes(0)
  return { status, headers, body: text ? bytes.toString() : body, encoding: text ? "utf8" : "base64", truncated }
}

const reasons = { Delivered: undefined, Refused: "refused", Expired: "expired" } as const

/** Answers with where a delivery stands. */
export const report = (downstream: Downstream, code: 200 | 202, stored: Stored): void => {
  if (downstream.ended) return
  const { id, status, request, updatedAt, outcome } = stored
  const location = `${STATUS_PREFIX}${id}?token=${Redacted.value(request.content).token}`
  const body = JSON.stringify({
    id,
    status,
    location,
    acceptedAt: iso(request.acceptedAt),
    updatedAt: iso(updatedAt),
    reason: outcome && reasons[outcome._tag],
    response: outcome === undefined || outcome._tag === "Expired" ? undefined : responseOf(outcome.answer)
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

/** Serves a status address. A wrong token gets the same answer as a run that does not exist. */
export const serveStatus = (desk: StoreClient, downstream: Downstream, target: string): Effect.Effect<void> =>
  Effect.suspend(() => {
    if (downstream.method !== "GET" && downstream.method !== "HEAD") {
      downstream.setHeader("allow", "GET, HEAD")
      return Effect.sync(() => sendError(downstream, refusals.readOnly))
    }
    const [id = "", query] = target.slice(STATUS_PREFIX.length).split("?")
    const token = new URLSearchParams(query).get("token")
    if (!isRunId(id) || token === null) return Effect.sync(() => sendError(downstream, refusals.noSuchRun))
    return Effect.match(desk.find(id), {
      onFailure: () => sendError(downstream, refusals.notRead),
      onSuccess: (stored) =>
        stored !== undefined && isSameSecret(token, Redacted.value(stored.request.content).token)
          ? report(downstream, 200, stored)
          : sendError(downstream, refusals.noSuchRun)
    })
  })
