/** The loop at a kernel's heart: step, authorize, stage, reduce. It stages events and commits none. */
import * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Authorizer from "../../Authorizer.ts"
import type * as EffectSink from "../../EffectSink.ts"
import { NotJson } from "../json.ts"
import { messageOf } from "../messageOf.ts"
import { runCallback } from "./callback.ts"
import { letterFor, type Pending, type PendingAction } from "./control.ts"
import { type Decision, defect, type Entry, type Failed } from "./entries.ts"
import { masked } from "./secrets.ts"
import type { Site } from "./site.ts"
import { type Run, TooLarge } from "./run.ts"

export interface Rules extends Site {
  readonly authorizer: Authorizer.Service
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

/** One turn of a run, from one commit to the next. */
export class Turn {
  /** What to tell the sink after the commit. */
  readonly reports: Array<EffectSink.Entry> = []
  private readonly run: Run
  private readonly rules: Rules
  private readonly clock: number
  /** The time of this turn's events. It is ahead of `clock` if that has been set back. */
  private readonly now: number
  private steps = 0

  constructor(run: Run, rules: Rules, now: number) {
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
      const reduced = run.stage(entry, this.clock, rules.machine.maxEventBytes, rules.hashState)
      staged = true
      if (rules.sink !== undefined) this.report(entry, reduced)
    } catch (thrown) {
      const unstorable = thrown instanceof TooLarge || thrown instanceof NotJson
      const keep = !staged && !unstorable && (entry.type === "ActionSucceeded" || entry.type === "ActionFailed")
      const message = unstorable ? thrown.message : `The kernel failed on ${entry.type}: ${messageOf(thrown)}`
      run.stage(defect(message, keep ? entry : undefined), this.clock)
    }
  }

  /** Stages events until the run has to act, wait or end. With `takeOver`, an attempt in progress counts as cut off. */
  advance(takeOver: boolean): Effect.Effect<Plan> {
    const { control } = this.run
    for (; this.steps < BATCH; this.steps++) {
      if (control.end !== undefined) return Effect.succeed("stop")
      if (control.retrying === true) this.write({ type: "Retried" })
      else if (control.undelivered !== undefined) this.write(control.undelivered)
      else if (control.pending !== undefined) {
        const plan = this.settle(control.pending, takeOver)
        if (plan !== "goOn") return Effect.succeed(plan)
      } else {
        const decision = this.decide()
        if (decision.type === "ActionRequested") return this.request(decision)
        this.write(decision)
      }
    }
    return Effect.succeed("goOn")
  }

  private request(decision: ActionRequest): Effect.Effect<Plan> {
    this.steps++
    return Effect.flatMap(this.authorize(decision), (entry) => {
      this.write(entry)
      const pending = this.attemptInHand()
      return pending === undefined ? this.advance(false) : Effect.succeed(pending)
    })
  }

  private get expired(): boolean {
    return this.now >= (this.run.control.deadline ?? Infinity)
  }

  private attemptInHand(): PendingAction | undefined {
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
      throw new Error(
        `It went ${machine.maxIdleSteps} steps without running an action or waiting, so it seems to be in a loop`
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
  private settle(pending: Pending, takeOver: boolean): Plan {
    const entry = this.expired ? outOfTime : this.endOf(pending, takeOver)
    if (entry === undefined) return "stop"
    this.write(entry)
    return (entry.type === "AttemptStarted" ? this.attemptInHand() : undefined) ?? "goOn"
  }

  private endOf(pending: Pending, takeOver: boolean): Entry | undefined {
    const due = pending.kind !== "interrupt" && this.now >= (pending.until ?? Infinity)
    switch (pending.kind) {
      case "sleep":
        return due ? { type: "SleepEnded" } : undefined
      case "interrupt":
        return pending.answer && { type: "Resumed", value: pending.answer.value }
      case "signal": {
        const letter = letterFor(this.run.control, pending)
        if (letter !== undefined)
          return { type: "SignalTaken", signal: letter.signal, payload: letter.payload, received: letter.seq }
        return due ? { type: "WaitTimedOut", signals: pending.signals } : undefined
      }
      case "action": {
        const { action, attempt } = pending
        const cutOff = pending.until === undefined && (takeOver || pending.orphaned === true)
        if (cutOff && this.rules.machine.actions.get(action)?.atMostOnce === true) {
          return {
            type: "ActionFailed",
            action,
            failure: { _tag: "OutcomeUnknown", message: "Its attempt was cut off." }
          }
        }
        // An attempt's due time was set by the clock, and not from an event's time.
        return this.hasReached(pending.until) || cutOff
          ? { type: "AttemptStarted", action, attempt: attempt + 1 }
          : undefined
      }
    }
  }

  private report(entry: Entry, reduced: boolean): void {
    const { id, kernel, head, state } = this.run
    const add = (happening: EffectSink.Happening) =>
      this.reports.push({ ...masked(happening), kernel, runId: id, seq: head.seq })
    const pending =
      entry.type === "ActionRequested" || entry.type === "AttemptStarted" ? this.attemptInHand() : undefined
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

export const beginTurn = (run: Run, rules: Rules): Effect.Effect<Turn> =>
  Effect.map(Clock.currentTimeMillis, (now) => new Turn(run, rules, now))
