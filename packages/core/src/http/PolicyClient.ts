/**
 * Sends the requests of Effect's `HttpClient` through a policy.
 *
 * **Example**
 *
 * ```ts
 * import { Policy } from "@seawall/core"
 * import { PolicyClient } from "@seawall/core/http"
 * import { Effect } from "effect"
 * import { HttpClient } from "effect/http"
 *
 * const makeClient = Effect.gen(function* () {
 *   const policy = yield* Policy.make({ name: "stock", retry: {}, circuitBreaker: {}, timeout: "500 millis" })
 *   return PolicyClient.wrap(yield* HttpClient.HttpClient, policy)
 * })
 * ```
 */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import { dual } from "effect/Function"
import type * as HttpBody from "effect/http/HttpBody"
import * as HttpClient from "effect/http/HttpClient"
import * as HttpClientError from "effect/http/HttpClientError"
import * as HttpClientRequest from "effect/http/HttpClientRequest"
import * as HttpClientResponse from "effect/http/HttpClientResponse"
import * as Predicate from "effect/Predicate"
import * as Stream from "effect/Stream"
import { remainingMillis } from "../internal/deadline/context.ts"
import { makeInheritedDeadlineTest, mergeCallOptions } from "../internal/http/callOptions.ts"
import { valueOrError } from "../internal/pipeline/classify.ts"
import type { ExecuteWith } from "../internal/pipeline/stage.ts"
import type { AnyFiber } from "../internal/runtime/fibers.ts"
import type { CallOptions } from "../Policy.ts"
import * as Priority from "../Priority.ts"
import * as HttpRules from "./HttpRules.ts"

type Request = HttpClientRequest.HttpClientRequest
type Response = HttpClientResponse.HttpClientResponse

/** How a wrapped client sends its requests. */
export interface Options {
  /** Whether to send the deadline and the priority as headers. Default: true. */
  readonly propagate?: boolean | undefined
  /** Options for the call that sends a request. They override the defaults, but cannot turn on retries or hedges. */
  readonly perRequest?: ((request: Request) => CallOptions<Response>) | undefined
}

/** A stack, a single policy, a composition, or the class of a `Policy.Service`. */
interface AnyPolicy<E, R> {
  readonly executeWith: ExecuteWith<E, R>
}

const isResponse = (u: unknown): u is Response => Predicate.hasProperty(u, HttpClientResponse.TypeId)

/** The response in an attempt's value, or in its error if the inner client has turned a status into an error. */
const responseIn = (outcome: unknown): Response | undefined => {
  if (isResponse(outcome)) return outcome
  return HttpClientError.isHttpClientError(outcome) && outcome.reason._tag === "StatusCodeError"
    ? outcome.reason.response
    : undefined
}

const canReplay = (body: HttpBody.HttpBody): boolean =>
  body._tag === "Raw" ? Predicate.isString(body.body) || Predicate.isUint8Array(body.body) : body._tag !== "Stream"

/** Responses to attempts whose deadline came from the caller, and not from the policy. Their 504 is neutral. */
const underInheritedDeadline = new WeakSet<Response>()

const markInheritedDeadline = <E, R>(attempt: Effect.Effect<Response, E, R>): Effect.Effect<Response, E, R> =>
  Effect.onExitPrimitive(attempt, (exit) => {
    const response = responseIn(valueOrError(exit))
    if (response !== undefined) underInheritedDeadline.add(response)
    return undefined
  })

const classify = (response: Response) => HttpRules.classifyStatus(response.status, underInheritedDeadline.has(response))

const makeHooks = (clock: Clock.Clock): CallOptions<Response> => ({
  classifyResult: classify,
  classifyError(error) {
    const response = responseIn(error)
    if (response !== undefined) return classify(response)
    const reason = HttpClientError.isHttpClientError(error) ? error.reason._tag : undefined
    return reason === "InvalidUrlError" || reason === "EncodeError" ? "neutral" : "failure"
  },
  shouldRetryResult: (response) => HttpRules.isRetryable(response.status, response.headers),
  shouldRetryError(error) {
    const response = responseIn(error)
    return response && HttpRules.isRetryable(response.status, response.headers)
  },
  retryAfter(outcome) {
    const response = responseIn(outcome)
    return response !== undefined && HttpRules.isRetryable(response.status, response.headers)
      ? HttpRules.retryAfterMillis(response.headers, clock.currentTimeMillisUnsafe())
      : undefined
  },
  // Closing a response's stream aborts its request, which frees the connection.
  release: (response) => Effect.scoped(Stream.toPull(response.stream))
})

const withContextHeaders = (request: Request, fiber: AnyFiber): Request => {
  const left = Math.min(remainingMillis(fiber), HttpRules.readDeadline(request.headers))
  const priority = fiber.getRef(Priority.Current)
  return HttpClientRequest.setHeaders(request, [
    ...HttpRules.writeDeadline(left, request.headers),
    ...(priority === "normal" ? [] : [[HttpRules.priorityHeader, priority] as const])
  ])
}

/**
 * Sends each of a client's requests through a policy. 5xx responses and transport errors count as failures. Only
 * requests that are safe to repeat are retried or hedged, `Retry-After` is honoured, and each attempt sends its
 * deadline to the server. The policy covers the time until the response's headers arrive.
 */
export const wrap: {
  <PE, PR = never>(
    policy: AnyPolicy<PE, PR>,
    options?: Options
  ): <E, R>(self: HttpClient.HttpClient.With<E, R>) => HttpClient.HttpClient.With<E | PE, R | PR>
  <E, R, PE, PR = never>(
    self: HttpClient.HttpClient.With<E, R>,
    policy: AnyPolicy<PE, PR>,
    options?: Options
  ): HttpClient.HttpClient.With<E | PE, R | PR>
} = dual(
  (args) => HttpClient.isHttpClient(args[0]),
  <E, R, PE, PR>(self: HttpClient.HttpClient.With<E, R>, policy: AnyPolicy<PE, PR>, options: Options = {}) =>
    HttpClient.transform(self, (unchanged, request) =>
      Effect.withFiber((caller) => {
        const hasInheritedDeadline = makeInheritedDeadlineTest(caller)
        const attempt =
          options.propagate === false
            ? unchanged
            : Effect.withFiber((fiber) => {
                const sent = self.postprocess(Effect.withFiberSucceed((sender) => withContextHeaders(request, sender)))
                const deadlineInherited =
                  hasInheritedDeadline(fiber) || HttpRules.readDeadline(request.headers) < remainingMillis(fiber)
                return deadlineInherited ? markInheritedDeadline(sent) : sent
              })
        // Not even a refused connection is proof that nothing was sent: the client may have been following a redirect.
        const safe = HttpRules.isSafeToRepeat(request.method, request.headers) && canReplay(request.body)
        const defaults = { ...makeHooks(caller.getRef(Clock.Clock)), retry: safe, hedge: safe }
        return policy.executeWith(attempt, mergeCallOptions(defaults, options.perRequest?.(request)))
      })
    )
)
