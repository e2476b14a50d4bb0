import { type InvalidOptions, ResultCache } from "@seawall/core"
import { HttpRules } from "@seawall/core/http"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import { hopByHopIn, omitHeaders } from "../http/headers.ts"
import { RequestContext } from "../http/requestContext.ts"
import { isTraceHeader } from "../http/traceHeaders.ts"
import type { ProxyRequest, Send } from "../proxy/proxyRequest.ts"
import type { Failure } from "../proxy/upstreamFailed.ts"
import type { BufferedResponse, PoolResponse, UpstreamResponse } from "../proxy/upstreamResponse.ts"
import { isShareable, type RequestKey, toCache, type Variant } from "./cacheKey.ts"
import { freshened } from "./conditional.ts"
import { type ResponsePolicy, termsOf } from "./freshness.ts"

/** An answer that its audience can have. */
export interface Shared {
  readonly _tag: "Shared"
  readonly reply: BufferedResponse
  readonly terms: ResponsePolicy
  readonly audience: Variant
  /** By the monotonic clock. */
  readonly receivedAt: number
  /** The upstream's own status, which is 304 if it confirmed a stored answer. */
  readonly status: number
}

/** An answer for the request that started the lookup alone: it is private, too large, unframed, or a stream. */
export interface Unshared {
  readonly _tag: "Unshared"
  readonly owner: ProxyRequest
  readonly reply: PoolResponse
  readonly status: number
}

export type Found = Shared | Unshared

export interface Lookup {
  readonly owner: ProxyRequest
  readonly asker: RequestKey
  readonly maxBodyBytes: number
  /** A stored answer that the upstream may only need to confirm. */
  readonly stored?: Shared | undefined
  /** Whether the owner has been answered already, so that the attempts are not its own. */
  readonly inBackground?: boolean | undefined
}

export const monotonicMillis = (clock: Clock.Clock): number => Number(clock.monotonicTimeNanosUnsafe()) / 1e6

/** What others may have of an answer: nothing about its connection or its own request. */
export const forOthers = (reply: BufferedResponse): BufferedResponse => {
  const { headers } = reply
  return Object.keys(headers).some(isTraceHeader)
    ? { ...reply, headers: Object.fromEntries(Object.entries(headers).filter(([name]) => !isTraceHeader(name))) }
    : reply
}

/** A body that takes longer than this is treated as a stream, so that no client is kept from its first bytes. */
const PATIENCE = "1 second"

const readWhole = (exchange: UpstreamResponse, maxBytes: number): Effect.Effect<unknown> =>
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

const wholeOf = Effect.fnUntraced(function* (exchange: UpstreamResponse, maxBodyBytes: number) {
  const { status, statusText, headers, nameCase } = exchange
  if (!exchange.framed || !isShareable(headers)) return undefined
  yield* readWhole(exchange, maxBodyBytes)
  const length = exchange.chunks.reduce((sum, chunk) => sum + chunk.length, 0)
  if (exchange.state !== "complete" || length > maxBodyBytes) return undefined
  return { status, statusText, headers, nameCase, body: join(exchange.chunks, length) }
})

/** An answer as it is kept. A later 304 brings its own `Connection`, so what this one's names must go now. */
const toKeep = (reply: BufferedResponse, now: number): BufferedResponse => {
  const { status, body } = reply
  const named = hopByHopIn(reply.headers.connection)
  const headers = Object.fromEntries(Object.entries(reply.headers).filter(([name]) => !named.includes(name)))
  headers["date"] ??= new Date(now).toUTCString()
  if (status !== 204 && status !== 304) headers["content-length"] = String(body.length)
  return { ...reply, headers }
}

/** Fetches a request's answer on behalf of all that are like it. It goes on if that request's own client leaves. */
export const lookUp = (send: Send, lookup: Lookup): Effect.Effect<Found, Failure> => {
  const { owner, asker, stored } = lookup
  const conditions = stored?.terms.conditions ?? []
  const copy = (): ProxyRequest => {
    // The directives go on, for any cache further up.
    const headers = omitHeaders(owner.headers, (name) => name.startsWith("if-") && toCache.includes(name))
    const context = lookup.inBackground === true ? RequestContext.unreported(owner.context.host) : owner.context
    return owner.copy([...headers, ...conditions], context)
  }
  const ask = Effect.fnUntraced(function* (request: ProxyRequest): Effect.fn.Return<Found, Failure> {
    const clock = yield* Clock.Clock
    const askedAt = monotonicMillis(clock)
    const exchange = yield* send(request)
    const delay = monotonicMillis(clock) - askedAt
    const { status } = exchange
    const confirms = stored !== undefined && conditions.length > 0 && status === 304
    const whole = confirms
      ? freshened(forOthers(stored.reply), exchange)
      : yield* wholeOf(exchange, lookup.maxBodyBytes)
    if (whole === undefined) {
      if (confirms) return yield* lookUp(send, { ...lookup, stored: undefined })
      request.disown(exchange)
      owner.own(exchange)
      return { _tag: "Unshared", owner, reply: exchange, status }
    }
    if (!isShareable(whole.headers)) return { _tag: "Unshared", owner, reply: whole, status }
    const received = clock.currentTimeMillisUnsafe()
    const reply = toKeep(whole, received)
    const terms = termsOf(asker.sent, reply, { asked: received - delay, received })
    const audience = asker.audienceOf(reply.headers, terms.explicitlyCacheable)
    return { _tag: "Shared", reply, terms, audience, receivedAt: monotonicMillis(clock), status }
  })
  return Effect.acquireUseRelease(Effect.sync(copy), ask, (request) => Effect.sync(() => request.close()))
}

/** The headers that set one audience apart from another, or `apart` if the answer was for nobody else. */
export type Hint = ReadonlyArray<string> | "apart"

/** What the latest answer for each key was like, so that requests do not wait for one that they cannot have. */
export interface Hints {
  readonly get: (key: string) => Effect.Effect<Hint>
  /** With `apart`, even an answer that could be shared is of no use to a request that waits for it. */
  readonly learn: (key: string, found: Found, apart?: boolean) => Effect.Effect<void>
}

const none: Hint = []

export const makeHints = Effect.fnUntraced(function* (
  name: string
): Effect.fn.Return<Hints, InvalidOptions, Scope.Scope> {
  const hints = yield* ResultCache.make<string, Hint>({ name: `${name}/unshared`, maxSize: 10_000, ttl: "5 seconds" })
  return {
    get: (key) =>
      Effect.map(
        hints.get(key),
        Option.getOrElse(() => none)
      ),
    learn(key, found, apart = false) {
      // A failure says nothing of the next answer.
      const broken = "state" in found.reply && found.reply.state === "broken"
      if (broken || HttpRules.classifyStatus(found.status) !== "success") return Effect.void
      if (apart || found._tag === "Unshared") return hints.set(key, "apart")
      return found.audience.names.length > 0 ? hints.set(key, found.audience.names) : hints.invalidate(key)
    }
  }
})
