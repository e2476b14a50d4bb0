/** IP addresses and networks, trusted proxies, and finding the client's address behind them. */
import * as IpNetwork from "effect/net/IpNetwork"
import * as NetAddress from "effect/net/NetAddress"
import * as Result from "effect/Result"
import type { IncomingHttpHeaders } from "node:http"

const parseIp = (text: string): NetAddress.IpAddress | undefined => Result.getOrUndefined(NetAddress.ipFromString(text))

/** `[ipv6]`, `[ipv6]:port` or `ipv4:port`, as some proxies write an address. */
const WITH_PORT = /^(?:\[([^\]]+)\](?::[\w.-]+)?|([\d.]+):[\w.-]+)$/

/** Reads an address, without any port or zone. An IPv4-mapped address is read as the IPv4 address. */
const readAddress = (text: string): NetAddress.IpAddress | undefined => {
  const [, ipv6, ipv4] = WITH_PORT.exec(text) ?? []
  const bare = ipv6 ?? ipv4 ?? text
  const zone = bare.indexOf("%")
  const address = parseIp(zone < 0 ? bare : bare.slice(0, zone))
  return address && NetAddress.toCanonical(address)
}

/** The bits of an IPv4-mapped address that come before the IPv4 address. */
const MAPPING_BITS = 96

/** Reads an address or a CIDR range. A range with bits set beyond its prefix is likely an error, and is rejected. */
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
export type IsTrusted = (address: NetAddress.IpAddress) => boolean

export const trustNetworks = (proxies: ReadonlyArray<string>): IsTrusted => {
  const networks = proxies.flatMap((text) => readNetwork(text) ?? [])
  return (address) => networks.some((network) => IpNetwork.contains(network, address))
}

/** An IPv4 address itself, or the network of an IPv6 address, all of which one client may hold. */
export const clientPrefix = (client: string, ipv6Prefix: number): string => {
  const address = client.includes(":") ? parseIp(client) : undefined
  return address === undefined ? client : IpNetwork.format(IpNetwork.fromAddressUnsafe(address, ipv6Prefix))
}

/** The other end of a client's connection. It is made once for all the requests on that connection. */
export class Peer {
  /** Empty if the connection was gone before its address could be read. */
  readonly address: string
  readonly port: number | undefined
  readonly protocol: "http" | "https"
  private readonly ip: NetAddress.IpAddress | undefined
  private checkedBy: IsTrusted | undefined = undefined
  private trusted = false

  constructor(address: string | undefined, port: number | undefined, protocol: "http" | "https") {
    this.ip = readAddress(address ?? "")
    this.address = this.ip === undefined ? "" : NetAddress.formatIp(this.ip)
    this.port = port
    this.protocol = protocol
  }

  /** The result is kept until a reload replaces `isTrusted`. */
  isTrustedBy(isTrusted: IsTrusted): boolean {
    if (this.checkedBy !== isTrusted) this.trusted = this.ip !== undefined && isTrusted(this.ip)
    this.checkedBy = isTrusted
    return this.trusted
  }
}

const FOR = /(?:^|;)\s*for="?([^";]*)/i

/**
 * The addresses that the proxies have recorded, nearest last. Quotes are not honoured in splitting `Forwarded`, so that
 * a quote that a client left open cannot swallow what a proxy added after it.
 */
const forwardedChainOf = (headers: IncomingHttpHeaders): ReadonlyArray<string> => {
  const listed = headers["x-forwarded-for"]
  if (listed !== undefined) return String(listed).split(",")
  const { forwarded } = headers
  if (forwarded !== undefined) return forwarded.split(",").map((element) => FOR.exec(element)?.[1] ?? "unknown")
  return String(headers["x-real-ip"] ?? "").split(",")
}

/**
 * The client behind a trusted proxy: the nearest address that is not itself trusted. Anything further left is only
 * that client's claim. At an entry that is not an address, the proxy that wrote it counts as the client.
 */
export const clientBehindProxy = (peer: string, headers: IncomingHttpHeaders, isTrusted: IsTrusted): string => {
  const chain = forwardedChainOf(headers)
  let client: NetAddress.IpAddress | undefined
  for (let index = chain.length - 1; index >= 0; index--) {
    const entry = chain[index]?.trim() ?? ""
    if (entry === "") continue
    const address = readAddress(entry)
    if (address === undefined) break
    client = address
    if (!isTrusted(address)) break
  }
  return client === undefined ? peer : NetAddress.formatIp(client)
}
