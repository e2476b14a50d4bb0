/** Which run a request belongs to, and whether it repeats the one that the run has. */
import * as Redacted from "effect/Redacted"
import { hash, randomBytes, timingSafeEqual } from "node:crypto"
import type { DurableRoute } from "../config/durable.ts"
import { recordOf } from "../proxy/headers.ts"
import { hostsOf } from "../routing/routeTable.ts"
import type { Accepted } from "./delivery.ts"
import type { Settings } from "./settings.ts"

export const isRunId = (text: string): boolean => /^[\da-f]{32}$/.test(text)

export const randomRunId = (): string => randomBytes(16).toString("hex")

export const randomToken = (): string => randomBytes(24).toString("base64url")

const usualCallerHeaders = ["authorization", "cookie", "x-api-key"]

/** The id of the run for a caller's key. This is a stored format: a change would make repeats start new runs. */
export const runIdFor = (
  key: string,
  route: DurableRoute,
  headers: Readonly<Record<string, string>>,
  { callerHeaders = usualCallerHeaders }: Settings
): string => {
  const names = [...new Set(callerHeaders)].filter((name) => headers[name] !== undefined).toSorted()
  const caller = names.map((name) => [name, headers[name]])
  return hash("sha256", JSON.stringify([key, hostsOf(route).toSorted(), caller])).slice(0, 32)
}

/** Compares in a time that says nothing of where two texts differ. */
export const isSameSecret = (a: string, b: string): boolean =>
  timingSafeEqual(hash("sha256", a, "buffer"), hash("sha256", b, "buffer"))

/** The headers that change from one sending of a request to the next, and say nothing of who sent it. */
const INCIDENTAL = new RegExp(
  [
    "^(accept(-.+)?|content-length|user-agent|date|referer|origin|via|forwarded|cache-control|pragma|priority)$",
    "^(x-forwarded-(for|host|proto|port|scheme|server)|x-real-ip|true-client-ip|cf-(ray|connecting-ip)|cdn-loop)$",
    "^(traceparent|tracestate|baggage|b3|sentry-trace|newrelic|x-cloud-trace-context|x-request-start)$",
    "^(sec-(ch|fetch)|x-b3|x-datadog|x-envoy|x-seawall)-",
    "(request|correlation|trace|span|invocation)-?id$",
    "(^|-)(retry|retries|attempts?|timestamp|timeout)(-|$)"
  ].join("|")
)

const tellingHeaders = (headers: ReadonlyArray<string>): string =>
  JSON.stringify(
    Object.entries(recordOf(headers))
      .filter(([name]) => !INCIDENTAL.test(name))
      .toSorted(([a], [b]) => (a < b ? -1 : 1))
  )

const substanceOf = ({ method, path, content }: Accepted): string => {
  const { target, body } = Redacted.value(content)
  return JSON.stringify([method, path, /\?.*/s.exec(target)?.[0] ?? "", body])
}

/**
 * What sets a request apart from the one that was stored under its key, if anything does. A credential can be in any
 * header, so unless the route says which ones name the caller, all that could must be the same.
 */
export const differenceFrom = (
  stored: Accepted,
  repeat: Accepted,
  { callerHeaders }: Settings
): "request" | "headers" | undefined => {
  const headersOf = ({ content }: Accepted) => tellingHeaders(Redacted.value(content).headers)
  if (callerHeaders === undefined && !isSameSecret(headersOf(stored), headersOf(repeat))) return "headers"
  return isSameSecret(substanceOf(stored), substanceOf(repeat)) ? undefined : "request"
}
