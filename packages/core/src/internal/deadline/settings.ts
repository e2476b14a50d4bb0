import * as Schema from "effect/Schema"
import { define, type Definition } from "../options/definition.ts"
import * as Field from "../options/fields.ts"
import type { Hooks } from "../pipeline/hooks.ts"
import type { DurationInput } from "../time/duration.ts"

export interface DeadlineSettings {
  /** The time for the whole call, with all of its waits and attempts. */
  readonly duration: DurationInput
}

export const deadline: Definition<DeadlineSettings, unknown> = define<DeadlineSettings>(
  { duration: Field.positiveDuration },
  {}
)

export interface TimeoutSettings {
  /** The time for one attempt, unless the call gives its own `timeout`. */
  readonly duration: DurationInput
  /** The most that a call's own `timeout` can be. By default there is no cap. */
  readonly maxDuration?: DurationInput | undefined
  /** Lets timed-out work run on in the policy's scope instead of interrupting it. The default is false. */
  readonly runOn?: boolean | undefined
  /** How many timed-out attempts may be running on at once; any more are interrupted. The default is 1,000. */
  readonly maxRunOn?: number | undefined
}

export const timeout: Definition<TimeoutSettings, Pick<Hooks, "release">> = define<
  TimeoutSettings,
  Pick<Hooks, "release">
>(
  {
    duration: Field.positiveDuration,
    maxDuration: Schema.optional(Field.positiveDuration),
    runOn: Schema.optional(Field.flag),
    maxRunOn: Schema.optional(Field.count(1))
  },
  { release: Field.hooks.release },
  Field.notLongerThan("duration", "maxDuration")
)
