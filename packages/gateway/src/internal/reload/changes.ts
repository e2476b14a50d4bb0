/** What differs between two configurations, and how much of that a running gateway can take. */
import { SettingsSchema } from "@seawall/core/config"
import * as Equal from "effect/Equal"
import { constTrue, identity } from "effect/Function"
import * as Redacted from "effect/Redacted"
import { isDeepStrictEqual } from "node:util"
import { adminAddress } from "../config/admin.ts"
import type { GatewayConfig } from "../config/gateway.ts"
import type { ReloadReport } from "./report.ts"

type Settings = Readonly<Record<string, unknown>>

/** Keys set to `undefined` count as absent, and secrets are compared by what they hide. */
const same = (a: unknown, b: unknown): boolean => {
  if (a === b) return true
  if (Redacted.isRedacted(a) || Redacted.isRedacted(b)) return Equal.equals(a, b)
  if (Array.isArray(a) && Array.isArray(b)) return a.length === b.length && a.every((item, i) => same(item, b[i]))
  if (!isPlain(a) || !isPlain(b)) return isDeepStrictEqual(a, b)
  return keysOf(a, b).every((key) => same(own(a, key), own(b, key)))
}

const isPlain = (u: unknown): u is Settings =>
  typeof u === "object" && u !== null && Object.getPrototypeOf(u) === Object.prototype

const keysOf = (a: Settings, b: Settings): ReadonlyArray<string> => [...new Set([...Object.keys(b), ...Object.keys(a)])]

const own = (settings: Settings, key: string): unknown => (Object.hasOwn(settings, key) ? settings[key] : undefined)

/** For each key that is fixed at the start, the part of its value that is. */
const fixed: { readonly [K in keyof GatewayConfig]?: (value: NonNullable<GatewayConfig[K]>) => unknown } = {
  listen: identity,
  tls: constTrue,
  admin: adminAddress,
  store: identity,
  cluster: identity,
  redis: identity,
  tracing: identity
}

/** `next` with the running values of those keys whose change needs a restart, and the names of those keys. */
export const withoutRestart = (
  running: GatewayConfig,
  next: GatewayConfig
): { readonly config: GatewayConfig; readonly needsRestart: ReadonlyArray<string> } => {
  const [before, after]: [Settings, Settings] = [{ ...running }, { ...next }]
  const needsRestart = Object.entries(fixed).flatMap(([key, part]) => {
    // Each function is given the value of its own key.
    const of = (settings: Settings) => (settings[key] === undefined ? undefined : part(settings[key] as never))
    return same(of(before), of(after)) ? [] : [key]
  })
  return { config: { ...next, ...Object.fromEntries(needsRestart.map((key) => [key, before[key]])) }, needsRestart }
}

/** The keys that differ: those at the top, each pool, and the keys of a pool that stays. */
export const changesBetween = (
  before: GatewayConfig,
  after: GatewayConfig
): Pick<ReloadReport, "added" | "changed" | "removed"> => {
  const found = { added: new Array<string>(), changed: new Array<string>(), removed: new Array<string>() }
  const compare = (a: unknown, b: unknown, path: ReadonlyArray<string>): void => {
    if (same(a, b)) return
    if (isPlain(a) && isPlain(b) && (path.length === 0 || (path[0] === "pools" && path.length < 3))) {
      for (const key of keysOf(a, b)) compare(own(a, key), own(b, key), [...path, key])
    } else {
      found[a === undefined ? "added" : b === undefined ? "removed" : "changed"].push(SettingsSchema.formatPath(path))
    }
  }
  compare({ ...before, pools: before.pools ?? {} }, { ...after, pools: after.pools ?? {} }, [])
  return found
}
