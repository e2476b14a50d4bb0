import type * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as FiberSet from "effect/FiberSet"
import * as Latch from "effect/Latch"
import * as Queue from "effect/Queue"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"

/** Merges a changing set of event streams. It subscribes to them only while it runs, so no unread event is built. */
export class MergedStream<A> {
  private readonly sources = new Set<Stream.Stream<A>>()
  private readonly subscribers = new Set<(source: Stream.Stream<A>) => void>()
  private readonly closed = Latch.makeUnsafe()

  /** The merged stream ends when the scope has closed and every source has ended. */
  static make<A>(): Effect.Effect<MergedStream<A>, never, Scope.Scope> {
    return Effect.acquireRelease(
      Effect.sync(() => new MergedStream<A>()),
      (merged) => merged.closed.open
    )
  }

  /** Adds a source, which must end when the scope closes. */
  add(source: Stream.Stream<A>): Effect.Effect<unknown, never, Scope.Scope> {
    return Effect.acquireRelease(
      Effect.sync(() => {
        this.sources.add(source)
        for (const forward of this.subscribers) forward(source)
      }),
      () => Effect.sync(() => this.sources.delete(source))
    )
  }

  /** Subscribes to each source synchronously. `Stream.flatten` takes several ticks to do so, and would miss events. */
  get stream(): Stream.Stream<A> {
    const { sources, subscribers, closed } = this
    const subscribe = Effect.gen(function* () {
      const queue = yield* Queue.bounded<A, Cause.Done>(64)
      const fibers = yield* FiberSet.make()
      const fork = yield* FiberSet.runtime(fibers)()
      const forward = (source: Stream.Stream<A>): void =>
        void fork(Stream.runForEachArray(source, (events) => Queue.offerAll(queue, events)))
      yield* Effect.addFinalizer(() => Effect.sync(() => subscribers.delete(forward)))
      subscribers.add(forward)
      sources.forEach(forward)
      yield* Effect.forkScoped(Effect.all([closed.await, FiberSet.awaitEmpty(fibers), Queue.end(queue)]))
      return Stream.fromQueue(queue)
    })
    return Stream.unwrap(subscribe)
  }
}
