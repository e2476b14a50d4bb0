import { Deadline } from "@seawall/core"
import { HttpRules } from "@seawall/core/http"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import type { IncomingMessage, ServerResponse } from "node:http"
import { sendError } from "../http/errorResponse.ts"
import type { RequestContext } from "../http/requestContext.ts"
import { yieldToReads } from "../system/timers.ts"
import { ProxyRequest } from "./proxyRequest.ts"
import type { Failure, Fetch, Reply } from "./reply.ts"
import { refusalFor, respond } from "./writeResponse.ts"

/** A pool, as a route sees it. */
export interface Destination {
  readonly fetch: Fetch
  readonly idleMillis: number
  readonly maxReplayBytes: number
  /** Keeps it serving, even if a reload removes it, until the returned function is called. */
  readonly retain: () => () => void
}

/** The wait for a turn at a route's rate limiter. */
export type Admission = Effect.Effect<void, Failure>

const underCallersDeadline = (reply: Effect.Effect<Reply, Failure>, request: ProxyRequest, allowed: number) =>
  Clock.clockWith((clock) => {
    const start = clock.monotonicTimeNanosUnsafe()
    request.callerTimeLeft = () => allowed - Number(clock.monotonicTimeNanosUnsafe() - start) / 1e6
    return Deadline.within(reply, allowed)
  })

/** Proxies one request, once `admission` lets it in. However it ends, every exchange that it began is over by then. */
export const forward = (
  destination: Destination,
  incoming: IncomingMessage,
  path: string,
  response: ServerResponse,
  visit: RequestContext,
  admission: Admission | undefined
): Effect.Effect<void> => {
  const request = ProxyRequest.from(incoming, visit, path, destination.maxReplayBytes)
  // Node announces a request before it parses the body that came with it. After the reads, a small body is whole.
  const ready = admission === undefined ? yieldToReads : Effect.andThen(admission, yieldToReads)
  let reply = Effect.flatMap(ready, () => destination.fetch(request))
  const allowed = HttpRules.readDeadline(incoming.headers)
  if (allowed !== Infinity) reply = underCallersDeadline(reply, request, allowed)

  const release = destination.retain()
  return Effect.onExitPrimitive(
    Effect.matchEffect(reply, {
      onSuccess: (answer) => {
        visit.answered()
        return respond(answer, response, destination.idleMillis)
      },
      onFailure: (failure) => Effect.sync(() => sendError(response, refusalFor(failure)))
    }),
    () => {
      request.close()
      release()
      return undefined
    }
  )
}
