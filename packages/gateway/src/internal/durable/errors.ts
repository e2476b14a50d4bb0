import type { ErrorResponse } from "../http/errorResponse.ts"

const unavailable = (code: string, proxyError: string, detail: string): ErrorResponse => ({
  status: 503,
  title: "Service Unavailable",
  code,
  detail,
  retryAfterSeconds: 5,
  proxyError
})

export const refusals = {
  badKey: {
    status: 400,
    title: "Bad Request",
    code: "BadIdempotencyKey",
    detail: "Send at most one Idempotency-Key, of 1 to 255 characters.",
    proxyError: "http_request_error"
  },
  noSuchRun: {
    status: 404,
    title: "Not Found",
    code: "RunNotFound",
    detail: "No request has this status address. It may have ended too long ago.",
    proxyError: "destination_not_found"
  },
  readOnly: {
    status: 405,
    title: "Method Not Allowed",
    code: "MethodNotAllowed",
    detail: "A status address takes GET and HEAD.",
    proxyError: "http_request_error"
  },
  keyReused: {
    status: 422,
    title: "Unprocessable Content",
    code: "IdempotencyKeyReused",
    detail: "A request with this Idempotency-Key was accepted, and had another method, path, query or body.",
    proxyError: "http_request_error"
  },
  backlogFull: unavailable(
    "BacklogFull",
    "connection_limit_reached",
    "Too many requests are waiting for delivery, so this one was not accepted. Try again later."
  ),
  notStored: unavailable(
    "StoreUnavailable",
    "proxy_internal_error",
    "The gateway could not confirm that it stored the request. Send it again with the same Idempotency-Key."
  ),
  notRead: unavailable("StoreUnavailable", "proxy_internal_error", "The status cannot be read now. Try again later.")
} as const satisfies Record<string, ErrorResponse>
