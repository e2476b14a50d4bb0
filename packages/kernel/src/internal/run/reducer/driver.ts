/** The driver for kernels: it calls `step`, authorizes actions, and stages events, each of which `reduce` applies. */
import type { InvalidOptions } from "@seawall/core"
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Scope from "effect/Scope"
import type * as EffectSink from "../../../EffectSink.ts"
import type { LogEvent } from "../../../Runs.ts"
import { NotJson } from "../../json.ts"
import { messageOf } from "../../messageOf.ts"
import type { Decision } from "../definition/machine.ts"
import { maskSecrets } from "../definition/maskSecrets.ts"
import type { EventOf, PendingAction, PendingOperation } from "../log/controlState.ts"
import { nextSignalFor, soleOperation } from "../log/controlState.ts"
import { replayTo } from "../log/replay.ts"
import { EventTooLarge, type RunState, type StageOptions } from "../log/runState.ts"
import { snapshotIfDue } from "../log/snapshots.ts"
import type { Activation, Batch, RunDriver } from "../worker/driver.ts"
import { type AnyHandlers, defectEvent, makeAttempt } from "./actionAttempt.ts"
import { type KernelContext, reportToSink, runUserEffect, withSinkLock } from "./userEffects.ts"

type ActionRequest = Extract<Decision, { readonly type: "ActionRequested" }>

/** The most steps in one commit. Between commits, other runs get to execute. */
const MAX_STEPS = 500

/** The wait before an action is requested again after an ignored failure. It doubles each time, up to the longest. */
const REPEAT_WAIT = { first: 1000, longest: 300_000 }

const deadlinePassed: EventOf<"Failed"> = {
  type: "Failed",
  cause: "deadline",
  message: "The run's deadline passed.",
  recoverable: false
}

/** Thrown when the reducer ignores a failure, and `onIgnoredFailure` is `"fail"`. */
class IgnoredFailure extends Error {}

const missingCase = (action: string): string => `Give reduce a case for ${JSON.stringify(`${action}.failed`)}`

/** Stages the events of one commit. */
class BatchBuilder {
  private readonly context: KernelContext
  private readonly run: RunState
  private readonly activation: Activation
  /** The time of this batch's events. It is later than `activation.now` if the clock has been set back. */
  private readonly eventTime: number
  private readonly sinkEntries: Array<EffectSink.Entry> = []
  private readonly logs: Array<Effect.Effect<void>> = []
  private steps = 0

  constructor(context: KernelContext, run: RunState, activation: Activation) {
    this.context = context
    this.run = run
    this.activation = activation
    this.eventTime = run.timeAt(activation.now)
  }

  build(): Effect.Effect<Batch> {
    const { context, run, activation, logs } = this
    const { stores, machine } = context
    const migrated: LogEvent = { type: "Migrated", version: machine.version }
    if (run.control.version !== machine.version && run.control.end === undefined) this.stage(migrated)
    for (const outcome of activation.outcomes) this.stage(outcome)
    return Effect.map(this.advance(), (next) => {
      // A writer without the kernel's migrations, such as `Runs.fork`, can store a `wakeAt` that is too early. The poller
      // would then launch the run again and again, so append a `Migrated` that changes nothing, to correct the record.
      if (activation.mode === "run" && !run.hasStaged && this.hasReached(activation.wakeAt)) this.stage(migrated)
      const report = withSinkLock(context, run.id, reportToSink(context, this.sinkEntries))
      return { next, logs, afterCommit: Effect.flatMap(report, () => snapshotIfDue(stores, run, machine)) }
    })
  }

  /** Stages events until the run starts an attempt, waits or ends. */
  private advance(): Effect.Effect<Batch["next"]> {
    const { control } = this.run
    const { mode } = this.activation
    for (; this.steps < MAX_STEPS; this.steps++) {
      if (control.end !== undefined || mode === "outcomesOnly") return Effect.succeed("stop")
      const operation = soleOperation(control)
      if (control.retrying === true) this.stage({ type: "Retried" })
      else if (control.undelivered !== undefined) this.stage(control.undelivered)
      else if (operation !== undefined) {
        const next = mode === "drain" && operation.kind === "action" ? "stop" : this.stageNextOf(operation)
        if (next !== "continue") return Effect.succeed(next)
      } else {
        if (!this.hasReached(control.ignored?.until ?? -Infinity) && !this.expired) return Effect.succeed("stop")
        const decision = this.decide()
        if (decision.type !== "ActionRequested") this.stage(decision)
        else return mode === "drain" ? Effect.succeed("stop") : this.requestAction(decision)
      }
    }
    return Effect.succeed("continue")
  }

  private hasReached(time: number | undefined): boolean {
    return this.activation.now >= (time ?? Infinity)
  }

  private get expired(): boolean {
    return this.eventTime >= (this.run.control.deadline ?? Infinity)
  }

  private get pendingAction(): PendingAction | undefined {
    const operation = soleOperation(this.run.control)
    return this.run.control.end === undefined && operation?.kind === "action" ? operation : undefined
  }

  /** Stages an event. If the kernel's code throws on it, or it cannot be stored, this stages the run's failure instead. */
  private stage(event: LogEvent): void {
    const { run } = this
    const { machine, hashState, sink } = this.context
    const { now } = this.activation
    let staged = false
    try {
      const isFailure = event.type === "ActionFailed" || event.type === "ActionDenied"
      const annotate = isFailure ? this.detectIgnored(event) : undefined
      const reduced = run.stage(event, now, { maxBytes: machine.maxEventBytes, hashState, annotate })
      staged = true
      if (sink !== undefined) this.addSinkEntries(event, reduced)
    } catch (thrown) {
      const unstorable = thrown instanceof EventTooLarge || thrown instanceof NotJson
      const undelivered = !staged && !unstorable && (event.type === "ActionSucceeded" || event.type === "ActionFailed")
      const message =
        unstorable || thrown instanceof IgnoredFailure
          ? thrown.message
          : `The kernel failed on ${event.type}: ${messageOf(thrown)}`
      run.stage({ ...defectEvent(message), ...(undelivered ? { undelivered: event } : {}) }, now)
    }
  }

  /**
   * Returns a check of whether the reducer changed the state for a failure. If it did not, `step` will request the same
   * action again. A repeated denial needs no delay: it costs the dependency nothing, and `maxIdleSteps` ends the loop.
   */
  private detectIgnored(failure: EventOf<"ActionFailed" | "ActionDenied">): StageOptions["annotate"] {
    const { run } = this
    const { machine } = this.context
    if (failure.type === "ActionDenied" && machine.onIgnoredFailure === "repeat") return undefined
    const { action } = failure
    // Taken before the reducer runs, since a reducer may change the state in place.
    const before = machine.fingerprint(run.state)
    return (state) => {
      if (machine.fingerprint(state) !== before) return undefined
      const what = `action ${action} ${failure.type === "ActionDenied" ? "was denied" : "failed"}, and reduce ignored that`
      if (machine.onIgnoredFailure === "fail") {
        throw new IgnoredFailure(`The ${what}. ${missingCase(action)}, and then retry the run.`)
      }
      const repeats = run.control.ignored?.count ?? 0
      if (repeats === 0) {
        const warning =
          `Run ${JSON.stringify(run.id)}: the ${what}, so the action will be repeated until it succeeds, each time with ` +
          `a new idempotency key and after a longer wait. ${missingCase(action)}, or set onIgnoredFailure to "fail".`
        this.logs.push(Effect.logWarning(warning))
      }
      const wait = Math.min(REPEAT_WAIT.first * 2 ** repeats, REPEAT_WAIT.longest)
      return { repeatAt: Math.floor(this.activation.now) + wait }
    }
  }

  /** Calls `step`, and replaces its decision with a failure if the run is past its deadline or stuck in a loop. */
  private decide(): Decision {
    const { machine } = this.context
    try {
      const decision = machine.decide(this.run.state)
      if (decision.type === "Completed" || decision.type === "Failed") return decision
      if (this.expired) return deadlinePassed
      if (this.run.control.idle < machine.maxIdleSteps) return decision
      const hint = decision.type === "ActionRequested" ? `. Is its action denied? ${missingCase(decision.action)}` : ""
      throw new Error(
        `It went ${machine.maxIdleSteps} steps without running an action or waiting, so it seems to be in a loop${hint}`
      )
    } catch (thrown) {
      return defectEvent(`The kernel failed in step: ${messageOf(thrown)}`)
    }
  }

  /** Stages the action's first attempt if the authorizer allows it, and its denial otherwise. */
  private requestAction({ action, input }: ActionRequest): Effect.Effect<Batch["next"]> {
    const { id, kernel, control, head } = this.run
    const request = { kernel, runId: id, action, input, calls: control.calls, cost: control.cost }
    const authorize = runUserEffect("authorize", () => this.context.authorizer.authorize(request))
    this.steps++
    return Effect.flatMap(Effect.exit(authorize), (exit) => {
      if (Exit.isFailure(exit)) this.stage(defectEvent(`The authorizer failed: ${messageOf(Cause.squash(exit.cause))}`))
      else if (exit.value._tag === "Allow") {
        // The hash covers the run's id and its whole history, so no other action has this idempotency key.
        this.stage({ type: "ActionRequested", action, input, key: head.hash.slice(0, 32) })
      } else this.stage({ type: "ActionDenied", action, input, message: messageOf(exit.value.reason) })
      const started = this.pendingAction
      return started === undefined ? this.advance() : Effect.succeed(started)
    })
  }

  /** Stages the next event of a pending operation, unless the operation must keep waiting. */
  private stageNextOf(operation: PendingOperation): Batch["next"] {
    const event = this.expired ? deadlinePassed : this.nextEventOf(operation)
    if (event === undefined) return "stop"
    this.stage(event)
    return (event.type === "AttemptStarted" ? this.pendingAction : undefined) ?? "continue"
  }

  private nextEventOf(operation: PendingOperation): LogEvent | undefined {
    const due = operation.kind !== "interrupt" && this.eventTime >= (operation.until ?? Infinity)
    switch (operation.kind) {
      case "sleep":
        return due ? { type: "SleepEnded" } : undefined
      case "interrupt":
        return operation.answer && { type: "Resumed", value: operation.answer.value }
      case "signal": {
        const next = nextSignalFor(this.run.control, operation)
        if (next !== undefined)
          return { type: "SignalTaken", signal: next.signal, payload: next.payload, received: next.seq }
        return due ? { type: "WaitTimedOut", signals: operation.signals } : undefined
      }
      case "action": {
        const { action, attempt, until } = operation
        if (until === undefined) return this.activation.recoverAttempt(operation)
        // A retry's due time was computed from the clock, not from an event's time, so it is compared with the clock.
        return this.hasReached(until) ? { type: "AttemptStarted", action, attempt: attempt + 1 } : undefined
      }
    }
  }

  private addSinkEntries(event: LogEvent, reduced: boolean): void {
    const { id, kernel, head, state } = this.run
    const add = (happening: EffectSink.Happening) =>
      this.sinkEntries.push({ ...maskSecrets(happening), kernel, runId: id, seq: head.seq })
    const started = event.type === "ActionRequested" || event.type === "AttemptStarted" ? this.pendingAction : undefined
    if (started !== undefined) {
      const { action, input, key, attempt } = started
      add({ _tag: "ActionCall", action, input, idempotencyKey: key, attempt })
    }
    if (event.type === "Interrupted") add({ _tag: "Interrupt", reason: event.reason })
    if (reduced) add({ _tag: "StateWrite", state: this.context.machine.state.encode(state) })
  }
}

export const makeReducerDriver = (
  context: KernelContext,
  handlers: AnyHandlers
): Effect.Effect<RunDriver, InvalidOptions, Scope.Scope> => {
  const { stores, machine } = context
  return Effect.map(makeAttempt(machine, handlers), (attempt) => ({
    kernel: machine.name,
    load: (record) => replayTo(stores, record, record.seq, { machine, withState: true, fromSnapshot: true }),
    canReuse: (run) => run.machine === machine,
    activate: (run, activation) => new BatchBuilder(context, run, activation).build(),
    attempt,
    isAtMostOnce: (action) => machine.actions.get(action)?.atMostOnce === true
  }))
}
