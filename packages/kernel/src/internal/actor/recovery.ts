/** Recovers an actor after a failure: the five strategies, and the escalation from one to the next. */
import { SettingsSchema } from "@seawall/core/settings"
import * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Pull from "effect/Pull"
import * as Schedule from "effect/Schedule"
import type { Failure, Recovery, Strategy } from "../../Actor.ts"
import type { ActorRuntime } from "./runtime.ts"

/** A `Recovery` with its defaults and with `window` in milliseconds, and the attempts that it has used. */
interface RecoveryLevel {
  readonly strategy: Strategy
  readonly maxRestarts: number
  readonly window: number
  readonly restartDelay: Schedule.Schedule<unknown>
  /** The times of the failures that this level handled within its window, oldest first. */
  times: Array<number>
  nextDelay?: (now: number, input: unknown) => Pull.Pull<[unknown, Duration.Duration], never, unknown>
}

const makeLevel = ({ strategy, maxRestarts = 3, window = "5 minutes", restartDelay }: Recovery): RecoveryLevel => ({
  strategy,
  maxRestarts,
  window: SettingsSchema.toMillis(window),
  restartDelay: Schedule.isSchedule(restartDelay)
    ? restartDelay
    : Schedule.spaced(Duration.millis(SettingsSchema.toMillis(restartDelay ?? (strategy === "restart" ? 100 : 0)))),
  times: []
})

/** The recovery levels, in order of escalation. */
export class Escalation {
  private readonly levels: ReadonlyArray<RecoveryLevel>
  /** Earlier levels are skipped, since only `recover` takes an actor back from its backup or degraded handlers. */
  private firstLevel = 0

  constructor(recovery: ReadonlyArray<Recovery> = [{ strategy: "restart" }]) {
    this.levels = recovery.map(makeLevel)
  }

  /**
   * Takes an attempt from the first level that has one left. Every attempt to recover from one failure passes the same
   * `failedAt`, so that slow attempts cannot outlast their window and go on for ever.
   */
  next(failedAt: number): Effect.Effect<{ level: RecoveryLevel; delay: Duration.Duration } | undefined> {
    const available = this.levels.slice(this.firstLevel)
    return Effect.gen(function* () {
      for (const level of available) {
        level.times = level.times.filter((time) => time > failedAt - level.window)
        if (level.times.length >= level.maxRestarts) continue
        if (level.times.length === 0 || !level.nextDelay) level.nextDelay = yield* Schedule.toStep(level.restartDelay)
        const now = yield* Clock.currentTimeMillis
        const next = yield* Pull.catchDone(level.nextDelay(now, undefined), () => Effect.undefined)
        if (next === undefined) continue
        level.times.push(failedAt)
        return { level, delay: Duration.max(next[1], Duration.zero) }
      }
      return undefined
    })
  }

  /** Records that a level's attempt worked. The attempt is not counted if a caller caused the failure. */
  succeeded(level: RecoveryLevel, { causedByCaller }: DetectedFailure): void {
    if (level.strategy === "failover" || level.strategy === "degrade") this.firstLevel = this.levels.indexOf(level)
    if (causedByCaller === true) level.times.pop()
  }

  reset(): void {
    this.firstLevel = 0
    for (const level of this.levels) level.times = []
  }
}

/** A failure as the message loop reports it. */
export interface DetectedFailure {
  readonly reason: Failure["reason"]
  readonly message: string
  readonly cause?: Cause.Cause<unknown> | undefined
  /** Whether a caller's deadline caused the failure, which then does not count against `maxRestarts`. */
  readonly causedByCaller?: boolean | undefined
}

const makeReplacement = (actor: ActorRuntime, strategy: Exclude<Strategy, "notify">) => {
  if (strategy === "failover") return actor.restore("backup", "recovery")
  if (strategy === "degrade") return actor.restore("degraded", "recovery")
  const cold = actor.restore("primary", "recovery")
  const { standby } = actor
  if (strategy === "restart" || standby === undefined) return cold
  return standby.take.pipe(
    Effect.flatMap((instance) => (instance === undefined ? cold : Effect.succeed(instance))),
    Effect.ensuring(Effect.sync(standby.refresh))
  )
}

const notify = Effect.fnUntraced(function* (actor: ActorRuntime, failure: Failure) {
  const { options, config } = actor.deps
  yield* actor.setStatus("outOfService")
  const hook = Effect.scoped(Effect.suspend(() => options.notify?.(failure) ?? Effect.void))
  const result = yield* actor.turn(hook, { millis: config.stuckAfter, until: actor.shutdownExpired.await })
  yield* typeof result === "string" ? Effect.fail(new Error("The notify hook did not finish in time.")) : result
})

/** Makes one attempt with a strategy, and returns whether it worked. */
const attempt = Effect.fnUntraced(function* (actor: ActorRuntime, strategy: Strategy, failure: Failure) {
  const { emit } = actor.deps.events
  const exit = yield* Effect.exit(
    strategy === "notify"
      ? notify(actor, failure)
      : Effect.flatMap(makeReplacement(actor, strategy), (instance) => actor.activate(instance))
  )
  if (Exit.isSuccess(exit)) {
    if (strategy === "notify") return true
    actor.totals.recoveries++
    emit({ _tag: "ActorRecovered", strategy })
    yield* Effect.logInfo(`${actor.label} is serving again, by ${strategy}.`)
  } else if (strategy === "notify" || !actor.stopping.isOpen()) {
    emit({ _tag: "ActorRecoveryFailed", strategy, cause: Cause.squash(exit.cause) })
    yield* Effect.logError(`${actor.label}: an attempt to ${strategy} failed.`, exit.cause)
  }
  return Exit.isSuccess(exit)
})

/** Drops the instance that failed, and returns once another is serving or the actor is out of service. */
export const recoverFrom = Effect.fnUntraced(function* (
  actor: ActorRuntime,
  detected: DetectedFailure
): Effect.fn.Return<void> {
  const { name, instance } = actor
  const { escalation, events } = actor.deps
  const { reason, message, cause } = detected
  const failure: Failure = { actor: name, reason, message, cause: cause && Cause.squash(cause) }
  const lost = instance?.unsaved ?? 0
  const failedAt = Number(yield* Clock.monotonicTimeNanos) / 1e6
  actor.instance = undefined
  actor.lastFailure = failure
  actor.totals.failures++
  events.emit({ _tag: "ActorFailure", failure, lost })
  yield* actor.setStatus("recovering")
  yield* Effect.logError(
    `${actor.label} has failed. ${message} Messages lost since its last checkpoint: ${lost}.`,
    cause ?? Cause.empty
  )
  if (instance !== undefined) yield* actor.discard(instance)

  for (let step = yield* escalation.next(failedAt); step !== undefined; step = yield* escalation.next(failedAt)) {
    const { strategy } = step.level
    if (strategy !== "notify") yield* actor.setStatus("recovering")
    if (!Duration.isZero(step.delay)) yield* Effect.raceFirst(Effect.sleep(step.delay), actor.stopping.await)
    // Shutdown makes a new instance pointless, but an operator must still be notified of the failure.
    if (strategy === "notify" ? actor.shutdownExpired.isOpen() : actor.stopping.isOpen()) return
    if (yield* attempt(actor, strategy, failure)) {
      escalation.succeeded(step.level, detected)
      if (strategy !== "notify") return
      break
    }
    // Attempts that fail at once must not block the event loop.
    yield* Effect.yieldNow
  }
  yield* actor.setStatus("outOfService")
  yield* Effect.logError(`${actor.label} is out of service until its recover is run or the process restarts.`)
})
