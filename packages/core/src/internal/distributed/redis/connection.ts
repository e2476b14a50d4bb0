import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Redis from "effect/persistence/Redis"
import * as Random from "effect/Random"
import * as References from "effect/References"
import { makeBackoff } from "../../retry/backoff.ts"
import type { Timing } from "../settings.ts"
import { sleepFully, type Timers } from "../../time/timers.ts"
import type { Batcher } from "./batcher.ts"
import { TooSlow, within } from "./failure.ts"
import { rateScript } from "./rateScript.ts"
import { reasonOf, ScriptFailed } from "./reasons.ts"
import type { PeerGroups } from "./peerGroups.ts"
import { syncScript } from "./syncScript.ts"

export interface RedisConnection<R> {
  readonly client: Layer.Layer<Redis.Redis, unknown, R>
  readonly node: string
  readonly timing: Timing
  readonly timers: Timers
  readonly exchange: Batcher
  readonly roster: PeerGroups
  /** Told why Redis is unavailable after each failure, and told nothing when it is available. */
  readonly changed: (reason: string | undefined) => Effect.Effect<void>
}

type Client = Redis.Redis["Service"]

const backoff = makeBackoff({ initialDelay: 100, maxDelay: 2000, jitter: "proportional" })

/** A connection that has lasted this many milliseconds has worked, so the waits between attempts start short again. */
const STABLE_AFTER = 5000

/** The fewest milliseconds between two reports, however often breakers change. */
const MIN_GAP = 25

/** The part of the timeout beyond which a round trip is slow. A wait behind prompt ones is only a burst being served. */
const SLOW = 1 / 4

/** How many timeouts a question may wait to be sent, behind slow round trips. */
const MAX_LAG = 3

const run = <Config extends { readonly params: ReadonlyArray<unknown>; readonly result: unknown }>(
  redis: Client,
  script: Redis.Script<Config>,
  ...params: Config["params"]
) => Effect.mapError(redis.eval(script)(...params), (error) => new ScriptFailed(script.lua, error))

const sync = <R>({ node, timing, timers, roster }: RedisConnection<R>, redis: Client) =>
  Effect.suspend(() => {
    const [reports, hear] = roster.collect(timers.now(), timing.lease)
    return Effect.map(run(redis, syncScript, node, timing.lease, reports), (rolls) => hear(rolls, timers.now()))
  })

const sendQuestions = (exchange: Batcher, redis: Client) =>
  Effect.suspend(() =>
    Effect.forEach(exchange.collect(), (batch) => run(redis, rateScript, batch), { concurrency: "unbounded" })
  )

const roundTrip = Effect.fnUntraced(function* <R>({ exchange, timing }: RedisConnection<R>, redis: Client) {
  let took = 0
  const replies = yield* within(sendQuestions(exchange, redis), timing.timeout, (millis) => (took = millis))
  const lag = exchange.deliver(replies.flat(), took > SLOW * timing.timeout ? took : 0)
  if (lag > MAX_LAG * timing.timeout) yield* Effect.fail(new TooSlow("Redis is not keeping up with the calls."))
})

const connect = Effect.fnUntraced(function* <R>(link: RedisConnection<R>) {
  const context = yield* Layer.build(Layer.fresh(link.client)).pipe(
    // A client logs each failed attempt with its error. An outage is logged once instead, with nothing secret in it.
    Effect.provideService(References.MinimumLogLevel, "None")
  )
  const redis = Context.get(context, Redis.Redis)
  // Running the scripts loads them, so that no call waits for that.
  yield* Effect.all([sync(link, redis), run(redis, rateScript, [])], { concurrency: 2 })
  return redis
})

/** Tells Redis what is left to tell, and that this node has gone, so that the others need not wait out its lease. */
const leave = <R>(link: RedisConnection<R>, redis: Client) =>
  Effect.suspend(() => {
    const { exchange, roster, node, timing } = link
    const farewell = run(redis, syncScript, node, timing.lease, roster.farewell())
    const last = exchange.idle ? farewell : Effect.andThen(sendQuestions(exchange, redis), farewell)
    return Effect.ignoreCause(within(Effect.interruptible(last), timing.timeout))
  })

/** Opens a connection and shares through it until anything fails or is late. */
const serve = Effect.fnUntraced(function* <R>(link: RedisConnection<R>, connected: () => void, served: () => void) {
  const { exchange, roster, timing } = link
  const redis = yield* within(connect(link), timing.connectTimeout)
  connected()
  const report = within(sync(link, redis), timing.timeout)
  // Calls are not sent to a server that accepts connections but is still slow.
  yield* report
  served()
  const reporting = Effect.forever(
    Effect.gen(function* () {
      const gap = Math.min(MIN_GAP, timing.syncInterval)
      yield* sleepFully(gap)
      yield* Effect.raceFirst(roster.news.await, sleepFully(timing.syncInterval - gap))
      exchange.forgetEndedPauses()
      yield* report
    })
  )
  const next = Effect.flatMap(exchange.due.await, () => roundTrip(link, redis))
  const asking = Effect.forever(next, { disableYield: true })
  exchange.resume()
  return yield* link.changed(undefined).pipe(
    Effect.andThen(Effect.raceFirst(asking, reporting)),
    Effect.onInterrupt(() => leave(link, redis))
  )
})

/**
 * Keeps a node in touch with Redis. After any failure the client is closed and a new one made, so that no command
 * waits in a client's queue or on a dead socket, to be run long after its calls have gone.
 */
export const keepConnected = Effect.fnUntraced(function* <R>(link: RedisConnection<R>) {
  const { exchange, roster, timers } = link
  const suspend = Effect.sync(() => {
    exchange.suspend()
    exchange.forgetEndedPauses()
    roster.suspend(timers.now())
  })
  let hasConnected = false
  const connected = () => (hasConnected = true)
  for (let attempt = 1; ; attempt++) {
    let servedAt = Infinity
    yield* serve(link, connected, () => (servedAt = timers.now())).pipe(
      Effect.ensuring(suspend),
      Effect.catchCause((cause) => link.changed(reasonOf(cause, hasConnected))),
      Effect.scoped,
      // A broken client may also fail to close, and that must not stand in the way of the next.
      Effect.ignoreCause
    )
    if (timers.now() - servedAt >= STABLE_AFTER) attempt = 1
    yield* sleepFully(backoff(attempt, 0, yield* Random.next))
  }
})
