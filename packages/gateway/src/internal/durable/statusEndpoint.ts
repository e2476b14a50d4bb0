/** What a sender is told of its request. The address and the JSON are promised for good. */
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import { isUtf8 } from "node:buffer"
import type { IncomingMessage, ServerResponse } from "node:http"
import { sendError } from "../proxy/writeResponse.ts"
import type { Answer } from "./deliveryKernel.ts"
import { isSameSecret } from "../http/timingSafeEqual.ts"
import { isRunId } from "./idempotency.ts"
import { refusals } from "./errors.ts"
import type { StoreClient } from "./storeClient.ts"
import type { Stored } from "./readDelivery.ts"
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
export const report = (response: ServerResponse, code: 200 | 202, stored: Stored): void => {
  if (response.writableEnded) return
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
  response.writeHead(code, {
    "content-type": "application/json",
    "content-length": Buffer.byteLength(body),
    "cache-control": "no-store",
    "x-content-type-options": "nosniff",
    ...(code === 202 ? { location } : {}),
    ...(status === "pending" ? { "retry-after": "1" } : {})
  })
  response.end(body)
}

/** Serves a status address. A wrong token gets the same answer as a run that does not exist. */
export const serveStatus = (
  desk: StoreClient,
  incoming: IncomingMessage,
  target: string,
  response: ServerResponse
): Effect.Effect<void> =>
  Effect.suspend(() => {
    if (incoming.method !== "GET" && incoming.method !== "HEAD") {
      return Effect.sync(() => sendError(response.setHeader("allow", "GET, HEAD"), refusals.readOnly))
    }
    const [id = "", query] = target.slice(STATUS_PREFIX.length).split("?")
    const token = new URLSearchParams(query).get("token")
    if (!isRunId(id) || token === null) return Effect.sync(() => sendError(response, refusals.noSuchRun))
    return Effect.match(desk.find(id), {
      onFailure: () => sendError(response, refusals.notRead),
      onSuccess: (stored) =>
        stored !== undefined && isSameSecret(token, Redacted.value(stored.request.content).token)
          ? report(response, 200, stored)
          : sendError(response, refusals.noSuchRun)
    })
  })
