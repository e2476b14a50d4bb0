import { isResilienceError } from "@seawall/core"
import { Problem } from "@seawall/core/http"
import * as Effect from "effect/Effect"
import type { ServerResponse } from "node:http"
import { type ConnectionEnd, endings } from "../http/closeReason.ts"
import { breakOff, type ErrorResponse, errorResponses } from "../http/errorResponse.ts"
import { countStreamedBytes } from "../http/gcPacing.ts"
import { responseHeaders } from "../http/headers.ts"
import { contextOf } from "../http/requestContext.ts"
import { idleTimer } from "../system/timers.ts"
import type { Failure, Reply } from "./reply.ts"
import { tunnel } from "./tunnel.ts"
import { UpstreamResponse } from "./upstreamResponse.ts"

const proxyErrors: Readonly<Record<Exclude<Failure["_tag"], "UpstreamFailed">, string>> = {
  RateLimited: "http_request_error",
  BulkheadFull: "connection_limit_reached",
  Overloaded: "connection_limit_reached",
  CircuitOpen: "destination_unavailable",
  NoHealthyTarget: "destination_unavailable",
  TimedOut: "http_response_timeout",
  DeadlineExceeded: "http_response_timeout",
  InjectedFault: "proxy_internal_response"
}

const badGateway = (code: string, proxyError: string): ErrorResponse => ({
  status: 502,
  title: "Bad Gateway",
  code,
  detail: "The service could not be reached, or did not give a valid answer.",
  proxyError
})

export const refusalFor = (failure: Failure): ErrorResponse => {
  if (failure._tag === "UpstreamFailed") {
    // A 503 invites the client to send the request again, which is safe only if no target has seen it.
    const neverLeft = failure.local && failure.progress === "unsent"
    const refusal = neverLeft ? errorResponses.outOfResources : badGateway(failure._tag, failure.reason)
    return { ...refusal, causeDetail: failure.causeDetail }
  }
  const proxyError = proxyErrors[failure._tag]
  return isResilienceError(failure)
    ? { ...Problem.fromError(failure), proxyError }
    : badGateway(failure._tag, proxyError)
}

const endingFor = ({ failure }: UpstreamResponse): ConnectionEnd =>
  failure === undefined
    ? endings.internal
    : { by: failure.local ? "gateway" : "upstream", cause: failure.reason, causeDetail: failure.causeDetail }

const stream = (exchange: UpstreamResponse, response: ServerResponse, idleMillis: number): Effect.Effect<void> =>
  Effect.callback((resume) => {
    const idle = idleTimer(idleMillis, () =>
      finish(response.writableNeedDrain ? endings.clientNotReading : endings.upstreamSilent)
    )
    const onDrain = (): void => {
      idle.refresh()
      exchange.resume()
    }
    const stop = (): void => {
      idle.clear()
      response.off("drain", onDrain)
    }
    const finish = (early?: ConnectionEnd): void => {
      stop()
      if (early === undefined) response.end()
      else breakOff(response, early)
      resume(Effect.void)
    }
    response.on("drain", onDrain)
    // This sends the headers. `flushHeaders` would send them as UTF-8, and so garble any byte that is not ASCII.
    if (exchange.chunks.length === 0) response.write("", "latin1")
    exchange.pipeTo({
      write(chunk) {
        idle.refresh()
        countStreamedBytes(chunk)
        return response.write(chunk)
      },
      end: () => finish(),
      fail: () => finish(endingFor(exchange))
    })
    return Effect.sync(stop)
  })

/** What Node will put on a status line. The phrase means nothing, so one that it would refuse is left out. */
const PHRASE = /^[\t\x20-\x7e\x80-\xff]*$/

/** The size up to which it is cheaper to copy a body than to write it beside the headers. */
const SMALL_BODY = 2048

/** Node joins a string to the headers, but not a buffer. Latin-1 has one character for each byte, so none changes. */
const endWith = (response: ServerResponse, body: Buffer | undefined): void => {
  if (body !== undefined && body.length <= SMALL_BODY) response.end(body.toString("latin1"), "latin1")
  else response.end(body)
}

/** Gives a reply to the client. It ends when the last of the body has been handed to the client's connection. */
export const respond = (reply: Reply, response: ServerResponse, idleMillis: number): Effect.Effect<void> => {
  // The listener has refused the upload.
  if (response.headersSent) return Effect.void
  const idle = Math.min(idleMillis, 2 ** 31 - 1)
  if (reply instanceof UpstreamResponse && reply.socket !== undefined)
    return tunnel(reply, reply.socket, response, idle)
  // A 204 has no length (RFC 9110, 8.6), and some clients would wait for the bytes that one promised.
  const headers = reply.status === 204 ? { ...reply.headers, "content-length": undefined } : reply.headers
  const phrase = PHRASE.test(reply.statusText) ? reply.statusText : ""
  response.writeHead(reply.status, phrase, responseHeaders(headers, contextOf(response.req), reply.spelling))
  if (!(reply instanceof UpstreamResponse)) endWith(response, reply.body)
  else if (reply.state === "complete" && reply.chunks.length <= 1) endWith(response, reply.chunks[0])
  else return stream(reply, response, idle)
  return Effect.void
}

export { type ErrorResponse, sendError } from "../http/errorResponse.ts" // MOVED
