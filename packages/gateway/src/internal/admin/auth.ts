/** Decides who may use the admin port. */
import type { IncomingHttpHeaders } from "node:http"
import { isIP } from "node:net"
import type { AdminConfig } from "../../GatewayConfig.ts"
import { parseAddress } from "../config/address.ts"
import { adminAddress, adminOptions, tokenText } from "../config/admin.ts"
import { isSameSecret } from "../http/timingSafeEqual.ts"
import { type AdminProblem, problem } from "./problems.ts"

/** The page and the probes are open to callers with no token. */
export type Access = "page" | "probe" | "protected"

/** Gives the reason to refuse a request, if there is one. */
export type Guard = (method: string, headers: IncomingHttpHeaders, access: Access) => AdminProblem | undefined

const HOST = /^(?:\[([^\]]+)\]|([^:]+?)\.?)(?::\d*)?$/

/**
 * A page whose own name is made to resolve to this port counts to its browser as the port's own, so only names that the
 * operator vouches for are served. An IP address cannot be rebound, and no browser leaves the header out.
 */
const checkHost = (header: string | undefined, names: ReadonlyArray<string>): AdminProblem | undefined => {
  if (header === undefined) return undefined
  const [, ipv6, name] = HOST.exec(header.toLowerCase()) ?? []
  const host = ipv6 ?? name ?? ""
  const allows = (allowed: string) => (allowed.startsWith("*.") ? host.endsWith(allowed.slice(1)) : host === allowed)
  if (isIP(host) !== 0 || names.some(allows)) return undefined
  const shown = JSON.stringify((name ?? header).slice(0, 255))
  return problem(
    "HostNotAllowed",
    `The admin port is not known as ${shown}. Add the name to admin.hosts, or use an IP address.`
  )
}

/** The types that a page may post to another site without asking it first. */
const FORM = /^\s*(?:application\/x-www-form-urlencoded|multipart\/form-data|text\/plain)\s*(?:;|$)/i

const isOwnOrigin = (origin: string, host: string | undefined): boolean => {
  const url = URL.parse(origin)
  return (
    url !== null && host !== undefined && url.host !== "" && url.host === URL.parse(`${url.protocol}//${host}`)?.host
  )
}

const isFromAnotherSite = (headers: IncomingHttpHeaders): boolean => {
  const { origin, host, "sec-fetch-site": site } = headers
  // A browser's own word holds even behind a proxy that rewrites Host. Another port of this machine is `same-site`.
  if (site !== undefined) return site !== "same-origin" && site !== "none"
  return origin !== undefined && !isOwnOrigin(origin, host)
}

const checkSite = (method: string, headers: IncomingHttpHeaders, access: Access): AdminProblem | undefined => {
  const reads = method === "GET" || method === "HEAD"
  const followsLink = reads && access === "page" && headers["sec-fetch-dest"] === "document"
  if (isFromAnotherSite(headers) && !followsLink) {
    return problem("CrossSiteRequest", "The admin port takes no request from another site's page.")
  }
  return reads || !FORM.test(headers["content-type"] ?? "")
    ? undefined
    : problem(
        "CrossSiteRequest",
        "The admin port takes no form or plain text, which any page could send. Send no body."
      )
}

const checkToken = (header: string | undefined, expected: string): AdminProblem | undefined => {
  const given = /^bearer +(\S+)$/i.exec(header ?? "")?.[1]
  if (given === undefined)
    return problem("Unauthorized", "Send the admin token in the header Authorization: Bearer TOKEN.")
  return isSameSecret(given, expected) ? undefined : problem("Unauthorized", "That is not the admin token.")
}

export const makeGuard = (config: AdminConfig): Guard => {
  const { token, hosts = [] } = adminOptions(config)
  const own = parseAddress(adminAddress(config))?.host ?? "localhost"
  const names = ["localhost", own, ...hosts].map((name) => name.toLowerCase())
  const expected = token === undefined ? undefined : tokenText(token)
  return (method, headers, access) =>
    checkHost(headers.host, names) ??
    checkSite(method, headers, access) ??
    (expected === undefined || access !== "protected" ? undefined : checkToken(headers.authorization, expected))
}
