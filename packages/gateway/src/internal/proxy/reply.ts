import type { InjectedFault, ResilienceError } from "@seawall/core"
import type * as Effect from "effect/Effect"
import type { IncomingHttpHeaders } from "node:http"
import type { Spelling } from "../http/headers.ts"
import type { ProxyRequest } from "./proxyRequest.ts"
import type { UpstreamFailed } from "./upstreamFailed.ts"
import type { UpstreamResponse } from "./upstreamResponse.ts"

/** An answer that is whole in memory, so that any number of clients can be given it. */
export interface WholeReply {
  readonly status: number
  readonly statusText: string
  readonly headers: IncomingHttpHeaders
  readonly spelling?: Spelling | undefined
  readonly body: Buffer
}

export type Reply = UpstreamResponse | WholeReply

/** Why a pool has no answer. */
export type Failure = ResilienceError | UpstreamFailed | InjectedFault

/** Gets the answer to a request. Caching, coalescing and fallback each wrap one of these in another. */
export type Fetch = (request: ProxyRequest) => Effect.Effect<Reply, Failure>
