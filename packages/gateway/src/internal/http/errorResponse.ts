/** The responses that the gateway writes itself. */
import { Problem } from "@seawall/core/http"
import type { Downstream } from "./downstream.ts"
import type { HeaderList } from "./headers.ts"

/** An error response of the gateway's own. */
export interface ErrorResponse extends Problem.Problem {
  /** The kind of error for `Proxy-Status`, as RFC 9209 names it. */
  readonly proxyError: string
  /** The system's error code or the parser's diagnostic. It is for the operator, and is not sent to the client. */
  readonly causeDetail?: string | undefined
}

/** Not Node's table, which has other words for some of these, and changes between its versions. */
const titles = {
  400: "Bad Request",
  404: "Not Found",
  405: "Method Not Allowed",
  408: "Request Timeout",
  413: "Content Too Large",
  417: "Expectation Failed",
  422: "Unprocessable Content",
  431: "Request Header Fields Too Large",
  500: "Internal Server Error",
  501: "Not Implemented",
  502: "Bad Gateway",
  503: "Service Unavailable",
  504: "Gateway Timeout",
  505: "HTTP Version Not Supported"
}

export const errorResponse = (
  status: keyof typeof titles,
  code: string,
  detail: string,
  proxyError: string = "http_request_error"
): ErrorResponse => ({ status, title: titles[status], code, detail, proxyError })

export const malformed = (detail: string): ErrorResponse => errorResponse(400, "MalformedRequest", detail)

export const bodyTooLarge = (limit: number): ErrorResponse =>
  errorResponse(413, "BodyTooLarge", `The request's body may have at most ${limit} bytes.`)

export const internalError: ErrorResponse = errorResponse(
  500,
  "InternalError",
  "The gateway could not handle the request.",
  "proxy_internal_error"
)

export const outOfResources: ErrorResponse = {
  ...errorResponse(503, "OutOfResources", "The gateway cannot open another connection. Try again later."),
  proxyError: "proxy_internal_error",
  retryAfterSeconds: 1
}

export const renderError = (error: ErrorResponse): ReturnType<typeof Problem.render> => {
  const { headers, body } = Problem.render(error)
  headers["proxy-status"] = `seawall; error=${error.proxyError}`
  headers["content-length"] = String(Buffer.byteLength(body))
  return { headers, body }
}

/** Sends a whole response, with the request's id. `headers` must have its length. */
export const sendResponse = (
  downstream: Downstream,
  status: number,
  headers: Readonly<Record<string, string>>,
  body?: string,
  statusText?: string
): void => {
  const list: HeaderList = []
  for (const [name, value] of Object.entries(headers)) list.push(name, value)
  const { context } = downstream
  context?.markResponseStart()
  if (context !== undefined) list.push("x-request-id", context.requestId)
  downstream.writeHead(status, statusText, list)
  downstream.end(body)
}

/** Sends an error response. If another response has begun, that is reset instead. If it has ended, nothing is done. */
export const sendError = (downstream: Downstream, error: ErrorResponse): void => {
  if (downstream.ended) return
  if (downstream.headersSent)
    return downstream.reset({ by: "gateway", cause: error.proxyError, causeDetail: error.code })
  const { context } = downstream
  if (context !== undefined) {
    context.code = error.code
    context.cause = error.proxyError
    context.causeDetail = error.causeDetail
  }
  const { headers, body } = renderError(error)
  sendResponse(downstream, error.status, headers, body, error.title)
}
