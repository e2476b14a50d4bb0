import type * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Queue from "effect/Queue"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"

/** A changing set of event streams, as one. Nothing is subscribed to until that one runs, so no event is built in vain. */
export class Sources<A> {
  private readonly live = new Set<Stream.Stream<A>>()
  private readonly subscribers = new Set<Queue.Queue<Stream.Stream<A>, Cause.Done>>()
  private closed = false

  /** A set whose stream ends when the scope has closed and its members have ended. */
  static make<A>(): Effect.Effect<Sources<A>, never, Scope.Scope> {
    return Effect.acquireRelease(
      Effect.sync(() => new Sources<A>()),
      (sources) =>
        Effect.sync(() => {
          sources.closed = true
          for (const queue of sources.subscribers) Queue.endUnsafe(queue)
        })
    )
  }

  /** Adds a stream that ends when the scope closes. */
  add(source: Stream.Stream<A>): Effect.Effect<unknown, never, Scope.Scope> {
    return Effect.acquireRelease(
      Effect.sync(() => {
        this.live.add(source)
        for (const queue of this.subscribers) Queue.offerUnsafe(queue, source)
      }),
      () => Effect.sync(() => this.live.delete(source))
    )
  }

  get stream(): Stream.Stream<A> {
    const subscribe = Effect.acquireRelease(
      Effect.map(Queue.unbounded<Stream.Stream<A>, Cause.Done>(), (queue) => {
        Queue.offerAllUnsafe(queue, this.live)
        if (this.closed) Queue.endUnsafe(queue)
        else this.subscribers.add(queue)
        return queue
      }),
      (queue) => Effect.sync(() => this.subscribers.delete(queue))
    )
    return Stream.flatten(Stream.unwrap(Effect.map(subscribe, Stream.fromQueue)), { concurrency: "unbounded" })
  }
}
