/** The loop at a kernel's heart: step, authorize, stage, reduce. It stages events and commits none. */
import * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Authorizer from "../../../Authorizer.ts"
import type * as EffectSink from "../../../EffectSink.ts"
import { NotJson } from "../../json.ts"
import { messageOf } from "../../messageOf.ts"
import { runCallback } from "./userCallback.ts"
import { crashesIfOrphaned, nextSignalFor, type PendingOperation, type PendingAction } from "../log/controlState.ts"
import { type Decision, defect, type Entry, type Failed } from "../log/events.ts"
import { masked } from "../log/secrets.ts"
import type { KernelContext } from "./context.ts"
import { type RunState, type StageOptions, EventTooLarge } from "../log/runState.ts"

export interface EngineContext extends KernelContext {
  readonly authorizer: Authorizer.Service
  /** With Infinity, crashes are not counted. */
  readonly maxCrashes: number
}

/** What is to happen once the staged events are committed. */
export type Plan = "stop" | "goOn" | PendingAction

type ActionRequest = Extract<Decision, { readonly type: "ActionRequested" }>

/** How many events one commit takes at most. Between commits, other work gets its turn. */
const BATCH = 500

const outOfTime: Failed = {
  type: "Failed",
  cause: "deadline",
  message: "The run's deadline passed.",
  recoverable: false
}

const tooManyCrashes = (action: string, crashes: number): Failed => ({
  type: "Failed",
  cause: "crashes",
  message:
    `Its worker died during the action ${action} ${crashes === 1 ? "once" : `${crashes} times`}, which reaches maxCrashes. ` +
    "If the handler is the cause, as when it runs out of memory, fix that and then retry the run.",
  recoverable: true
})

/** The wait before an action is requested again after an ignored failure. It doubles with each, up to the longest. */
const REPEAT_WAIT = { first: 1000, longest: 300_000 }

/** Thrown when the reducer ignores a failure, and the definition asks for the run to fail. */
class IgnoredFailure extends Error {}

const missingCase = (action: string): string => `Give reduce a case for ${JSON.stringify(`${action}.failed`)}`

/** One turn of a run, from one commit to the next. */
export class DecisionBatch {
  /** What to tell the sink after the commit. */
  readonly reports: Array<EffectSink.Entry> = []
  /** What to log after the commit. */
  readonly logs: Array<Effect.Effect<void>> = []
  private readonly run: RunState
  private readonly rules: EngineContext
  private readonly clock: number
  /** The time of this turn's events. It is ahead of `clock` if that has been set back. */
  private readonly now: number
  private steps = 0

  constructor(run: RunState, rules: EngineContext, now: number) {
    this.run = run
    this.rules = rules
    this.clock = now
    this.now = run.timeAt(now)
  }

  hasReached(time: number | undefined): boolean {
    return this.clock >= (time ?? Infinity)
  }

  /** Stages an event. If the kernel's code cannot take it, the run fails instead. */
  write(entry: Entry): void {
    const { run, rules } = this
    let staged = false
    try {
      const { machine, hashState } = rules
      const annotate =
        entry.type === "ActionFailed" || entry.type === "ActionDenied" ? this.ifIgnored(entry) : undefined
      const reduced = run.stage(entry, this.clock, { maxBytes: machine.maxEventBytes, hashState, annotate })
      staged = true
      if (rules.sink !== undefined) this.report(entry, reduced)
    } catch (thrown) {
      const unstorable = thrown instanceof EventTooLarge || thrown instanceof NotJson
      const keep = !staged && !unstorable && (entry.type === "ActionSucceeded" || entry.type === "ActionFailed")
      const message =
        unstorable || thrown instanceof IgnoredFailure
          ? thrown.message
          : `The kernel failed on ${entry.type}: ${messageOf(thrown)}`
      run.stage(defect(message, keep ? entry : undefined), this.clock)
    }
  }

  /**
   * Stages events until the run has to act, wait or end. With `takeOver`, an attempt in progress counts as cut off.
   * Without `mayAct`, it stops before any attempt.
   */
  advance(takeOver: boolean, mayAct = true): Effect.Effect<Plan> {
    const { control } = this.run
    for (; this.steps < BATCH; this.steps++) {
      if (control.end !== undefined) return Effect.succeed("stop")
      if (control.retrying === true) this.write({ type: "Retried" })
      else if (control.undelivered !== undefined) this.write(control.undelivered)
      else if (control.pending !== undefined) {
        const plan = mayAct || control.pending.kind !== "action" ? this.settle(control.pending, takeOver) : "stop"
        if (plan !== "goOn") return Effect.succeed(plan)
      } else {
        if (!this.hasReached(control.ignored?.until ?? -Infinity) && !this.expired) return Effect.succeed("stop")
        const decision = this.decide()
        if (decision.type === "ActionRequested") return mayAct ? this.request(decision) : Effect.succeed("stop")
        this.write(decision)
      }
    }
    return Effect.succeed("goOn")
  }

  /**
   * Checks, once the reducer has had a failure, whether it changed the state. If it did not, `step` will ask for the same
   * action again. A denial costs the dependency nothing, and `maxIdleSteps` ends a loop of them.
   */
  private ifIgnored(failure: Extract<Entry, { type: "ActionFailed" | "ActionDenied" }>): StageOptions["annotate"] {
    const { run } = this
    const { machine } = this.rules
    if (failure.type === "ActionDenied" && machine.onIgnoredFailure === "repeat") return undefined
    const { action } = failure
    // Taken first, since a reducer may change the state in place.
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
      return { repeatAt: Math.floor(this.clock) + Math.min(REPEAT_WAIT.first * 2 ** repeats, REPEAT_WAIT.longest) }
    }
  }

  private request(decision: ActionRequest): Effect.Effect<Plan> {
    this.steps++
    return Effect.flatMap(this.authorize(decision), (entry) => {
      this.write(entry)
      const pending = this.pendingAction()
      return pending === undefined ? this.advance(false) : Effect.succeed(pending)
    })
  }

  private get expired(): boolean {
    return this.now >= (this.run.control.deadline ?? Infinity)
  }

  private pendingAction(): PendingAction | undefined {
    const { pending, end } = this.run.control
    return end === undefined && pending?.kind === "action" ? pending : undefined
  }

  private decide(): Decision {
    const { machine } = this.rules
    try {
      const decision = machine.decide(this.run.state)
      if (decision.type === "Completed" || decision.type === "Failed") return decision
      if (this.expired) return outOfTime
      if (this.run.control.idle < machine.maxIdleSteps) return decision
      const hint = decision.type === "ActionRequested" ? `. Is its action denied? ${missingCase(decision.action)}` : ""
      throw new Error(
        `It went ${machine.maxIdleSteps} steps without running an action or waiting, so it seems to be in a loop${hint}`
      )
    } catch (thrown) {
      return defect(`The kernel failed in step: ${messageOf(thrown)}`)
    }
  }

  private authorize({ action, input }: ActionRequest): Effect.Effect<Entry> {
    const { id, kernel, control, head } = this.run
    const request = { kernel, runId: id, action, input, calls: control.calls, cost: control.cost }
    const asked = runCallback("authorize", () => this.rules.authorizer.authorize(request))
    return Effect.map(Effect.exit(asked), (exit): Entry => {
      if (Exit.isFailure(exit)) return defect(`The authorizer failed: ${messageOf(Cause.squash(exit.cause))}`)
      // The hash covers the run's id and its whole history, so no other action has it.
      return exit.value._tag === "Allow"
        ? { type: "ActionRequested", action, input, key: head.hash.slice(0, 32) }
        : { type: "ActionDenied", action, input, message: messageOf(exit.value.reason) }
    })
  }

  /** Ends a wait whose time or answer has come. */
  private settle(pending: PendingOperation, takeOver: boolean): Plan {
    const entry = this.expired ? outOfTime : this.endOf(pending, takeOver)
    if (entry === undefined) return "stop"
    this.write(entry)
    return (entry.type === "AttemptStarted" ? this.pendingAction() : undefined) ?? "goOn"
  }

  private endOf(pending: PendingOperation, takeOver: boolean): Entry | undefined {
    const due = pending.kind !== "interrupt" && this.now >= (pending.until ?? Infinity)
    switch (pending.kind) {
      case "sleep":
        return due ? { type: "SleepEnded" } : undefined
      case "interrupt":
        return pending.answer && { type: "Resumed", value: pending.answer.value }
      case "signal": {
        const letter = nextSignalFor(this.run.control, pending)
        if (letter !== undefined)
          return { type: "SignalTaken", signal: letter.signal, payload: letter.payload, received: letter.seq }
        return due ? { type: "WaitTimedOut", signals: pending.signals } : undefined
      }
      case "action":
        return this.afterAttempt(pending, takeOver)
    }
  }

  /** What follows an action's last attempt, if that has ended and any wait after it is over. */
  private afterAttempt(pending: PendingAction, takeOver: boolean): Entry | undefined {
    const { action, until, orphaned = false, unstarted = false } = pending
    const { machine, maxCrashes } = this.rules
    const next = { type: "AttemptStarted", action, attempt: pending.attempt + 1 } as const
    // An attempt's due time was set by the clock, and not from an event's time.
    if (until !== undefined) return this.hasReached(until) ? next : undefined
    if (!orphaned && !takeOver) return undefined

    const crashes = orphaned || maxCrashes === Infinity ? 0 : crashesIfOrphaned(this.run.control)
    if (crashes >= maxCrashes) {
      const failed = tooManyCrashes(action, crashes)
      this.logs.push(Effect.logError(`Run ${JSON.stringify(this.run.id)} has failed. ${failed.message}`))
      return failed
    }
    const counted = crashes === 0 ? {} : { crashes }
    if (unstarted || machine.actions.get(action)?.atMostOnce !== true) return { ...next, ...counted }
    const failure = { _tag: "OutcomeUnknown", message: "Its attempt was cut off." } as const
    return { type: "ActionFailed", action, failure, ...counted }
  }

  private report(entry: Entry, reduced: boolean): void {
    const { id, kernel, head, state } = this.run
    const add = (happening: EffectSink.Happening) =>
      this.reports.push({ ...masked(happening), kernel, runId: id, seq: head.seq })
    const pending =
      entry.type === "ActionRequested" || entry.type === "AttemptStarted" ? this.pendingAction() : undefined
    if (pending !== undefined) {
      add({
        _tag: "ActionCall",
        action: pending.action,
        input: pending.input,
        idempotencyKey: pending.key,
        attempt: pending.attempt
      })
    }
    if (entry.type === "Interrupted") add({ _tag: "Interrupt", reason: entry.reason })
    if (reduced) add({ _tag: "StateWrite", state: this.rules.machine.state.encode(state) })
  }
}

export const beginTurn = (run: RunState, rules: EngineContext): Effect.Effect<DecisionBatch> =>
  Effect.map(Clock.currentTimeMillis, (now) => new DecisionBatch(run, rules, now))
