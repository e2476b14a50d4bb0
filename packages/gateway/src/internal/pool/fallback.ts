import * as Effect from "effect/Effect"
import * as Record from "effect/Record"
import { STATUS_CODES } from "node:http"
import type { FallbackConfig } from "../../GatewayConfig.ts"
import { failureCodes } from "../config/pool.ts"
import { nameCaseOf } from "../http/headers.ts"
import type { Fetch, ProxyRequest } from "../proxy/proxyRequest.ts"
import { type BufferedResponse, type PoolResponse, UpstreamResponse } from "../proxy/upstreamResponse.ts"

const fixedResponse = ({ status, headers = {}, body: text = "" }: FallbackConfig): BufferedResponse | undefined => {
  if (status === undefined) return undefined
  const body = Buffer.from(text)
  return {
    status,
    statusText: STATUS_CODES[status] ?? "",
    headers: {
      "content-type": "text/plain; charset=utf-8",
      "cache-control": "no-store",
      ...Record.mapKeys(headers, (name) => name.toLowerCase()),
      "proxy-status": "seawall; error=proxy_internal_response",
      "content-length": status === 204 || status === 304 ? undefined : String(body.length)
    },
    nameCase: nameCaseOf(Object.entries(headers).flat()),
    body
  }
}

/** Tries a pool, then its `backup` if it has one, and then returns its fixed response if it has one. */
export const withFallback = (primary: Fetch, config: FallbackConfig, backup: Fetch | undefined): Fetch => {
  const { codes = failureCodes.filter((code) => code !== "RateLimited"), statuses = [] } = config
  const { methods = ["GET", "HEAD", "OPTIONS"] } = config
  const fixed = fixedResponse(config)

  /** Uses `second` if `first` ends with one of the `codes` or `statuses`, and `accepts` is true of the request. */
  const orElse =
    (first: Fetch, second: Fetch, accepts: (request: ProxyRequest) => boolean): Fetch =>
    (request) => {
      const replace = (response: PoolResponse) => {
        if (!statuses.includes(response.status) || !accepts(request)) return Effect.succeed(response)
        if (response instanceof UpstreamResponse) response.abort()
        return second(request)
      }
      return Effect.matchEffect(first(request), {
        onSuccess: replace,
        onFailure: (failure) =>
          codes.includes(failure._tag) && accepts(request) ? second(request) : Effect.fail(failure)
      })
    }

  const pools = backup === undefined ? primary : orElse(primary, backup, (request) => request.canResend)
  if (fixed === undefined) return pools
  const fetchFixed: Fetch = () => Effect.succeed(fixed)
  return orElse(pools, fetchFixed, ({ method }) => methods.includes(method))
}
