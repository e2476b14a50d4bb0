import type { DurationInput } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/settings"
import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"
import { inspect } from "node:util"
import { type Codec, codecOf, isSame } from "./codec.ts"
import type { Action, AnyDefinition } from "./schema.ts"
import type { Decision, Entry } from "../log/events.ts"
import { callPure } from "./determinismGuard.ts"
import { choices, type Next } from "./next.ts"

export interface ActionCodecs extends Omit<Action, "input" | "success" | "error"> {
  readonly input: Codec
  readonly success: Codec
  readonly error: Codec
}

/** A century. It keeps every due time a safe integer and a valid date. */
const LONGEST_WAIT = 36_525 * 86_400_000

/** Whole milliseconds, never less than was asked for. It throws on what is not a finite duration. */
export const wholeMillis = (what: string, duration: DurationInput): number => {
  const millis = SettingsSchema.toMillis(duration)
  if (millis <= LONGEST_WAIT) return Math.max(0, Math.ceil(millis))
  throw new Error(`${what} must be a duration of at most 100 years`)
}

const named = <A>(what: string, known: ReadonlyMap<string, A>, name: string): A => {
  const found = known.get(name)
  if (found !== undefined) return found
  const hint = known.size === 0 ? "it has none" : SettingsSchema.suggest(String(name), [...known.keys()])
  throw new Error(`The kernel has no ${what} ${JSON.stringify(name)}; ${hint}`)
}

/** A kernel's definition, working on stored forms. Its methods throw when the user's code or values are at fault. */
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
    return named("action", this.actions, name)
  }

  signal(name: string): Codec {
    return named("signal", this.signals, name)
  }

  /** A state as JSON text. It throws if another state would come back from that. */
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

  /** Why events of a version cannot be read, if they cannot. */
  cannotRead(version: number): string | undefined {
    if (version > this.version) return `it is of version ${version}, and this code is only version ${this.version}`
    for (let from = version; from < this.version; from++) {
      if (this.definition.migrations?.[from] === undefined) {
        return `it is of version ${version}, this code is version ${this.version}, and migrations has no entry for ${from}`
      }
    }
    return undefined
  }

  /** An event of an older version, as today's. */
  upcast(entry: Entry, version: number): Entry {
    let current = entry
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

  /** The state after an event, or undefined if the event is not one for the reducer. */
  reduce(state: unknown, entry: Entry, time: number): { readonly state: unknown } | undefined {
    const { initial, reduce } = this.definition
    if (entry.type === "Started") {
      const input = this.input.decode(entry.input)
      return { state: callPure("initial", () => initial(input)) }
    }
    const step = (before: unknown, event: unknown): unknown => {
      const after = callPure("reduce", () => reduce(before, event))
      if (after === undefined && before !== undefined) throw new Error("reduce returned nothing; return the state")
      return after
    }
    if (entry.type === "Emitted") return { state: entry.events.map(this.events.decode).reduce(step, state) }
    const event = this.eventFor(entry)
    return event && { state: step(state, { ...event, time }) }
  }

  /** What `step` wants in a state, in the form that is logged. */
  decide(state: unknown): Decision {
    const next = callPure("step", () => this.definition.step(state, choices))
    const decision = Predicate.hasProperty(next, "_tag") ? this.decisionFor(next) : undefined
    if (decision === undefined) throw new Error("step must return one of next.emit, next.do, next.complete and so on")
    return decision
  }

  private eventFor(entry: Entry): object | undefined {
    switch (entry.type) {
      case "ActionSucceeded":
        return { _tag: `${entry.action}.succeeded`, value: this.action(entry.action).success.decode(entry.value) }
      case "ActionFailed": {
        const { action, failure } = entry
        const error = failure._tag === "Permanent" ? { error: this.action(action).error.decode(failure.error) } : {}
        return { _tag: `${action}.failed`, failure: { ...failure, ...error } }
      }
      case "ActionDenied":
        return { _tag: `${entry.action}.failed`, failure: { _tag: "Denied", message: entry.message } }
      case "SignalTaken":
        return { _tag: `${entry.signal}.received`, payload: this.signal(entry.signal).decode(entry.payload) }
      case "WaitTimedOut":
        return { _tag: "timedOut", signals: entry.signals }
      case "SleepEnded":
        return { _tag: "slept" }
      case "Resumed":
        return { _tag: "resumed", value: this.resume.decode(entry.value) }
      case "Retried":
        return { _tag: "retried" }
      default:
        return undefined
    }
  }

  private decisionFor(next: Next): Decision | undefined {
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
