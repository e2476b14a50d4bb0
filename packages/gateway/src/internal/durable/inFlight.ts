/** Tracks the deliveries that this gateway is running, to bound their memory and to drain them at shutdown. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Latch from "effect/Latch"
import { getHeapStatistics } from "node:v8"

/** A set of run ids that a fiber can wait on until it is empty. */
class AwaitableSet extends Set<string> {
  private readonly latch = Latch.makeUnsafe(true)
  readonly awaitEmpty: Effect.Effect<void> = this.latch.await

  override add(id: string): this {
    this.latch.closeUnsafe()
    return super.add(id)
  }

  override delete(id: string): boolean {
    const deleted = super.delete(id)
    if (deleted && this.size === 0) this.latch.openUnsafe()
    return deleted
  }
}

/** How long a stopping gateway waits for its aborted attempts to be committed. */
const ABORT_TIMEOUT_MILLIS = 2000

/** The heap limit that each slot needs: an attempt takes about 20 KB, and all attempts may take an eighth of the heap. */
export const HEAP_LIMIT_PER_SLOT: number = 8 * 20_000

export class InFlightDeliveries {
  /** How many attempts may be in flight. Other deliveries wait in the store, and take no memory. */
  readonly slots: number = Math.floor(getHeapStatistics().heap_size_limit / HEAP_LIMIT_PER_SLOT)
  /** The runs with an attempt in this process, queued or not, until its outcome is committed. */
  readonly attempts: AwaitableSet = new AwaitableSet()
  /** The runs whose request has been sent upstream, until the send fails or its response is committed. */
  readonly sends: AwaitableSet = new AwaitableSet()
  private readonly aborted = Latch.makeUnsafe(false)
  private stoppedAt: number | undefined

  /** Succeeds when the drain is over, and the remaining attempts must abort. */
  readonly awaitAbort: Effect.Effect<void> = this.aborted.await

  /** Starts no more sends. */
  readonly stop: Effect.Effect<void> = Effect.map(Clock.currentTimeMillis, (now) => void (this.stoppedAt ??= now))

  get stopped(): boolean {
    return this.stoppedAt !== undefined
  }

  get full(): boolean {
    return this.attempts.size >= this.slots
  }

  remove(id: string): void {
    this.attempts.delete(id)
    this.sends.delete(id)
  }

  /**
   * Waits for the sends in flight until `drainMillis` after `stop`, and then aborts every attempt. An attempt with no
   * outcome in the log would look to other gateways on the store as if it were still running here.
   */
  drain(drainMillis: number): Effect.Effect<void> {
    return Effect.gen({ self: this }, function* () {
      yield* this.stop
      const elapsed = Math.max(0, (yield* Clock.currentTimeMillis) - (this.stoppedAt ?? 0))
      yield* Effect.timeoutOption(this.sends.awaitEmpty, Math.max(0, drainMillis - elapsed))
      yield* this.aborted.open
      yield* Effect.timeoutOption(this.attempts.awaitEmpty, ABORT_TIMEOUT_MILLIS)
    }).pipe(Effect.interruptible)
  }
}
