/** The schemas and defaults of the options of health components. */
import * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"
import type {
  CheckOptions,
  CheckSettings,
  ComponentSettings,
  DerivedOptions,
  ManualOptions,
  State
} from "../../Health.ts"
import * as Field from "../options/fields.ts"
import { millisOr } from "../time/duration.ts"
import { isState } from "./state.ts"

export const probes = ["liveness", "readiness", "startup"] as const

/** How a check is polled. A balancer's health checks take these settings too. */
export type PollSettings = Omit<CheckSettings, keyof ComponentSettings>

/** The keys that say how often a health check runs, and how many runs change its state. */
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

const componentFields: Field.FieldsOf<ComponentSettings> = {
  probes: Schema.optional(Schema.Array(Field.oneOf(...probes)).annotate({ expected: "a list of probes" })),
  optional: Schema.optional(Field.flag)
}

export const EXPECTED_STATE = "Health.healthy, Health.degraded(reason) or Health.unhealthy(reason)"

export const checkOptions: Schema.Codec<CheckOptions<unknown>> = Field.struct({
  name: Field.name,
  ...pollFields,
  ...componentFields,
  check: Field.codeOnly("an Effect", Effect.isEffect),
  describeError: Field.callback()
})

export const manualOptions: Schema.Codec<ManualOptions> = Field.struct({
  name: Field.name,
  ...componentFields,
  initial: Schema.optional(Field.codeOnly<State>(EXPECTED_STATE, isState))
})

export const derivedOptions: Schema.Codec<DerivedOptions> = Field.struct({
  name: Field.name,
  ...componentFields,
  read: Field.codeOnly("an Effect", Effect.isEffect)
})
