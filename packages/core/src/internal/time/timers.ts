/** The timers and the monotonic time that all policies share. */
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Scheduler from "effect/Scheduler"
import { type AnyFiber, runIsolated } from "../runtime/fibers.ts"
import { StallDetector } from "./stalls.ts"
import { type Timer, TimerHeap } from "./timerHeap.ts"

/** Milliseconds within which two times are the same moment. It absorbs the rounding of fractional sums. */
export const EPSILON = 0.001

/** A timer that wakes this many milliseconds late may be overtaking a response that has been waiting to be read. */
const LATE = 5

/** Yields for long enough that a pending read reaches the fiber that waits for it. */
const yieldToReads = Effect.andThen(Effect.yieldNow, Effect.yieldNow).pipe(
  Effect.andThen(Effect.yieldNow),
  Effect.andThen(Effect.yieldNow)
)

/** The milliseconds that timers wait after a stall, for peers that could not send more until we had read. */
const STALL_GRACE = 20

/**
 * Monotonic time and callbacks on one `Clock`. Nearly every timeout is cancelled before it fires, so a single sleeping
 * fiber serves all timers, and stops when none is left. On the real clock, a timer that is late lets pending reads go
 * first.
 */
export class Timers {
  readonly clock: Clock.Clock
  /** Only the real clock has stalls. Any other, such as `TestClock`, stays exact. */
  readonly stalls: StallDetector | undefined
  private readonly heap = new TimerHeap()
  private scheduler: Scheduler.Scheduler
  private sleeper: AnyFiber | undefined
  private wakeAt = Infinity
  private firing = false
  private idleCheckPending = false

  constructor(clock: Clock.Clock, scheduler: Scheduler.Scheduler) {
    this.clock = clock
    this.scheduler = scheduler
    this.stalls = clock === Context.get(Context.empty(), Clock.Clock) ? new StallDetector(() => this.now()) : undefined
  }

  /** Milliseconds since an arbitrary origin. It never goes back. */
  now(): number {
    return Number(this.clock.monotonicTimeNanosUnsafe()) / 1e6
  }

  /**
   * Calls `fire` at the time `at`, never from within this call. `fire` runs in the async context of whichever caller
   * started the sleeping fiber, so it may wake or interrupt a fiber, but must start none without `captureAsyncContext`.
   */
  add(at: number, fiber: AnyFiber, fire: () => void): Timer {
    this.scheduler = fiber.cache.scheduler
    const timer = this.heap.add(at, fire)
    if (at < this.wakeAt && !this.firing) this.sleepUntil(at)
    return timer
  }

  /** `add`, for a timer that is no timeout, and so need not slow a busy process further by waiting for reads. */
  addWithoutReadDelay(at: number, fiber: AnyFiber, fire: () => void): Timer {
    const timer = this.add(at, fiber, fire)
    timer.skipsReadDelay = true
    return timer
  }

  /**
   * Calls `fire`, as `add` does, once this process has run for `millis`. The timer is extended for stalls only once, so
   * that it still fires in a process that keeps stalling.
   */
  addExcludingStalls(millis: number, fiber: AnyFiber, fire: () => void): Timer {
    const since = this.now()
    let { stalls } = this
    stalls?.watch(since, since + millis)
    const timer = this.add(since + millis, fiber, () => {
      const now = this.now()
      const at = timer.at + (stalls?.between(since, now) ?? 0)
      stalls = undefined
      if (at > now + EPSILON) this.heap.reinsert(timer, at)
      else fire()
    })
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
      if (this.sleeper === sleeper) this.wake()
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

  private wake(): void {
    const now = this.now()
    const { stalls } = this
    const late = now - (this.heap.first?.at ?? Infinity)
    if (stalls === undefined || late < -EPSILON) return this.fireDue(now)
    const stalled = stalls.between(now - STALL_GRACE, now) > 0
    if (!stalled && late < LATE) return this.fireDue(now)
    if (this.heap.first?.skipsReadDelay === true) return this.fireDue(now, true)
    // The default scheduler, because a caller's may yield without a turn of the event loop.
    const reads = Effect.runFork(stalled ? Effect.delay(yieldToReads, STALL_GRACE) : yieldToReads)
    this.sleeper = reads
    reads.addObserver(() => this.sleeper === reads && this.fireDue(now))
  }

  private fireDue(now: number, onlyUndelayed = false): void {
    this.stopSleeper()
    this.firing = true
    let timer = this.heap.first
    while (timer !== undefined && timer.at <= now + EPSILON && (timer.skipsReadDelay || !onlyUndelayed)) {
      this.heap.remove(timer)
      runIsolated(timer.fire)
      timer = this.heap.first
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

const awaitTimer = (set: (timers: Timers, fiber: AnyFiber, fire: () => void) => Timer): Effect.Effect<void> =>
  Effect.withFiber((fiber) =>
    Effect.callback((resume) => {
      const timers = timersOf(fiber)
      const timer = set(timers, fiber, () => resume(Effect.void))
      return Effect.sync(() => timers.cancel(timer))
    })
  )

/**
 * Waits until `millis` have passed on the monotonic clock, or just yields if that is 0. `Effect.sleep` can wake up to a
 * millisecond sooner, and so before the end of a pause that was set for the same time.
 */
export const sleepFully = (millis: number): Effect.Effect<void> =>
  millis > 0 ? awaitTimer((timers, fiber, fire) => timers.add(timers.now() + millis, fiber, fire)) : Effect.yieldNow

/** `sleepFully`, but time in which this process is stalled does not count. */
export const sleepExcludingStalls = (millis: number): Effect.Effect<void> =>
  millis > 0 ? awaitTimer((timers, fiber, fire) => timers.addExcludingStalls(millis, fiber, fire)) : Effect.yieldNow
