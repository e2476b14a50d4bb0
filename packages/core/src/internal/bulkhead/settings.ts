import * as Schema from "effect/Schema"
import { define, type Definition } from "../options/definition.ts"
import * as Field from "../options/fields.ts"
import type { DurationInput } from "../time/duration.ts"

export interface BulkheadSettings {
  /** How many calls may run at once. */
  readonly maxConcurrent: number
  /** How many calls may wait for a permit. The default is 0, or ten times `maxConcurrent` if `maxWait` is given. */
  readonly maxQueue?: number | undefined
  /** How long a call may wait for a permit. By default it waits until its deadline. */
  readonly maxWait?: DurationInput | undefined
}

export const bulkhead: Definition<BulkheadSettings, unknown> = define<BulkheadSettings>(
  {
    maxConcurrent: Field.count(1),
    maxQueue: Schema.optional(Field.count(0)),
    maxWait: Schema.optional(Field.duration)
  },
  {}
)
