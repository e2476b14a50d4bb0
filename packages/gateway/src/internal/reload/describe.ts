/** Describes a reload for the log, the events and the dashboard. The browser runs this, so it imports only types. */
import type { ReloadReport } from "../../GatewayConfig.ts"

/** A sentence for each kind of change that a reload made. */
export const describeChanges = ({ added, changed, removed }: ReloadReport): ReadonlyArray<string> =>
  Object.entries({ Added: added, Changed: changed, Removed: removed })
    .filter(([, paths]) => paths.length > 0)
    .map(([verb, paths]) => `${verb} ${paths.join(", ")}.`)

/** A sentence for each key that needs a restart, and for each warning. */
export const describeWarnings = (report: Pick<ReloadReport, "needsRestart" | "warnings">): ReadonlyArray<string> => [
  ...report.needsRestart.map((key) => `${key} has changed, and keeps its old value until the gateway is restarted.`),
  ...report.warnings.map(({ path, message }) => `${path} ${message}.`)
]
