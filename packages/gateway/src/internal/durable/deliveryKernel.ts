/** The kernel that delivers one accepted request. Its name, its action and its schemas are a stored format. */
import { Priority } from "@seawall/core"
import { Kernel } from "@seawall/kernel"
import * as Schema from "effect/Schema"

/** The fields that the state copies from the input. `route` is the route's label. */
const routeFields = { route: Schema.String, pool: Schema.String, maxAgeMillis: Schema.Int }

/** An accepted request, which is the input of its run. */
export const StoredRequest = Schema.Struct({
  method: Schema.String,
  /** As the client sent it, without the query. */
  path: Schema.String,
  ...routeFields,
  bodyBytes: Schema.Int,
  requestId: Schema.String,
  host: Schema.String,
  priority: Schema.optionalKey(Schema.Literals(Priority.levels)),
  acceptedAt: Schema.Int,
  /** Everything that can hold a credential. */
  content: Kernel.secret(
    Schema.Struct({
      /** The path and the query to send upstream. */
      target: Schema.String,
      /** Alternating names and values, including `Idempotency-Key`. */
      headers: Schema.Array(Schema.String),
      /** In base64. */
      body: Schema.String,
      /** The secret in the status address. */
      token: Schema.String
    })
  )
})
export type StoredRequest = typeof StoredRequest.Type

/** The upstream's response that ended a delivery. */
export const StoredResponse = Schema.Struct({
  status: Schema.Int,
  /** How much of the body is stored. */
  bodyBytes: Schema.Int,
  /** Whether the body is incomplete, because it was over the limit, stalled or was aborted. */
  truncated: Schema.Boolean,
  content: Kernel.secret(
    Schema.Struct({
      headers: Schema.Record(Schema.String, Schema.Union([Schema.String, Schema.Array(Schema.String)])),
      /** In base64. */
      body: Schema.String
    })
  )
})
export type StoredResponse = typeof StoredResponse.Type

/** A permanent failure: the upstream rejected the request with the response in `answer`, or `maxAge` passed. */
export const DeliveryError = Schema.Union([
  Schema.TaggedStruct("Refused", { answer: StoredResponse }),
  Schema.TaggedStruct("Expired", {})
])
export type DeliveryError = typeof DeliveryError.Type

/** The action's input omits the request, so that the log has only one copy, and a queued delivery has none in memory. */
const DeliverInput = Schema.Struct({ route: Schema.String, pool: Schema.String, expiresAt: Schema.Int })
export type DeliverInput = typeof DeliverInput.Type

export const describeError = (error: DeliveryError): string =>
  error._tag === "Refused"
    ? `The upstream refused it with status ${error.answer.status}.`
    : "It was not delivered within its maxAge."

const UNLIMITED = Number.MAX_SAFE_INTEGER

export class Delivery extends Kernel.Service<Delivery>()("seawall.delivery", {
  version: 1,
  input: StoredRequest,
  state: Schema.Struct({
    ...routeFields,
    /** When the request was accepted, or an operator last retried it. */
    since: Schema.Int,
    /** The status of the upstream's response. */
    delivered: Schema.NullOr(Schema.Int),
    failure: Schema.NullOr(Schema.String)
  }),
  actions: {
    deliver: {
      input: DeliverInput,
      success: StoredResponse,
      error: DeliveryError,
      // The handler chooses each delay, and gives up at `expiresAt`.
      retry: { initialDelay: 0, maxAttempts: UNLIMITED, maxRateLimited: UNLIMITED }
    }
  },
  result: Schema.Struct({ status: Schema.Int }),
  maxEventBytes: 64 * 1024 * 1024,
  initial: ({ route, pool, maxAgeMillis, acceptedAt }) => ({
    route,
    pool,
    maxAgeMillis,
    since: acceptedAt,
    delivered: null,
    failure: null
  }),
  reduce(state, event) {
    if (event._tag === "deliver.succeeded") return { ...state, delivered: event.value.status }
    if (event._tag === "retried") return { ...state, since: event.time, failure: null }
    if (event._tag !== "deliver.failed") return state
    const { failure } = event
    return { ...state, failure: failure._tag === "Permanent" ? describeError(failure.error) : failure.message }
  },
  step({ route, pool, maxAgeMillis, since, delivered, failure }, next) {
    if (delivered !== null) return next.complete({ status: delivered })
    if (failure !== null) return next.fail(failure, { recoverable: true })
    return next.do("deliver", { route, pool, expiresAt: since + maxAgeMillis })
  }
}) {}
