import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import * as Scheduler from "effect/Scheduler"
import { isolate } from "../concurrency/callbacks.ts"
import { type Timer, TimerHeap } from "./timerHeap.ts"

export type AnyFiber = Fiber.Fiber<unknown, unknown>

/** Milliseconds within which two times are the same moment. It absorbs the rounding of fractional sums. */
export const EPSILON = 0.001

/**
 * Monotonic time and callbacks on one `Clock`. Nearly every timeout is cancelled before it fires, so a single sleeping
 * fiber serves all of them, and it stops when none is left.
 */
export class Timers {
  readonly clock: Clock.Clock
  private readonly heap = new TimerHeap()
  private scheduler: Scheduler.Scheduler
  private sleeper: AnyFiber | undefined
  private wakeAt = Infinity
  private firing = false
  private idleCheckPending = false

  constructor(clock: Clock.Clock, scheduler: Scheduler.Scheduler) {
    this.clock = clock
    this.scheduler = scheduler
  }

  /** Milliseconds since an arbitrary origin. It never goes back. */
  now(): number {
    return Number(this.clock.monotonicTimeNanosUnsafe()) / 1e6
  }

  /**
   * Calls `fire` at the time `at`, never from within this call. It runs in the async context of whichever caller armed
   * the sleeper, so it may wake or interrupt a fiber, but must start none without `captureAsyncContext`.
   */
  add(at: number, fiber: AnyFiber, fire: () => void): Timer {
    this.scheduler = fiber.cache.scheduler
    const timer = this.heap.add(at, fire)
    if (at < this.wakeAt && !this.firing) this.sleepUntil(at)
    return timer
  }

  cancel(timer: Timer | undefined): void {
    if (timer === undefined) return
    this.heap.remove(timer)
    if (this.heap.first !== undefined || this.sleeper === undefined || this.idleCheckPending) return
    // Stopping a tick later lets back-to-back calls share the sleeper.
    this.idleCheckPending = true
    this.scheduler.makeDispatcher().scheduleTask(() => {
      this.idleCheckPending = false
      if (this.heap.first === undefined) this.stopSleeper()
    }, 0)
  }

  private sleepUntil(at: number): void {
    this.stopSleeper()
    // The sleeper outlives the call that started it, so it takes nothing of that call's context but the scheduler.
    const run = Effect.runForkWith(Context.make(Scheduler.Scheduler, this.scheduler))
    const sleeper = run(this.clock.sleep(Duration.millis(Math.max(at - this.now(), EPSILON))))
    this.sleeper = sleeper
    this.wakeAt = at
    const wake = (): void => {
      if (this.sleeper === sleeper) this.fireDue()
    }
    if (sleeper.pollUnsafe() === undefined) sleeper.addObserver(wake)
    else this.scheduler.makeDispatcher().scheduleTask(wake, 0)
  }

  private stopSleeper(): void {
    const sleeper = this.sleeper
    this.sleeper = undefined
    this.wakeAt = Infinity
    sleeper?.interruptUnsafe()
  }

  private fireDue(): void {
    this.stopSleeper()
    this.firing = true
    const due = this.now() + EPSILON
    let timer = this.heap.first
    for (; timer !== undefined && timer.at <= due; timer = this.heap.first) {
      this.heap.remove(timer)
      isolate(timer.fire)
    }
    this.firing = false
    if (timer !== undefined) this.sleepUntil(timer.at)
  }
}

const byClock = new WeakMap<Clock.Clock, Timers>()

/** The timers of a fiber's clock. */
export const timersOf = (fiber: AnyFiber): Timers => {
  const clock = fiber.getRef(Clock.Clock)
  let timers = byClock.get(clock)
  if (timers === undefined) byClock.set(clock, (timers = new Timers(clock, fiber.cache.scheduler)))
  return timers
}

export const currentTimers: Effect.Effect<Timers> = Effect.withFiberSucceed(timersOf)

/**
 * Waits until `millis` have passed on the monotonic clock, or just yields if that is 0. `Effect.sleep` can wake up to a
 * millisecond sooner, and so before the end of a pause that was set for the same time.
 */
export const sleepFully = (millis: number): Effect.Effect<void> =>
  millis > 0
    ? Effect.withFiber((fiber) =>
        Effect.callback((resume) => {
          const timers = timersOf(fiber)
          const timer = timers.add(timers.now() + millis, fiber, () => resume(Effect.void))
          return Effect.sync(() => timers.cancel(timer))
        })
      )
    : Effect.yieldNow
