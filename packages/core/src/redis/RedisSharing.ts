/**
 * Shares rate limiters and circuit breakers between processes, through Redis. Each instance of the layer is a node.
 *
 * **Example**
 *
 * ```ts
 * import * as NodeRedis from "@effect/platform-node/NodeRedis"
 * import { Policy } from "@seawall/core"
 * import { RedisSharing } from "@seawall/core/redis"
 * import { Layer } from "effect"
 *
 * class Search extends Policy.Service<Search>()("search", { rateLimiter: { capacity: 100, refillRate: 100 } }) {}
 *
 * const SearchLive = Layer.provide(Search.layer, RedisSharing.layer(NodeRedis.layer({ url: "redis://127.0.0.1" })))
 * ```
 */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Latch from "effect/Latch"
import * as Layer from "effect/Layer"
import type * as Redis from "effect/persistence/Redis"
import type { InvalidOptions } from "../Errors.ts"
import type { State } from "../Health.ts"
import { withoutCallState } from "../internal/deadline/context.ts"
import { CurrentBackend } from "../internal/distributed/backend.ts"
import { allNodesKey, makeRedisBackend } from "../internal/distributed/redis/backend.ts"
import { Batcher } from "../internal/distributed/redis/batcher.ts"
import { keepConnected, type RedisNode } from "../internal/distributed/redis/connection.ts"
import { PeerGroups } from "../internal/distributed/redis/peerGroups.ts"
import { isErrorReply } from "../internal/distributed/redis/reasons.ts"
import { sharingFields, sharingRule, timingOf } from "../internal/distributed/settings.ts"
import { type Event, metrics, type Stats } from "../internal/distributed/telemetry.ts"
import { degraded, healthy } from "../internal/health/state.ts"
import * as Field from "../internal/options/fields.ts"
import { validate } from "../internal/options/validate.ts"
import { makeMonitor, type Observable } from "../internal/telemetry/monitor.ts"
import type { DurationInput } from "../internal/time/duration.ts"
import { currentTimers } from "../internal/time/timers.ts"

export type { Event, Stats }

/** What is shared, and what happens while Redis is unavailable. */
export interface Settings {
  /** Which rate limiters are shared: all, none, or those with these names. Default: all. */
  readonly rateLimiters?: boolean | ReadonlyArray<string> | undefined
  /** Which circuit breakers are shared: all, none, or those with these names. Default: all. */
  readonly circuitBreakers?: boolean | ReadonlyArray<string> | undefined
  /** What rate limiters do while Redis is unavailable: keep a `local` limit, the default, or `refuse` every call. */
  readonly whenUnavailable?: "local" | "refuse" | undefined
  /** The fraction of each limit that this node uses during an outage. Default: an equal share among the known nodes. */
  readonly localShare?: number | undefined
  /** How many other nodes' breakers must be open to open this one. Default: a majority, and at least 2. */
  readonly quorum?: number | undefined
  /** The prefix of every key in Redis. Only nodes with the same prefix share. Default: `seawall`. */
  readonly prefix?: string | undefined
  /** How long Redis may take to reply before it counts as unavailable. Default: 250 milliseconds. */
  readonly timeout?: DurationInput | undefined
  /** How long an attempt to connect may take, and so the longest that start-up waits. Default: 2 seconds. */
  readonly connectTimeout?: DurationInput | undefined
  /** How often this node writes its heartbeat and reads the others' breakers. Default: 500 milliseconds. */
  readonly syncInterval?: DurationInput | undefined
}

/** The status of this node's connection to Redis. */
export interface Service extends Observable<Stats, Event> {
  /** Healthy, or degraded while Redis is unavailable. Pass it as the `read` of `addDerived` in `Health`. */
  readonly health: Effect.Effect<State>
}

/** The service that reports on sharing. Policies do not require it: they only need to be made under the layer. */
export const RedisSharing: Context.Service<RedisSharing, Service> = Context.Service("seawall/RedisSharing")

/** The `RedisSharing` service in the requirements of an effect or a layer. */
export type RedisSharing = "seawall/RedisSharing"

const NAME = "redis"

const schema = Field.struct<Settings>(sharingFields, sharingRule)

const make = Effect.fnUntraced(function* <R>(client: Layer.Layer<Redis.Redis, unknown, R>, input: Settings) {
  const settings = yield* validate(schema, input, NAME)
  const batcher = new Batcher()
  const groups = new PeerGroups(allNodesKey(settings), settings.quorum)
  const consequence =
    settings.whenUnavailable === "refuse"
      ? "Shared rate limiters refuse every call until it is back."
      : "Rate limits and breakers are local until it is back."

  let reason: string | undefined
  let outages = 0
  const stats = (): Stats => {
    const { available, totals } = batcher
    return { available, reason, nodes: groups.allNodes.nodes, outages, ...totals }
  }
  const monitor = yield* makeMonitor<Stats, Event>({ kind: NAME, name: NAME, stats }, metrics)

  const started = Latch.makeUnsafe()
  /** The reasons already logged during the current outage. */
  const logged = new Set<string>()
  const changed = Effect.fnUntraced(function* (next: string | undefined) {
    const before = reason
    reason = next
    started.openUnsafe()
    if (next !== undefined && before === undefined) {
      outages++
      monitor.emit?.({ _tag: "SharingLost", reason: next })
    }
    // Log each new error reply too: a server that was down may come back with an error that someone must act on.
    if (next !== undefined && (before === undefined || isErrorReply(next)) && !logged.has(next)) {
      logged.add(next)
      yield* Effect.logWarning(`${next} ${consequence}`)
    } else if (next === undefined && before !== undefined) {
      logged.clear()
      monitor.emit?.({ _tag: "SharingResumed" })
      yield* Effect.logInfo("Redis is available, so rate limits and breakers are shared again.")
    }
  })

  // Not from `Random`, because processes with the same seed still need different ids.
  const nodeId = crypto.randomUUID()
  const timers = yield* currentTimers
  const node: RedisNode<R> = { client, nodeId, timing: timingOf(settings), timers, batcher, groups, changed }
  // The cast is safe: `withoutCallState` removes only what belongs to a call, and none of the client's services.
  const context = withoutCallState(yield* Effect.context<R>()) as Context.Context<R>
  yield* Effect.forkScoped(Effect.setContext(keepConnected(node), context))
  yield* started.await

  const health = Effect.sync(() => (reason === undefined ? healthy : degraded(`${reason} ${consequence}`)))
  return Context.make(RedisSharing, { ...monitor.observable, health }).pipe(
    Context.add(CurrentBackend, makeRedisBackend(settings, node))
  )
})

/**
 * Shares the rate limiters and breakers that are made under this layer with those of the same name in other processes.
 *
 * `client` opens a connection, as `NodeRedis.layer({ url })` does. It is rebuilt after each failure, so this layer
 * starts even if Redis is down, and begins to share once Redis is available.
 */
export const layer = <E, R>(
  client: Layer.Layer<Redis.Redis, E, R>,
  settings: Settings = {}
): Layer.Layer<RedisSharing, InvalidOptions, R> => Layer.effectContext(make(client, settings))
