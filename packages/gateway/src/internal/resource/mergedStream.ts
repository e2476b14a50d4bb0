import type * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as FiberSet from "effect/FiberSet"
import * as Latch from "effect/Latch"
import * as Queue from "effect/Queue"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"

/** A changing set of event streams, as one. Nothing is subscribed to until that one runs, so no event is built in vain. */
export class MergedStream<A> {
  private readonly live = new Set<Stream.Stream<A>>()
  private readonly subscribers = new Set<(source: Stream.Stream<A>) => void>()
  private readonly closed = Latch.makeUnsafe()

  /** A set whose stream ends when the scope has closed and its members have ended. */
  static make<A>(): Effect.Effect<MergedStream<A>, never, Scope.Scope> {
    return Effect.acquireRelease(
      Effect.sync(() => new MergedStream<A>()),
      (sources) => sources.closed.open
    )
  }

  /** Adds a stream that ends when the scope closes. */
  add(source: Stream.Stream<A>): Effect.Effect<unknown, never, Scope.Scope> {
    return Effect.acquireRelease(
      Effect.sync(() => {
        this.live.add(source)
        for (const follow of this.subscribers) follow(source)
      }),
      () => Effect.sync(() => this.live.delete(source))
    )
  }

  /** It subscribes to each member at once. `Stream.flatten` takes some turns of the event loop, and misses their events. */
  get stream(): Stream.Stream<A> {
    const { live, subscribers, closed } = this
    const subscribe = Effect.gen(function* () {
      const queue = yield* Queue.bounded<A, Cause.Done>(64)
      const fibers = yield* FiberSet.make()
      const fork = yield* FiberSet.runtime(fibers)()
      const follow = (source: Stream.Stream<A>): void =>
        void fork(Stream.runForEachArray(source, (events) => Queue.offerAll(queue, events)))
      yield* Effect.addFinalizer(() => Effect.sync(() => subscribers.delete(follow)))
      subscribers.add(follow)
      live.forEach(follow)
      yield* Effect.forkScoped(Effect.all([closed.await, FiberSet.awaitEmpty(fibers), Queue.end(queue)]))
      return Stream.fromQueue(queue)
    })
    return Stream.unwrap(subscribe)
  }
}
