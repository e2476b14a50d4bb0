/** The requests that the router answers itself. */
import type { IncomingMessage, ServerResponse } from "node:http"
import { type ErrorResponse, malformed, sendError } from "../http/errorResponse.ts"
import { forwardsLeft } from "../http/headers.ts"
import type { RequestContext } from "../http/requestContext.ts"

export const badHost: ErrorResponse = malformed("The request's host is not a host name or an address.")

export const repeatedKey: ErrorResponse = malformed("The header that identifies the caller must not be sent twice.")

const methodNotAllowed: ErrorResponse = {
  status: 405,
  title: "Method Not Allowed",
  code: "MethodNotAllowed",
  detail: "No route takes this method on this path. The Allow header lists those that do.",
  proxyError: "http_request_denied"
}

const loop: ErrorResponse = {
  status: 502,
  title: "Bad Gateway",
  code: "LoopDetected",
  detail: "The request has passed through too many gateways. One of them may have itself as a target.",
  proxyError: "proxy_loop_detected"
}

export const refuseMethod = (response: ServerResponse, allowed: ReadonlyArray<string>): void =>
  sendError(response.setHeader("allow", allowed.join(", ")), methodNotAllowed)

/** Answers an OPTIONS request that is meant for the gateway itself. */
export const answerOptions = (response: ServerResponse, visit: RequestContext): void =>
  void response.writeHead(200, { "x-request-id": visit.requestId, "content-length": "0" }).end()

/** Gateways may stand in a row, so only this many passes are taken for a loop. */
const MAX_PASSES = 10

/** Answers a request that must not be passed on, and says whether it did. */
export const respondLocally = (request: IncomingMessage, response: ServerResponse, visit: RequestContext): boolean => {
  const { via } = request.headers
  if (via !== undefined && via.split(" seawall").length > MAX_PASSES) sendError(response, loop)
  else if (forwardsLeft(request) !== 0) return false
  else if (visit.method === "OPTIONS") answerOptions(response, visit)
  // An echo of the request would show its credentials to a script.
  else refuseMethod(response, ["OPTIONS"])
  return true
}
