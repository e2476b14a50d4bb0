import type * as Cause from "effect/Cause"
import * as Context from "effect/Context"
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

/** The events that a call makes when nothing is wrong, and so that every call may make. */
const routineTags = [
  "PermitAcquired",
  "PermitReleased",
  "CacheHit",
  "CacheMiss",
  "LookupStarted",
  "LookupShared"
] as const

export type RoutineTag = (typeof routineTags)[number]

/** The tags that a subscriber wants, where it does not want all. */
export const WantedTags: Context.Reference<ReadonlySet<string> | undefined> = Context.Reference<
  ReadonlySet<string> | undefined
>("seawall/WantedTags", { defaultValue: () => undefined })

interface Subscriber<E> {
  readonly queue: Queue.Queue<E, Cause.Done>
  readonly tags: ReadonlySet<string> | undefined
}

/** Hands events to subscribers without ever waiting for them, and passes them on to the hub above. */
export class Hub<E> {
  private readonly parent: Hub<EventBase> | undefined
  private readonly subscribers = new Set<Subscriber<E>>()
  /** Those of them that want a routine event. */
  private readonly routineSubscribers = new Set<Subscriber<E>>()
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
          for (const { queue } of hub.subscribers) Queue.endUnsafe(queue)
        })
    )
  }

  /** Whether anyone would see an event. */
  get active(): boolean {
    return this.subscribers.size > 0 || this.parent?.active === true
  }

  /** Whether anyone would see a routine event. */
  get routine(): boolean {
    return this.routineSubscribers.size > 0 || this.parent?.routine === true
  }

  publish(event: E & EventBase): void {
    for (const { queue, tags } of this.subscribers) {
      if (tags === undefined || tags.has(event._tag)) Queue.offerUnsafe(queue, event)
    }
    this.parent?.publish(event)
  }

  private add(subscriber: Subscriber<E>): Subscriber<E> {
    const { queue, tags } = subscriber
    if (this.closed) Queue.endUnsafe(queue)
    else {
      this.subscribers.add(subscriber)
      if (tags === undefined || routineTags.some((tag) => tags.has(tag))) this.routineSubscribers.add(subscriber)
    }
    return subscriber
  }

  /** The events from the moment that the stream starts to run. */
  get stream(): Stream.Stream<E> {
    const subscribe = Effect.acquireRelease(
      Effect.zipWith(Queue.sliding<E, Cause.Done>(BUFFER), WantedTags, (queue, tags) => this.add({ queue, tags })),
      (subscriber) =>
        Effect.sync(() => {
          this.subscribers.delete(subscriber)
          this.routineSubscribers.delete(subscriber)
        })
    )
    return Stream.unwrap(Effect.map(subscribe, ({ queue }) => Stream.fromQueue(queue)))
  }
}
