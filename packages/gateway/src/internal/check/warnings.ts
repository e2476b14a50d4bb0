/** Settings that are allowed, but defeat each other or have no effect. */
import { SettingsSchema } from "@seawall/core/config"
import type { GatewayConfig } from "../config/gateway.ts"
import type { Warning } from "../reload/report.ts"
import type { Finding } from "./finding.ts"
import { policyFindings } from "./policies.ts"

function* findings(config: GatewayConfig): Generator<Finding> {
  for (const [name, pool] of Object.entries(config.pools ?? {})) {
    for (const [path, message] of policyFindings(pool)) yield [["pools", name, ...path], message]
  }
}

export const warningsFor = (config: GatewayConfig): ReadonlyArray<Warning> =>
  Array.from(findings(config), ([path, message]) => ({ path: SettingsSchema.formatPath(path), message }))
