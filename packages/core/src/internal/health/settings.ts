/** The schema and defaults of the settings for polling a check. */
import * as Schema from "effect/Schema"
import type { CheckSettings, ComponentSettings } from "../../Health.ts"
import * as Field from "../options/fields.ts"
import type { FieldsOf } from "../options/fields.ts"
import { millisOr } from "../time/duration.ts"

/** How a check is polled. A balancer's health checks take these settings too. */
export type PollSettings = Omit<CheckSettings, keyof ComponentSettings>

/** The keys that say how often a health check runs, and how many runs change its state. */
export const pollFields: FieldsOf<PollSettings> = {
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
