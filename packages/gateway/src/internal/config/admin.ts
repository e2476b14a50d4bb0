/** The `admin` key. */
import { SettingsSchema as Field } from "@seawall/core/config"
import * as Predicate from "effect/Predicate"
import * as Redacted from "effect/Redacted"
import * as Schema from "effect/Schema"
import { BlockList, isIP } from "node:net"
import type { AdminConfig } from "../../GatewayConfig.ts"
import { address, listOf, optional, parseAddress, textMatching } from "./fields.ts"

type AdminOptions = Exclude<AdminConfig, string>

const DEFAULT_ADDRESS = "127.0.0.1:9901"

export const adminOptions = (config: AdminConfig): AdminOptions =>
  Predicate.isString(config) ? { listen: config } : config

export const adminAddress = (config: AdminConfig): string => adminOptions(config).listen ?? DEFAULT_ADDRESS

export const tokenText = (token: string | Redacted.Redacted<string>): string =>
  Predicate.isString(token) ? token : Redacted.value(token)

const loopback = new BlockList()
loopback.addSubnet("127.0.0.0", 8)
loopback.addAddress("::1", "ipv6")

/** Whether only this machine can reach an address. Any name but `localhost` might resolve to anything. */
const isLoopback = (listen: string): boolean => {
  const host = parseAddress(listen)?.host ?? ""
  const family = isIP(host)
  return family === 0 ? host.toLowerCase() === "localhost" : loopback.check(host, family === 6 ? "ipv6" : "ipv4")
}

const isToken = (given: unknown): boolean => {
  const text: unknown = Redacted.isRedacted(given) ? Redacted.value(given) : given
  return Predicate.isString(text) && /^[!-~]{16,1024}$/.test(text)
}

// The union accepts a value of any type, because only a filter's error can omit the value, which may be a secret.
const token = Schema.Union([
  Schema.String,
  Field.codeOnly<Redacted.Redacted<string>>("a Redacted", Predicate.isNotUndefined)
]).check(
  Schema.makeFilter(isToken, {
    message: "must be 16 to 1,024 ASCII characters with no space. `openssl rand -hex 32` makes one"
  })
)

const host = textMatching(
  "a host name such as admin.example.com or *.example.com, with no scheme or port",
  /^(?:\*\.)?[\w-]+(?:\.[\w-]+)*$/
)

const options = Field.struct<AdminOptions>({
  listen: optional(address, DEFAULT_ADDRESS),
  token: optional(token),
  hosts: optional(listOf(host, "a list of host names"))
})

const needsToken = (config: AdminConfig): Schema.FilterIssue | undefined => {
  const listen = adminAddress(config)
  if (isLoopback(listen) || adminOptions(config).token !== undefined) return undefined
  const why = `other machines can reach ${listen}`
  return Predicate.isString(config)
    ? `needs a token, because ${why}. Write admin: { listen: "${listen}", token: "\${ADMIN_TOKEN}" }`
    : { path: ["token"], issue: `is required, because ${why}` }
}

export const admin: Schema.Codec<AdminConfig> = Schema.Union([address, options]).check(Schema.makeFilter(needsToken))
