/** Gathers the writes of concurrent callers into shared transactions. It knows no database and reads no clock. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"

export interface Options<W, A, E> {
  /** Applies the writes in order, all or none, and gives a result for each. */
  readonly commit: (writes: ReadonlyArray<W>) => Effect.Effect<ReadonlyArray<A>, E>
  /** Whether a commit that failed so has stored nothing, and might succeed without one of its writes. */
  readonly mayBeOneWrite: (error: E) => boolean
  /** Writes with the same key are committed one after another. */
  readonly keyOf?: (write: W) => string
  /** Allows a second commit while one is in progress, so that this process and a server can work at the same time. */
  readonly overlap?: {
    /** The fewest writes that are worth the second commit. */
    readonly fewest: number
    /** Such writes keep their order among themselves, so only one of the two commits has any. */
    readonly isOrdered: (write: W) => boolean
  }
  readonly sizeOf: (write: W) => number
  readonly maxWrites: number
  /** A write that is larger than this goes alone. */
  readonly maxSize: number
  /** The error for a write that comes after the scope has closed. */
  readonly closed: () => E
}

interface Waiting<W, A, E> {
  readonly write: W
  readonly resume: (outcome: Exit.Exit<A, E>) => void
}

const nextTurn = Effect.callback<void>((resume) => void setImmediate(resume, Effect.void))

/**
 * Gives the function that submits a write and waits, uninterruptibly, for its outcome. Closing the scope commits what
 * has been submitted. Commits run outside any caller's context, so they never see its clock, tracer or deadline.
 */
export const makeGroupCommit = <W, A, E>(
  options: Options<W, A, E>
): Effect.Effect<(write: W) => Effect.Effect<A, E>, never, Scope.Scope> =>
  Effect.gen(function* () {
    const queue: Array<Waiting<W, A, E>> = []
    const { overlap, keyOf, maxWrites } = options
    const inProgress = new Set<ReadonlyArray<Waiting<W, A, E>>>()
    let scheduled = false
    let open = true
    let onIdle: (() => void) | undefined

    /** Half of what is waiting, if the rest is enough for a second commit beside the first. */
    const mostToTake = (): number => {
      if (overlap === undefined || inProgress.size > 0 || queue.length >= 2 * maxWrites) return maxWrites
      const free = queue.filter(({ write }) => !overlap.isOrdered(write)).length
      return free >= 2 * overlap.fewest ? Math.ceil(queue.length / 2) : maxWrites
    }

    const takeBatch = (): Array<Waiting<W, A, E>> => {
      const others = [...inProgress].flat()
      const keys = new Set(others.map(({ write }) => keyOf?.(write)))
      const mustWait = overlap !== undefined && others.some(({ write }) => overlap.isOrdered(write))
      const batch: Array<Waiting<W, A, E>> = []
      const passed: typeof batch = []
      let size = 0
      for (const waiting of queue.slice(0, mostToTake())) {
        const key = keyOf?.(waiting.write)
        if (key !== undefined && keys.has(key)) break
        keys.add(key)
        if (mustWait && overlap.isOrdered(waiting.write)) passed.push(waiting)
        else if ((size += options.sizeOf(waiting.write)) > options.maxSize && batch.length > 0) break
        else batch.push(waiting)
      }
      if (others.length > 0 && batch.length < (overlap?.fewest ?? Infinity)) return []
      queue.splice(0, batch.length + passed.length, ...passed)
      return batch
    }

    const settle: (batch: ReadonlyArray<Waiting<W, A, E>>) => Effect.Effect<void> = Effect.fnUntraced(
      function* (batch) {
        const exit = yield* Effect.exit(Effect.suspend(() => options.commit(batch.map(({ write }) => write))))
        if (Exit.isSuccess(exit)) return batch.forEach(({ resume }, index) => resume(Exit.succeed(exit.value[index]!)))
        if (batch.length === 1 || !Option.exists(Cause.findErrorOption(exit.cause), options.mayBeOneWrite)) {
          return batch.forEach(({ resume }) => resume(Exit.failCause(exit.cause)))
        }
        // Halving finds the write at fault in few commits, and keeps the order.
        const half = batch.length >>> 1
        for (const part of [batch.slice(0, half), batch.slice(half)]) yield* Effect.andThen(nextTurn, settle(part))
      }
    )

    const hasRoom = (): boolean =>
      inProgress.size === 0 ? queue.length > 0 : inProgress.size === 1 && queue.length >= (overlap?.fewest ?? Infinity)

    const begin = (): void => {
      scheduled = false
      const batch = hasRoom() ? takeBatch() : []
      if (batch.length === 0) return
      inProgress.add(batch)
      Effect.runFork(settle(batch)).addObserver(() => {
        inProgress.delete(batch)
        if (inProgress.size === 0 && queue.length === 0) onIdle?.()
        schedule()
      })
      schedule()
    }

    /** All that is ready to run does so first, which is how writes gather without a timer. */
    const schedule = (): void => {
      if (scheduled || !hasRoom()) return
      scheduled = true
      setImmediate(begin)
    }

    yield* Effect.addFinalizer(() =>
      Effect.callback<void>((resume) => {
        open = false
        onIdle = () => resume(Effect.void)
        if (inProgress.size === 0 && queue.length === 0) onIdle()
      })
    )

    return (write: W) =>
      Effect.uninterruptible(
        Effect.callback<A, E>((resume) => {
          if (!open) return resume(Effect.fail(options.closed()))
          queue.push({ write, resume })
          schedule()
        })
      )
  })
