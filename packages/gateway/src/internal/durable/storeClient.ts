/** What the parts that answer clients share. */
import { CircuitBreaker, CircuitOpen, Deadline, Health, Timeout } from "@seawall/core"
import { EventStore, type ReplayFailed, Runs, RunStoreError } from "@seawall/kernel"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as FiberSet from "effect/FiberSet"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import type { Stores } from "../store/open.ts"
import type { Delivery } from "./deliveryKernel.ts"
import { readConfirmed, type Stored } from "./readDelivery.ts"
import type { DurableEvent } from "./types.ts"

export type Notify = (event: DurableEvent) => void

export interface StoreClient {
  /** Runs work on the store to its end, even if the caller leaves. The caller waits for it only so long. */
  readonly onStore: <A, E>(work: Effect.Effect<A, E, Stores | Delivery>) => Effect.Effect<A, E | RunStoreError>
  /** Reads a delivery, if the store has it. It fails soon if the store is down. */
  readonly find: (id: string) => Effect.Effect<Stored | undefined, ReplayFailed | RunStoreError>
  /** As `onStore`, but it fails soon, and begins nothing, if the store is down. */
  readonly ifUp: StoreClient["onStore"]
  /** Tells operators that the store has failed. */
  readonly reportFailure: (error: RunStoreError) => Effect.Effect<void>
  /** The kernel's view of the store. A client can be refused before the kernel's own requests fail, and that counts too. */
  readonly health: Effect.Effect<Health.State>
  readonly notify: Notify
}

/** Longer than a store goes on trying by itself, so that a write seldom lands after its client was told that it had not. */
const WRITE_TIMEOUT_SECONDS = 25

/** A store that cannot look up one id in this time is taken to be down. */
const LOOKUP_SECONDS = 5

const tooSlow = (seconds: number) =>
  new RunStoreError({ reason: "unavailable", message: `The store did not answer within ${seconds} seconds.` })

const stillDown = () => new RunStoreError({ reason: "unavailable", message: "The store has been failing. Try again." })

/** How often a store that goes on failing is logged. */
const LOG_EVERY_MILLIS = 60_000

export const makeDesk = Effect.fnUntraced(function* (
  notify: Notify
): Effect.fn.Return<StoreClient, never, Stores | Delivery | Scope.Scope> {
  const fork = yield* Deadline.detach(FiberSet.makeRuntime<Stores | Delivery>())
  const events = yield* EventStore.EventStore
  // Without it, every client would wait out its patience on a store that is down, and leave work behind.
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
  const kernelHealth = Effect.provideService(Runs.health, EventStore.EventStore, events)
  let loggedAt = -Infinity
  /** When a client last waited for the store in vain, unless it has responded since. */
  let timedOutAt = -Infinity
  const isWithin = (millis: number, time: number) => Math.abs(clock.currentTimeMillisUnsafe() - time) < millis

  const reportFailure = Effect.fnUntraced(function* ({ reason, message }: RunStoreError) {
    notify({ _tag: "StoreUnavailable", message, pool: undefined, runId: undefined })
    // The kernel logs an outage that it knows of.
    if ((yield* kernelHealth).status !== "healthy" || isWithin(LOG_EVERY_MILLIS, loggedAt)) return
    loggedAt = clock.currentTimeMillisUnsafe()
    // If one of these lasts, the kernel meets it too, and logs the error with its cause.
    const log = reason === "unavailable" || reason === "locked" ? Effect.logWarning : Effect.logError
    yield* log(`Durable routes cannot use their store. ${message}`)
  })

  const timeOut = Effect.fnUntraced(function* (seconds: number) {
    yield* Timeout.sleep(seconds * 1000)
    timedOutAt = clock.currentTimeMillisUnsafe()
    return yield* tooSlow(seconds)
  })

  const within = <A, E>(seconds: number, work: Effect.Effect<A, E>) =>
    work.pipe(
      Effect.tap(() => Effect.sync(() => (timedOutAt = -Infinity))),
      Effect.raceFirst(timeOut(seconds)),
      Effect.tapError((error) =>
        error instanceof RunStoreError && error.reason !== "query" ? reportFailure(error) : Effect.void
      ),
      breaker.execute,
      Effect.mapError((error) => (error instanceof CircuitOpen ? stillDown() : error))
    )

  const has = (id: string) => Effect.map(within(LOOKUP_SECONDS, events.get(id)), Option.isSome)
  const onStore: StoreClient["onStore"] = (work) =>
    within(
      WRITE_TIMEOUT_SECONDS,
      Effect.suspend(() => Fiber.join(fork(work)))
    )

  return {
    notify,
    reportFailure,
    health: Effect.map(kernelHealth, (state) =>
      state.status === "healthy" && isWithin(WRITE_TIMEOUT_SECONDS * 1000, timedOutAt)
        ? Health.degraded("The store is slow to respond.")
        : state
    ),
    onStore,
    find: (id) => Effect.flatMap(has(id), (found) => (found ? onStore(readConfirmed(id)) : Effect.undefined)),
    ifUp: (work) => Effect.andThen(has("any"), onStore(work))
  }
})
