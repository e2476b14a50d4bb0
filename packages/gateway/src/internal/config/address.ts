/** Listening addresses, as `host:port`. */
import type * as Schema from "effect/Schema"
import { textWhere } from "./fields.ts"

export interface Address {
  readonly host: string
  readonly port: number
}

const ADDRESS = /^(?:(?:\[([\da-f:.]+)\]|([^\s:/[\]]*)):)?(\d{1,5})$/i

/** Parses `host:port` or `[ipv6]:port`. A port alone is on loopback, and `:port` is on every IPv4 interface. */
export const parseAddress = (text: string): Address | undefined => {
  const [, ipv6, name, port] = ADDRESS.exec(text) ?? []
  if (port === undefined || Number(port) > 65_535) return undefined
  return { host: ipv6 ?? (name === "" ? "0.0.0.0" : (name ?? "127.0.0.1")), port: Number(port) }
}

export const formatAddress = ({ host, port }: Address): string => `${host.includes(":") ? `[${host}]` : host}:${port}`

export const address: Schema.Codec<string> = textWhere(
  "an address such as 127.0.0.1:8080",
  (text) => parseAddress(text) !== undefined
)

const LOCAL = /^(?:localhost|127\.0\.0\.1)$/i

/** Whether a connection to `to` is sure to reach a listener at `listener`. */
export const reaches = (to: Address | undefined, listener: Address | undefined): boolean =>
  to !== undefined &&
  listener !== undefined &&
  to.port === listener.port &&
  to.port !== 0 &&
  (to.host === listener.host || (LOCAL.test(to.host) && (LOCAL.test(listener.host) || listener.host === "0.0.0.0")))
