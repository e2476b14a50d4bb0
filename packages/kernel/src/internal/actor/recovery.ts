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
export interface Fault {
  readonly reason: Failure["reason"]
  readonly message: string
  readonly cause?: Cause.Cause<unknown> | undefined
  /** It followed from a caller's deadline, so it does not count against `maxRestarts`. */
  readonly excused?: boolean | undefined
}

const takeOver = (host: ActorRuntime, strategy: Exclude<Strategy, "notify">): Effect.Effect<Instance, unknown> => {
  if (strategy === "failover") return host.restore("backup", "recovery")
  if (strategy === "degrade") return host.restore("degraded", "recovery")
  const cold = host.restore("primary", "recovery")
  const { standby } = host
  if (strategy === "restart" || standby === undefined) return cold
  return standby.take.pipe(
    Effect.flatMap((instance) => (instance === undefined ? cold : Effect.succeed(instance))),
    Effect.ensuring(Effect.sync(standby.refresh))
  )
}

const notify = Effect.fnUntraced(function* (host: ActorRuntime, failure: Failure) {
  const { options, config } = host.parts
  yield* host.setStatus("outOfService")
  const hook = Effect.scoped(Effect.suspend(() => options.notify?.(failure) ?? Effect.void))
  const ending = yield* host.turn(hook, { millis: config.stuckAfter, until: host.overdue.await })
  yield* typeof ending === "string" ? Effect.fail(new Error("The notify hook did not finish in time.")) : ending
})

/** One attempt of a strategy. It gives whether that worked. */
const attempt = Effect.fnUntraced(function* (host: ActorRuntime, strategy: Strategy, failure: Failure) {
  const { emit } = host.parts.events
  const exit = yield* Effect.exit(
    strategy === "notify"
      ? notify(host, failure)
      : Effect.flatMap(takeOver(host, strategy), (instance) => host.serveWith(instance))
  )
  if (Exit.isSuccess(exit)) {
    if (strategy === "notify") return true
    host.totals.recoveries++
    emit({ _tag: "ActorRecovered", strategy })
    yield* Effect.logInfo(`${labelOf(host.name)} is serving again, by ${strategy}.`)
  } else if (strategy === "notify" || !host.stopping.isOpen()) {
    emit({ _tag: "ActorRecoveryFailed", strategy, cause: Cause.squash(exit.cause) })
    yield* Effect.logError(`${labelOf(host.name)}: an attempt to ${strategy} failed.`, exit.cause)
  }
  return Exit.isSuccess(exit)
})

/** Drops the instance that failed, and ends once another serves or the actor is out of service. */
export const recoverFrom = Effect.fnUntraced(function* (
  host: ActorRuntime,
  ladder: Escalation,
  fault: Fault
): Effect.fn.Return<void> {
  const { name, instance } = host
  const { reason, message, cause } = fault
  const failure: Failure = { actor: name, reason, message, cause: cause && Cause.squash(cause) }
  const lost = instance?.unsaved ?? 0
  const failedAt = Number(yield* Clock.monotonicTimeNanos) / 1e6
  host.instance = undefined
  host.lastFailure = failure
  host.totals.failures++
  host.parts.events.emit({ _tag: "ActorFailure", failure, lost })
  yield* host.setStatus("recovering")
  yield* Effect.logError(
    `${labelOf(name)} has failed. ${message} Messages lost since its last checkpoint: ${lost}.`,
    cause ?? Cause.empty
  )
  if (instance !== undefined) yield* host.discard(instance)

  for (let step = yield* ladder.next(failedAt); step !== undefined; step = yield* ladder.next(failedAt)) {
    const { strategy, delay } = step
    if (strategy !== "notify") yield* host.setStatus("recovering")
    if (!Duration.isZero(delay)) yield* Effect.raceFirst(Effect.sleep(delay), host.stopping.await)
    // Shutdown makes a new instance pointless, but an operator must still hear of the failure.
    if (strategy === "notify" ? host.overdue.isOpen() : host.stopping.isOpen()) return
    if (yield* attempt(host, strategy, failure)) {
      ladder.succeeded({ counts: fault.excused !== true })
      if (strategy !== "notify") return
      break
    }
    // Attempts that fail at once must not keep the event loop from turning.
    yield* Effect.yieldNow
  }
  yield* host.setStatus("outOfService")
  yield* Effect.logError(`${labelOf(name)} is out of service until its recover is run or the process restarts.`)
})
