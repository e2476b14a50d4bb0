import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Redis from "effect/persistence/Redis"
import * as Random from "effect/Random"
import * as References from "effect/References"
import { makeBackoff } from "../../retry/backoff.ts"
import { formatMillis } from "../../time/duration.ts"
import { sleepFully, type Timers } from "../../time/timers.ts"
import type { Timing } from "../settings.ts"
import type { Batcher } from "./batcher.ts"
import type { PeerGroups } from "./peerGroups.ts"
import { rateScript } from "./rateScript.ts"
import { explainFailure, ScriptFailed, TooSlow } from "./reasons.ts"
import { syncScript } from "./syncScript.ts"

export interface RedisNode<R> {
  readonly client: Layer.Layer<Redis.Redis, unknown, R>
  readonly nodeId: string
  readonly timing: Timing
  readonly timers: Timers
  readonly batcher: Batcher
  readonly groups: PeerGroups
  /** Told why Redis is unavailable after each failure, and told nothing when it is available. */
  readonly changed: (reason: string | undefined) => Effect.Effect<void>
}

type Client = Redis.Redis["Service"]

const backoff = makeBackoff({ initialDelay: 100, maxDelay: 2000, jitter: "proportional" })

/** A connection that has lasted this many milliseconds has worked, so the waits between attempts start short again. */
const STABLE_AFTER = 5000

/** The fewest milliseconds between two reports, however often breakers change. */
const MIN_SYNC_GAP = 25

/** The part of the timeout beyond which a round trip is slow. A wait behind prompt ones is only a burst being served. */
const SLOW_FRACTION = 1 / 4

/** How many timeouts a question may wait to be sent, behind slow round trips. */
const MAX_LAG_TIMEOUTS = 3

/** Enough that the few turns of the event loop which a round trip needs, however long they take, are a small part. */
const SLICES = 16

/**
 * Fails if `self` takes longer than `millis`. The time is slept in slices, and a turn of the event loop uses up at most
 * one of them, so a stall or an overload of this process is not blamed on Redis. `waited` is told the time so counted.
 */
const withTimeout = <A, E, R>(
  self: Effect.Effect<A, E, R>,
  millis: number,
  waited?: (millis: number) => void
): Effect.Effect<A, unknown, R> =>
  Effect.raceFirst(
    self,
    Effect.gen(function* () {
      for (let slices = 1; slices <= SLICES; slices++) {
        yield* sleepFully(millis / SLICES)
        waited?.((slices * millis) / SLICES)
      }
      return yield* Effect.fail(new TooSlow({ reason: `Redis did not answer within ${formatMillis(millis)}.` }))
    })
  )

const runScript = <Config extends { readonly params: ReadonlyArray<unknown>; readonly result: unknown }>(
  redis: Client,
  script: Redis.Script<Config>,
  ...params: Config["params"]
) => Effect.mapError(redis.eval(script)(...params), (cause) => new ScriptFailed({ lua: script.lua, cause }))

const sync = <R>({ nodeId, timing, timers, groups }: RedisNode<R>, redis: Client) =>
  Effect.suspend(() => {
    const sentAt = timers.now()
    const synced = groups.collect()
    const reports = synced.map((group) => group.report(sentAt))
    return Effect.map(runScript(redis, syncScript, nodeId, timing.lease, reports), (replies) => {
      const now = timers.now()
      replies.forEach((reply, index) => synced[index]?.applyReply(reply, sentAt, now, timing.lease))
    })
  })

const sendRequests = (batcher: Batcher, redis: Client) =>
  Effect.suspend(() =>
    Effect.forEach(batcher.collect(), (batch) => runScript(redis, rateScript, batch), { concurrency: "unbounded" })
  )

const roundTrip = Effect.fnUntraced(function* <R>({ batcher, timing }: RedisNode<R>, redis: Client) {
  let took = 0
  const replies = yield* withTimeout(sendRequests(batcher, redis), timing.timeout, (millis) => (took = millis))
  const lag = batcher.deliver(replies.flat(), took > SLOW_FRACTION * timing.timeout ? took : 0)
  if (lag <= MAX_LAG_TIMEOUTS * timing.timeout) return
  yield* Effect.fail(new TooSlow({ reason: "Redis is not keeping up with the calls." }))
})

const connect = Effect.fnUntraced(function* <R>(node: RedisNode<R>) {
  const context = yield* Layer.build(Layer.fresh(node.client)).pipe(
    // A client logs each failed attempt with its error. An outage is logged once instead, with nothing secret in it.
    Effect.provideService(References.MinimumLogLevel, "None")
  )
  const redis = Context.get(context, Redis.Redis)
  // Running the scripts loads them, so that no call waits for that.
  yield* Effect.all([sync(node, redis), runScript(redis, rateScript, [])], { concurrency: 2 })
  return redis
})

/** Tells Redis what is left to tell, and that this node has gone, so that the others need not wait out its lease. */
const leave = <R>(node: RedisNode<R>, redis: Client) =>
  Effect.suspend(() => {
    const { batcher, groups, nodeId, timing } = node
    const leaveGroups = runScript(redis, syncScript, nodeId, timing.lease, groups.leaveReports())
    const last = batcher.idle ? leaveGroups : Effect.andThen(sendRequests(batcher, redis), leaveGroups)
    return Effect.ignoreCause(withTimeout(Effect.interruptible(last), timing.timeout))
  })

/** Opens a connection and shares through it until anything fails or is late. */
const runConnection = Effect.fnUntraced(function* <R>(
  node: RedisNode<R>,
  onConnected: () => void,
  onAvailable: () => void
) {
  const { batcher, groups, timing } = node
  const redis = yield* withTimeout(connect(node), timing.connectTimeout)
  onConnected()
  const syncInTime = withTimeout(sync(node, redis), timing.timeout)
  // Calls are not sent to a server that accepts connections but is still slow.
  yield* syncInTime
  onAvailable()
  const syncLoop = Effect.forever(
    Effect.gen(function* () {
      const gap = Math.min(MIN_SYNC_GAP, timing.syncInterval)
      yield* sleepFully(gap)
      yield* Effect.raceFirst(groups.hasChanges.await, sleepFully(timing.syncInterval - gap))
      batcher.forgetEndedPauses()
      yield* syncInTime
    })
  )
  const next = Effect.flatMap(batcher.hasRequests.await, () => roundTrip(node, redis))
  const requestLoop = Effect.forever(next, { disableYield: true })
  batcher.resume()
  return yield* node.changed(undefined).pipe(
    Effect.andThen(Effect.raceFirst(requestLoop, syncLoop)),
    Effect.onInterrupt(() => leave(node, redis))
  )
})

/**
 * Keeps a node in touch with Redis. After any failure the client is closed and a new one made, so that no command
 * waits in a client's queue or on a dead socket, to be run long after its calls have gone.
 */
export const keepConnected = Effect.fnUntraced(function* <R>(node: RedisNode<R>) {
  const { batcher, groups, timers } = node
  const suspend = Effect.sync(() => {
    batcher.suspend()
    batcher.forgetEndedPauses()
    groups.suspend(timers.now())
  })
  let hasConnected = false
  const onConnected = () => (hasConnected = true)
  for (let attempt = 1; ; attempt++) {
    let availableAt = Infinity
    yield* runConnection(node, onConnected, () => (availableAt = timers.now())).pipe(
      Effect.ensuring(suspend),
      Effect.catchCause((cause) => node.changed(explainFailure(cause, hasConnected))),
      Effect.scoped,
      // A broken client may also fail to close, and that must not stand in the way of the next.
      Effect.ignoreCause
    )
    if (timers.now() - availableAt >= STABLE_AFTER) attempt = 1
    yield* sleepFully(backoff(attempt, 0, yield* Random.next))
  }
})
