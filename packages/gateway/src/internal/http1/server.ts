/** Decides which requests are not fit to route. Each is one that two servers could read in two ways (RFC 9112). */
import type { IncomingMessage } from "node:http"
import { type ErrorResponse, headersTooLarge, malformed, protocolErrors } from "../http/errorResponse.ts"

const HOST = /^(?:[\w.~%-]*|\[[\da-f:.]+\])(?::\d{0,5})?$/i

/** Node keeps the first `Host` and says nothing of the others. */
const countHosts = (rawHeaders: ReadonlyArray<string>): number => {
  let count = 0
  for (let index = 0; index < rawHeaders.length; index += 2) {
    const name = rawHeaders[index]
    if (name?.length === 4 && name.toLowerCase() === "host") count++
  }
  return count
}

const screenHost = ({
  headers: { host },
  rawHeaders,
  httpVersionMinor
}: IncomingMessage): ErrorResponse | undefined => {
  if (host === undefined) return httpVersionMinor === 0 ? undefined : malformed("The request has no Host header.")
  if (!HOST.test(host)) return malformed("The Host header is not a host name or an address.")
  return countHosts(rawHeaders) > 1 ? malformed("The request has more than one Host header.") : undefined
}

const screenCoding = ({ headers, httpVersionMinor }: IncomingMessage): ErrorResponse | undefined => {
  const coding = headers["transfer-encoding"]?.toLowerCase()
  if (coding === undefined) return undefined
  if (httpVersionMinor === 0) return malformed("An HTTP/1.0 request cannot have Transfer-Encoding.")
  if (coding === "chunked") return undefined
  return /,\s*chunked$/.test(coding) ? protocolErrors.coding : malformed("Transfer-Encoding must end with chunked.")
}

/** Why a request whose headers have been parsed cannot be served, if it cannot. */
export const validateRequest = (request: IncomingMessage): ErrorResponse | undefined => {
  if (request.httpVersionMajor !== 1) return protocolErrors.version
  return screenHost(request) ?? screenCoding(request)
}

/** What Node reports of a request that it could not read. `reason` is the parser's own text, never the client's. */
export type ClientError = NodeJS.ErrnoException & { readonly reason?: string }

/** The answer to a request that could not be read, or undefined if the client has gone and there is nobody to tell. */
export const refusalOf = ({ code = "", reason }: ClientError, maxHeaderBytes: number): ErrorResponse | undefined => {
  if (code === "ERR_HTTP_REQUEST_TIMEOUT") return protocolErrors.slowHeaders
  if (code === "HPE_HEADER_OVERFLOW") return headersTooLarge(maxHeaderBytes)
  if (code === "HPE_PAUSED_H2_UPGRADE") return protocolErrors.version
  if (!code.startsWith("HPE_") || code === "HPE_INVALID_EOF_STATE") return undefined
  return malformed(`The request is not valid HTTP: ${reason ?? code}.`)
}
