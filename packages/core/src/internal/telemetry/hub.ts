/** Publishes a policy's events to its subscribers, and to those of its stack and of the whole process. */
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

/** The events that every healthy call may emit. They are built only if a subscriber wants one of them. */
const routineTags = [
  "PermitAcquired",
  "PermitReleased",
  "CacheHit",
  "CacheMiss",
  "LookupStarted",
  "LookupShared"
] as const

export type RoutineTag = (typeof routineTags)[number]

/** The tags that a subscriber wants, or undefined for all. `Telemetry.only` sets this. */
export const WantedTags: Context.Reference<ReadonlySet<string> | undefined> = Context.Reference<
  ReadonlySet<string> | undefined
>("seawall/WantedTags", { defaultValue: () => undefined })

interface Subscriber<E> {
  readonly queue: Queue.Queue<E, Cause.Done>
  readonly tags: ReadonlySet<string> | undefined
}

const wantsRoutine = (tags: ReadonlySet<string> | undefined): boolean =>
  tags === undefined || routineTags.some((tag) => tags.has(tag))

/** Publishes events to subscribers without ever waiting for them, and to the parent hub. */
export class Hub<E> {
  private readonly parent: Hub<EventBase> | undefined
  /** Made for the first subscriber, since most hubs never have one. */
  private subscribers: Set<Subscriber<E>> | undefined = undefined
  private routineSubscriberCount = 0
  private closed = false

  constructor(parent?: Hub<EventBase>) {
    this.parent = parent
  }

  /** Whether this hub or an ancestor has a subscriber. */
  get active(): boolean {
    return (this.subscribers?.size ?? 0) > 0 || this.parent?.active === true
  }

  /** Whether this hub or an ancestor has a subscriber that wants a routine event. */
  get routine(): boolean {
    return this.routineSubscriberCount > 0 || this.parent?.routine === true
  }

  publish(event: E & EventBase): void {
    for (const { queue, tags } of this.subscribers ?? []) {
      if (tags === undefined || tags.has(event._tag)) Queue.offerUnsafe(queue, event)
    }
    this.parent?.publish(event)
  }

  /** Ends the hub's streams, and any that start later. */
  close(): void {
    this.closed = true
    this.subscribers?.forEach(({ queue }) => Queue.endUnsafe(queue))
  }

  /** The events from the moment that the stream starts to run. */
  get stream(): Stream.Stream<E> {
    return Stream.unwrap(Effect.suspend(() => this.subscribe()))
  }

  private subscribe(): Effect.Effect<Stream.Stream<E>, never, Scope.Scope> {
    return Effect.acquireRelease(
      Effect.zipWith(Queue.sliding<E, Cause.Done>(BUFFER), WantedTags, (queue, tags) => this.add({ queue, tags })),
      (subscriber) => Effect.sync(() => this.remove(subscriber))
    ).pipe(Effect.map(({ queue }) => Stream.fromQueue(queue)))
  }

  private add(subscriber: Subscriber<E>): Subscriber<E> {
    if (this.closed) Queue.endUnsafe(subscriber.queue)
    else {
      this.subscribers ??= new Set()
      this.subscribers.add(subscriber)
      if (wantsRoutine(subscriber.tags)) this.routineSubscriberCount++
    }
    return subscriber
  }

  private remove(subscriber: Subscriber<E>): void {
    if (this.subscribers?.delete(subscriber) && wantsRoutine(subscriber.tags)) this.routineSubscriberCount--
  }
}
