/**
 * Renders Seawall's errors as `application/problem+json` responses (RFC 9457), with the error's tag in `code`.
 *
 * **Example**
 *
 * ```ts
 * import type { ServerResponse } from "node:http"
 * import type { ResilienceError } from "@seawall/core"
 * import { Problem } from "@seawall/core/http"
 *
 * const sendError = (response: ServerResponse, error: ResilienceError) => {
 *   const problem = Problem.fromError(error)
 *   const { headers, body } = Problem.render(problem)
 *   response.writeHead(problem.status, headers).end(body)
 * }
 * ```
 */
import * as Duration from "effect/Duration"
import * as HttpServerResponse from "effect/http/HttpServerResponse"
import * as ProblemDetails from "effect/http/ProblemDetails"
import { isRejection, type ResilienceError } from "../Errors.ts"

/** A response that is safe to show to anyone: it names no policy, setting or address. */
export interface Problem {
  readonly status: number
  readonly code: string
  /** The status's reason phrase. */
  readonly title: string
  readonly detail: string
  /** The value of `Retry-After`, where the wait is known. */
  readonly retryAfterSeconds?: number | undefined
}

const unavailable = (detail: string) => ({ status: 503, title: "Service Unavailable", detail })
const timeout = (detail: string) => ({ status: 504, title: "Gateway Timeout", detail })

const byTag: Readonly<Record<ResilienceError["_tag"], Omit<Problem, "code">>> = {
  RateLimited: { status: 429, title: "Too Many Requests", detail: "The rate limit has been reached. Try again later." },
  BulkheadFull: unavailable("The service has too many requests in progress. Try again later."),
  CircuitOpen: unavailable("The service has been failing, and is being given time to recover. Try again later."),
  Overloaded: unavailable("The service is overloaded. Try again later."),
  NoHealthyTarget: unavailable("No instance of the service is healthy. Try again later."),
  TimedOut: timeout("The service did not answer in time. It may still have acted on the request."),
  DeadlineExceeded: timeout("The request's deadline passed. The service may still have acted on it.")
}

/** The problem for an error: 429 for `RateLimited`, 503 for other rejections, and 504 for a timeout or a deadline. */
export const fromError = (error: ResilienceError): Problem => ({
  ...byTag[error._tag],
  code: error._tag,
  retryAfterSeconds:
    isRejection(error) && error.retryAfter !== undefined
      ? Math.max(1, Math.ceil(Duration.toSeconds(error.retryAfter)))
      : undefined
})

/** The headers and body of a problem, for any server. */
export const render = (problem: Problem): { readonly headers: Record<string, string>; readonly body: string } => {
  const { status, code, title, detail, retryAfterSeconds } = problem
  const headers: Record<string, string> = { "content-type": ProblemDetails.contentType, "cache-control": "no-store" }
  if (retryAfterSeconds !== undefined) headers["retry-after"] = String(retryAfterSeconds)
  return { headers, body: JSON.stringify({ type: ProblemDetails.blankType, title, status, detail, code }) }
}

/** A problem as the response of an Effect server. */
export const toResponse = (problem: Problem): HttpServerResponse.HttpServerResponse => {
  const { headers, body } = render(problem)
  return HttpServerResponse.text(body, { status: problem.status, headers, contentType: ProblemDetails.contentType })
}
