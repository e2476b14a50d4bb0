/** The interface of durable routes to the router and the admin API. */
import type * as Kernel from "@seawall/kernel"
import type * as Effect from "effect/Effect"
import type * as Stream from "effect/Stream"
import type { RouteConfig } from "../../GatewayConfig.ts"
import type { Downstream } from "../http/downstream.ts"
import type { RequestContext } from "../http/requestContext.ts"

/** The path prefix of status addresses. Their secret is in the query, so a path is safe to log. */
export const STATUS_PREFIX = "/_seawall/runs/"

export type Stores = Kernel.EventStore.EventStore | Kernel.SnapshotStore.SnapshotStore

/** A request that has matched a durable route. */
export interface DurableRequest {
  readonly route: RouteConfig
  readonly downstream: Downstream
  readonly context: RequestContext
  /** The path and query to send upstream. */
  readonly path: string
  /** The headers to send upstream, as alternating names and values. */
  readonly headers: ReadonlyArray<string>
}

/** The requests that are accepted and not yet delivered. It is kept in memory, so it can be read while the store is down. */
export interface Backlog {
  readonly pending: number
  /** Each durable route, and each removed route that still has requests, whose `maxBacklog` is 0. */
  readonly routes: ReadonlyArray<{ readonly route: string; readonly pending: number; readonly maxBacklog: number }>
}

/** A problem to show to operators. */
export interface DurableEvent {
  readonly _tag: "DeliveryFailed" | "BacklogFull" | "StoreUnavailable"
  readonly message: string
  readonly pool: string | undefined
}

export type Publish = (event: DurableEvent) => void

export interface ListedRun extends Kernel.EventStore.RunRecord {
  /** Null for a run of another kernel. `path` has no query. */
  readonly request: { readonly method: string; readonly path: string; readonly pool: string } | null
}

export interface ListedRuns extends Kernel.EventStore.RunPage {
  readonly runs: ReadonlyArray<ListedRun>
}

export type ReadError = Kernel.RunNotFound | Kernel.ReplayFailed | Kernel.RunStoreError

/** The runs in the gateway's store, with their credentials redacted. */
export interface DurableRuns {
  readonly list: (query?: Kernel.EventStore.ListQuery) => Effect.Effect<ListedRuns, Kernel.RunStoreError>
  readonly timeline: (runId: string) => Effect.Effect<Kernel.Runs.Timeline, ReadError>
  readonly retry: (runId: string) => Effect.Effect<void, ReadError | Kernel.RunRefused>
  readonly cancel: (runId: string, reason?: string) => Effect.Effect<void, ReadError | Kernel.RunRefused>
  readonly backlog: Effect.Effect<Backlog>
  readonly events: Stream.Stream<DurableEvent>
}

export interface Durable {
  /** Reads a request's body, commits the request, and responds. */
  readonly accept: (request: DurableRequest) => Effect.Effect<void>
  /** Responds to a request whose path starts with `STATUS_PREFIX`. `target` is its path and query. */
  readonly status: (downstream: Downstream, target: string) => Effect.Effect<void>
  /** Applies the routes of a reload. */
  readonly update: (routes: ReadonlyArray<RouteConfig>) => void
  /** Starts no more sends. Those in flight have `drainTimeout` from now, and closing the scope waits for them. */
  readonly stop: Effect.Effect<void>
  readonly runs: DurableRuns
}
