/** Whether a store is failing, as far as this process's use of it shows. */
import { Health } from "@seawall/core"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import { RunStoreError } from "../../../RunErrors.ts"
import type { Append } from "../../eventStore/types.ts"

type Reason = RunStoreError["reason"]

/** A health report is shown to anyone who can read it, so it has no path, address or text of the driver's. */
const causes: Partial<Record<Reason, string>> = {
  full: "The store is full.",
  locked: "The store is locked by another process.",
  readOnly: "The store is read-only.",
  unavailable: "The store is unavailable.",
  foreign: "The store is not a Seawall store.",
  newer: "The store was written by a later release of Seawall."
}

/** Whether an error is of the whole store, and not of one request or one run. */
export const isOutage = (error: RunStoreError): boolean => error.reason in causes

/** For this long after a write found the store full, a smaller one that fits does not show that there is room again. */
const FULL_FOR = 30_000

/** A store that fails and recovers by turns is logged no more often than this, for each reason. */
const LOG_EVERY = 60_000

const sizeOf = ({ events }: Append): number => events.reduce((total, { data }) => total + data.length, 0)

export class StoreHealth {
  private lastWrite: { readonly error: RunStoreError; readonly size: number; readonly time: number } | undefined
  private lastRead: RunStoreError | undefined
  /** The reason that the log was last told of, unless it has been told of a recovery since. */
  private logged: Reason | undefined
  private readonly loggedAt = new Map<Reason, number>()
  /** How many workers use the store. Without one, each failure goes to a caller, and none is logged. */
  workers = 0

  /** A store that cannot be written can often still be read, so a failed write comes first. */
  private get failure(): RunStoreError | undefined {
    return this.lastWrite?.error ?? this.lastRead
  }

  get state(): Health.State {
    const cause = this.failure && causes[this.failure.reason]
    return cause === undefined ? Health.healthy : Health.degraded(cause)
  }

  /** Notes how an append ends. */
  writing<E>(append: Append, write: Effect.Effect<void, E>): Effect.Effect<void, E> {
    return this.observe(
      write,
      (error, time) => (this.lastWrite = { error, size: sizeOf(append), time }),
      (now) => {
        const { error, size = 0, time = 0 } = this.lastWrite ?? {}
        if (error?.reason !== "full" || sizeOf(append) >= size || now - time >= FULL_FOR) this.lastWrite = undefined
        this.lastRead = undefined
      }
    )
  }

  /** Notes how a read ends. */
  reading<A, E>(read: Effect.Effect<A, E>): Effect.Effect<A, E> {
    return this.observe(
      read,
      (error) => (this.lastRead = error),
      () => {
        // Whatever kept reads out was keeping writes out too.
        if (this.lastRead?.reason === this.lastWrite?.error.reason) this.lastWrite = undefined
        this.lastRead = undefined
      }
    )
  }

  /** Notes an outage that a run met, unless one is known of already. */
  met(error: RunStoreError): Effect.Effect<void> {
    return this.update(() => this.failure === undefined && (this.lastRead = error))
  }

  private observe<A, E>(
    effect: Effect.Effect<A, E>,
    failed: (error: RunStoreError, now: number) => void,
    worked: (now: number) => void
  ): Effect.Effect<A, E> {
    return Effect.matchEffect(effect, {
      onFailure: (error) =>
        error instanceof RunStoreError && isOutage(error)
          ? Effect.andThen(
              this.update((now) => failed(error, now)),
              Effect.fail(error)
            )
          : Effect.fail(error),
      onSuccess: (value) => (this.failure === undefined ? Effect.succeed(value) : Effect.as(this.update(worked), value))
    })
  }

  /** Makes a change, and logs the beginning or the end of an outage. */
  private update(change: (now: number) => void): Effect.Effect<void> {
    return Effect.flatMap(Clock.currentTimeMillis, (now) => {
      change(now)
      const { failure } = this
      if (this.workers === 0 || failure?.reason === this.logged) return Effect.void
      if (failure === undefined) {
        this.logged = undefined
        return Effect.logInfo("The store of durable runs works again.")
      }
      if (Math.abs(now - (this.loggedAt.get(failure.reason) ?? -Infinity)) < LOG_EVERY) return Effect.void
      this.loggedAt.set((this.logged = failure.reason), now)
      return Effect.logError(
        `Durable runs cannot use their store, and will go on when it works again. ${failure.message}`
      )
    })
  }
}
