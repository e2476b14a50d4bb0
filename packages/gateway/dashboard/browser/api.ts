/** Calls to the admin API. Addresses are relative, so the page also works behind a path prefix. */
import type { Health } from "@seawall/core"
import type * as Api from "../../src/internal/admin/schemas.ts"

export type * from "../../src/internal/admin/schemas.ts"

interface Reads {
  readonly status: Api.Status
  readonly health: Health.Report
  readonly pools: typeof Api.Pools.Type
  readonly traffic: Api.Traffic
  readonly events: Api.Events
  readonly runs: typeof Api.Runs.Type
  readonly "runs/timeline": Api.Timeline
}

interface Actions {
  readonly reload: typeof Api.ReloadReport.Type
  readonly "breaker/force-open": Api.Pool
  readonly "breaker/force-closed": Api.Pool
  readonly "breaker/reset": Api.Pool
  readonly "runs/retry": Api.Timeline
  readonly "runs/cancel": Api.Timeline
}

type Query = Readonly<Record<string, string | number | undefined>>

/** An error response of the admin API. */
export class ApiError extends Error {
  readonly status: number

  constructor(status: number, detail: string) {
    super(detail)
    this.status = status
  }
}

// Session storage lasts as long as the tab. A cookie would also be sent from other sites, and to this host's other ports.
const TOKEN_KEY = "seawall-token"

export const hasToken = (): boolean => sessionStorage.getItem(TOKEN_KEY) !== null

export const setToken = (token: string): void => sessionStorage.setItem(TOKEN_KEY, token)

const call = async <A>(method: string, path: string, query: Query, timeoutMillis: number): Promise<A> => {
  const url = new URL(`api/${path}`, location.href)
  url.username = url.password = ""
  for (const [name, value] of Object.entries(query)) if (value !== undefined) url.searchParams.set(name, String(value))
  const token = sessionStorage.getItem(TOKEN_KEY)
  const headers = token === null ? {} : { authorization: `Bearer ${token}` }
  const response = await fetch(url, { method, headers, signal: AbortSignal.timeout(timeoutMillis) })
  if (response.ok) return response.json()
  const problem: { readonly detail?: string } = await response.json().catch(() => ({}))
  throw new ApiError(response.status, problem.detail ?? `The admin port answered ${response.status}.`)
}

/** Requests for runs get 30 seconds, because the gateway waits 25 for its store before it reports the error. */
export const get = <Path extends keyof Reads>(path: Path, query: Query = {}): Promise<Reads[Path]> =>
  call("GET", path, query, path.startsWith("runs") ? 30_000 : 5000)

export const post = <Path extends keyof Actions>(path: Path, query: Query = {}): Promise<Actions[Path]> =>
  call("POST", path, query, 60_000)

export const explain = (error: unknown): string =>
  error instanceof ApiError ? error.message : "The gateway is not answering."
