/** What the parts that answer clients share. */
import { Deadline } from "@seawall/core"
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

const PATIENCE_SECONDS = 10

const tooSlow = () =>
  new RunStoreError({ reason: "unavailable", message: `The store did not answer within ${PATIENCE_SECONDS} seconds.` })

/** How often a store that goes on failing is logged. */
const LOG_EVERY_MILLIS = 10_000

export const makeDesk = Effect.fnUntraced(function* (
  notify: Notify
): Effect.fn.Return<Desk, never, Stores | Delivery | Scope.Scope> {
  const fork = yield* Deadline.detach(FiberSet.makeRuntime<Stores | Delivery>())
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
        )
      )
  }
})
