import { Problem } from "@seawall/core/http"
import type { ServerResponse } from "node:http"
import { reset } from "../http1/sockets.ts"
import { type ConnectionEnd, noteEnding } from "./closeReason.ts"
import { contextOf } from "./requestContext.ts"

/** An answer of the gateway's own, with its kind of error as RFC 9209 names it. */
export interface ErrorResponse extends Problem.Problem {
  readonly proxyError: string
  /** The system's code or the parser's complaint behind it. It is for the operator, and the client is not told. */
  readonly causeDetail?: string | undefined
}

export const errorResponses = {
  badPath: {
    status: 400,
    title: "Bad Request",
    code: "BadPath",
    detail: "The path must start with a slash, and have no . or .. segment, plain or percent-encoded.",
    proxyError: "http_request_error"
  },
  noRoute: {
    status: 404,
    title: "Not Found",
    code: "NoRoute",
    detail: "No route matches this path.",
    proxyError: "destination_not_found"
  },
  internal: {
    status: 500,
    title: "Internal Server Error",
    code: "InternalError",
    detail: "The gateway could not handle the request.",
    proxyError: "proxy_internal_error"
  },
  outOfResources: {
    status: 503,
    title: "Service Unavailable",
    code: "OutOfResources",
    detail: "The gateway cannot open another connection. Try again later.",
    retryAfterSeconds: 1,
    proxyError: "proxy_internal_error"
  }
} as const satisfies Record<string, ErrorResponse>

const refusal = (status: number, title: string, code: string, detail: string): ErrorResponse => ({
  status,
  title,
  code,
  detail,
  proxyError: "http_request_error"
})

export const malformed = (detail: string): ErrorResponse => refusal(400, "Bad Request", "MalformedRequest", detail)

export const bodyTooLarge = (limit: number): ErrorResponse =>
  refusal(413, "Content Too Large", "BodyTooLarge", `The request's body may have at most ${limit} bytes.`)

export const headersTooLarge = (limit: number): ErrorResponse =>
  refusal(
    431,
    "Request Header Fields Too Large",
    "HeadersTooLarge",
    `The request's target and headers may have at most ${limit} bytes.`
  )

/** The listener's answers that need no figure. */
export const protocolErrors = {
  httpsRequired: refusal(400, "Bad Request", "HttpsRequired", "This port serves HTTPS, and was sent plain HTTP."),
  slowHeaders: refusal(408, "Request Timeout", "HeadersTimedOut", "The request's headers did not arrive in time."),
  slowUpload: refusal(408, "Request Timeout", "UploadTimedOut", "The request's body stopped arriving."),
  expectation: refusal(417, "Expectation Failed", "UnsupportedExpectation", "Expect may only be 100-continue."),
  connect: refusal(501, "Not Implemented", "UnsupportedMethod", "The gateway does not serve CONNECT."),
  coding: refusal(
    501,
    "Not Implemented",
    "UnsupportedTransferCoding",
    "The only transfer coding supported is chunked."
  ),
  version: refusal(505, "HTTP Version Not Supported", "UnsupportedVersion", "The gateway serves HTTP/1.0 and 1.1."),
  connections: {
    ...refusal(
      503,
      "Service Unavailable",
      "TooManyConnections",
      "The gateway has too many connections. Try again later."
    ),
    retryAfterSeconds: 1,
    proxyError: "connection_limit_reached"
  }
} as const satisfies Record<string, ErrorResponse>

/** Cuts a response off, in a way that the client cannot take for its end. */
export const breakOff = (response: ServerResponse, ending: ConnectionEnd): void => {
  noteEnding(response.req.socket, ending)
  // An HTTP/1.0 body may have no framing but the close of the connection, so there it takes a reset.
  if (response.req.httpVersion === "1.0") reset(response.req.socket)
  else response.destroy()
}

/** The headers and the body of a refusal. */
export const render = (refusal: ErrorResponse): ReturnType<typeof Problem.render> => {
  const { headers, body } = Problem.render(refusal)
  headers["proxy-status"] = `seawall; error=${refusal.proxyError}`
  headers["content-length"] = String(Buffer.byteLength(body))
  return { headers, body }
}

/** Gives the gateway's own answer. One that has begun is cut off instead, and one that has ended is left alone. */
export const sendError = (response: ServerResponse, refusal: ErrorResponse): void => {
  if (response.writableEnded) return
  if (response.headersSent) {
    return breakOff(response, { by: "gateway", cause: refusal.proxyError, causeDetail: refusal.code })
  }
  const { headers, body } = render(refusal)
  const visit = contextOf(response.req)
  if (visit !== undefined) {
    visit.code = refusal.code
    visit.cause = refusal.proxyError
    visit.causeDetail = refusal.causeDetail
    visit.answered()
    headers["x-request-id"] = visit.requestId
  }
  response.writeHead(refusal.status, refusal.title, headers).end(body)
}
