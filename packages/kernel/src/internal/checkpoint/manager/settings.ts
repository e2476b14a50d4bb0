/** Validates a manager's options and fills in their defaults. */
import { SettingsSchema } from "@seawall/core/settings"
import * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"
import type { ActorId, Options, Registration, Settings } from "../../../CheckpointManager.ts"

/** Settings with their defaults filled in, and durations in milliseconds. */
export interface ResolvedSettings {
  readonly interval: number
  readonly enabled: boolean
  readonly keep: number
  readonly fullEvery: number
  readonly requestTimeout: number
}

export const resolve = ({ keep = 5, ...settings }: Settings): ResolvedSettings => ({
  interval: SettingsSchema.toMillis(settings.interval ?? 30_000),
  enabled: settings.enabled ?? true,
  keep,
  // Less than `keep`, so that the kept checkpoints never all depend on one full checkpoint.
  fullEvery: settings.fullEvery ?? Math.max(keep - 1, 1),
  requestTimeout: SettingsSchema.toMillis(settings.requestTimeout ?? 60_000)
})

const fields: SettingsSchema.FieldsOf<Settings> = {
  interval: Schema.optional(SettingsSchema.positiveDuration),
  enabled: Schema.optional(SettingsSchema.flag),
  keep: Schema.optional(SettingsSchema.count(1)),
  fullEvery: Schema.optional(SettingsSchema.count(1)),
  requestTimeout: Schema.optional(SettingsSchema.positiveDuration)
}

const prefix = { expected: "1 to 48 ASCII letters, digits, _ and -, starting with a letter or a digit" }

export const settingsSchema: Schema.Codec<Settings> = SettingsSchema.struct(fields)

export const optionsSchema: Schema.Codec<Options> = SettingsSchema.struct<Options>({
  ...fields,
  prefix: Schema.optional(Schema.String.annotate(prefix).check(Schema.isPattern(/^[A-Za-z0-9][\w-]{0,47}$/, prefix)))
})

interface Registered extends Registration<unknown> {
  readonly actor: ActorId
}

export const registrationSchema: Schema.Codec<Registered> = SettingsSchema.struct<Registered>({
  actor: SettingsSchema.codeOnly<ActorId>(
    "a name, or a whole number of at least 0",
    (id) => (typeof id === "string" && /^\P{Surrogate}+$/u.test(id)) || (Number.isSafeInteger(id) && Number(id) >= 0)
  ),
  snapshot: Schema.optional(SettingsSchema.codeOnly("an Effect", Effect.isEffect)),
  interval: fields.interval
})
