/** Validates a worker's options, and assembles and starts its parts. */
import type { InvalidOptions } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/settings"
import * as Effect from "effect/Effect"
import * as Latch from "effect/Latch"
import * as Schema from "effect/Schema"
import type * as Scope from "effect/Scope"
import type { WorkerOptions } from "../../../Kernel.ts"
import type { Stores } from "../log/commitBus.ts"
import { type ActiveRuns, makeActiveRuns } from "./activeRuns.ts"
import type { RunDriver } from "./driver.ts"
import type { Ownership } from "./ownership.ts"
import { startPoller } from "./poller.ts"

export const workerOptions: Schema.Codec<WorkerOptions> = SettingsSchema.struct<WorkerOptions>({
  concurrency: Schema.optional(SettingsSchema.count(1)),
  worker: Schema.optional(SettingsSchema.flag),
  drainTimeout: Schema.optional(SettingsSchema.duration),
  maxCrashes: Schema.optional(
    SettingsSchema.codeOnly<number>(
      "a whole number of at least 1, or Infinity",
      (u) => u === Infinity || (Number.isInteger(u) && Number(u) >= 1)
    )
  )
})

/** Drives the runs that `ownership` assigns to this process, until the scope closes. */
export const startWorker = Effect.fnUntraced(function* (
  stores: Stores,
  driver: RunDriver,
  ownership: Ownership,
  { concurrency = 100, worker: polls = true, drainTimeout = 0, maxCrashes = 10 }: WorkerOptions
): Effect.fn.Return<ActiveRuns, InvalidOptions, Scope.Scope> {
  const drainMillis = SettingsSchema.toMillis(drainTimeout)
  yield* Effect.acquireRelease(
    Effect.sync(() => stores.bus.health.workers++),
    () => Effect.sync(() => stores.bus.health.workers--)
  )
  // In a cluster no grace is needed: the leases show when a run's former owner has finished with it.
  const context = { stores, driver, ownership, maxCrashes, graceMillis: ownership.clustered ? 0 : drainMillis }
  const wakeUp = Latch.makeUnsafe()
  const active = yield* makeActiveRuns(context, concurrency, () => wakeUp.openUnsafe())
  if (polls) yield* startPoller(context, active, wakeUp)
  // These two are finalized first, so that attempts in flight get time to end before their fibers are interrupted.
  yield* ownership.serve(active.driveNow)
  yield* Effect.addFinalizer(() => active.drain(drainMillis))
  return active
})
