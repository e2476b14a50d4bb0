/** Proxies one request to a pool. */
import { Deadline } from "@seawall/core"
import { HttpRules } from "@seawall/core/http"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import type { Downstream } from "../http/downstream.ts"
import { sendError } from "../http/errorResponse.ts"
import type { RequestContext } from "../http/requestContext.ts"
import { yieldToReads } from "../system/timers.ts"
import { type Fetch, ProxyRequest } from "./proxyRequest.ts"
import { errorResponseFor, type Failure } from "./upstreamFailed.ts"
import { writeResponse } from "./writeResponse.ts"

/** A pool, as a route sees it. */
export interface Destination {
  readonly fetch: Fetch
  readonly idleMillis: number
  readonly maxReplayBytes: number
  /** Keeps the pool serving, even if a reload removes it, until the returned function is called. */
  readonly retain: () => () => void
}

/** A request whose route is known. */
export interface RoutedRequest {
  readonly downstream: Downstream
  readonly context: RequestContext
  /** The path and query, less any prefix that the route strips. */
  readonly path: string
  /** Waits for a permit of the route's rate limiter, if it has one. */
  readonly admission: Effect.Effect<void, Failure> | undefined
}

const withCallerDeadline = (fetching: ReturnType<Fetch>, request: ProxyRequest, allowed: number) =>
  Clock.clockWith((clock) => {
    const start = clock.monotonicTimeNanosUnsafe()
    request.callerTimeLeft = () => allowed - Number(clock.monotonicTimeNanosUnsafe() - start) / 1e6
    return Deadline.within(fetching, allowed)
  })

/** However the returned effect ends, every request that it sent to a target is over by then. */
export const forward = (destination: Destination, routed: RoutedRequest): Effect.Effect<void> => {
  const { downstream, context, path, admission } = routed
  const request = ProxyRequest.from(downstream, context, path, destination.maxReplayBytes)
  // Node announces a request before it parses the body that came with it. After the reads, a small body is whole.
  const ready = admission === undefined ? yieldToReads : Effect.andThen(admission, yieldToReads)
  let fetching = Effect.flatMap(ready, () => destination.fetch(request))
  const allowed = HttpRules.readDeadline(downstream.headers)
  if (allowed !== Infinity) fetching = withCallerDeadline(fetching, request, allowed)

  const release = destination.retain()
  return Effect.onExitPrimitive(
    Effect.matchEffect(fetching, {
      onSuccess: (response) => {
        context.markResponseStart()
        return writeResponse(response, downstream, destination.idleMillis)
      },
      onFailure: (failure) => Effect.sync(() => sendError(downstream, errorResponseFor(failure)))
    }),
    () => {
      request.close()
      release()
      return undefined
    }
  )
}
