/** Decides who may use the admin port. */
import type { IncomingHttpHeaders } from "node:http"
import { isIP } from "node:net"
import type { AdminConfig } from "../../GatewayConfig.ts"
import { adminAddress, adminOptions, tokenText } from "../config/admin.ts"
import { parseAddress } from "../config/fields.ts"
import { isSameSecret } from "../http/timingSafeEqual.ts"
import { type AdminProblem, problem } from "./problems.ts"

/** The dashboard's page and the probes need no token. */
export type PathKind = "page" | "probe" | "protected"

/** Returns the reason to reject a request, if there is one. */
type Authorize = (method: string, headers: IncomingHttpHeaders, kind: PathKind) => AdminProblem | undefined

const HOST = /^(?:\[([^\]]+)\]|([^:]+?)\.?)(?::\d*)?$/

/**
 * Prevents DNS rebinding, in which another site points its own name at this port to become same-origin with it. Only
 * names that the operator lists are served. An IP address cannot be rebound, and a browser always sends `Host`.
 */
const checkHost = (header: string | undefined, names: ReadonlyArray<string>): AdminProblem | undefined => {
  if (header === undefined) return undefined
  const [, ipv6, name] = HOST.exec(header.toLowerCase()) ?? []
  const host = ipv6 ?? name ?? ""
  const allows = (allowed: string) => (allowed.startsWith("*.") ? host.endsWith(allowed.slice(1)) : host === allowed)
  if (isIP(host) !== 0 || names.some(allows)) return undefined
  const shown = JSON.stringify((name ?? header).slice(0, 255))
  const detail = `The admin port is not known as ${shown}. Add the name to admin.hosts, or use an IP address.`
  return problem("HostNotAllowed", detail)
}

/** The content types that a page may post to another site without a CORS preflight. */
const FORM = /^\s*(?:application\/x-www-form-urlencoded|multipart\/form-data|text\/plain)\s*(?:;|$)/i

const isOwnOrigin = (origin: string, host: string | undefined): boolean => {
  const url = URL.parse(origin)
  if (url === null || url.host === "" || host === undefined) return false
  return url.host === URL.parse(`${url.protocol}//${host}`)?.host
}

const isFromAnotherSite = (headers: IncomingHttpHeaders): boolean => {
  const { origin, host, "sec-fetch-site": site } = headers
  // Sec-Fetch-Site is reliable even behind a proxy that rewrites Host. Another port of this machine is `same-site`.
  if (site !== undefined) return site !== "same-origin" && site !== "none"
  return origin !== undefined && !isOwnOrigin(origin, host)
}

const checkSite = (method: string, headers: IncomingHttpHeaders, kind: PathKind): AdminProblem | undefined => {
  const isRead = method === "GET" || method === "HEAD"
  const followsLink = isRead && kind === "page" && headers["sec-fetch-dest"] === "document"
  if (isFromAnotherSite(headers) && !followsLink) {
    return problem("CrossSiteRequest", "The admin port takes no request from another site's page.")
  }
  if (isRead || !FORM.test(headers["content-type"] ?? "")) return undefined
  const detail = "The admin port takes no form or plain text, which any page could send. Send no body."
  return problem("CrossSiteRequest", detail)
}

const checkToken = (header: string | undefined, expected: string): AdminProblem | undefined => {
  const token = /^bearer +(\S+)$/i.exec(header ?? "")?.[1]
  if (token === undefined)
    return problem("Unauthorized", "Send the admin token in the header Authorization: Bearer TOKEN.")
  return isSameSecret(token, expected) ? undefined : problem("Unauthorized", "That is not the admin token.")
}

export const makeAuthorize = (config: AdminConfig): Authorize => {
  const { token, hosts = [] } = adminOptions(config)
  const own = parseAddress(adminAddress(config))?.host ?? "localhost"
  const names = ["localhost", own, ...hosts].map((name) => name.toLowerCase())
  const expected = token === undefined ? undefined : tokenText(token)
  return (method, headers, kind) =>
    checkHost(headers.host, names) ??
    checkSite(method, headers, kind) ??
    (expected === undefined || kind !== "protected" ? undefined : checkToken(headers.authorization, expected))
}
