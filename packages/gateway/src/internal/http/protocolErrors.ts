import type { ErrorResponse } from "../proxy/writeResponse.ts"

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
