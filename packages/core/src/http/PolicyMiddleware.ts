/**
 * Server middleware that inherits the client's deadline, applies a policy, and turns rejections into responses.
 *
 * **Example**
 *
 * ```ts
 * import { Policy } from "@seawall/core"
 * import { PolicyMiddleware } from "@seawall/core/http"
 * import { Layer } from "effect"
 * import { HttpRouter, HttpServerResponse } from "effect/http"
 *
 * const Limited = PolicyMiddleware.layer(Policy.make({ name: "api", adaptive: {}, deadline: "5 seconds" }))
 *
 * const Orders = HttpRouter.add("GET", "/orders", HttpServerResponse.text("[]")).pipe(Layer.provide(Limited))
 * ```
 */
import * as Effect from "effect/Effect"
import * as HttpRouter from "effect/http/HttpRouter"
import * as HttpServerError from "effect/http/HttpServerError"
import * as HttpServerRequest from "effect/http/HttpServerRequest"
import type * as HttpServerResponse from "effect/http/HttpServerResponse"
import type * as Layer from "effect/Layer"
import * as Schema from "effect/Schema"
import type * as Scope from "effect/Scope"
import type * as Types from "effect/Types"
import * as Deadline from "../Deadline.ts"
import { InjectedFault, isResilienceError, type ResilienceError } from "../Errors.ts"
import { makeInheritedDeadlineTest, mergeCallOptions } from "../internal/http/callOptions.ts"
import { InProcess } from "../internal/pipeline/call.ts"
import type { ExecuteWith } from "../internal/pipeline/stage.ts"
import type { CallOptions, Tunable } from "../Policy.ts"
import * as Priority from "../Priority.ts"
import * as HttpRules from "./HttpRules.ts"
import * as Problem from "./Problem.ts"

type Response = HttpServerResponse.HttpServerResponse

/** What the middleware applies to each request. */
export interface Options<E, R> {
  /** A stack, a single policy, a composition, or the class of a `Policy.Service`. Its retry and hedge are not used. */
  readonly policy?: { readonly executeWith: ExecuteWith<E, R> } | undefined
  /** Whether to trust a client's `x-seawall-priority`. Default: false, as anyone can claim `critical`. */
  readonly trustPriority?: boolean | undefined
  /** Options for the call that handles a request. They override the defaults, but cannot turn on retries or hedges. */
  readonly perRequest?: ((request: HttpServerRequest.HttpServerRequest) => CallOptions<Response>) | undefined
}

/** Wraps a handler. Seawall's errors become responses, whether the policy or the handler's own calls raised them. */
export type PolicyMiddleware<PE, PR> = <E, R>(
  handler: Effect.Effect<Response, E, R>
) => Effect.Effect<Response, Exclude<E | PE, ResilienceError>, R | PR | HttpServerRequest.HttpServerRequest>

/** Whether the server responds to an error with 400 or 404. */
const isClientError = (error: unknown): boolean =>
  Schema.isSchemaError(error) ||
  (HttpServerError.isHttpServerError(error) &&
    (error.reason._tag === "RouteNotFound" || error.reason._tag === "RequestParseError"))

const runUnderPolicy = <E, R, PE, PR>(
  handler: Effect.Effect<Response, E, R>,
  policy: { readonly executeWith: ExecuteWith<PE, PR> },
  overrides: CallOptions<Response> | undefined
): Effect.Effect<Response, E | PE, R | PR> =>
  Effect.withFiber((caller) => {
    const hasInheritedDeadline = makeInheritedDeadlineTest(caller)
    let deadlineInherited = false
    const attempt = Effect.withFiber((fiber) => {
      deadlineInherited = hasInheritedDeadline(fiber)
      return handler
    })
    const defaults: CallOptions<Response> & { readonly [InProcess]: true } = {
      [InProcess]: true,
      classifyResult: (response) => HttpRules.classifyStatus(response.status, deadlineInherited),
      classifyError: (error) => (isClientError(error) ? "neutral" : "failure"),
      // A request's body can be read only once.
      retry: false,
      hedge: false
    }
    return policy.executeWith(attempt, mergeCallOptions(defaults, overrides))
  })

/** Makes the middleware. With no policy, it still enforces the client's deadline and responds to Seawall's errors. */
export const make =
  <PE = never, PR = never>(options: Options<PE, PR> = {}): PolicyMiddleware<PE, PR> =>
  <E, R>(handler: Effect.Effect<Response, E, R>) =>
    HttpServerRequest.HttpServerRequest.use((request) => {
      let handled: Effect.Effect<Response, E | PE | ResilienceError, R | PR> =
        options.policy === undefined ? handler : runUnderPolicy(handler, options.policy, options.perRequest?.(request))
      const priority = options.trustPriority === true ? HttpRules.readPriority(request.headers) : undefined
      if (priority !== undefined) handled = Priority.at(handled, priority)
      const allowed = HttpRules.readDeadline(request.headers)
      if (allowed !== Infinity) handled = Deadline.within(handled, allowed)
      return Effect.catch(handled, (error) =>
        isResilienceError(error)
          ? Effect.succeed(Problem.toResponse(Problem.fromError(error)))
          : // The guard has just ruled those out, which the compiler cannot follow for a generic type.
            Effect.fail(error as Exclude<E | PE, ResilienceError>)
      )
    })

/**
 * The middleware as a layer, to provide to the `HttpRouter` routes that it should cover. `policy` is the class of a
 * `Policy.Service`, or an effect such as `Policy.make(...)`. An `InjectedFault` is treated as a defect.
 */
export const layer = <E, R>(
  policy: Effect.Effect<Tunable<ResilienceError | InjectedFault>, E, R>,
  options?: Omit<Options<never, never>, "policy">
): Layer.Layer<HttpRouter.Request.From<"Error", ResilienceError>, E, Exclude<R, Scope.Scope>> =>
  HttpRouter.middleware<{ handles: ResilienceError }>()(
    Effect.map(policy, (made) => {
      const middleware = make({ ...options, policy: made })
      return (handler: Effect.Effect<Response, ResilienceError | Types.unhandled>) =>
        Effect.catch(middleware(handler), (error) =>
          error instanceof InjectedFault ? Effect.die(error) : Effect.fail(error)
        )
    })
  ).layer
