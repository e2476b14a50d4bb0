/** Opens, holds and reopens the connection of a `Reconnect`, and queues the callers that wait for it. */
import * as Cause from "effect/Cause"
import type * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Latch from "effect/Latch"
import * as Random from "effect/Random"
import * as Scope from "effect/Scope"
import type { Options, Settings, State } from "../../Reconnect.ts"
import { interruptExpired, interruptBeforeStart, remainingMillis } from "../deadline/context.ts"
import { failureOf } from "../pipeline/classify.ts"
import { makeBackoff } from "../retry/backoff.ts"
import { type AnyFiber, captureAsyncContext, runIsolated } from "../runtime/fibers.ts"
import type { Timer } from "../time/timerHeap.ts"
import { EPSILON, type Timers } from "../time/timers.ts"

interface Waiter<C, E> {
  readonly fiber: AnyFiber
  readonly resume: (outcome: Effect.Effect<OpenConnection<C>, E>) => void
  /** Fires at the caller's deadline. */
  timer: Timer | undefined
}

/** Whether a wait would last until a fiber's deadline. */
const outlastsDeadline = (millis: number, fiber: AnyFiber): boolean =>
  millis > 0 && millis >= remainingMillis(fiber) - EPSILON

export interface ConnectionListener<E> {
  readonly changed: (from: State, to: State) => void
  /** An attempt to connect has failed. `delay` is the backoff before the next, or undefined if there is none. */
  readonly failed: (attempt: number, cause: Cause.Cause<E>, delay: number | undefined) => void
}

/** One opened connection. A failed call names this object, so a late failure cannot close the next connection. */
export interface OpenConnection<C> {
  readonly connection: C
  readonly lost: Latch.Latch
  /** Whether any call has ended on this connection without a connection error. */
  hasWorked: boolean
}

/** A connection that stays open for this many milliseconds counts as having worked, even if no call has used it. */
const STABLE_AFTER = 10_000

/** The manager opens, holds and closes each connection on a fiber of its own, so that no caller can interrupt that. */
export class ConnectionManager<C, E> {
  state: State = "idle"
  current: OpenConnection<C> | undefined = undefined
  settings: Settings
  /** The callers that wait for a connection, in order of arrival. */
  readonly waiters = new Set<Waiter<C, E>>()
  private readonly options: Options<C, E>
  private readonly context: Context.Context<never>
  private readonly timers: Timers
  private readonly listener: ConnectionListener<E>
  private fiber: AnyFiber | undefined
  /** The connection serves every caller, so it is not made with the first one's `AsyncLocalStorage` values. */
  private readonly runInOwnerContext = captureAsyncContext()
  /** During a backoff delay, the error of the last attempt and the time of the next. */
  private retryWait: { readonly error: E; readonly until: number } | undefined

  constructor(
    options: Options<C, E>,
    context: Context.Context<never>,
    timers: Timers,
    listener: ConnectionListener<E>
  ) {
    this.options = this.settings = options
    this.context = context
    this.timers = timers
    this.listener = listener
  }

  /** Waits for a connection, and starts connecting if that has not begun. */
  acquire(fiber: AnyFiber): Effect.Effect<OpenConnection<C>, E> {
    return Effect.callback((resume) => {
      if (this.state === "closed") return resume(this.closedDefect())
      if (remainingMillis(fiber) === 0) return resume(interruptBeforeStart(fiber))
      if (this.current !== undefined) return resume(Effect.succeed(this.current))
      const { retryWait } = this
      if (retryWait !== undefined && outlastsDeadline(retryWait.until - this.timers.now(), fiber))
        return resume(Effect.fail(retryWait.error))
      const waiter: Waiter<C, E> = { fiber, resume, timer: undefined }
      this.waiters.add(waiter)
      const left = remainingMillis(fiber)
      if (left !== Infinity) {
        const expired = Effect.suspend(() => interruptExpired(fiber))
        waiter.timer = this.timers.add(this.timers.now() + left, fiber, () => this.resume(expired, [waiter]))
      }
      if (this.state === "idle" || this.state === "failed") this.runInOwnerContext(() => this.start())
      return Effect.sync(() => this.removeWaiter(waiter))
    })
  }

  /** Marks a connection as lost, unless it is no longer the current one. */
  markLost(open: OpenConnection<C>): void {
    if (open !== this.current) return
    this.current = undefined
    this.transition("reconnecting")
    open.lost.openUnsafe()
  }

  /** Fails the waiters, and closes the connection or interrupts the attempt to open one. */
  readonly close: Effect.Effect<void> = Effect.suspend(() => {
    this.current = undefined
    this.transition("closed")
    this.resume(this.closedDefect())
    return this.fiber === undefined ? Effect.void : Fiber.interrupt(this.fiber)
  })

  /** Removes all of the waiters before it resumes any, because a resumed caller may wait again at once. */
  private resume(outcome: Effect.Effect<OpenConnection<C>, E>, waiters = [...this.waiters]): void {
    for (const waiter of waiters) this.removeWaiter(waiter)
    for (const waiter of waiters) runIsolated(() => waiter.resume(outcome))
  }

  private removeWaiter(waiter: Waiter<C, E>): void {
    this.waiters.delete(waiter)
    this.timers.cancel(waiter.timer)
  }

  private closedDefect(): Exit.Exit<never> {
    const name = JSON.stringify(this.options.name)
    return Exit.die(
      new Error(`Reconnect ${name} is closed. Keep the scope that made it open for as long as it is used.`)
    )
  }

  private transition(to: State): void {
    const from = this.state
    if (from === to || from === "closed") return
    this.state = to
    this.listener.changed(from, to)
  }

  private start(): void {
    this.transition("connecting")
    // `fiber` is set inside the fiber, because the callers that it resumes can close the scope before the fork returns.
    const connectLoop = Effect.withFiber((self) => {
      this.fiber = self
      return this.state === "closed" ? Effect.interrupt : Effect.gen(() => this.connectLoop())
    })
    Effect.runForkWith(this.context)(connectLoop).addObserver((exit) => {
      this.fiber = this.retryWait = undefined
      if (Exit.isSuccess(exit) || this.state === "closed") return
      this.transition("failed")
      // Passing the interruption on would end the callers with no explanation.
      const interrupted = `The connect effect of ${JSON.stringify(this.options.name)} interrupted itself.`
      this.resume(Cause.hasInterruptsOnly(exit.cause) ? Exit.die(new Error(interrupted)) : Exit.failCause(exit.cause))
    })
  }

  /** Holds one connection after another, until the attempts to connect run out. */
  private *connectLoop(): Effect.fn.Return<never, E> {
    let attempt = 0
    // Consecutive connections lost before they had worked. Backing off spares a server that accepts and then drops.
    let flaps = 0
    let delay = 0
    while (true) {
      // Forked, so that any children that `connect` forks end with their connection.
      const exit = yield* Fiber.await(yield* Effect.forkChild(this.holdConnection(), { startImmediately: true }))
      if (Exit.isSuccess(exit)) {
        attempt = 0
        flaps = exit.value ? 0 : flaps + 1
        delay = flaps === 0 ? 0 : makeBackoff(this.settings)(flaps, delay, yield* Random.next)
      } else {
        const failure = failureOf(exit.cause)
        const last = ++attempt >= (this.settings.maxAttempts ?? 5)
        if (failure === undefined || last || this.options.shouldRetryConnect?.(failure.error) === false) {
          this.listener.failed(attempt, exit.cause, undefined)
          return yield* Effect.failCause(exit.cause)
        }
        delay = makeBackoff(this.settings)(attempt, delay, yield* Random.next)
        this.retryWait = { error: failure.error, until: this.timers.now() + delay }
        this.listener.failed(attempt, exit.cause, delay)
        // Nothing can happen before the next attempt, so a caller whose deadline comes sooner fails now.
        const expiring = [...this.waiters].filter(({ fiber }) => outlastsDeadline(delay, fiber))
        this.resume(Exit.fail(failure.error), expiring)
      }
      yield* delay > 0 ? Effect.sleep(Duration.millis(delay)) : Effect.yieldNow
      this.retryWait = undefined
    }
  }

  /** Opens a connection, publishes it until it is lost, and closes it. Succeeds with whether it had worked. */
  private holdConnection(): Effect.Effect<boolean, E> {
    const publish = (connection: C): Effect.Effect<boolean> => {
      if (this.state === "closed") return Effect.interrupt
      const openedAt = this.timers.now()
      const open = (this.current = { connection, lost: Latch.makeUnsafe(), hasWorked: false })
      this.transition("connected")
      this.resume(Exit.succeed(open))
      return Effect.map(open.lost.await, () => open.hasWorked || this.timers.now() - openedAt >= STABLE_AFTER)
    }
    // A broken connection often fails to close, which must not prevent the next one.
    const logFailure = (cause: Cause.Cause<never>) =>
      Effect.logError(`Reconnect ${JSON.stringify(this.options.name)} could not close a connection`, cause)
    return Effect.acquireUseRelease(
      Scope.make(),
      (scope) => Effect.flatMap(Scope.provide(this.options.connect, scope), publish),
      (scope, exit) => Effect.catchCause(Scope.close(scope, exit), logFailure)
    )
  }
}
