import type { ResultCache } from "@seawall/core"
import type * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import type { CacheConfig, PoolConfig } from "../../GatewayConfig.ts"
import { cacheDefaults } from "../config/cache.ts"
import type { Fetch } from "../proxy/proxyRequest.ts"

/** A way to share answers. */
export interface CacheStrategy {
  /** Answers a request whose method changes nothing. */
  readonly read: Fetch
  /** Notes that a write to a path may have taken effect. */
  readonly invalidate: (path: string) => void
  readonly stats: Effect.Effect<ResultCache.Stats | null>
  /** Applies the bounds that its settings have now. */
  readonly resize: Effect.Effect<void>
}

export interface Settings extends CacheConfig {
  readonly maxSize: number
  readonly maxBytes: number
  readonly maxBodyBytes: number
  /** In lower case. */
  readonly ignoreHeaders: ReadonlyArray<string>
}

export const settingsOf = ({ cache, coalesce = false }: PoolConfig): Settings => {
  const config: CacheConfig = cache ?? (Predicate.isBoolean(coalesce) ? {} : coalesce)
  return {
    ...config,
    maxSize: config.maxSize ?? cacheDefaults.maxSize,
    maxBytes: config.maxBytes ?? cacheDefaults.maxBytes,
    maxBodyBytes: config.maxBodyBytes ?? cacheDefaults.maxBodyBytes,
    ignoreHeaders: (config.ignoreHeaders ?? []).map((name) => name.toLowerCase()).sort()
  }
}
