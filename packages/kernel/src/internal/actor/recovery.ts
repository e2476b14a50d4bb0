/** What happens after a failure: the five strategies, and their escalation. */
import * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { labelOf } from "./errors.ts"
import type { ActorRuntime } from "./runtime.ts"
import type { Instance } from "./instance.ts"
import type { Escalation } from "./escalation.ts"
import type { Failure, Strategy } from "./options.ts"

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
