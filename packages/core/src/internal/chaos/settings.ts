import * as Schema from "effect/Schema"
import { define, type Definition } from "../options/definition.ts"
import * as Field from "../options/fields.ts"
import type { DurationInput } from "../time/duration.ts"

export interface ChaosSettings {
  /** Nothing is injected unless this is true. */
  readonly enabled?: boolean | undefined
  /** Makes the faults repeat from run to run. By default they come from the caller's `Random`. */
  readonly seed?: number | undefined
  /** The share of attempts that fail with `InjectedFault` instead of running. The default is 0. */
  readonly errorRate?: number | undefined
  /** The share of attempts that are delayed. The default is 0. */
  readonly latencyRate?: number | undefined
  /** The delay is picked evenly between these two. `minLatency` defaults to 0. */
  readonly minLatency?: DurationInput | undefined
  readonly maxLatency?: DurationInput | undefined
}

const rate = Schema.optional(Field.fraction({ zero: true, one: true }))

export const chaos: Definition<ChaosSettings, unknown> = define<ChaosSettings>(
  {
    enabled: Schema.optional(Field.flag),
    seed: Schema.optional(Field.count(0)),
    errorRate: rate,
    latencyRate: rate,
    minLatency: Schema.optional(Field.duration),
    maxLatency: Schema.optional(Field.duration)
  },
  {},
  Field.notLongerThan("minLatency", "maxLatency"),
  ({ latencyRate = 0, maxLatency }) =>
    latencyRate > 0 && maxLatency === undefined && ["maxLatency", "is required with latencyRate"]
)
