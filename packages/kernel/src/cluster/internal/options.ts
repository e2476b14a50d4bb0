import type { DurationInput } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/settings"
import type * as Redacted from "effect/Redacted"
import * as Schema from "effect/Schema"
import { isKernel } from "../../Kernel.ts"
import { isWildcard, parseAddress } from "./address.ts"

/** How a process finds the runners. */
export interface ClientOptions {
  /** The Postgres database in which runners find each other. It is usually the store's. */
  readonly url: string | Redacted.Redacted
  /** The schema of the cluster's tables, which the store or you must make. The default is the URL's `seawall_schema`, or else the search path's. */
  readonly schema?: string | undefined
  /** How long a runner may be silent before its runs go to others, the same in every process. The default is 5 seconds. */
  readonly lease?: DurationInput | undefined
}

/** How a runner joins the cluster. */
export interface Options extends ClientOptions {
  /** The kernels whose handlers this process has. It is given runs of these only. */
  readonly kernels: ReadonlyArray<{ readonly kernelName: string }>
  /** The `host:port` to listen on, on a private network. Port 0 takes a free one. */
  readonly listen: string
  /** The `host:port` at which the others reach this runner, if that is not `listen`. No two runners may have the same. */
  readonly advertise?: string | undefined
  /** How long attempts in progress get to end when their runs move to another runner. The default is 15 seconds. */
  readonly handover?: DurationInput | undefined
}

/** Where the runs go in the application's own cluster. */
export interface ShardingOptions {
  /** The shard group of the runs. The default is `default`. */
  readonly group?: string | undefined
}

const text = (expected: string, accept: (value: string) => boolean): Schema.Codec<string> =>
  Schema.String.annotate({ expected }).check(Schema.makeFilter(accept, { expected }))

const address = text("a host and a port, such as 10.0.0.5:34431", (value) => parseAddress(value) !== undefined)

type Own<O> = Omit<O, "url">

export const clientFields: SettingsSchema.FieldsOf<Own<ClientOptions>> = {
  schema: Schema.optional(
    text("a name of 1 to 63 printable ASCII characters, with no dot", (value) => /^[ -\-/-~]{1,63}$/.test(value))
  ),
  lease: Schema.optional(SettingsSchema.positiveDuration)
}

export const leaseRule: SettingsSchema.Rule<Own<ClientOptions>> = ({ lease = 5000 }) => {
  const millis = SettingsSchema.toMillis(lease)
  return (millis < 3000 || millis > 3_600_000) && ["lease", "must be from 3 seconds to 1 hour"]
}

export const runnerFields: SettingsSchema.FieldsOf<Own<Options>> = {
  ...clientFields,
  kernels: SettingsSchema.codeOnly<Options["kernels"]>(
    "a list of one or more kernels",
    (value) => Array.isArray(value) && value.length > 0 && value.every(isKernel)
  ),
  listen: address,
  advertise: Schema.optional(address),
  handover: Schema.optional(SettingsSchema.duration)
}

export const runnerRules: ReadonlyArray<SettingsSchema.Rule<Own<Options>>> = [
  leaseRule,
  ({ listen, advertise }) =>
    isWildcard(advertise ?? listen) && ["advertise", "must be an address at which the other runners can reach this one"]
]

export const shardingOptions: Schema.Codec<ShardingOptions> = SettingsSchema.struct<ShardingOptions>({
  group: Schema.optional(text("the name of a shard group", (value) => value !== ""))
})
