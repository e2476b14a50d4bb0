import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import type { Exchange } from "../proxy/exchange.ts"
import type { ProxyRequest } from "../proxy/proxyRequest.ts"
import type { Failure, WholeReply } from "../proxy/reply.ts"
import { isShareable } from "./identity.ts"

export type Send = (request: ProxyRequest) => Effect.Effect<Exchange, Failure>

/** An answer that all the callers of a lookup can have. */
export interface Shared {
  readonly _tag: "Shared"
  readonly reply: WholeReply
  readonly receivedAt: number
}

/** An answer for the request that started the lookup alone: it is private, too large, unframed, or a stream. */
export interface Unshared {
  readonly _tag: "Unshared"
  readonly owner: ProxyRequest
  readonly reply: Exchange
}

export type Found = Shared | Unshared

/** A body that takes longer than this is treated as a stream, so that no client is kept from its first bytes. */
const PATIENCE = "1 second"

const readWhole = (exchange: Exchange, maxBytes: number): Effect.Effect<unknown> =>
  exchange.state === "open" && !(Number(exchange.headers["content-length"]) > maxBytes)
    ? Effect.timeoutOption(
        Effect.callback<void>((resume) => exchange.readAhead(maxBytes, () => resume(Effect.void))),
        PATIENCE
      )
    : Effect.void

/** Copies chunks into memory of their own. A slice would keep alive the whole buffer that it was read or pooled in. */
const join = (chunks: ReadonlyArray<Buffer>, length: number): Buffer => {
  const body = Buffer.allocUnsafeSlow(length)
  chunks.reduce((offset, chunk) => offset + chunk.copy(body, offset), 0)
  return body
}

/** Fetches a request's answer on behalf of all that are like it. It goes on if that request's own client leaves. */
export const lookUp = (send: Send, owner: ProxyRequest, maxBodyBytes: number): Effect.Effect<Found, Failure> =>
  Effect.acquireUseRelease(
    Effect.sync(() => owner.copy()),
    Effect.fnUntraced(function* (request): Effect.fn.Return<Found, Failure> {
      const exchange = yield* send(request)
      const { status, statusText, headers } = exchange
      if (exchange.framed && isShareable(headers)) {
        yield* readWhole(exchange, maxBodyBytes)
        const length = exchange.chunks.reduce((sum, chunk) => sum + chunk.length, 0)
        if (exchange.state === "complete" && length <= maxBodyBytes) {
          const reply = { status, statusText, headers, body: join(exchange.chunks, length) }
          return { _tag: "Shared", reply, receivedAt: yield* Clock.currentTimeMillis }
        }
      }
      request.disown(exchange)
      owner.own(exchange)
      return { _tag: "Unshared", owner, reply: exchange }
    }),
    (request) => Effect.sync(() => request.close())
  )
