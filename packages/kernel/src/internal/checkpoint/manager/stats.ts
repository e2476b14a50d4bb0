import * as Effect from "effect/Effect"
import * as Metric from "effect/Metric"

export type SnapshotOutcome = "completed" | "failed" | "expired" | "cancelled"

const snapshots = Metric.counter("seawall_checkpoints_total", {
  description: "Snapshots, by outcome",
  incremental: true
})
const damagedCheckpoints = Metric.counter("seawall_checkpoints_damaged_total", {
  description: "Damaged checkpoints that loading has passed over",
  incremental: true
})

/** A manager's totals, kept both for its stats and as metrics. */
export interface Counters {
  readonly totals: Readonly<Record<SnapshotOutcome | "damaged", number>>
  readonly add: (what: SnapshotOutcome | "damaged") => void
}

export const makeCounters = (prefix: string): Effect.Effect<Counters> =>
  Effect.map(Effect.context<never>(), (context) => {
    const totals = { completed: 0, failed: 0, expired: 0, cancelled: 0, damaged: 0 }
    return {
      totals,
      add(what) {
        totals[what]++
        const metric =
          what === "damaged"
            ? Metric.withAttributes(damagedCheckpoints, { prefix })
            : Metric.withAttributes(snapshots, { prefix, outcome: what })
        metric.updateUnsafe(1, context)
      }
    }
  })
