/** Batches the writes of concurrent callers into shared transactions. It knows no database and reads no clock. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"

interface GroupCommitOptions<W, A, E> {
  /** Applies the writes in order, atomically, and returns a result for each. Only one commit runs at a time. */
  readonly commit: (writes: ReadonlyArray<W>) => Effect.Effect<ReadonlyArray<A>, E>
  /** Whether this error means that nothing was stored, and that one write may be the cause. */
  readonly shouldSplit: (error: E) => boolean
  /** Writes with the same key never share a commit. */
  readonly keyOf?: (write: W) => string
  readonly sizeOf: (write: W) => number
  readonly maxWrites: number
  /** A write that is larger than this gets a commit of its own. */
  readonly maxBytes: number
  /** The error for a write that comes after the scope has closed. */
  readonly closed: () => E
}

/** Lets everything that is ready run first, which is how a batch fills without a timer. */
const yieldToEventLoop = Effect.callback<void>((resume) => void setImmediate(resume, Effect.void))

/**
 * Returns a function that submits a write and waits, uninterruptibly, for its outcome. Closing the scope commits the
 * pending writes. Commits run outside any caller's context, so they never see its clock, tracer or deadline.
 */
export const makeGroupCommit = <W, A, E>(
  options: GroupCommitOptions<W, A, E>
): Effect.Effect<(write: W) => Effect.Effect<A, E>, never, Scope.Scope> =>
  Effect.gen(function* () {
    type PendingWrite = { readonly write: W; readonly resume: (outcome: Exit.Exit<A, E>) => void }
    const queue: Array<PendingWrite> = []
    let draining: Fiber.Fiber<void> | undefined
    let open = true

    const takeBatch = (): Array<PendingWrite> => {
      let [count, size] = [0, 0]
      const keys = new Set<string>()
      for (const { write } of queue) {
        size += options.sizeOf(write)
        if (count === options.maxWrites || (count > 0 && size > options.maxBytes)) break
        if (options.keyOf !== undefined && keys.add(options.keyOf(write)).size === count) break
        count++
      }
      return queue.splice(0, count)
    }

    const commitBatch = Effect.fnUntraced(function* (batch: ReadonlyArray<PendingWrite>): Effect.fn.Return<void> {
      const exit = yield* Effect.exit(Effect.suspend(() => options.commit(batch.map(({ write }) => write))))
      if (Exit.isSuccess(exit)) return batch.forEach(({ resume }, index) => resume(Exit.succeed(exit.value[index]!)))
      if (batch.length === 1 || !Option.exists(Cause.findErrorOption(exit.cause), options.shouldSplit)) {
        return batch.forEach(({ resume }) => resume(Exit.failCause(exit.cause)))
      }
      // Halving finds the write at fault in few commits, and keeps the order.
      const half = batch.length >>> 1
      yield* Effect.andThen(yieldToEventLoop, commitBatch(batch.slice(0, half)))
      yield* Effect.andThen(yieldToEventLoop, commitBatch(batch.slice(half)))
    })

    const drain = Effect.gen(function* () {
      do {
        yield* yieldToEventLoop
        yield* commitBatch(takeBatch())
      } while (queue.length > 0)
      draining = undefined
    })

    yield* Effect.addFinalizer(() =>
      Effect.callback<void>((resume) => {
        open = false
        if (draining === undefined) resume(Effect.void)
        else draining.addObserver(resume)
      })
    )

    return (write: W) =>
      Effect.uninterruptible(
        Effect.callback<A, E>((resume) => {
          if (!open) return resume(Effect.fail(options.closed()))
          queue.push({ write, resume })
          draining ??= Effect.runFork(drain)
        })
      )
  })
