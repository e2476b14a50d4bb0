/** Server middleware that takes on the caller's deadline, applies a policy, and answers rejections with a status. */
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
import { InProcess } from "../internal/pipeline/call.ts"
import type { CallOptions } from "../internal/pipeline/hooks.ts"
import type { ExecuteWith, Tunable } from "../internal/pipeline/stage.ts"
import * as Priority from "../Priority.ts"
import { makeInheritedDeadlineTest, mergeCallOptions } from "../internal/http/callOptions.ts"
import * as HttpRules from "./HttpRules.ts"
import * as Problem from "./Problem.ts"

type Response = HttpServerResponse.HttpServerResponse

/** What the middleware applies to each request. */
export interface Options<E, R> {
  /** A stack, a single policy, a composition, or the class of a `Policy.Service`. Its retry and hedge are not used. */
  readonly policy?: { readonly executeWith: ExecuteWith<E, R> } | undefined
  /** Whether to believe a caller's `x-seawall-priority`. The default is false, as anyone can claim `critical`. */
  readonly trustPriority?: boolean | undefined
  /** Options for the call that handles a request. They replace the middleware's own, but cannot turn repeats on. */
  readonly perRequest?: ((request: HttpServerRequest.HttpServerRequest) => CallOptions<Response>) | undefined
}

/** Wraps a handler. Seawall's errors leave its type, whether the policy or the handler's own calls raised them. */
export type PolicyMiddleware<PE, PR> = <E, R>(
  handler: Effect.Effect<Response, E, R>
) => Effect.Effect<Response, Exclude<E | PE, ResilienceError>, R | PR | HttpServerRequest.HttpServerRequest>

/** Errors that the server answers with 400 or 404. */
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

/** Makes the middleware. With no policy, it still enforces the caller's deadline and answers Seawall's errors. */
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
 * The middleware as a layer, to provide to the routes of an `HttpRouter` that it is to cover. `policy` is the class of
 * a `Policy.Service`, or an effect such as `Policy.make(...)`. A fault that chaos injects is answered like a defect.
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
