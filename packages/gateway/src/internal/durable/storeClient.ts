/** Access to the store for clients and operators, behind a timeout and a circuit breaker. */
import { CircuitBreaker, CircuitOpen, Deadline, Health, Timeout } from "@seawall/core"
import { EventStore, type ReplayFailed, Runs, RunStoreError } from "@seawall/kernel"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as FiberSet from "effect/FiberSet"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import type { Delivery } from "./deliveryKernel.ts"
import { type DeliveryRecord, readConfirmed } from "./readDelivery.ts"
import type { Publish, Stores } from "./types.ts"

export interface StoreClient {
  /** Runs work on the store. The work continues even if the caller times out or is interrupted. */
  readonly run: <A, E>(work: Effect.Effect<A, E, Stores | Delivery>) => Effect.Effect<A, E | RunStoreError>
  /** Like `run`, but if the store is down it fails fast, and does not start the work. */
  readonly runIfUp: StoreClient["run"]
  /** Reads a delivery, if the store has it. It fails fast if the store is down. */
  readonly find: (id: string) => Effect.Effect<DeliveryRecord | undefined, ReplayFailed | RunStoreError>
  /** Publishes and logs a failure of the store. */
  readonly reportFailure: (error: RunStoreError) => Effect.Effect<void>
  /** The store's health. A recent timeout here also degrades it, because that can come before the kernel sees a failure. */
  readonly health: Effect.Effect<Health.State>
}

/** Longer than a store's own retries, so that a write seldom lands after its client was told that it failed. */
const WRITE_TIMEOUT_SECONDS = 25

/** A store that cannot look up one id in this time is taken to be down. */
const LOOKUP_TIMEOUT_SECONDS = 5

/** How often a store that keeps failing is logged. */
const LOG_INTERVAL_MILLIS = 60_000

const unavailable = (message: string) => new RunStoreError({ reason: "unavailable", message })

export const makeStoreClient = Effect.fnUntraced(function* (
  publish: Publish
): Effect.fn.Return<StoreClient, never, Stores | Delivery | Scope.Scope> {
  const fork = yield* Deadline.detach(FiberSet.makeRuntime<Stores | Delivery>())
  const store = yield* EventStore.EventStore
  // Without a breaker, every client would wait for its whole timeout on a store that is down, and leave work running.
  const breaker = yield* Effect.orDie(
    CircuitBreaker.make({
      name: "durable/store",
      failureThreshold: 3,
      recoveryTimeout: "1 second",
      classifyError: (error) =>
        error instanceof RunStoreError && error.reason === "unavailable" ? "failure" : "success"
    })
  )
  const clock = yield* Clock.Clock
  const kernelHealth = Effect.provideService(Runs.health, EventStore.EventStore, store)
  let loggedAt = -Infinity
  /** When a call last timed out, unless a call has succeeded since. */
  let timedOutAt = -Infinity
  const isRecent = (millis: number, time: number) => Math.abs(clock.currentTimeMillisUnsafe() - time) < millis

  const reportFailure = Effect.fnUntraced(function* ({ reason, message }: RunStoreError) {
    publish({ _tag: "StoreUnavailable", message, pool: undefined })
    // The kernel logs an outage that it knows of.
    if ((yield* kernelHealth).status !== "healthy" || isRecent(LOG_INTERVAL_MILLIS, loggedAt)) return
    loggedAt = clock.currentTimeMillisUnsafe()
    // These two reasons are only warnings: if one persists, the kernel fails with it too, and logs that as an error.
    const log = reason === "unavailable" || reason === "locked" ? Effect.logWarning : Effect.logError
    yield* log(`Durable routes cannot use their store. ${message}`)
  })

  const timeOut = Effect.fnUntraced(function* (seconds: number) {
    yield* Timeout.sleep(seconds * 1000)
    timedOutAt = clock.currentTimeMillisUnsafe()
    return yield* unavailable(`The store did not answer within ${seconds} seconds.`)
  })

  const guarded = <A, E>(seconds: number, work: Effect.Effect<A, E>) =>
    work.pipe(
      Effect.tap(() => Effect.sync(() => (timedOutAt = -Infinity))),
      Effect.raceFirst(timeOut(seconds)),
      Effect.tapError((error) =>
        error instanceof RunStoreError && error.reason !== "query" ? reportFailure(error) : Effect.void
      ),
      breaker.execute,
      Effect.mapError((error) =>
        error instanceof CircuitOpen ? unavailable("The store has been failing. Try again.") : error
      )
    )

  const has = (id: string) => Effect.map(guarded(LOOKUP_TIMEOUT_SECONDS, store.get(id)), Option.isSome)
  const run: StoreClient["run"] = (work) =>
    guarded(
      WRITE_TIMEOUT_SECONDS,
      Effect.suspend(() => Fiber.join(fork(work)))
    )

  return {
    reportFailure,
    health: Effect.map(kernelHealth, (state) =>
      state.status === "healthy" && isRecent(WRITE_TIMEOUT_SECONDS * 1000, timedOutAt)
        ? Health.degraded("The store is slow to respond.")
        : state
    ),
    run,
    find: (id) => Effect.flatMap(has(id), (found) => (found ? run(readConfirmed(id)) : Effect.undefined)),
    // Looking up any id, known or not, shows whether the store is up.
    runIfUp: (work) => Effect.andThen(has("any"), run(work))
  }
})
