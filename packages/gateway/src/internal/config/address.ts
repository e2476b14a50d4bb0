import * as Schema from "effect/Schema"

export interface Address {
  readonly host: string
  readonly port: number
}

const ADDRESS = /^(?:(?:\[([\da-f:.]+)\]|([^\s:/[\]]*)):)?(\d{1,5})$/i

/** Reads `host:port` or `[ipv6]:port`. A port alone is on loopback, and `:port` is on every IPv4 interface. */
export const parseAddress = (text: string): Address | undefined => {
  const [, ipv6, name, port] = ADDRESS.exec(text) ?? []
  if (port === undefined || Number(port) > 65_535) return undefined
  return { host: ipv6 ?? (name === "" ? "0.0.0.0" : (name ?? "127.0.0.1")), port: Number(port) }
}

export const formatAddress = ({ host, port }: Address): string => `${host.includes(":") ? `[${host}]` : host}:${port}`

const expected = "an address such as 127.0.0.1:8080"

export const address: Schema.Codec<string> = Schema.String.annotate({ expected }).check(
  Schema.makeFilter((text) => parseAddress(text) !== undefined, { expected })
)
