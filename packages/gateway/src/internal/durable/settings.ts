import type { Retry } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/config"
import type { DurableConfig, RouteConfig } from "../../GatewayConfig.ts"
import { durableDefaults } from "../config/durable.ts"
import { labelOf } from "../config/route.ts"

/** A route's `durable` key, with the defaults filled in. */
export interface Settings {
  readonly maxAgeMillis: number
  readonly retentionMillis: number
  readonly maxBacklog: number
  readonly maxBodyBytes: number
  readonly maxResponseBytes: number
  readonly maxConcurrent: number
  readonly callerHeaders: ReadonlyArray<string> | undefined
  readonly backoff: Retry.BackoffSettings
  readonly retries: (status: number) => boolean
  /** Whether a 409 is left to the gateway's judgement, which it is unless the route lists its statuses. */
  readonly judgesConflicts: boolean
}

/** It keeps every time a safe integer. */
const CENTURY = 36_525 * 86_400_000

const wholeMillis = (duration: unknown): number => Math.min(Math.ceil(SettingsSchema.toMillis(duration)), CENTURY)

const mayPass = (status: number): boolean =>
  [408, 425, 429].includes(status) || (status >= 500 && status !== 501 && status !== 505)

export const settingsOf = (durable: RouteConfig["durable"]): Settings => {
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
    retries: retryStatuses === undefined ? mayPass : (status) => retryStatuses.includes(status),
    judgesConflicts: retryStatuses === undefined
  }
}

const defaults = settingsOf(true)

/** The settings of each durable route, by its label. A route that a reload removes keeps them, for its requests' sake. */
export class RouteSettings {
  private readonly known = new Map<string, Settings>()
  /** The labels of those that the gateway has now. */
  current: ReadonlyArray<string> = []

  update(routes: ReadonlyArray<RouteConfig>): void {
    const durable = routes.filter((route) => route.durable)
    for (const route of durable) this.known.set(labelOf(route), settingsOf(route.durable))
    this.current = durable.map(labelOf)
  }

  get(label: string): Settings {
    return this.known.get(label) ?? defaults
  }

  /** A store is pruned by age alone, so the longest retention goes for all. */
  get retentionMillis(): number {
    const all = this.known.size === 0 ? [defaults] : [...this.known.values()]
    return Math.max(...all.map((settings) => settings.retentionMillis))
  }
}
