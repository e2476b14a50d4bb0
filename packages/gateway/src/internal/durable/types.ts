/** Durable routes, as the router and the admin API see them. */
import type { EventStore, ReplayFailed, RunNotFound, RunRefused, Runs, RunStoreError } from "@seawall/kernel"
import type * as Effect from "effect/Effect"
import type * as Stream from "effect/Stream"
import type { RouteConfig } from "../../GatewayConfig.ts"
import type { Downstream } from "../http/downstream.ts"
import type { RequestContext } from "../http/requestContext.ts"

/** The paths of status addresses start with this. Their secret is in the query, so a path is safe to log. */
export const STATUS_PREFIX = "/_seawall/runs/"

/** A request that has matched a durable route. */
export interface Arrival {
  readonly route: RouteConfig
  readonly downstream: Downstream
  readonly context: RequestContext
  /** The path and query to send upstream. */
  readonly path: string
  /** The headers to send upstream, as alternating names and values. */
  readonly headers: ReadonlyArray<string>
}

/** What is waiting. It comes from memory, so it can be read while the store is down. */
export interface Backlog {
  /** The requests that were accepted, and are still to be delivered. */
  readonly pending: number
  /** One for each durable route, and for each that is gone and still has requests, whose `maxBacklog` is then 0. */
  readonly routes: ReadonlyArray<{ readonly route: string; readonly pending: number; readonly maxBacklog: number }>
}

export interface DurableEvent {
  readonly _tag: "DeliveryFailed" | "BacklogFull" | "StoreUnavailable"
  readonly message: string
  readonly pool: string | undefined
  readonly runId: string | undefined
}

export interface RequestSummary {
  readonly method: string
  /** Without the query. */
  readonly path: string
  readonly pool: string
}

export interface ListedRuns extends EventStore.RunPage {
  /** `request` is null for a run of another kernel. */
  readonly runs: ReadonlyArray<EventStore.RunRecord & { readonly request: RequestSummary | null }>
}

type ReadError = RunNotFound | ReplayFailed | RunStoreError

/** The runs in the gateway's store, with no credential in them. */
export interface DurableRuns {
  readonly list: (query?: EventStore.ListQuery) => Effect.Effect<ListedRuns, RunStoreError>
  readonly timeline: (runId: string) => Effect.Effect<Runs.Timeline, ReadError>
  readonly retry: (runId: string) => Effect.Effect<void, ReadError | RunRefused>
  readonly cancel: (runId: string, reason?: string) => Effect.Effect<void, ReadError | RunRefused>
  readonly backlog: Effect.Effect<Backlog>
  readonly events: Stream.Stream<DurableEvent>
}

export interface Durable {
  /** Reads a request's body, commits the request, and answers. */
  readonly accept: (arrival: Arrival) => Effect.Effect<void>
  /** Answers a request whose path starts with `STATUS_PREFIX`. `target` is its path and query. */
  readonly status: (downstream: Downstream, target: string) => Effect.Effect<void>
  /** Takes the routes of a reload. */
  readonly update: (routes: ReadonlyArray<RouteConfig>) => Effect.Effect<void>
  /** Starts no more deliveries. Those under way have until `drainTimeout` from now, and closing the scope awaits them. */
  readonly stop: Effect.Effect<void>
  readonly runs: DurableRuns
}
