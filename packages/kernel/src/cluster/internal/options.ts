/** Validates the options of the layers in `Cluster`. */
import { SettingsSchema } from "@seawall/core/settings"
import * as Schema from "effect/Schema"
import { isIPv6 } from "node:net"
import { isKernel } from "../../Kernel.ts"
import type { ClientOptions, Options, ShardingOptions } from "../Cluster.ts"

/** Sharding writes an address into its SQL unescaped, so a host may have only these characters. */
const ADDRESS = /^(?:\[([\da-f:.]+)\]|([\w.-]{1,240})):(\d{1,5})$/i

/** Parses `host:port` or `[ipv6]:port`. There is no default host, because a runner's port has no authentication. */
export const parseAddress = (text: string): { readonly host: string; readonly port: number } | undefined => {
  const [, ipv6, name, port] = ADDRESS.exec(text) ?? []
  const host = ipv6 !== undefined && isIPv6(ipv6) ? ipv6 : name
  return host === undefined || Number(port) > 65_535 ? undefined : { host, port: Number(port) }
}

/** Whether an address means every interface, so that other runners cannot connect to it. */
const isWildcard = (text: string | undefined): boolean => /^[0.:]+$/.test(parseAddress(text ?? "")?.host ?? "")

const text = (expected: string, accept: (value: string) => boolean): Schema.Codec<string> =>
  Schema.String.annotate({ expected }).check(Schema.makeFilter(accept, { expected }))

const address = text("a host and a port, such as 10.0.0.5:34431", (value) => parseAddress(value) !== undefined)

type WithoutUrl<O> = Omit<O, "url">

export const clientFields: SettingsSchema.FieldsOf<WithoutUrl<ClientOptions>> = {
  schema: Schema.optional(
    text("a name of 1 to 63 printable ASCII characters, with no dot", (value) => /^[ -\-/-~]{1,63}$/.test(value))
  ),
  lease: Schema.optional(SettingsSchema.positiveDuration)
}

export const leaseRule: SettingsSchema.Rule<WithoutUrl<ClientOptions>> = ({ lease = 5000 }) => {
  const millis = SettingsSchema.toMillis(lease)
  return (millis < 3000 || millis > 3_600_000) && ["lease", "must be from 3 seconds to 1 hour"]
}

export const runnerFields: SettingsSchema.FieldsOf<WithoutUrl<Options>> = {
  ...clientFields,
  kernels: SettingsSchema.codeOnly<Options["kernels"]>(
    "a list of one or more kernels",
    (value) => Array.isArray(value) && value.length > 0 && value.every(isKernel)
  ),
  listen: address,
  advertise: Schema.optional(address),
  handover: Schema.optional(SettingsSchema.duration)
}

export const runnerRules: ReadonlyArray<SettingsSchema.Rule<WithoutUrl<Options>>> = [
  leaseRule,
  ({ listen, advertise }) =>
    isWildcard(advertise ?? listen) && ["advertise", "must be an address at which the other runners can reach this one"]
]

export const shardingOptions: Schema.Codec<ShardingOptions> = SettingsSchema.struct<ShardingOptions>({
  group: Schema.optional(text("the name of a shard group", (value) => value !== ""))
})
