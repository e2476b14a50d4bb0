/** Runs health checks at intervals, for `Health` and for the targets of a balancer. */
import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Schema from "effect/Schema"
import type * as Scope from "effect/Scope"
import type { CheckSettings, ComponentSettings, State } from "../../Health.ts"
import { CurrentDeadline, DeadlineState, withoutCallState } from "../deadline/context.ts"
import * as Field from "../options/fields.ts"
import type { FieldsOf } from "../options/fields.ts"
import { BackgroundFibers } from "../runtime/backgroundFibers.ts"
import { type AnyFiber, captureAsyncContext, type RunInContext } from "../runtime/fibers.ts"
import { formatMillis, millisOr } from "../time/duration.ts"
import type { Timer } from "../time/timerHeap.ts"
import { type Timers, timersOf } from "../time/timers.ts"
import { sameState, stateOf, stateOfFailure, unhealthy } from "./state.ts"

/** How a check is polled. A balancer's health checks take these settings too. */
export type PollSettings = Omit<CheckSettings, keyof ComponentSettings>

/** The keys that say how often a health check runs, and how many runs change its state. */
export const pollFields: FieldsOf<PollSettings> = {
  interval: Schema.optional(Field.positiveDuration),
  timeout: Schema.optional(Field.positiveDuration),
  failureThreshold: Schema.optional(Field.count(1)),
  successThreshold: Schema.optional(Field.count(1)),
  initialDelay: Schema.optional(Field.duration)
}

export const pollSettings: Schema.Codec<PollSettings> = Field.struct(pollFields)

/** Settings with their defaults, and durations in milliseconds. */
export type PollConfig = { readonly [K in keyof PollSettings]-?: number }

export const resolvePoll = (settings: PollSettings): PollConfig => ({
  interval: millisOr(settings.interval, 10_000),
  timeout: millisOr(settings.timeout, 2000),
  failureThreshold: settings.failureThreshold ?? 3,
  successThreshold: settings.successThreshold ?? 1,
  initialDelay: millisOr(settings.initialDelay, 0)
})

/** The environment in which checks run. Closing its scope interrupts the running checks, and waits for them. */
export interface CheckRuntime {
  /** The fiber that made this environment. Timers use its scheduler. */
  readonly fiber: AnyFiber
  readonly context: Context.Context<never>
  /** Runs a check with that fiber's `AsyncLocalStorage` values, whichever timer or call starts the check. */
  readonly runInContext: RunInContext
  readonly timers: Timers
  readonly background: BackgroundFibers
}

export const makeCheckRuntime: Effect.Effect<CheckRuntime, never, Scope.Scope> = Effect.flatMap(
  BackgroundFibers.make,
  (background) =>
    Effect.withFiberSucceed((fiber) => ({
      fiber,
      context: withoutCallState(fiber.context),
      runInContext: captureAsyncContext(),
      timers: timersOf(fiber),
      background
    }))
)

/** A check, and how to interpret and report its results. */
export interface PolledCheck {
  /** Names the checked component or target in the log. */
  readonly label: string
  readonly check: Effect.Effect<unknown, unknown, Scope.Scope>
  readonly describeError?: ((error: unknown) => string) | undefined
  /** Whether a result is neutral, so that it changes neither the state nor the consecutive counts. */
  readonly isNeutral?: ((result: unknown) => boolean) | undefined
  /** Called with each new status or reason. It must not throw. */
  readonly changed: (state: State) => void
}

const stuck = unhealthy("The check timed out, and has not stopped since.")

/** Runs one check repeatedly, and never two runs at once. */
export class Poller {
  runs = 0
  failures = 0
  private readonly runtime: CheckRuntime
  private readonly polled: PolledCheck
  /** Undefined until the first pass, or until `failureThreshold` failures. */
  private state: State | undefined
  private consecutiveFailures = 0
  private consecutivePasses = 0
  private config: PollConfig
  /** Either the wait for the next run, or the timeout of the current run. */
  private timer: Timer | undefined
  /** When the wait for the next run began. It is undefined while a run is in flight and has not timed out. */
  private idleSince: number | undefined
  private running: AnyFiber | undefined
  private stopped = false
  /** Whether the last run timed out because this process had stalled. */
  private stalled = false

  constructor(runtime: CheckRuntime, polled: PolledCheck, config: PollConfig) {
    this.runtime = runtime
    this.polled = polled
    this.config = config
  }

  /** With no initial delay, the first run starts within this call. */
  start(): void {
    if (this.config.initialDelay === 0) this.runtime.runInContext(() => this.run())
    else this.scheduleRun(this.runtime.timers.now())
  }

  /** Keeps the state and the counts. A pending wait is rescheduled, and a run in flight keeps its timeout. */
  reconfigure(config: PollConfig): void {
    this.config = config
    if (this.idleSince !== undefined) this.scheduleRun(this.idleSince)
  }

  /** Interrupts the run in flight, if any. `BackgroundFibers` waits for it to stop. */
  stop(): void {
    this.stopped = true
    this.runtime.timers.cancel(this.timer)
    this.running?.interruptUnsafe()
  }

  private scheduleRun(since: number): void {
    if (this.stopped) return
    const { timers, fiber, runInContext } = this.runtime
    const { initialDelay, interval } = this.config
    timers.cancel(this.timer)
    this.idleSince = since
    const at = since + (this.runs === 0 ? initialDelay : interval)
    this.timer = timers.add(at, fiber, () => runInContext(() => this.run()))
  }

  private run(): void {
    if (this.stopped) return
    this.idleSince = undefined
    // A run that ignores its interruption fails at each interval. Otherwise the state would stay healthy for ever.
    if (this.running !== undefined) return this.recordResult(stuck)

    const { timers, background, context, fiber, runInContext } = this.runtime
    const { timeout } = this.config
    const startedAt = timers.now()
    const at = startedAt + timeout
    // A stall excuses a timeout, but never twice in a row, because the check itself may be what blocks the thread.
    const stalls = this.stalled ? undefined : timers.stalls
    this.stalled = false
    stalls?.watch(startedAt, at)
    const deadline = new DeadlineState(at, timers, this, () => {
      this.stalled = stalls?.consumedMostOf(timeout, startedAt, timers.now()) === true
      if (this.stalled) this.recordNeutral()
      else this.recordResult(unhealthy(`The check timed out after ${formatMillis(timeout)}.`))
      this.running?.interruptUnsafe()
    })
    // Set `running` inside the fiber: the check can expire the deadline or stop the poller before the fork returns.
    const check = Effect.withFiber((self) => {
      this.running = self
      return this.stopped || deadline.expired ? Effect.interrupt : Effect.exit(Effect.scoped(this.polled.check))
    })
    this.timer = timers.add(at, fiber, () => runInContext(() => deadline.expire()))
    const run = Effect.runForkWith(Context.add(context, CurrentDeadline, deadline))(check)
    background.adopt(run)
    run.addObserver((exit) => {
      this.running = undefined
      deadline.close()
      if (!deadline.expired) this.recordExit(Exit.isSuccess(exit) ? exit.value : exit)
    })
  }

  private recordNeutral(): void {
    this.runs++
    this.scheduleRun(this.runtime.timers.now())
  }

  private recordExit(exit: Exit.Exit<unknown, unknown>): void {
    if (Exit.isSuccess(exit) && this.polled.isNeutral?.(exit.value) === true) return this.recordNeutral()
    const cause = Exit.isFailure(exit) ? exit.cause : undefined
    let result: State
    try {
      result = Exit.isSuccess(exit) ? stateOf(exit.value) : stateOfFailure(exit.cause, this.polled.describeError)
    } catch (defect) {
      // The user's `describeError` threw, and this code is not on a fiber that would catch the error.
      const both = Cause.combine(cause ?? Cause.empty, Cause.die(defect))
      return this.recordResult(unhealthy("The check failed."), both)
    }
    this.recordResult(result, cause)
  }

  /** Counts one run's result, and returns the state that follows. The status changes only after enough in a row. */
  private applyThresholds(result: State): State | undefined {
    const { failureThreshold, successThreshold } = this.config
    const wasUnhealthy = this.state?.status === "unhealthy"
    if (result.status === "unhealthy") {
      this.consecutivePasses = 0
      return ++this.consecutiveFailures >= failureThreshold || wasUnhealthy ? result : this.state
    }
    this.consecutiveFailures = 0
    if (++this.consecutivePasses >= successThreshold || !wasUnhealthy) return result
    return unhealthy(`Recovering: ${this.consecutivePasses} of ${successThreshold} checks have passed.`)
  }

  private recordResult(result: State, cause: Cause.Cause<unknown> = Cause.empty): void {
    if (this.stopped) return
    this.runs++
    if (result.status === "unhealthy") this.failures++
    const before = this.state
    const after = (this.state = this.applyThresholds(result))
    this.scheduleRun(this.runtime.timers.now())

    if (after === undefined || (before !== undefined && sameState(before, after))) return
    this.polled.changed(after)
    if (after.status !== "unhealthy" || before?.status === "unhealthy") return
    // Only the log gets the whole error. The report gets just its kind.
    Effect.runForkWith(this.runtime.context)(
      Effect.logWarning(`${this.polled.label} is unhealthy. ${after.reason}`, cause)
    )
  }
}
