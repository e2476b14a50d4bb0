import * as Schema from "effect/Schema"

/** Settings that are allowed, but are unlikely to do what was meant. */
export interface Warning {
  /** The key at fault, such as `pools.payments.timeout`. */
  readonly path: string
  /** Reads on from the path, and ends with the likely fix. */
  readonly message: string
}

/** What a reload did. It names keys and never gives their values, which may be secret. */
export interface ReloadReport {
  readonly added: ReadonlyArray<string>
  readonly changed: ReadonlyArray<string>
  readonly removed: ReadonlyArray<string>
  /** Keys that differ from the running gateway's, and keep their old values until it is restarted. */
  readonly needsRestart: ReadonlyArray<string>
  readonly warnings: ReadonlyArray<Warning>
}

const keys = Schema.Array(Schema.String)

export const ReloadReport: Schema.Codec<ReloadReport> = Schema.Struct({
  added: keys,
  changed: keys,
  removed: keys,
  needsRestart: keys,
  warnings: Schema.Array(Schema.Struct({ path: Schema.String, message: Schema.String }))
}).annotate({ identifier: "ReloadReport" })

/** A reload was refused, and nothing has changed. The message has a line for each problem. */
export class ReloadFailed extends Schema.TaggedError<ReloadFailed>("seawall/ReloadFailed")("ReloadFailed", {
  message: Schema.String
}) {}

/** What happens to the gateway as a whole. `time` is in milliseconds since the Unix epoch. */
export type GatewayEvent = { readonly time: number } & (
  | { readonly _tag: "Reloaded"; readonly report: ReloadReport }
  | { readonly _tag: "ReloadFailed"; readonly message: string }
  | { readonly _tag: "Draining" }
)
