/** Compares two configurations, and finds the changes that need a restart. */
import { SettingsSchema } from "@seawall/core/config"
import * as Equal from "effect/Equal"
import { constTrue, identity } from "effect/Function"
import * as Redacted from "effect/Redacted"
import { isDeepStrictEqual } from "node:util"
import type { Config, ReloadReport } from "../../GatewayConfig.ts"
import { adminAddress } from "../config/admin.ts"

type Settings = Readonly<Record<string, unknown>>

/** Deep equality in which an `undefined` key counts as absent, and `Redacted` values are compared by content. */
const isSame = (a: unknown, b: unknown): boolean => {
  if (a === b) return true
  if (Redacted.isRedacted(a) || Redacted.isRedacted(b)) return Equal.equals(a, b)
  if (Array.isArray(a) && Array.isArray(b)) return a.length === b.length && a.every((item, i) => isSame(item, b[i]))
  if (!isPlain(a) || !isPlain(b)) return isDeepStrictEqual(a, b)
  return keysOf(a, b).every((key) => isSame(own(a, key), own(b, key)))
}

const isPlain = (u: unknown): u is Settings =>
  typeof u === "object" && u !== null && Object.getPrototypeOf(u) === Object.prototype

const keysOf = (a: Settings, b: Settings): ReadonlyArray<string> => [...new Set([...Object.keys(b), ...Object.keys(a)])]

const own = (settings: Settings, key: string): unknown => (Object.hasOwn(settings, key) ? settings[key] : undefined)

/** The keys that a reload cannot change, each with a function that returns the part of its value that is fixed. */
const fixedKeys: { readonly [K in keyof Config]?: (value: NonNullable<Config[K]>) => unknown } = {
  listen: identity,
  tls: constTrue,
  admin: adminAddress,
  store: identity,
  cluster: identity,
  redis: identity,
  tracing: identity
}

/** Returns `next` with the running value of each key whose change needs a restart, and the names of those keys. */
export const keepFixedKeys = (
  running: Config,
  next: Config
): { readonly config: Config; readonly needsRestart: ReadonlyArray<string> } => {
  const [before, after]: [Settings, Settings] = [{ ...running }, { ...next }]
  const needsRestart = Object.entries(fixedKeys).flatMap(([key, part]) => {
    // The cast is safe because each function gets the value of its own key.
    const fixedPart = (settings: Settings) => (settings[key] === undefined ? undefined : part(settings[key] as never))
    return isSame(fixedPart(before), fixedPart(after)) ? [] : [key]
  })
  return { config: { ...next, ...Object.fromEntries(needsRestart.map((key) => [key, before[key]])) }, needsRestart }
}

/** The paths that differ, down to top-level keys, whole pools, and the keys of a pool that is in both. */
export const changesBetween = (before: Config, after: Config): Pick<ReloadReport, "added" | "changed" | "removed"> => {
  const found = { added: new Array<string>(), changed: new Array<string>(), removed: new Array<string>() }
  const compare = (a: unknown, b: unknown, path: ReadonlyArray<string>): void => {
    if (isSame(a, b)) return
    if (isPlain(a) && isPlain(b) && (path.length === 0 || (path[0] === "pools" && path.length < 3))) {
      for (const key of keysOf(a, b)) compare(own(a, key), own(b, key), [...path, key])
    } else {
      found[a === undefined ? "added" : b === undefined ? "removed" : "changed"].push(SettingsSchema.formatPath(path))
    }
  }
  compare({ ...before, pools: before.pools ?? {} }, { ...after, pools: after.pools ?? {} }, [])
  return found
}
