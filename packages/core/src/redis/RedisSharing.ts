/** Shares rate limiters and circuit breakers between processes, through Redis. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Latch from "effect/Latch"
import * as Layer from "effect/Layer"
import type * as Redis from "effect/persistence/Redis"
import type { InvalidOptions } from "../Errors.ts"
import type { State } from "../Health.ts"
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
import { detached } from "../internal/runtime/detachContext.ts"
import { makeMonitor, type Observable } from "../internal/telemetry/monitor.ts"
import type { DurationInput } from "../internal/time/duration.ts"
import { currentTimers } from "../internal/time/timers.ts"

export type { Event, Stats }

/** What is shared, and what happens while Redis is unavailable. */
export interface Settings {
  /** Which rate limiters are shared: all, none, or those with these names. The default is all. */
  readonly rateLimiters?: boolean | ReadonlyArray<string> | undefined
  /** Which circuit breakers are shared: all, none, or those with these names. The default is all. */
  readonly circuitBreakers?: boolean | ReadonlyArray<string> | undefined
  /** What rate limiters do while Redis is down or slow: keep a `local` limit, the default, or `refuse` every call. */
  readonly whenUnavailable?: "local" | "refuse" | undefined
  /** The part of each limit that this node then takes, up to 1. The default is an equal share among the nodes last seen. */
  readonly localShare?: number | undefined
  /** How many other nodes' breakers must be open to open this one. The default is a majority of live nodes, and at least 2. */
  readonly quorum?: number | undefined
  /** The start of every key in Redis. Nodes share only with those that have the same. The default is `seawall`. */
  readonly prefix?: string | undefined
  /** How long Redis may take to answer before it counts as unavailable. The default is 250 milliseconds. */
  readonly timeout?: DurationInput | undefined
  /** How long an attempt to connect may take, and so the longest that start-up waits. The default is 2 seconds. */
  readonly connectTimeout?: DurationInput | undefined
  /** How often this node reports in and reads the others' breakers. The default is 500 milliseconds. */
  readonly syncInterval?: DurationInput | undefined
}

/** The state of this process's sharing. */
export interface Service extends Observable<Stats, Event> {
  /** Healthy, or degraded while Redis is unavailable. It suits `addDerived` of `Health`. */
  readonly health: Effect.Effect<State>
}

/** How sharing is going. Policies need no such service: it is enough that they are made under the layer. */
export const RedisSharing: Context.Service<RedisSharing, Service> = Context.Service("seawall/RedisSharing")

/** That service, among what an effect or a layer needs. */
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
  /** The reasons that this outage has been logged with. */
  const logged = new Set<string>()
  const changed = Effect.fnUntraced(function* (next: string | undefined) {
    const before = reason
    reason = next
    started.openUnsafe()
    if (next !== undefined && before === undefined) {
      outages++
      monitor.emit?.({ _tag: "SharingLost", reason: next })
    }
    // A server that was down may come back with an error that someone must act on.
    if (next !== undefined && (before === undefined || isErrorReply(next)) && !logged.has(next)) {
      logged.add(next)
      yield* Effect.logWarning(`${next} ${consequence}`)
    } else if (next === undefined && before !== undefined) {
      logged.clear()
      monitor.emit?.({ _tag: "SharingResumed" })
      yield* Effect.logInfo("Redis is available, so rate limits and breakers are shared again.")
    }
  })

  // Not from `Random`: processes with one seed must still tell each other apart.
  const nodeId = crypto.randomUUID()
  const timers = yield* currentTimers
  const node: RedisNode<R> = { client, nodeId, timing: timingOf(settings), timers, batcher, groups, changed }
  // `detached` takes away only what belongs to a call, and so none of the client's services.
  const context = detached(yield* Effect.context<R>()) as Context.Context<R>
  yield* Effect.forkScoped(Effect.setContext(keepConnected(node), context))
  yield* started.await

  const health = Effect.sync(() => (reason === undefined ? healthy : degraded(`${reason} ${consequence}`)))
  return Context.make(RedisSharing, { ...monitor.observable, health }).pipe(
    Context.add(CurrentBackend, makeRedisBackend(settings, node))
  )
})

/**
 * Shares the rate limiters and breakers that are made under it with those of the same name in other processes.
 *
 * `client` opens a connection, as `NodeRedis.layer({ url })` does. It is built afresh after each failure, so this layer
 * starts, and starts sharing later, even if Redis is down.
 */
export const layer = <E, R>(
  client: Layer.Layer<Redis.Redis, E, R>,
  settings: Settings = {}
): Layer.Layer<RedisSharing, InvalidOptions, R> => Layer.effectContext(make(client, settings))
