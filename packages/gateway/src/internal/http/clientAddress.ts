import * as NetAddress from "effect/net/NetAddress"
import type { IncomingHttpHeaders } from "node:http"
import { readAddress, type Trust } from "./cidr.ts"

const FOR = /(?:^|;)\s*for="?([^";]*)/i

/**
 * The addresses that the proxies have recorded, nearest last. Quotes are not honoured in splitting `Forwarded`, so that
 * one that a client left open cannot swallow what a proxy added after it.
 */
const chainOf = (headers: IncomingHttpHeaders): ReadonlyArray<string> => {
  const listed = headers["x-forwarded-for"]
  if (listed !== undefined) return String(listed).split(",")
  const { forwarded } = headers
  if (forwarded !== undefined) return forwarded.split(",").map((element) => FOR.exec(element)?.[1] ?? "unknown")
  return String(headers["x-real-ip"] ?? "").split(",")
}

/**
 * The client behind a trusted proxy: the nearest address that is not itself trusted. Anything further left is that
 * client's own word. At an entry that is no address, the proxy that wrote it counts as the client.
 */
export const clientBehind = (peer: string, headers: IncomingHttpHeaders, trust: Trust): string => {
  const chain = chainOf(headers)
  let client: NetAddress.IpAddress | undefined
  for (let index = chain.length - 1; index >= 0; index--) {
    const entry = chain[index]?.trim() ?? ""
    if (entry === "") continue
    const address = readAddress(entry)
    if (address === undefined) break
    client = address
    if (!trust(address)) break
  }
  return client === undefined ? peer : NetAddress.formatIp(client)
}
