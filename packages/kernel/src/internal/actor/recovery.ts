/** What happens after a failure: the five strategies, and their escalation. */
import * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Pull from "effect/Pull"
import * as Schedule from "effect/Schedule"
import { labelOf } from "./errors.ts"
import type { Instance } from "./instance.ts"
import type { Failure, RecoveryLevel, Strategy } from "./options.ts"
import type { ActorRuntime } from "./runtime.ts"

type NextDelay = (now: number, input: unknown) => Pull.Pull<[unknown, Duration.Duration], never, unknown>

interface LevelState {
  readonly level: RecoveryLevel
  /** When each failure that it answered within its window happened, oldest first. */
  times: Array<number>
  nextDelay: NextDelay | undefined
}

/** What to do about a failure. */
export interface RecoveryStep {
  readonly strategy: Strategy
  readonly delay: Duration.Duration
}

/** The recovery strategies in order of escalation, and how much of each has been used. */
export interface Escalation {
  /**
   * Takes an attempt from the first strategy that has one left. Every attempt to recover from one failure passes the
   * same `failedAt`, so that slow attempts cannot outlast their window and go on for ever.
   */
  readonly next: (failedAt: number) => Effect.Effect<RecoveryStep | undefined>
  /** The last attempt worked. It is given back if the failure was not the actor's fault. */
  readonly succeeded: (options: { readonly counts: boolean }) => void
  readonly reset: () => void
}

export const makeEscalation = (levels: ReadonlyArray<RecoveryLevel>): Escalation => {
  const states = levels.map((level): LevelState => ({ level, times: [], nextDelay: undefined }))
  /** Only an operator takes an actor back from its backup or reduced handlers. */
  let firstLevel = 0
  let last = 0
  return {
    next: Effect.fnUntraced(function* (failedAt) {
      for (const [index, state] of states.entries()) {
        const { strategy, maxRestarts, window, restartDelay } = state.level
        state.times = state.times.filter((time) => time > failedAt - window)
        if (index < firstLevel || state.times.length >= maxRestarts) continue
        if (state.times.length === 0 || state.nextDelay === undefined)
          state.nextDelay = yield* Schedule.toStep(restartDelay)
        const now = yield* Clock.currentTimeMillis
        const next = yield* Pull.catchDone(state.nextDelay(now, undefined), () => Effect.undefined)
        if (next === undefined) continue
        state.times.push(failedAt)
        last = index
        return { strategy, delay: Duration.max(next[1], Duration.zero) }
      }
      return undefined
    }),
    succeeded({ counts }) {
      const state = states[last]
      if (state?.level.strategy === "failover" || state?.level.strategy === "degrade") firstLevel = last
      if (!counts) state?.times.pop()
    },
    reset() {
      firstLevel = 0
      for (const state of states) state.times = []
    }
  }
}

/** A failure as it is found. */
export interface DetectedFailure {
  readonly reason: Failure["reason"]
  readonly message: string
  readonly cause?: Cause.Cause<unknown> | undefined
  /** It followed from a caller's deadline, so it does not count against `maxRestarts`. */
  readonly causedByCaller?: boolean | undefined
}

const makeReplacement = (
  runtime: ActorRuntime,
  strategy: Exclude<Strategy, "notify">
): Effect.Effect<Instance, unknown> => {
  if (strategy === "failover") return runtime.restore("backup", "recovery")
  if (strategy === "degrade") return runtime.restore("degraded", "recovery")
  const cold = runtime.restore("primary", "recovery")
  const { standby } = runtime
  if (strategy === "restart" || standby === undefined) return cold
  return standby.take.pipe(
    Effect.flatMap((instance) => (instance === undefined ? cold : Effect.succeed(instance))),
    Effect.ensuring(Effect.sync(standby.refresh))
  )
}

const notify = Effect.fnUntraced(function* (runtime: ActorRuntime, failure: Failure) {
  const { options, config } = runtime.deps
  yield* runtime.setStatus("outOfService")
  const hook = Effect.scoped(Effect.suspend(() => options.notify?.(failure) ?? Effect.void))
  const result = yield* runtime.turn(hook, { millis: config.stuckAfter, until: runtime.shutdownExpired.await })
  yield* typeof result === "string" ? Effect.fail(new Error("The notify hook did not finish in time.")) : result
})

/** One attempt of a strategy. It gives whether that worked. */
const attempt = Effect.fnUntraced(function* (runtime: ActorRuntime, strategy: Strategy, failure: Failure) {
  const { emit } = runtime.deps.events
  const exit = yield* Effect.exit(
    strategy === "notify"
      ? notify(runtime, failure)
      : Effect.flatMap(makeReplacement(runtime, strategy), (instance) => runtime.activate(instance))
  )
  if (Exit.isSuccess(exit)) {
    if (strategy === "notify") return true
    runtime.totals.recoveries++
    emit({ _tag: "ActorRecovered", strategy })
    yield* Effect.logInfo(`${labelOf(runtime.name)} is serving again, by ${strategy}.`)
  } else if (strategy === "notify" || !runtime.stopping.isOpen()) {
    emit({ _tag: "ActorRecoveryFailed", strategy, cause: Cause.squash(exit.cause) })
    yield* Effect.logError(`${labelOf(runtime.name)}: an attempt to ${strategy} failed.`, exit.cause)
  }
  return Exit.isSuccess(exit)
})

/** Drops the instance that failed, and ends once another serves or the actor is out of service. */
export const recoverFrom = Effect.fnUntraced(function* (
  runtime: ActorRuntime,
  escalation: Escalation,
  detected: DetectedFailure
): Effect.fn.Return<void> {
  const { name, instance } = runtime
  const { reason, message, cause } = detected
  const failure: Failure = { actor: name, reason, message, cause: cause && Cause.squash(cause) }
  const lost = instance?.unsaved ?? 0
  const failedAt = Number(yield* Clock.monotonicTimeNanos) / 1e6
  runtime.instance = undefined
  runtime.lastFailure = failure
  runtime.totals.failures++
  runtime.deps.events.emit({ _tag: "ActorFailure", failure, lost })
  yield* runtime.setStatus("recovering")
  yield* Effect.logError(
    `${labelOf(name)} has failed. ${message} Messages lost since its last checkpoint: ${lost}.`,
    cause ?? Cause.empty
  )
  if (instance !== undefined) yield* runtime.discard(instance)

  for (let step = yield* escalation.next(failedAt); step !== undefined; step = yield* escalation.next(failedAt)) {
    const { strategy, delay } = step
    if (strategy !== "notify") yield* runtime.setStatus("recovering")
    if (!Duration.isZero(delay)) yield* Effect.raceFirst(Effect.sleep(delay), runtime.stopping.await)
    // Shutdown makes a new instance pointless, but an operator must still hear of the failure.
    if (strategy === "notify" ? runtime.shutdownExpired.isOpen() : runtime.stopping.isOpen()) return
    if (yield* attempt(runtime, strategy, failure)) {
      escalation.succeeded({ counts: detected.causedByCaller !== true })
      if (strategy !== "notify") return
      break
    }
    // Attempts that fail at once must not keep the event loop from turning.
    yield* Effect.yieldNow
  }
  yield* runtime.setStatus("outOfService")
  yield* Effect.logError(`${labelOf(name)} is out of service until its recover is run or the process restarts.`)
})
