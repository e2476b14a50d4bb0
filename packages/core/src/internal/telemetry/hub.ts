import type * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Queue from "effect/Queue"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"

/** What every event carries. */
export interface EventBase {
  readonly _tag: string
  /** The name of the policy or stack. */
  readonly policy: string
  /** Milliseconds since the Unix epoch. */
  readonly time: number
}

/** How many events a subscriber may fall behind before it loses the oldest. */
const BUFFER = 1024

/** Hands events to subscribers without ever waiting for them, and passes them on to the hub above. */
export class Hub<E> {
  private readonly parent: Hub<EventBase> | undefined
  private readonly queues = new Set<Queue.Queue<E, Cause.Done>>()
  private closed = false

  constructor(parent?: Hub<EventBase>) {
    this.parent = parent
  }

  /** A hub whose streams end when the scope closes. */
  static scoped<E>(parent: Hub<EventBase>): Effect.Effect<Hub<E>, never, Scope.Scope> {
    return Effect.acquireRelease(
      Effect.sync(() => new Hub<E>(parent)),
      (hub) =>
        Effect.sync(() => {
          hub.closed = true
          for (const queue of hub.queues) Queue.endUnsafe(queue)
        })
    )
  }

  /** Whether anyone would see an event. */
  get active(): boolean {
    return this.queues.size > 0 || this.parent?.active === true
  }

  publish(event: E & EventBase): void {
    for (const queue of this.queues) Queue.offerUnsafe(queue, event)
    this.parent?.publish(event)
  }

  /** The events from the moment that the stream starts to run. */
  get stream(): Stream.Stream<E> {
    const subscribe = Effect.acquireRelease(
      Effect.map(Queue.sliding<E, Cause.Done>(BUFFER), (queue) => {
        if (this.closed) Queue.endUnsafe(queue)
        else this.queues.add(queue)
        return queue
      }),
      (queue) => Effect.sync(() => this.queues.delete(queue))
    )
    return Stream.unwrap(Effect.map(subscribe, Stream.fromQueue))
  }
}
