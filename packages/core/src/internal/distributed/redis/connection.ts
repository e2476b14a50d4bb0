/** Keeps a node connected to Redis, and runs its two loops: permit requests, and the sync of heartbeats and votes. */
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
  /** Called with the reason after each failure, and with undefined when Redis becomes available. */
  readonly changed: (reason: string | undefined) => Effect.Effect<void>
}

type Client = Redis.Redis["Service"]

const backoff = makeBackoff({ initialDelay: 100, maxDelay: 2000, jitter: "proportional" })

/** A connection that lasts this many milliseconds resets the backoff. */
const STABLE_AFTER = 5000

/** The fewest milliseconds between two syncs, however often breakers change. */
const MIN_SYNC_GAP = 25

/** A round trip is slow beyond this fraction of the timeout. A wait behind fast ones is a burst, not an outage. */
const SLOW_FRACTION = 1 / 4

/** How many timeouts a request may wait behind slow round trips before Redis counts as unavailable. */
const MAX_LAG_TIMEOUTS = 3

/** Enough slices that the few turns of the event loop in a round trip use only a small part of them. */
const SLICES = 16

/**
 * Fails if `self` takes longer than `millis`. The time is slept in slices, and a turn of the event loop uses up at most
 * one, so a stall or an overload of this process is not blamed on Redis. `waited` is called with the time counted so
 * far.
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
    // The client would log each failed attempt with its error. The layer logs an outage once, without secrets.
    Effect.provideService(References.MinimumLogLevel, "None")
  )
  const redis = Context.get(context, Redis.Redis)
  // Running the scripts loads them into Redis, so that no call waits for that.
  yield* Effect.all([sync(node, redis), runScript(redis, rateScript, [])], { concurrency: 2 })
  return redis
})

/** Sends any pending requests, and leaves every group, so that the other nodes need not wait out this one's lease. */
const leave = <R>(node: RedisNode<R>, redis: Client) =>
  Effect.suspend(() => {
    const { batcher, groups, nodeId, timing } = node
    const leaveGroups = runScript(redis, syncScript, nodeId, timing.lease, groups.leaveReports())
    const last = batcher.idle ? leaveGroups : Effect.andThen(sendRequests(batcher, redis), leaveGroups)
    return Effect.ignoreCause(withTimeout(Effect.interruptible(last), timing.timeout))
  })

/** Opens a connection and runs both loops on it, until a command fails or times out. */
const runConnection = Effect.fnUntraced(function* <R>(
  node: RedisNode<R>,
  onConnected: () => void,
  onAvailable: () => void
) {
  const { batcher, groups, timing } = node
  const redis = yield* withTimeout(connect(node), timing.connectTimeout)
  onConnected()
  const syncInTime = withTimeout(sync(node, redis), timing.timeout)
  // Sync once within `timeout` first, so that no call is sent to a server that accepts connections but is still slow.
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
 * Connects, and reconnects for ever. After any failure the client is closed and a new one is made, so that no command
 * can wait in the client's queue or on a dead socket, and then run long after its calls have ended.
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
      // A broken client may also fail to close, which must not prevent the next connection.
      Effect.ignoreCause
    )
    if (timers.now() - availableAt >= STABLE_AFTER) attempt = 1
    yield* sleepFully(backoff(attempt, 0, yield* Random.next))
  }
})
