/**
 * The stats, events and metrics of sharing. `Telemetry` names these types. From `RedisSharing.ts` they would make the
 * main entry's declarations import Effect's unstable `Redis` module, which a later release of Effect may move.
 */
import type { EventBase } from "../telemetry/hub.ts"
import { counter, gauge, type MetricSpec } from "../telemetry/metrics.ts"

/** A node's status and totals at one instant. */
export interface Stats {
  /** Whether Redis is replying in time, so that limits and breakers are shared. */
  readonly available: boolean
  /** Why Redis is unavailable. The text never holds an address or a password. */
  readonly reason: string | undefined
  /** The live nodes with the same prefix, this one included, as last seen. */
  readonly nodes: number
  /** Totals since the layer was built. An outage at start-up counts. */
  readonly outages: number
  /** Round trips made for rate limiters. Each one serves a batch of waiting calls. */
  readonly roundTrips: number
  /** Calls that rate limiters admitted and rejected while Redis was unavailable. */
  readonly admittedLocally: number
  readonly rejectedLocally: number
}

/** What the `events` of sharing through Redis report. */
export type Event = EventBase &
  ({ readonly _tag: "SharingLost"; readonly reason: string } | { readonly _tag: "SharingResumed" })

const locally = (outcome: string, read: (stats: Stats) => number) =>
  counter("redis_local_decisions_total", "Calls decided while Redis was unavailable", read, { outcome })

export const metrics: ReadonlyArray<MetricSpec<Stats>> = [
  gauge("redis_available", "Whether Redis is answering in time", (stats) => Number(stats.available)),
  gauge("redis_nodes", "Live nodes, as last seen", (stats) => stats.nodes),
  counter("redis_outages_total", "Times that Redis became unavailable", (stats) => stats.outages),
  counter("redis_round_trips_total", "Round trips made for rate limiters", (stats) => stats.roundTrips),
  locally("admitted", (stats) => stats.admittedLocally),
  locally("rejected", (stats) => stats.rejectedLocally)
]
