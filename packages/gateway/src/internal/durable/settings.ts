/** The settings of each durable route. */
import type { Retry } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/config"
import type { DurableConfig, RouteConfig } from "../../GatewayConfig.ts"
import { durableDefaults } from "../config/durable.ts"
import { labelOf } from "../config/route.ts"

/** A route's `durable` key, with the defaults filled in. */
export interface DurableSettings {
  readonly maxAgeMillis: number
  readonly retentionMillis: number
  readonly maxBacklog: number
  readonly maxBodyBytes: number
  readonly maxResponseBytes: number
  readonly maxConcurrent: number
  readonly callerHeaders: ReadonlyArray<string> | undefined
  readonly backoff: Retry.BackoffSettings
  readonly isRetryable: (status: number) => boolean
  /** Whether a 409 is retried a few times, which it is unless the route sets `retryStatuses`. */
  readonly retriesConflicts: boolean
}

/** The cap on a duration, which keeps every stored time a safe integer. */
const CENTURY = 36_525 * 86_400_000

const wholeMillis = (duration: unknown): number => Math.min(Math.ceil(SettingsSchema.toMillis(duration)), CENTURY)

const isTransient = (status: number): boolean =>
  [408, 425, 429].includes(status) || (status >= 500 && status !== 501 && status !== 505)

const settingsOf = (durable: RouteConfig["durable"]): DurableSettings => {
  const config: DurableConfig = typeof durable === "object" ? durable : {}
  const { retryStatuses } = config
  return {
    maxAgeMillis: wholeMillis(config.maxAge ?? durableDefaults.maxAge),
    retentionMillis: wholeMillis(config.retention ?? durableDefaults.retention),
    maxBacklog: config.maxBacklog ?? durableDefaults.maxBacklog,
    maxBodyBytes: config.maxBodyBytes ?? durableDefaults.maxBodyBytes,
    maxResponseBytes: config.maxResponseBytes ?? durableDefaults.maxResponseBytes,
    maxConcurrent: config.maxConcurrent ?? durableDefaults.maxConcurrent,
    callerHeaders: config.callerHeaders?.map((name) => name.toLowerCase()),
    backoff: { ...config, initialDelay: config.initialDelay ?? durableDefaults.initialDelay },
    isRetryable: retryStatuses === undefined ? isTransient : (status) => retryStatuses.includes(status),
    retriesConflicts: retryStatuses === undefined
  }
}

const defaults = settingsOf(true)

/** The settings by route label. Those of a route that a reload removes are kept, because its requests still need them. */
export class RouteSettings {
  private readonly byLabel = new Map<string, DurableSettings>()
  /** The labels of the durable routes in the current configuration. */
  labels: ReadonlyArray<string> = []

  update(routes: ReadonlyArray<RouteConfig>): void {
    const durable = routes.filter((route) => route.durable)
    for (const route of durable) this.byLabel.set(labelOf(route), settingsOf(route.durable))
    this.labels = durable.map(labelOf)
  }

  get(label: string): DurableSettings {
    return this.byLabel.get(label) ?? defaults
  }

  /** The store is pruned by age alone, so the longest retention applies to every route. */
  get retentionMillis(): number {
    const all = this.byLabel.size === 0 ? [defaults] : [...this.byLabel.values()]
    return Math.max(...all.map((settings) => settings.retentionMillis))
  }
}
