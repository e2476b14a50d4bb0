import { isIPv6 } from "node:net"

export interface Address {
  readonly host: string
  readonly port: number
}

/** Sharding writes an address into its SQL as it is, so a host may have only these characters. */
const ADDRESS = /^(?:\[([\da-f:.]+)\]|([\w.-]{1,240})):(\d{1,5})$/i

/** Reads `host:port` or `[ipv6]:port`. The host is never implied, because the port that it opens is open to all. */
export const parseAddress = (text: string): Address | undefined => {
  const [, ipv6, name, port] = ADDRESS.exec(text) ?? []
  const host = ipv6 !== undefined && isIPv6(ipv6) ? ipv6 : name
  return host === undefined || Number(port) > 65_535 ? undefined : { host, port: Number(port) }
}

/** Whether an address means every interface, and so tells nobody where to connect. */
export const isWildcard = (text: string | undefined): boolean => /^[0.:]+$/.test(parseAddress(text ?? "")?.host ?? "")
