/** What the parts that answer clients share. */
import { CircuitBreaker, CircuitOpen, Deadline } from "@seawall/core"
import { RunStoreError } from "@seawall/kernel"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as FiberSet from "effect/FiberSet"
import type * as Scope from "effect/Scope"
import type { Stores } from "../stores.ts"
import type { Delivery } from "./delivery.ts"
import type { DurableEvent } from "./types.ts"

export type Notify = (event: DurableEvent) => void

export interface Desk {
  /** Runs work on the store to its end, even if the caller leaves. The caller waits for it only so long. */
  readonly onStore: <A, E>(work: Effect.Effect<A, E, Stores | Delivery>) => Effect.Effect<A, E | RunStoreError>
  /** Tells operators that the store has failed. */
  readonly complain: (error: RunStoreError) => Effect.Effect<void>
  readonly notify: Notify
}

/** Longer than a store goes on trying by itself, so that a write seldom lands after its client was told that it had not. */
const PATIENCE_SECONDS = 25

const tooSlow = () =>
  new RunStoreError({ reason: "unavailable", message: `The store did not answer within ${PATIENCE_SECONDS} seconds.` })

const stillDown = () => new RunStoreError({ reason: "unavailable", message: "The store has been failing. Try again." })

/** How often a store that goes on failing is logged. */
const LOG_EVERY_MILLIS = 10_000

export const makeDesk = Effect.fnUntraced(function* (
  notify: Notify
): Effect.fn.Return<Desk, never, Stores | Delivery | Scope.Scope> {
  const fork = yield* Deadline.detach(FiberSet.makeRuntime<Stores | Delivery>())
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
  let loggedAt = -Infinity

  const complain = ({ message }: RunStoreError) =>
    Effect.clockWith((clock) => {
      notify({ _tag: "StoreUnavailable", message, pool: undefined, runId: undefined })
      const now = clock.currentTimeMillisUnsafe()
      if (Math.abs(now - loggedAt) < LOG_EVERY_MILLIS) return Effect.void
      loggedAt = now
      return Effect.logError(`Durable routes cannot use their store. ${message}`)
    })

  return {
    notify,
    complain,
    onStore: (work) =>
      Effect.suspend(() => Fiber.join(fork(work))).pipe(
        Effect.timeoutOrElse({ duration: PATIENCE_SECONDS * 1000, orElse: () => Effect.fail(tooSlow()) }),
        Effect.tapError((error) =>
          error instanceof RunStoreError && error.reason !== "query" ? complain(error) : Effect.void
        ),
        breaker.execute,
        Effect.mapError((error) => (error instanceof CircuitOpen ? stillDown() : error))
      )
  }
})
