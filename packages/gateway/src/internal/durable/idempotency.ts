/** Maps a request to its run by its idempotency key and its caller, and detects a key's reuse for another request. */
import * as Redacted from "effect/Redacted"
import { hash, randomBytes } from "node:crypto"
import { isIP } from "node:net"
import type { RouteConfig } from "../../GatewayConfig.ts"
import { recordOf } from "../http/headers.ts"
import { hostNameOf } from "../http/requestTarget.ts"
import { isSameSecret } from "../http/timingSafeEqual.ts"
import { isTraceHeader } from "../http/traceHeaders.ts"
import type { StoredRequest } from "./deliveryKernel.ts"
import type { DurableSettings } from "./settings.ts"

export const isRunId = (text: string): boolean => /^[\da-f]{32}$/.test(text)

export const randomRunId = (): string => randomBytes(16).toString("hex")

export const randomToken = (): string => randomBytes(24).toString("base64url")

/** The parts of a request that can identify its caller. */
interface RequestHead {
  /** The authority, as it was sent. */
  readonly host: string
  /** Alternating names and values. */
  readonly headers: ReadonlyArray<string>
}

/** The headers whose lower-case names pass a test, as pairs sorted by name. `host` is among them, without its port. */
const selectHeaders = ({ host, headers }: RequestHead, select: (name: string) => boolean) =>
  Object.entries({ ...recordOf(headers), host: hostNameOf(host) })
    .filter(([name]) => select(name))
    .toSorted(([a], [b]) => (a < b ? -1 : 1))

const hashToId = (parts: ReadonlyArray<unknown>): string => hash("sha256", JSON.stringify(parts)).slice(0, 32)

const defaultCallerHeaders = ["authorization", "cookie", "x-api-key"]

/** The id of the run for a caller's key. This is a stored format: a change would make retries start new runs. */
export const runIdFor = (
  key: string,
  route: RouteConfig,
  head: RequestHead,
  { callerHeaders = defaultCallerHeaders }: DurableSettings
): string => {
  const hosts = route.host === undefined ? [] : [hostNameOf(head.host)]
  return hashToId([key, hosts, selectHeaders(head, (name) => callerHeaders.includes(name))])
}

/** Headers that may change when a client retries, and that do not identify it. Trace headers are listed apart. */
const INCIDENTAL = new RegExp(
  [
    "^(accept(-.+)?|content-.+|user-agent|referer|origin|via|forwarded|cache-control|pragma|priority)$",
    "^(x-forwarded-(for|host|proto|port|scheme|server)|x-real-ip|true-client-ip|cf-connecting-ip|cdn-loop)$",
    "^(sec-(ch|fetch)|x-envoy|x-seawall|amz-sdk)-",
    "(request|correlation|trace|span|invocation)-?id$",
    "(^|-)(retry|retries|attempts?|date|time|timestamp|timeout|nonce|telemetry)(-|$)"
  ].join("|")
)

/** Headers that may hold a credential. These identify the caller even if they also match `INCIDENTAL`. */
const CREDENTIAL = /auth|key|token|secret|password|signature|session|account|tenant/

/** Every header that could identify a request's caller. An IP address in `Host` identifies only the gateway. */
const callerFingerprint = ({ content }: StoredRequest): string => {
  const { headers } = Redacted.value(content)
  // The gateway wrote this header, from `Host` or from a trusted proxy's own `X-Forwarded-Host`.
  const host = recordOf(headers)["x-forwarded-host"] ?? ""
  const isName = isIP(hostNameOf(host).replace(/^\[|\]$/g, "")) === 0
  const head = { host: isName ? host : "", headers }
  return JSON.stringify(
    selectHeaders(head, (name) => CREDENTIAL.test(name) || !(INCIDENTAL.test(name) || isTraceHeader(name)))
  )
}

/**
 * Returns the id of a separate run for a repeated request that may come from another caller, or else undefined.
 *
 * A credential can be in any header, and the gateway verifies none. So unless the route sets `callerHeaders`, a repeat
 * that differs in a header may be another caller's, who must neither see the first response nor lose the request.
 */
export const runIdForOtherCaller = (
  first: { readonly id: string; readonly request: StoredRequest },
  repeat: StoredRequest,
  { callerHeaders }: DurableSettings
): string | undefined => {
  if (callerHeaders !== undefined) return undefined
  const fingerprint = callerFingerprint(repeat)
  return isSameSecret(callerFingerprint(first.request), fingerprint) ? undefined : hashToId([first.id, fingerprint])
}

const requestFingerprint = ({ method, path, content }: StoredRequest): string => {
  const { target, body } = Redacted.value(content)
  return JSON.stringify([method, path, /\?.*/s.exec(target)?.[0] ?? "", body])
}

/** Whether two requests have the same method, path, query and body. */
export const isSameRequest = (a: StoredRequest, b: StoredRequest): boolean =>
  a === b || isSameSecret(requestFingerprint(a), requestFingerprint(b))
