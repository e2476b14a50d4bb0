/** Runs one attempt at an action, which is its handler under its policy, and turns the result into an event. */
import {
  Deadline,
  InjectedFault,
  type InvalidOptions,
  isRejection,
  isResilienceError,
  Policy,
  Retry
} from "@seawall/core"
import * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Data from "effect/Data"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Schema from "effect/Schema"
import type * as Scope from "effect/Scope"
import type * as Kernel from "../../../Kernel.ts"
import type { LogEvent } from "../../../Runs.ts"
import { messageOf } from "../../messageOf.ts"
import type { Codec } from "../definition/codec.ts"
import { type Machine, wholeMillis } from "../definition/machine.ts"
import type { EventOf, PendingAction } from "../log/controlState.ts"
import type { RunDriver } from "../worker/driver.ts"
import { runUserEffect } from "./userEffects.ts"

type Retryable = Pick<Kernel.TryAgain, "kind" | "message" | "retryAfter">

export class TryAgain extends Data.TaggedError("TryAgain")<Retryable> {}

export type AnyHandlers = Readonly<
  Record<string, (input: unknown, context: Kernel.ActionContext) => Effect.Effect<unknown, unknown, Scope.Scope>>
>

/** The failure of a run whose own code is at fault. After a fix, `retry` continues the run. */
export const defectEvent = (message: string): EventOf<"Failed"> => ({
  type: "Failed",
  cause: "defect",
  message,
  recoverable: true
})

const asRetryable = (error: unknown): Retryable | undefined => {
  if (error instanceof TryAgain) return error
  if (isRejection(error)) return { kind: "rateLimited", message: error.message, retryAfter: error.retryAfter }
  return isResilienceError(error) || error instanceof InjectedFault
    ? { kind: "transient", message: error.message }
    : undefined
}

/** A declared error shows that the dependency works, so it counts as a success and opens no breaker. */
const hooks: Policy.Hooks = {
  classifyError(error) {
    const kind = asRetryable(error)?.kind
    return kind === undefined ? "success" : kind === "transient" ? "failure" : "neutral"
  },
  retryAfter: (outcome) => (outcome instanceof TryAgain ? outcome.retryAfter : undefined)
}

/** The event after a retryable failure: the next attempt's due time, or the action's failure if no attempt is left. */
const scheduleRetry = Effect.fnUntraced(function* (
  machine: Machine,
  pending: PendingAction,
  error: Retryable,
  deadline: number
): Effect.fn.Return<LogEvent> {
  const { action, attempt } = pending
  const { retry = {} } = machine.action(action)
  const { kind } = error
  const message = messageOf(error.message)

  const { maxAttempts = 10, maxRateLimited = 100, initialDelay = "1 second" } = retry
  const failures = pending[kind] + 1
  const delay = yield* Retry.delayAfter(
    { ...retry, initialDelay },
    failures,
    Duration.millis(Math.max(0, pending.delay))
  )
  const wait = wholeMillis(
    "A retry's delay",
    Duration.min(Duration.max(delay, error.retryAfter ?? Duration.zero), Duration.days(365))
  )
  const until = Math.floor(yield* Clock.currentTimeMillis) + wait
  // Giving up before the run's deadline leaves the kernel time to compensate.
  return failures >= (kind === "transient" ? maxAttempts : maxRateLimited) || until >= deadline
    ? { type: "ActionFailed", action, failure: { _tag: "Exhausted", message, attempts: attempt } }
    : { type: "AttemptFailed", action, kind, message, until }
})

/** An error that the action does not declare is a defect, whose message says what the handler failed with. */
const encodeError = (codec: Codec, error: unknown): Schema.Json => {
  try {
    return codec.encode(error)
  } catch (schemaError) {
    throw new Error(`It failed with an error that it does not declare: ${messageOf(error)}. ${messageOf(schemaError)}`)
  }
}

/** The event for an attempt's exit. `started` is false if the policy rejected the attempt. Throws if the attempt died. */
const outcomeEvent = (
  machine: Machine,
  pending: PendingAction,
  exit: Exit.Exit<unknown, unknown>,
  started: boolean,
  deadline: number
): Effect.Effect<LogEvent> => {
  const { action } = pending
  const codecs = machine.action(action)
  if (Exit.isSuccess(exit))
    return Effect.succeed({ type: "ActionSucceeded", action, value: codecs.success.encode(exit.value) })
  const failure = Cause.hasDies(exit.cause) ? undefined : exit.cause.reasons.find(Cause.isFailReason)
  if (failure === undefined) throw Cause.squash(exit.cause)
  const retryable = asRetryable(failure.error)
  if (retryable === undefined) {
    const error = encodeError(codecs.error, failure.error)
    return Effect.succeed({ type: "ActionFailed", action, failure: { _tag: "Permanent", error } })
  }
  // A rejection raised inside the handler, or forwarded by a dependency, may have come after part of the work.
  const hadNoEffect = !started || (failure.error instanceof TryAgain && retryable.kind === "rateLimited")
  if (codecs.atMostOnce !== true || hadNoEffect) return scheduleRetry(machine, pending, retryable, deadline)
  const message = messageOf(retryable.message)
  return Effect.succeed({ type: "ActionFailed", action, failure: { _tag: "OutcomeUnknown", message } })
}

export const makeAttempt = Effect.fnUntraced(function* (
  machine: Machine,
  handlers: AnyHandlers
): Effect.fn.Return<RunDriver["attempt"], InvalidOptions, Scope.Scope> {
  const policies = new Map<string, Policy.Policy<unknown>>()
  for (const [action, { policy }] of machine.actions) {
    const options: Policy.Options = { ...policy, ...hooks, name: `${machine.name}.${action}` }
    if (policy !== undefined) policies.set(action, yield* Policy.make(options))
  }

  return Effect.fnUntraced(function* ({ id: runId, control }, pending, beforeStart) {
    const { deadline = Infinity } = control
    const { action, key, attempt } = pending
    let cost = 0
    let started = false
    const reportCost = (amount: number) =>
      Number.isFinite(amount) && amount >= 0
        ? Effect.sync(() => void (cost += amount))
        : Effect.die(new RangeError(`A cost must be a finite number of at least 0, not ${amount}`))

    let work: Effect.Effect<unknown, unknown> = Effect.scoped(
      runUserEffect("A handler", () => {
        started = true
        // Some schemas decode to the same object, and the handler must not be able to change the run's copy.
        const input = machine.action(action).input.decode(structuredClone(pending.input))
        return handlers[action]?.(input, { runId, idempotencyKey: key, attempt, reportCost })
      })
    )
    work = Effect.andThen(beforeStart, work)
    work = policies.get(action)?.execute(work) ?? work
    if (deadline !== Infinity) work = Deadline.within(work, deadline - (yield* Clock.currentTimeMillis))
    const attributes = { "seawall.run": runId, "seawall.attempt": attempt }
    const exit = yield* Effect.exit(
      Effect.withSpan(work, `${machine.name}.${action}`, { attributes, captureStackTrace: false })
    )

    const event = yield* Effect.catchDefect(
      Effect.suspend(() => outcomeEvent(machine, pending, exit, started, deadline)),
      (thrown) =>
        Effect.as(
          // A logger can itself throw on what was thrown, and the run must end even so.
          Effect.exit(Effect.logError(`The action ${action} of run ${JSON.stringify(runId)} died`, Cause.die(thrown))),
          defectEvent(`The action ${action} died: ${messageOf(thrown)}`)
        )
    )
    return cost > 0 ? { ...event, cost } : event
  })
})
