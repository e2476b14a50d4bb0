import * as IpNetwork from "effect/net/IpNetwork"
import * as NetAddress from "effect/net/NetAddress"
import * as Result from "effect/Result"

const parseIp = (text: string): NetAddress.IpAddress | undefined => Result.getOrUndefined(NetAddress.ipFromString(text))

/** `[ipv6]`, `[ipv6]:port` or `ipv4:port`, as some proxies write an address. */
const WITH_PORT = /^(?:\[([^\]]+)\](?::[\w.-]+)?|([\d.]+):[\w.-]+)$/

/** Reads an address, without any port or zone. An IPv4-mapped one is the IPv4 address that it stands for. */
export const readAddress = (text: string): NetAddress.IpAddress | undefined => {
  const [, ipv6, ipv4] = WITH_PORT.exec(text) ?? []
  const bare = ipv6 ?? ipv4 ?? text
  const zone = bare.indexOf("%")
  const address = parseIp(zone < 0 ? bare : bare.slice(0, zone))
  return address && NetAddress.toCanonical(address)
}

/** The bits of an IPv4-mapped address that come before the IPv4 address. */
const MAPPING_BITS = 96

/** Reads an address or a CIDR range. One that has bits set beyond its prefix is likely a slip, and is refused. */
export const readNetwork = (text: string): IpNetwork.IpNetwork | undefined => {
  const [, base = "", bits] = /^([^/]+)(?:\/(\d{1,3}))?$/.exec(text) ?? []
  const written = parseIp(base)
  if (written === undefined) return undefined
  const address = NetAddress.toCanonical(written)
  const length = bits === undefined ? NetAddress.width(written) : Number(bits)
  const mapped = NetAddress.width(address) < NetAddress.width(written)
  return Result.getOrUndefined(IpNetwork.make(address, mapped ? length - MAPPING_BITS : length))
}

/** Whether an address is one of the trusted proxies. */
export type Trust = (address: NetAddress.IpAddress) => boolean

export const trustIn = (proxies: ReadonlyArray<string>): Trust => {
  const networks = proxies.flatMap((text) => readNetwork(text) ?? [])
  return (address) => networks.some((network) => IpNetwork.contains(network, address))
}

/** An IPv4 address itself, or the network of an IPv6 address, all of which one client may hold. */
export const clientPrefix = (client: string, ipv6Prefix: number): string => {
  const address = client.includes(":") ? parseIp(client) : undefined
  return address === undefined ? client : IpNetwork.format(IpNetwork.fromAddressUnsafe(address, ipv6Prefix))
}
