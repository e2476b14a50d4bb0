import * as Schema from "effect/Schema"
import { type Probe, probes } from "./settings.ts"
import { type Status, statuses } from "./state.ts"

/** One component in a report. */
export interface ComponentReport {
  readonly name: string
  readonly status: Status
  /** Why it is not healthy. */
  readonly reason?: string
  /** When it took this status, in milliseconds since the Unix epoch. */
  readonly since: number
  readonly optional: boolean
  /** The probes that it bears on. */
  readonly probes: ReadonlyArray<Probe>
}

/** The health of the whole at one instant, as plain data. */
export interface Report {
  /** The worst status of any component, where an optional one counts as degraded at worst. */
  readonly status: Status
  /** Why it is not healthy, or that it is draining. */
  readonly reason?: string
  /** Whether each probe passes. */
  readonly probes: { readonly [P in Probe]: boolean }
  readonly draining: boolean
  /** In the order that they were added. */
  readonly components: ReadonlyArray<ComponentReport>
}

const state = { status: Schema.Literals(statuses), reason: Schema.optionalKey(Schema.String) }

/** The schema of a report. Its encoded form is the report itself, which is valid JSON. */
export const Report: Schema.Codec<Report> = Schema.Struct({
  ...state,
  probes: Schema.Struct({ liveness: Schema.Boolean, readiness: Schema.Boolean, startup: Schema.Boolean }),
  draining: Schema.Boolean,
  components: Schema.Array(
    Schema.Struct({
      name: Schema.String,
      ...state,
      since: Schema.Finite,
      optional: Schema.Boolean,
      probes: Schema.Array(Schema.Literals(probes))
    })
  )
}).annotate({ identifier: "HealthReport" })
