import { type CircuitOpen, Policy, type TimedOut } from "@seawall/core"
import { PolicyClient, PolicyMiddleware } from "@seawall/core/http"
import { type Effect, Layer } from "effect"
import {
  type HttpClient,
  type HttpClientError,
  HttpRouter,
  type HttpServerRequest,
  type HttpServerResponse
} from "effect/http"
import { expectTypeOf } from "vitest"

class Api extends Policy.Service<Api>()("api", { circuitBreaker: {}, timeout: "1 second" }) {}
declare const stack: Api["Service"]
declare const client: HttpClient.HttpClient
type Response = HttpServerResponse.HttpServerResponse
type ClientError = HttpClientError.HttpClientError | CircuitOpen | TimedOut

// A client gains the stack's errors, and needs the service only if it was given the class.
expectTypeOf(client.pipe(PolicyClient.wrap(stack))).toEqualTypeOf<HttpClient.HttpClient.With<ClientError>>()
expectTypeOf(PolicyClient.wrap(client, Api)).toEqualTypeOf<HttpClient.HttpClient.With<ClientError, Api>>()

// A handler loses Seawall's errors and keeps its own.
declare const handler: Effect.Effect<Response, TimedOut | "mine">
expectTypeOf(PolicyMiddleware.make({ policy: Api })(handler)).toEqualTypeOf<
  Effect.Effect<Response, "mine", Api | HttpServerRequest.HttpServerRequest>
>()

declare const timesOut: Effect.Effect<Response, TimedOut>
expectTypeOf(HttpRouter.add("GET", "/", timesOut).pipe(Layer.provide(PolicyMiddleware.layer(Api)))).toEqualTypeOf<
  Layer.Layer<never, never, HttpRouter.HttpRouter | Api>
>()
