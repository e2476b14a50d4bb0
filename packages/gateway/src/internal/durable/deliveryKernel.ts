/** The kernel that delivers one accepted request. Its name, its action and its schemas are a stored format. */
import { Priority } from "@seawall/core"
import { Kernel } from "@seawall/kernel"
import * as Schema from "effect/Schema"

/** The part of a request that can hold a credential. */
const Content = Schema.Struct({
  /** The path and the query to send. */
  target: Schema.String,
  /** Alternating names and values, with the `Idempotency-Key` among them. */
  headers: Schema.Array(Schema.String),
  /** In base64. */
  body: Schema.String,
  /** The secret of the status address. */
  token: Schema.String
})

const Terms = Schema.Struct({
  /** The route's label. */
  route: Schema.String,
  pool: Schema.String,
  maxAgeMillis: Schema.Int
})

export const Accepted = Schema.Struct({
  method: Schema.String,
  /** As the client sent it, without the query. */
  path: Schema.String,
  ...Terms.fields,
  bodyBytes: Schema.Int,
  requestId: Schema.String,
  host: Schema.String,
  priority: Schema.optionalKey(Schema.Literals(Priority.levels)),
  acceptedAt: Schema.Int,
  content: Kernel.secret(Content)
})
export type Accepted = typeof Accepted.Type

/** An answer that ends a delivery. */
export const Answer = Schema.Struct({
  status: Schema.Int,
  /** How much of the body is kept. */
  bodyBytes: Schema.Int,
  /** Whether there was more of it: it was over the limit, or it broke off. */
  truncated: Schema.Boolean,
  content: Kernel.secret(
    Schema.Struct({
      headers: Schema.Record(Schema.String, Schema.Union([Schema.String, Schema.Array(Schema.String)])),
      /** In base64. */
      body: Schema.String
    })
  )
})
export type Answer = typeof Answer.Type

export const GaveUp = Schema.Union([
  Schema.TaggedStruct("Refused", { answer: Answer }),
  Schema.TaggedStruct("Expired", {})
])
export type GaveUp = typeof GaveUp.Type

/** The request is not in it, so that the log has one copy, and a delivery that waits has none in memory. */
const DeliverInput = Schema.Struct({ route: Schema.String, pool: Schema.String, expiresAt: Schema.Int })
export type DeliverInput = typeof DeliverInput.Type

export const reasonFor = (error: GaveUp): string =>
  error._tag === "Refused"
    ? `The upstream refused it with status ${error.answer.status}.`
    : "It was not delivered within its maxAge."

const UNLIMITED = Number.MAX_SAFE_INTEGER

export class Delivery extends Kernel.Service<Delivery>()("seawall.delivery", {
  version: 1,
  input: Accepted,
  state: Schema.Struct({
    ...Terms.fields,
    /** When it was accepted, or last retried. */
    since: Schema.Int,
    delivered: Schema.NullOr(Schema.Int),
    failure: Schema.NullOr(Schema.String)
  }),
  actions: {
    deliver: {
      input: DeliverInput,
      success: Answer,
      error: GaveUp,
      // The handler names each wait, and gives up at `expiresAt`.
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
    return { ...state, failure: failure._tag === "Permanent" ? reasonFor(failure.error) : failure.message }
  },
  step({ route, pool, maxAgeMillis, since, delivered, failure }, next) {
    if (delivered !== null) return next.complete({ status: delivered })
    if (failure !== null) return next.fail(failure, { recoverable: true })
    return next.do("deliver", { route, pool, expiresAt: since + maxAgeMillis })
  }
}) {}
