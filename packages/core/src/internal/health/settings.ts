import * as Schema from "effect/Schema"
import * as Field from "../options/fields.ts"
import { type DurationInput, millisOr } from "../time/duration.ts"

export const probes = ["liveness", "readiness", "startup"] as const

/** `liveness`: should the process be left running? `readiness`: should it get traffic? `startup`: has it started? */
export type Probe = (typeof probes)[number]

/** How a check is polled. */
export interface PollSettings {
  /** The time from the end of one run to the start of the next. The default is 10 seconds. */
  readonly interval?: DurationInput | undefined
  /** A run that takes longer is interrupted, and has failed. The default is 2 seconds. */
  readonly timeout?: DurationInput | undefined
  /** Unhealthy after this many failures in a row. The default is 3. */
  readonly failureThreshold?: number | undefined
  /** No longer unhealthy after this many passes in a row. The default is 1. */
  readonly successThreshold?: number | undefined
  /** The time before the first run. The default is 0. */
  readonly initialDelay?: DurationInput | undefined
}

export const pollFields: Field.FieldsOf<PollSettings> = {
  interval: Schema.optional(Field.positiveDuration),
  timeout: Schema.optional(Field.positiveDuration),
  failureThreshold: Schema.optional(Field.count(1)),
  successThreshold: Schema.optional(Field.count(1)),
  initialDelay: Schema.optional(Field.duration)
}

export const pollSettings: Schema.Codec<PollSettings> = Field.struct(pollFields)

/** Settings with their defaults, and durations in milliseconds. */
export type PollConfig = { readonly [K in keyof PollSettings]-?: number }

export const resolvePoll = (settings: PollSettings): PollConfig => ({
  interval: millisOr(settings.interval, 10_000),
  timeout: millisOr(settings.timeout, 2000),
  failureThreshold: settings.failureThreshold ?? 3,
  successThreshold: settings.successThreshold ?? 1,
  initialDelay: millisOr(settings.initialDelay, 0)
})

/** What a component's status means for the whole. */
export interface ComponentSettings {
  /** The probes that fail while it is unhealthy. The default is readiness and startup. */
  readonly probes?: ReadonlyArray<Probe> | undefined
  /** An optional component fails no probe, and at worst degrades the whole. The default is false. */
  readonly optional?: boolean | undefined
}

export const componentFields: Field.FieldsOf<ComponentSettings> = {
  probes: Schema.optional(Schema.Array(Field.oneOf(...probes)).annotate({ expected: "a list of probes" })),
  optional: Schema.optional(Field.flag)
}
