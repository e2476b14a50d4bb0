/** Which run a request belongs to, and whether it repeats the one that the run has. */
import * as Redacted from "effect/Redacted"
import { hash, randomBytes } from "node:crypto"
import { isIP } from "node:net"
import type { RouteConfig } from "../../GatewayConfig.ts"
import { recordOf } from "../http/headers.ts"
import { hostNameOf } from "../http/requestTarget.ts"
import { isSameSecret } from "../http/timingSafeEqual.ts"
import { isTraceHeader } from "../http/traceHeaders.ts"
import type { Accepted } from "./deliveryKernel.ts"
import type { Settings } from "./settings.ts"

export const isRunId = (text: string): boolean => /^[\da-f]{32}$/.test(text)

export const randomRunId = (): string => randomBytes(16).toString("hex")

export const randomToken = (): string => randomBytes(24).toString("base64url")

/** What a request says of where it was sent, and by whom. */
export interface Envelope {
  /** The authority, as it was sent. */
  readonly host: string
  /** Alternating names and values. */
  readonly headers: ReadonlyArray<string>
}

/** The headers whose lower-case names are picked, as pairs in order of name. `host` is one, without its port. */
const picked = ({ host, headers }: Envelope, picks: (name: string) => boolean) =>
  Object.entries({ ...recordOf(headers), host: hostNameOf(host) })
    .filter(([name]) => picks(name))
    .toSorted(([a], [b]) => (a < b ? -1 : 1))

const idOf = (parts: ReadonlyArray<unknown>): string => hash("sha256", JSON.stringify(parts)).slice(0, 32)

const usualCallerHeaders = ["authorization", "cookie", "x-api-key"]

/** The id of the run for a caller's key. This is a stored format: a change would make repeats start new runs. */
export const runIdFor = (
  key: string,
  route: RouteConfig,
  envelope: Envelope,
  { callerHeaders = usualCallerHeaders }: Settings
): string => {
  const site = route.host === undefined ? [] : [hostNameOf(envelope.host)]
  return idOf([key, site, picked(envelope, (name) => callerHeaders.includes(name))])
}

/** Besides trace headers, those that change from one sending of a request to the next, and say nothing of who sent it. */
const INCIDENTAL = new RegExp(
  [
    "^(accept(-.+)?|content-.+|user-agent|referer|origin|via|forwarded|cache-control|pragma|priority)$",
    "^(x-forwarded-(for|host|proto|port|scheme|server)|x-real-ip|true-client-ip|cf-connecting-ip|cdn-loop)$",
    "^(sec-(ch|fetch)|x-envoy|x-seawall|amz-sdk)-",
    "(request|correlation|trace|span|invocation)-?id$",
    "(^|-)(retry|retries|attempts?|date|time|timestamp|timeout|nonce|telemetry)(-|$)"
  ].join("|")
)

/** Whatever else is in its name. */
const TELLING = /auth|key|token|secret|password|signature|session|account|tenant/

/** All that could say who sent a request. An address in `Host` only says which gateway it reached. */
const callerFingerprint = ({ content }: Accepted): string => {
  const { headers } = Redacted.value(content)
  // The gateway has written this: it is `Host`, or what a trusted proxy was asked for.
  const host = recordOf(headers)["x-forwarded-host"] ?? ""
  const isName = isIP(hostNameOf(host).replace(/^\[|\]$/g, "")) === 0
  const envelope = { host: isName ? host : "", headers }
  return JSON.stringify(
    picked(envelope, (name) => TELLING.test(name) || !(INCIDENTAL.test(name) || isTraceHeader(name)))
  )
}

/**
 * A credential can be in any header, and the gateway checks none. So unless the route names the headers, a repeat that
 * differs in one may be another caller's, who must neither get the first one's answer nor lose a request. This gives the
 * id of a run of its own, or undefined if it needs none.
 */
export const runIdForOtherCaller = (
  first: { readonly id: string; readonly request: Accepted },
  repeat: Accepted,
  { callerHeaders }: Settings
): string | undefined => {
  if (callerHeaders !== undefined) return undefined
  const marks = callerFingerprint(repeat)
  return isSameSecret(callerFingerprint(first.request), marks) ? undefined : idOf([first.id, marks])
}

const substanceOf = ({ method, path, content }: Accepted): string => {
  const { target, body } = Redacted.value(content)
  return JSON.stringify([method, path, /\?.*/s.exec(target)?.[0] ?? "", body])
}

/** Whether two requests have the same method, path, query and body. */
export const isSameRequest = (a: Accepted, b: Accepted): boolean =>
  a === b || isSameSecret(substanceOf(a), substanceOf(b))
