/** Fetches one response for all the requests that have the same key, and remembers which of them could reuse it. */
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
import { cacheHeaders, isReusable, type RequestKey, type Variant } from "./cacheKey.ts"
import { freshen } from "./conditional.ts"
import { type ResponsePolicy, responsePolicyOf } from "./freshness.ts"

/** A response that any request of its variant can reuse. */
export interface Reusable {
  readonly _tag: "Reusable"
  readonly response: BufferedResponse
  readonly policy: ResponsePolicy
  readonly variant: Variant
  /** By the monotonic clock. */
  readonly receivedAt: number
  /** The upstream's own status, which is 304 if it revalidated a stored response. */
  readonly status: number
}

/** A response only for the request that started the lookup: it is private, too large, unframed, or a stream. */
interface NotReusable {
  readonly _tag: "NotReusable"
  readonly response: PoolResponse
  readonly status: number
}

export type LookupResult = Reusable | NotReusable

export interface Lookup {
  readonly owner: ProxyRequest
  readonly requestKey: RequestKey
  readonly maxBodyBytes: number
  /** A stored response to revalidate. */
  readonly stored?: Reusable | undefined
  /** Whether the owner has its response already, so that the attempts are not its own. */
  readonly inBackground?: boolean | undefined
}

export const monotonicMillis = (clock: Clock.Clock): number => Number(clock.monotonicTimeNanosUnsafe()) / 1e6

/** A response as other requests get it, without the headers that identify its own request. */
export const withoutTraceHeaders = (response: BufferedResponse): BufferedResponse => {
  const { headers } = response
  return Object.keys(headers).some(isTraceHeader)
    ? { ...response, headers: Object.fromEntries(Object.entries(headers).filter(([name]) => !isTraceHeader(name))) }
    : response
}

/** A body that takes longer than this is treated as a stream, so that no client is kept from its first bytes. */
const BUFFER_TIMEOUT = "1 second"

const readWhole = (upstream: UpstreamResponse, maxBytes: number): Effect.Effect<unknown> =>
  upstream.state === "open" && !(Number(upstream.headers["content-length"]) > maxBytes)
    ? Effect.timeoutOption(
        Effect.callback<void>((resume) => upstream.readAhead(maxBytes, () => resume(Effect.void))),
        BUFFER_TIMEOUT
      )
    : Effect.void

/** Copies chunks into memory of their own. A slice would keep alive the whole buffer that it was read or pooled in. */
const copyChunks = (chunks: ReadonlyArray<Buffer>, length: number): Buffer => {
  const body = Buffer.allocUnsafeSlow(length)
  chunks.reduce((offset, chunk) => offset + chunk.copy(body, offset), 0)
  return body
}

const bufferResponse = Effect.fnUntraced(function* (upstream: UpstreamResponse, maxBodyBytes: number) {
  const { status, statusText, headers, nameCase } = upstream
  if (!upstream.framed || !isReusable(headers)) return undefined
  yield* readWhole(upstream, maxBodyBytes)
  const length = upstream.chunks.reduce((sum, chunk) => sum + chunk.length, 0)
  if (upstream.state !== "complete" || length > maxBodyBytes) return undefined
  return { status, statusText, headers, nameCase, body: copyChunks(upstream.chunks, length) }
})

/** A later 304 brings its own `Connection`, so the headers that this response's `Connection` names are dropped now. */
const prepareForStorage = (response: BufferedResponse, now: number): BufferedResponse => {
  const { status, body } = response
  const named = hopByHopIn(response.headers.connection)
  const headers = Object.fromEntries(Object.entries(response.headers).filter(([name]) => !named.includes(name)))
  headers["date"] ??= new Date(now).toUTCString()
  if (status !== 204 && status !== 304) headers["content-length"] = String(body.length)
  return { ...response, headers }
}

/** Sends a copy of the owner's request, so that the lookup goes on if the owner's client leaves. */
export const lookUp = (send: Send, lookup: Lookup): Effect.Effect<LookupResult, Failure> => {
  const { owner, requestKey, stored } = lookup
  const conditions = stored?.policy.conditions ?? []
  const copy = (): ProxyRequest => {
    // The directives are forwarded, for any cache further up.
    const headers = omitHeaders(owner.headers, (name) => name.startsWith("if-") && cacheHeaders.includes(name))
    const context = lookup.inBackground === true ? new RequestContext(owner.context.host) : owner.context
    return owner.copy([...headers, ...conditions], context)
  }
  const fetch = Effect.fnUntraced(function* (request: ProxyRequest): Effect.fn.Return<LookupResult, Failure> {
    const clock = yield* Clock.Clock
    const requestedAt = monotonicMillis(clock)
    const upstream = yield* send(request)
    const delay = monotonicMillis(clock) - requestedAt
    const { status } = upstream
    const revalidated = stored !== undefined && conditions.length > 0 && status === 304
    const buffered = revalidated
      ? freshen(withoutTraceHeaders(stored.response), upstream)
      : yield* bufferResponse(upstream, lookup.maxBodyBytes)
    if (buffered === undefined) {
      if (revalidated) return yield* lookUp(send, { ...lookup, stored: undefined })
      request.disown(upstream)
      owner.own(upstream)
      return { _tag: "NotReusable", response: upstream, status }
    }
    if (!isReusable(buffered.headers)) return { _tag: "NotReusable", response: buffered, status }
    const received = clock.currentTimeMillisUnsafe()
    const response = prepareForStorage(buffered, received)
    const policy = responsePolicyOf(requestKey.sent, response, received, delay)
    const variant = requestKey.variantOf(response.headers, policy.explicitlyCacheable)
    return { _tag: "Reusable", response, policy, variant, receivedAt: monotonicMillis(clock), status }
  })
  return Effect.acquireUseRelease(Effect.sync(copy), fetch, (request) => Effect.sync(() => request.close()))
}

/** The headers that tell a key's variants apart, or `hitForPass` if its latest response was not reusable. */
export type VaryHint = ReadonlyArray<string> | "hitForPass"

/** Remembers the latest response for each key, so that requests do not wait for a lookup that they cannot reuse. */
export interface VaryHints {
  readonly get: (key: string) => Effect.Effect<VaryHint>
  /** With `hitForPass`, even a reusable response is of no use to a request that waits for it. */
  readonly learn: (key: string, result: LookupResult, hitForPass?: boolean) => Effect.Effect<void>
}

export const makeVaryHints = Effect.fnUntraced(function* (
  name: string
): Effect.fn.Return<VaryHints, InvalidOptions, Scope.Scope> {
  const hints = yield* ResultCache.make<string, VaryHint>({ name: `${name}/unshared`, maxSize: 10_000, ttl: "5s" })
  return {
    get: (key) => Effect.map(hints.get(key), (hint) => (Option.isSome(hint) ? hint.value : [])),
    learn(key, result, hitForPass = false) {
      // A failure says nothing of the next response.
      const broken = "state" in result.response && result.response.state === "broken"
      if (broken || HttpRules.classifyStatus(result.status) !== "success") return Effect.void
      if (hitForPass || result._tag === "NotReusable") return hints.set(key, "hitForPass")
      return result.variant.names.length > 0 ? hints.set(key, result.variant.names) : hints.invalidate(key)
    }
  }
})
