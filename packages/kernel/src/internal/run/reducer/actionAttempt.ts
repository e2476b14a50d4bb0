/** One attempt at an action: its handler under its policy, and the event that says how it ended. */
import { Deadline, InjectedFault, isRejection, isResilienceError, Policy, Retry } from "@seawall/core"
import type { InvalidOptions, ResilienceError } from "@seawall/core"
import * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Data from "effect/Data"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Schema from "effect/Schema"
import type * as Scope from "effect/Scope"
import { messageOf } from "../../messageOf.ts"
import { runCallback } from "./userCallback.ts"
import type { Codec } from "../definition/codec.ts"
import type { PendingAction } from "../log/controlState.ts"
import { defect, type Entry } from "../log/events.ts"
import { type Machine, wholeMillis } from "../definition/machine.ts"

/** A handler's word that its attempt failed, and that another may succeed. */
export class TryAgain extends Data.TaggedError("TryAgain")<{
  /** `rateLimited` also says that the attempt had no effect. */
  readonly kind: "transient" | "rateLimited"
  readonly message: string
  readonly retryAfter?: Duration.Duration | undefined
}> {}

/** The errors that any handler may fail with, besides its action's own. They are retried. */
export type PassingError = TryAgain | ResilienceError | InjectedFault

/** What a handler is given beside its input. */
export interface ActionContext {
  readonly runId: string
  /** The same for every attempt at this action, across crashes, and different for every other. It is 32 hex digits. */
  readonly idempotencyKey: string
  /** From 1. An attempt that a crash cut off counts. */
  readonly attempt: number
  /** Adds to the run's cost, whether or not the attempt then succeeds. */
  readonly reportCost: (amount: number) => Effect.Effect<void>
}

export type AnyHandler = (input: unknown, context: ActionContext) => Effect.Effect<unknown, unknown, Scope.Scope>

const asRetryable = (error: unknown): Pick<TryAgain, "kind" | "message" | "retryAfter"> | undefined => {
  if (error instanceof TryAgain) return error
  if (isRejection(error)) return { kind: "rateLimited", message: error.message, retryAfter: error.retryAfter }
  return isResilienceError(error) || error instanceof InjectedFault
    ? { kind: "transient", message: error.message }
    : undefined
}

/** A declared error is the dependency's considered answer, so it opens no breaker. */
const hooks: Policy.Hooks = {
  classifyError(error) {
    const kind = asRetryable(error)?.kind
    return kind === undefined ? "success" : kind === "transient" ? "failure" : "neutral"
  },
  retryAfter: (outcome) => (outcome instanceof TryAgain ? outcome.retryAfter : undefined)
}

/** What follows an attempt that failed for a passing reason: the time of the next, or the action's failure. */
const scheduleRetry = Effect.fnUntraced(function* (
  machine: Machine,
  pending: PendingAction,
  error: NonNullable<ReturnType<typeof asRetryable>>,
  deadline: number
): Effect.fn.Return<Entry> {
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
  } catch (misfit) {
    throw new Error(`It failed with an error that it does not declare: ${messageOf(error)}. ${messageOf(misfit)}`)
  }
}

/** How an attempt ended, and whether its policy let the handler start. */
interface Ending {
  readonly exit: Exit.Exit<unknown, unknown>
  readonly started: boolean
}

const entryFor = (machine: Machine, pending: PendingAction, { exit, started }: Ending, deadline: number) => {
  const { action } = pending
  const codecs = machine.action(action)
  if (Exit.isSuccess(exit))
    return Effect.succeed<Entry>({ type: "ActionSucceeded", action, value: codecs.success.encode(exit.value) })
  const failure = Cause.hasDies(exit.cause) ? undefined : exit.cause.reasons.find(Cause.isFailReason)
  if (failure === undefined) throw Cause.squash(exit.cause)
  const passing = asRetryable(failure.error)
  if (passing === undefined) {
    const error = encodeError(codecs.error, failure.error)
    return Effect.succeed<Entry>({ type: "ActionFailed", action, failure: { _tag: "Permanent", error } })
  }
  // A rejection inside the handler, or one that a dependency passed on, may have come after part of the work.
  const harmless = !started || (failure.error instanceof TryAgain && passing.kind === "rateLimited")
  if (codecs.atMostOnce !== true || harmless) return scheduleRetry(machine, pending, passing, deadline)
  const message = messageOf(passing.message)
  return Effect.succeed<Entry>({ type: "ActionFailed", action, failure: { _tag: "OutcomeUnknown", message } })
}

/** Makes an attempt, and gives the event to log for it. Only interruption ends it in any other way. */
export type Attempt = (
  runId: string,
  pending: PendingAction,
  deadline: number | undefined,
  /** Runs last before the handler, after any wait in the policy. */
  gate: Effect.Effect<void>
) => Effect.Effect<Entry>

export const makeAttempt = Effect.fnUntraced(function* (
  machine: Machine,
  handlers: Readonly<Record<string, AnyHandler>>
): Effect.fn.Return<Attempt, InvalidOptions, Scope.Scope> {
  const policies = new Map<string, Policy.Policy<unknown>>()
  for (const [action, { policy }] of machine.actions) {
    const options: Policy.Options = { ...policy, ...hooks, name: `${machine.name}.${action}` }
    if (policy !== undefined) policies.set(action, yield* Policy.make(options))
  }

  return Effect.fnUntraced(function* (runId, pending, deadline = Infinity, gate) {
    const { action, key, attempt } = pending
    let cost = 0
    let started = false
    const reportCost = (amount: number) =>
      Number.isFinite(amount) && amount >= 0
        ? Effect.sync(() => void (cost += amount))
        : Effect.die(new RangeError(`A cost must be a finite number of at least 0, not ${amount}`))

    let work: Effect.Effect<unknown, unknown> = Effect.scoped(
      runCallback("A handler", () => {
        started = true
        // Some schemas give back what they were given, and the handler must not be able to change the run's copy.
        const input = machine.action(action).input.decode(structuredClone(pending.input))
        return handlers[action]?.(input, { runId, idempotencyKey: key, attempt, reportCost })
      })
    )
    work = Effect.andThen(gate, work)
    work = policies.get(action)?.execute(work) ?? work
    if (deadline !== Infinity) work = Deadline.within(work, deadline - (yield* Clock.currentTimeMillis))
    const attributes = { "seawall.run": runId, "seawall.attempt": attempt }
    const exit = yield* Effect.exit(
      Effect.withSpan(work, `${machine.name}.${action}`, { attributes, captureStackTrace: false })
    )

    const entry = yield* Effect.catchDefect(
      Effect.suspend(() => entryFor(machine, pending, { exit, started }, deadline)),
      (thrown) =>
        Effect.as(
          // A logger can itself throw on what was thrown, and the run must end even so.
          Effect.exit(Effect.logError(`The action ${action} of run ${JSON.stringify(runId)} died`, Cause.die(thrown))),
          defect(`The action ${action} died: ${messageOf(thrown)}`)
        )
    )
    return cost > 0 ? { ...entry, cost } : entry
  })
})
