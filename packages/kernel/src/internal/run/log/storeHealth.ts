/** Tracks whether a store is failing, from this process's own reads and writes, and logs each outage once. */
import { Health } from "@seawall/core"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import type { Append } from "../../../EventStore.ts"
import { RunStoreError } from "../../../RunErrors.ts"

type Reason = RunStoreError["reason"]

/** Health reports may be public, so these hold no path, address or error text from the database. */
const causes: Partial<Record<Reason, string>> = {
  full: "The store is full.",
  locked: "The store is locked by another process.",
  readOnly: "The store is read-only.",
  unavailable: "The store is unavailable.",
  foreign: "The store is not a Seawall store.",
  newer: "The store was written by a later release of Seawall."
}

/** Whether an error affects the whole store, and not just one request or one run. */
export const isOutage = (error: RunStoreError): boolean => error.reason in causes

/** For this long after a write found the store full, the success of a smaller write does not count as a recovery. */
const FULL_MILLIS = 30_000

/** The least time between two log lines for one reason, in case the store keeps failing and recovering. */
const LOG_INTERVAL = 60_000

const sizeOf = ({ events }: Append): number => events.reduce((total, { data }) => total + data.length, 0)

export class StoreHealth {
  private failedWrite: { readonly error: RunStoreError; readonly size: number; readonly time: number } | undefined
  private failedRead: RunStoreError | undefined
  /** The reason that was last logged, unless a recovery has been logged since. */
  private logged: Reason | undefined
  private readonly loggedAt = new Map<Reason, number>()
  /** How many workers use the store. With none, every failure reaches a caller, so nothing is logged. */
  workers = 0

  /** A store that cannot be written can often still be read, so a failed write takes precedence. */
  private get failure(): RunStoreError | undefined {
    return this.failedWrite?.error ?? this.failedRead
  }

  get state(): Health.State {
    const cause = this.failure && causes[this.failure.reason]
    return cause === undefined ? Health.healthy : Health.degraded(cause)
  }

  trackWrite<E>(append: Append, write: Effect.Effect<void, E>): Effect.Effect<void, E> {
    return this.observe(
      write,
      (error, time) => (this.failedWrite = { error, size: sizeOf(append), time }),
      (now) => {
        const { error, size = 0, time = 0 } = this.failedWrite ?? {}
        if (error?.reason !== "full" || sizeOf(append) >= size || now - time >= FULL_MILLIS)
          this.failedWrite = undefined
        this.failedRead = undefined
      }
    )
  }

  trackRead<A, E>(read: Effect.Effect<A, E>): Effect.Effect<A, E> {
    return this.observe(
      read,
      (error) => (this.failedRead = error),
      () => {
        // If reads and writes failed for the same reason, a successful read clears both.
        if (this.failedRead?.reason === this.failedWrite?.error.reason) this.failedWrite = undefined
        this.failedRead = undefined
      }
    )
  }

  /** Records an outage that an untracked read found, unless an outage is already known. */
  recordOutage(error: RunStoreError): Effect.Effect<void> {
    return this.update(() => this.failure === undefined && (this.failedRead = error))
  }

  private observe<A, E>(
    effect: Effect.Effect<A, E>,
    onOutage: (error: RunStoreError, now: number) => void,
    onSuccess: (now: number) => void
  ): Effect.Effect<A, E> {
    return Effect.matchEffect(effect, {
      onFailure: (error) =>
        error instanceof RunStoreError && isOutage(error)
          ? Effect.andThen(
              this.update((now) => onOutage(error, now)),
              Effect.fail(error)
            )
          : Effect.fail(error),
      onSuccess: (value) =>
        this.failure === undefined ? Effect.succeed(value) : Effect.as(this.update(onSuccess), value)
    })
  }

  /** Applies a change, and logs the start or the end of an outage. */
  private update(change: (now: number) => void): Effect.Effect<void> {
    return Effect.flatMap(Clock.currentTimeMillis, (now) => {
      change(now)
      const { failure } = this
      if (this.workers === 0 || failure?.reason === this.logged) return Effect.void
      if (failure === undefined) {
        this.logged = undefined
        return Effect.logInfo("The store of durable runs works again.")
      }
      if (Math.abs(now - (this.loggedAt.get(failure.reason) ?? -Infinity)) < LOG_INTERVAL) return Effect.void
      this.loggedAt.set((this.logged = failure.reason), now)
      return Effect.logError(
        `Durable runs cannot use their store, and will go on when it works again. ${failure.message}`
      )
    })
  }
}
