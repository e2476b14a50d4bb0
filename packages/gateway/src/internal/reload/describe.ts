/** A reload in words, for the log, the events and the dashboard. The browser runs this, so it imports only types. */
import type { ReloadReport } from "./report.ts"

/** What a reload did, a sentence for each kind of change. */
export const describeChanges = ({ added, changed, removed }: ReloadReport): ReadonlyArray<string> =>
  Object.entries({ Added: added, Changed: changed, Removed: removed })
    .filter(([, paths]) => paths.length > 0)
    .map(([verb, paths]) => `${verb} ${paths.join(", ")}.`)

/** What a reload left undone or doubts, a sentence each. */
export const describeWarnings = (report: Pick<ReloadReport, "needsRestart" | "warnings">): ReadonlyArray<string> => [
  ...report.needsRestart.map((key) => `${key} has changed, and keeps its old value until the gateway is restarted.`),
  ...report.warnings.map(({ path, message }) => `${path} ${message}.`)
]
