import type { DurationInput } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/settings"
import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"
import { inspect } from "node:util"
import type { Action, Any, Next } from "../../../Kernel.ts"
import type { LogEvent } from "../../../Runs.ts"
import { type Codec, codecOf, isSame } from "./codec.ts"
import { callPure } from "./determinismGuard.ts"

export type AnyDefinition = Any["definition"]

type DecisionType = "Emitted" | "SleepStarted" | "WaitStarted" | "Interrupted" | "Completed" | "Failed"

/** What `step` returned, in stored form. An action gets its idempotency key later, when it has been authorized. */
export type Decision =
  | Extract<LogEvent, { readonly type: DecisionType }>
  | Omit<Extract<LogEvent, { readonly type: "ActionRequested" }>, "key">

interface ActionCodecs extends Omit<Action, "input" | "success" | "error"> {
  readonly input: Codec
  readonly success: Codec
  readonly error: Codec
}

/** A century. It keeps every due time a safe integer and a valid date. */
const MAX_WAIT = 36_525 * 86_400_000

/** Rounds a duration up to whole milliseconds. Throws if it is invalid or too long. */
export const wholeMillis = (what: string, duration: DurationInput): number => {
  const millis = SettingsSchema.toMillis(duration)
  if (millis <= MAX_WAIT) return Math.max(0, Math.ceil(millis))
  throw new Error(`${what} must be a duration of at most 100 years`)
}

const lookUp = <A>(what: string, known: ReadonlyMap<string, A>, name: string): A => {
  const found = known.get(name)
  if (found !== undefined) return found
  const hint = known.size === 0 ? "it has none" : SettingsSchema.suggest(String(name), [...known.keys()])
  throw new Error(`The kernel has no ${what} ${JSON.stringify(name)}; ${hint}`)
}

/** The second argument of `step`. */
const choices: Parameters<AnyDefinition["step"]>[1] = {
  emit: (...events) => ({ _tag: "Emit", events }),
  do: (action, ...[input]) => ({ _tag: "Do", action, input }),
  sleep: (duration) => ({ _tag: "Sleep", duration }),
  waitSignal: (signal, options) => ({ _tag: "WaitSignal", signals: [signal].flat(), timeout: options?.timeout }),
  interrupt: (reason) => ({ _tag: "Interrupt", reason }),
  complete: (result) => ({ _tag: "Complete", result }),
  fail: (message, options) => ({ _tag: "Fail", message, recoverable: options?.recoverable === true })
}

/**
 * A kernel's state machine: its definition, with defaults applied, wrapped so that it takes and returns values in stored
 * form. The methods throw when the user's code throws or a value does not fit its schema.
 */
export class Machine {
  readonly name: string
  readonly version: number
  readonly snapshotEvery: number
  readonly maxEventBytes: number
  readonly maxIdleSteps: number
  readonly onIgnoredFailure: "repeat" | "fail"
  readonly input: Codec
  readonly state: Codec
  readonly resume: Codec
  readonly result: Codec
  readonly actions: ReadonlyMap<string, ActionCodecs>
  private readonly events: Codec
  private readonly signals: ReadonlyMap<string, Codec>
  private readonly definition: AnyDefinition

  constructor(name: string, definition: AnyDefinition) {
    this.name = name
    this.definition = definition
    this.version = definition.version
    this.snapshotEvery = definition.snapshotEvery ?? 100
    this.maxEventBytes = definition.maxEventBytes ?? 1024 * 1024
    this.maxIdleSteps = definition.maxIdleSteps ?? 10_000
    this.onIgnoredFailure = definition.onIgnoredFailure ?? "repeat"
    this.input = codecOf("The input", definition.input)
    this.state = codecOf("The state", definition.state, true)
    this.events = codecOf("An event", definition.events ?? Schema.Never)
    this.resume = codecOf("The value to resume with", definition.resume ?? Schema.Void)
    this.result = codecOf("The result", definition.result)
    this.signals = new Map(
      Object.entries(definition.signals ?? {}).map(([signal, schema]) => [
        signal,
        codecOf(`The payload of ${signal}`, schema)
      ])
    )
    this.actions = new Map(
      Object.entries<Action>(definition.actions ?? {}).map(([action, spec]) => [
        action,
        {
          ...spec,
          input: codecOf(`The input of ${action}`, spec.input ?? Schema.Void),
          success: codecOf(`The value of ${action}`, spec.success ?? Schema.Void),
          error: codecOf(`The error of ${action}`, spec.error ?? Schema.Never)
        }
      ])
    )
  }

  action(name: string): ActionCodecs {
    return lookUp("action", this.actions, name)
  }

  signal(name: string): Codec {
    return lookUp("signal", this.signals, name)
  }

  /** A state as JSON text. Throws if that text would decode to a different state. */
  stateText(state: unknown): string {
    const text = JSON.stringify(this.state.encode(state))
    if (isSame(this.definition.state, state, this.state.decode(JSON.parse(text)))) return text
    throw new Error("The state does not come back the same from JSON, as when a union's members are stored alike")
  }

  /** A text that differs between any two states, even those that cannot be stored. */
  fingerprint(state: unknown): string {
    try {
      return this.stateText(state)
    } catch {
      return inspect(state, { depth: Infinity, maxArrayLength: Infinity, maxStringLength: Infinity })
    }
  }

  /** Returns the reason if events of `version` cannot be read. */
  cannotRead(version: number): string | undefined {
    if (version > this.version) return `it is of version ${version}, and this code is only version ${this.version}`
    for (let from = version; from < this.version; from++) {
      if (this.definition.migrations?.[from] === undefined) {
        return `it is of version ${version}, this code is version ${this.version}, and migrations has no entry for ${from}`
      }
    }
    return undefined
  }

  /** Migrates an event of an older version to the current one. */
  upcast(event: LogEvent, version: number): LogEvent {
    let current = event
    for (let from = version; from < this.version; from++) {
      current = callPure(
        `The migration from version ${from}`,
        () => this.definition.migrations?.[from]?.(current) ?? current
      )
    }
    return current.type === "Failed" && current.undelivered !== undefined
      ? { ...current, undelivered: this.upcast(current.undelivered, version) }
      : current
  }

  /** Returns the state after an event, or undefined if the reducer does not receive events of that type. */
  reduce(state: unknown, event: LogEvent, time: number): { readonly state: unknown } | undefined {
    const { initial, reduce } = this.definition
    if (event.type === "Started") {
      const input = this.input.decode(event.input)
      return { state: callPure("initial", () => initial(input)) }
    }
    const apply = (before: unknown, received: unknown): unknown => {
      const after = callPure("reduce", () => reduce(before, received))
      if (after === undefined && before !== undefined) throw new Error("reduce returned nothing; return the state")
      return after
    }
    if (event.type === "Emitted") return { state: event.events.map(this.events.decode).reduce(apply, state) }
    const received = this.toReducerEvent(event)
    return received && { state: apply(state, { ...received, time }) }
  }

  /** Calls `step`. */
  decide(state: unknown): Decision {
    const next = callPure("step", () => this.definition.step(state, choices))
    const decision = Predicate.hasProperty(next, "_tag") ? this.toDecision(next) : undefined
    if (decision === undefined) throw new Error("step must return one of next.emit, next.do, next.complete and so on")
    return decision
  }

  private toReducerEvent(event: LogEvent): object | undefined {
    switch (event.type) {
      case "ActionSucceeded":
        return { _tag: `${event.action}.succeeded`, value: this.action(event.action).success.decode(event.value) }
      case "ActionFailed": {
        const { action, failure } = event
        const error = failure._tag === "Permanent" ? { error: this.action(action).error.decode(failure.error) } : {}
        return { _tag: `${action}.failed`, failure: { ...failure, ...error } }
      }
      case "ActionDenied":
        return { _tag: `${event.action}.failed`, failure: { _tag: "Denied", message: event.message } }
      case "SignalTaken":
        return { _tag: `${event.signal}.received`, payload: this.signal(event.signal).decode(event.payload) }
      case "WaitTimedOut":
        return { _tag: "timedOut", signals: event.signals }
      case "SleepEnded":
        return { _tag: "slept" }
      case "Resumed":
        return { _tag: "resumed", value: this.resume.decode(event.value) }
      case "Retried":
        return { _tag: "retried" }
      default:
        return undefined
    }
  }

  private toDecision(next: Next): Decision | undefined {
    switch (next._tag) {
      case "Emit":
        // The state would not change, so every later step would be the same.
        if (next.events.length === 0) throw new Error("step emitted no event, so the run could never go on")
        return { type: "Emitted", events: next.events.map(this.events.encode) }
      case "Do":
        return {
          type: "ActionRequested",
          action: next.action,
          input: this.action(next.action).input.encode(next.input)
        }
      case "Sleep":
        return { type: "SleepStarted", millis: wholeMillis("A sleep", next.duration) }
      case "WaitSignal": {
        const { signals, timeout } = next
        if (signals.length === 0) throw new Error("step waited for no signal")
        for (const signal of signals) this.signal(signal)
        return {
          type: "WaitStarted",
          signals,
          ...(timeout === undefined ? {} : { millis: wholeMillis("A timeout", timeout) })
        }
      }
      case "Interrupt":
        return { type: "Interrupted", reason: String(next.reason) }
      case "Complete":
        return { type: "Completed", result: this.result.encode(next.result) }
      case "Fail":
        return { type: "Failed", cause: "kernel", message: String(next.message), recoverable: next.recoverable }
    }
  }
}

/** The decision of `step` that an event records, if it records one. */
export const decisionIn = (event: LogEvent): Decision | undefined => {
  const { stateHash: _, ...plain } = event
  switch (plain.type) {
    case "ActionRequested":
    case "ActionDenied":
      return { type: "ActionRequested", action: plain.action, input: plain.input }
    case "Emitted":
    case "SleepStarted":
    case "WaitStarted":
    case "Interrupted":
    case "Completed":
      return plain
    case "Failed":
      return plain.cause === "kernel" ? plain : undefined
    default:
      return undefined
  }
}
