/** Takes a request in: reads it, commits it as a run, and only then answers 202. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Redacted from "effect/Redacted"
import { labelOf } from "../config/route.ts"
import type { Downstream } from "../http/downstream.ts"
import { type ErrorResponse, sendError } from "../http/errorResponse.ts"
import { omitHeaders, valuesOf } from "../http/headers.ts"
import type { BacklogCounter } from "./backlog.ts"
import { type Accepted, Delivery } from "./deliveryKernel.ts"
import { refusals } from "./errors.ts"
import { isSameRequest, randomRunId, randomToken, runIdFor, runIdForOtherCaller } from "./idempotency.ts"
import { lost, readConfirmed, type Stored } from "./readDelivery.ts"
import type { RouteSettings, Settings } from "./settings.ts"
import { report } from "./statusEndpoint.ts"
import type { StoreClient } from "./storeClient.ts"
import type { Arrival, Durable } from "./types.ts"

/** The whole body, or undefined if the client left or the listener refused it. */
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

/** The gateway writes the first two anew. With no `Accept-Encoding`, the answer that it keeps is not compressed. */
const replaced = new Set(["content-length", "idempotency-key", "accept-encoding"])

const headersToStore = ({ downstream, headers }: Arrival, key: string, body: Buffer): ReadonlyArray<string> => [
  ...omitHeaders(headers, (name) => replaced.has(name)),
  ...(body.length > 0 || "content-length" in downstream.headers ? ["content-length", String(body.length)] : []),
  "idempotency-key",
  key
]

const toStore = (arrival: Arrival, settings: Settings, key: string, body: Buffer, now: number): Accepted => {
  const { route, context, path: target } = arrival
  const { method, path, requestId, host, priority } = context
  const headers = headersToStore(arrival, key, body)
  return {
    method,
    path,
    route: labelOf(route),
    pool: route.pool ?? "",
    maxAgeMillis: settings.maxAgeMillis,
    bodyBytes: body.length,
    requestId,
    host,
    ...(priority === undefined ? {} : { priority }),
    acceptedAt: Math.floor(now),
    content: Redacted.make({ target, headers, body: body.toString("base64"), token: randomToken() })
  }
}

export const makeAccept = (desk: StoreClient, ledger: BacklogCounter, routes: RouteSettings): Durable["accept"] => {
  /** Gives the run that the id has afterwards, which may be another request's, or undefined if there is no room. */
  const commit = Effect.fnUntraced(function* (id: string, request: Accepted, maxBacklog: number) {
    if (!ledger.reserve(id, request.route, maxBacklog)) return yield* readConfirmed(id)
    const started = yield* Delivery.start(id, request).pipe(
      Effect.catchIf(
        (error) => error._tag === "RunRefused" && error.reason === "exists",
        () => Effect.succeed(false)
      ),
      Effect.onExit((exit) => Effect.sync(() => ledger.settle(id, Exit.isSuccess(exit) && exit.value)))
    )
    if (!started) return (yield* readConfirmed(id)) ?? (yield* lost(id))
    const updatedAt = request.acceptedAt
    return { id, request, status: "pending", updatedAt, attempt: undefined, outcome: undefined } satisfies Stored
  })

  const full = ({ route }: Arrival): ErrorResponse => {
    const message = `The backlog of route ${labelOf(route)} is full, so requests are being refused.`
    desk.notify({ _tag: "BacklogFull", message, pool: route.pool, runId: undefined })
    return refusals.backlogFull
  }

  const accept = Effect.fnUntraced(function* (arrival: Arrival) {
    const { route, downstream, context, headers } = arrival
    const label = labelOf(route)
    const settings = routes.get(label)
    const [key, another] = valuesOf(downstream.rawHeaders, "idempotency-key")
    if (another !== undefined || key === "" || (key?.length ?? 0) > 255) return sendError(downstream, refusals.badKey)
    if (!downstream.limitBody(Math.min(settings.maxBodyBytes, downstream.maxBodyBytes))) return

    const envelope = { host: context.host, headers }
    const id = key === undefined ? randomRunId() : runIdFor(key, route, envelope, settings)
    // Even a new id is looked up, so that no write is begun on a store that is down, to land after its client's 503.
    const earlier = yield* desk.find(id)
    // This spares a client the upload. The place itself is taken once the body is in.
    if (earlier === undefined && !ledger.admits(id, label, settings.maxBacklog))
      return sendError(downstream, full(arrival))

    const body = yield* readBody(downstream)
    if (body === undefined || downstream.ended) return
    const request = toStore(arrival, settings, key ?? id, body, yield* Clock.currentTimeMillis)
    const store = (as: string) => desk.onStore(commit(as, request, settings.maxBacklog))
    let stored = earlier ?? (yield* store(id))
    if (stored !== undefined && stored.request !== request && isSameRequest(stored.request, request)) {
      const apart = runIdForOtherCaller(stored, request, settings)
      if (apart !== undefined) stored = (yield* desk.find(apart)) ?? (yield* store(apart))
    }
    if (stored === undefined) return sendError(downstream, full(arrival))
    return isSameRequest(stored.request, request)
      ? report(downstream, 202, stored)
      : sendError(downstream, refusals.keyReused)
  })

  return (arrival) =>
    Effect.catch(accept(arrival), (error) =>
      error._tag === "RunStoreError"
        ? Effect.sync(() => sendError(arrival.downstream, refusals.notStored))
        : Effect.die(error)
    )
}
