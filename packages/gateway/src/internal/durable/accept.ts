/** Accepts a request on a durable route: reads it, commits it as a run, and only then responds 202. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Redacted from "effect/Redacted"
import { labelOf } from "../config/route.ts"
import type { Downstream } from "../http/downstream.ts"
import { errorResponse, sendError } from "../http/errorResponse.ts"
import { omitHeaders, valuesOf } from "../http/headers.ts"
import type { BacklogCounter } from "./backlog.ts"
import { Delivery, type StoredRequest } from "./deliveryKernel.ts"
import { isSameRequest, randomRunId, randomToken, runIdFor, runIdForOtherCaller } from "./idempotency.ts"
import { type DeliveryRecord, readConfirmed, runLost } from "./readDelivery.ts"
import type { RouteSettings } from "./settings.ts"
import { sendStatus, unavailable } from "./statusEndpoint.ts"
import type { StoreClient } from "./storeClient.ts"
import type { Durable, DurableRequest, Publish } from "./types.ts"

const badKey = errorResponse(400, "BadIdempotencyKey", "Send at most one Idempotency-Key, of 1 to 255 characters.")
const keyReused = errorResponse(
  422,
  "IdempotencyKeyReused",
  "A request with this Idempotency-Key was accepted, and had another method, path, query or body."
)
const backlogFull = unavailable(
  "BacklogFull",
  "Too many requests are waiting for delivery, so this one was not accepted. Try again later.",
  "connection_limit_reached"
)
const writeFailed = unavailable(
  "StoreUnavailable",
  "The gateway could not confirm that it stored the request. Send it again with the same Idempotency-Key."
)

/** The whole body, or undefined if the client left or the listener rejected it. */
const readBody = (downstream: Downstream): Effect.Effect<Buffer | undefined> =>
  Effect.callback((resume) => {
    const chunks: Array<Buffer> = []
    downstream.readBody({
      write(chunk) {
        chunks.push(chunk)
        return true
      },
      end: () => resume(Effect.succeed(Buffer.concat(chunks.splice(0)))),
      fail: () => resume(Effect.undefined)
    })
  })

/** The gateway sets the first two itself. It drops `Accept-Encoding` so that the stored response is not compressed. */
const omitted = new Set(["content-length", "idempotency-key", "accept-encoding"])

const headersToStore = ({ downstream, headers }: DurableRequest, key: string, body: Buffer): ReadonlyArray<string> => [
  ...omitHeaders(headers, (name) => omitted.has(name)),
  ...(body.length > 0 || "content-length" in downstream.headers ? ["content-length", String(body.length)] : []),
  "idempotency-key",
  key
]

export const makeAccept = (
  store: StoreClient,
  backlog: BacklogCounter,
  routes: RouteSettings,
  publish: Publish
): Durable["accept"] => {
  /** Returns the delivery that now has this id, which may be another request's, or undefined if the backlog is full. */
  const commit = Effect.fnUntraced(function* (id: string, request: StoredRequest, maxBacklog: number) {
    if (!backlog.reserve(id, request.route, maxBacklog)) return yield* readConfirmed(id)
    const started = yield* Delivery.start(id, request).pipe(
      Effect.catchIf(
        (error) => error._tag === "RunRefused" && error.reason === "exists",
        () => Effect.succeed(false)
      ),
      Effect.onExit((exit) => Effect.sync(() => backlog.release(id, Exit.isSuccess(exit) && exit.value)))
    )
    if (!started) return (yield* readConfirmed(id)) ?? (yield* runLost(id))
    return { id, request, status: "pending", updatedAt: request.acceptedAt } satisfies DeliveryRecord
  }, store.run)

  const rejectAsFull = ({ route, downstream }: DurableRequest): void => {
    const message = `The backlog of route ${labelOf(route)} is full, so requests are being refused.`
    publish({ _tag: "BacklogFull", message, pool: route.pool })
    sendError(downstream, backlogFull)
  }

  const accept = Effect.fnUntraced(function* (incoming: DurableRequest) {
    const { route, downstream, context, path: target } = incoming
    const { method, path, requestId, host, priority } = context
    const label = labelOf(route)
    const settings = routes.get(label)
    const { maxBacklog, maxAgeMillis } = settings
    const [key, secondKey] = valuesOf(downstream.rawHeaders, "idempotency-key")
    if (secondKey !== undefined || key === "" || (key?.length ?? 0) > 255) return sendError(downstream, badKey)
    if (!downstream.limitBody(Math.min(settings.maxBodyBytes, downstream.maxBodyBytes))) return

    const id = key === undefined ? randomRunId() : runIdFor(key, route, { host, headers: incoming.headers }, settings)
    // Look up even a new id. A write that began on a store that is down could land after its client got a 503.
    const existing = yield* store.find(id)
    // This early check spares the client its upload. `commit` makes the reservation.
    if (existing === undefined && !backlog.admits(id, label, maxBacklog)) return rejectAsFull(incoming)

    const body = yield* readBody(downstream)
    if (body === undefined || downstream.ended) return
    const headers = headersToStore(incoming, key ?? id, body)
    const request: StoredRequest = {
      method,
      path,
      route: label,
      pool: route.pool ?? "",
      maxAgeMillis,
      bodyBytes: body.length,
      requestId,
      host,
      ...(priority === undefined ? {} : { priority }),
      acceptedAt: Math.floor(yield* Clock.currentTimeMillis),
      content: Redacted.make({ target, headers, body: body.toString("base64"), token: randomToken() })
    }
    let delivery = existing ?? (yield* commit(id, request, maxBacklog))
    if (delivery !== undefined && delivery.request !== request && isSameRequest(delivery.request, request)) {
      const otherId = runIdForOtherCaller(delivery, request, settings)
      if (otherId !== undefined)
        delivery = (yield* store.find(otherId)) ?? (yield* commit(otherId, request, maxBacklog))
    }
    if (delivery === undefined) rejectAsFull(incoming)
    else if (isSameRequest(delivery.request, request)) sendStatus(downstream, 202, delivery)
    else sendError(downstream, keyReused)
  })

  return (incoming) =>
    Effect.catch(accept(incoming), (error) =>
      error._tag === "RunStoreError"
        ? Effect.sync(() => sendError(incoming.downstream, writeFailed))
        : Effect.die(error)
    )
}
