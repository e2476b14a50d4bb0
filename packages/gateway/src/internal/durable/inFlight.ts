import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Latch from "effect/Latch"
import { getHeapStatistics } from "node:v8"

/** A set of runs whose emptying can be awaited. */
class AwaitableSet {
  private readonly ids = new Set<string>()
  private readonly latch = Latch.makeUnsafe(true)
  readonly empty: Effect.Effect<void> = this.latch.await

  get size(): number {
    return this.ids.size
  }

  has(id: string): boolean {
    return this.ids.has(id)
  }

  add(id: string): void {
    this.ids.add(id)
    this.latch.closeUnsafe()
  }

  delete(id: string): void {
    if (this.ids.delete(id) && this.ids.size === 0) this.latch.openUnsafe()
  }
}

/** How long a gateway that is stopping takes, at most, to put down the deliveries that it has not made. */
const HANDBACK_MILLIS = 2000

/** About the heap that a delivery takes while it is in hand. */
const BYTES_EACH = 20_000

/** As many deliveries as fit in an eighth of the heap. */
const placesInHeap = (): number => Math.floor(getHeapStatistics().heap_size_limit / 8 / BYTES_EACH)

/** The deliveries that this gateway has in hand, and how it lets go of them. */
export class InFlight {
  /** How many it may have in hand. Any more wait in the store, and take no memory. */
  readonly capacity: number = placesInHeap()
  /** Those with an attempt in progress here, until its outcome is committed. */
  readonly held: AwaitableSet = new AwaitableSet()
  /** Those that the upstream has been sent, until the try has failed or its answer is committed. */
  readonly sending: AwaitableSet = new AwaitableSet()
  private readonly ended = Latch.makeUnsafe(false)
  private stoppedAt: number | undefined

  /** Waits until attempts must be given up. */
  readonly over: Effect.Effect<void> = this.ended.await

  /** Starts no more tries. */
  readonly stop: Effect.Effect<void> = Effect.map(Clock.currentTimeMillis, (now) => void (this.stoppedAt ??= now))

  get stopped(): boolean {
    return this.stoppedAt !== undefined
  }

  get full(): boolean {
    return this.held.size >= this.capacity
  }

  forget(id: string): void {
    this.held.delete(id)
    this.sending.delete(id)
  }

  /**
   * Gives the tries that are under way until `drainMillis` after `stop`, and then ends every attempt. Left in progress,
   * one would look to another gateway on the store as if it were still in hand.
   */
  end(drainMillis: number): Effect.Effect<void> {
    return Effect.gen({ self: this }, function* () {
      yield* this.stop
      const spent = Math.max(0, (yield* Clock.currentTimeMillis) - (this.stoppedAt ?? 0))
      yield* Effect.timeoutOption(this.sending.empty, Math.max(0, drainMillis - spent))
      yield* this.ended.open
      yield* Effect.timeoutOption(this.held.empty, HANDBACK_MILLIS)
    }).pipe(Effect.interruptible)
  }
}
