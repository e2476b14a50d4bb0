/** Connects each kernel in this process to sharding, and reports runners that are assigned runs which they cannot execute. */
import { InvalidOptions } from "@seawall/core"
import { Sharding } from "effect/cluster/Sharding"
import * as ShardingConfig from "effect/cluster/ShardingConfig"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Predicate from "effect/Predicate"
import type * as Scope from "effect/Scope"
import type { ConnectToCluster, DriveError } from "../../internal/run/worker/ownership.ts"
import { makeShardedKernel } from "./shardedKernel.ts"
import { notifyOwners } from "./notifyOwners.ts"
import { makeShardOwnership } from "./shardOwnership.ts"

export interface ProcessRole {
  readonly groupOf: (kernel: string) => string
  /** The kernels whose runs are assigned to this process. `none` is a client, and `unknown` leaves it to the application. */
  readonly kernels: ReadonlyArray<string> | "none" | "unknown"
}

const RUN_ERRORS = new Set<unknown>(["AppendRefused", "ReplayFailed", "RunNotFound", "RunStoreError"])
const isDriveError = (error: unknown): error is DriveError =>
  Predicate.hasProperty(error, "_tag") && RUN_ERRORS.has(error._tag)

/** How long a runner may lack one of its kernels, while starting or closing, before that is logged. */
const GRACE = "30 seconds"

export const makeConnect = Effect.fnUntraced(function* ({
  groupOf,
  kernels
}: ProcessRole): Effect.fn.Return<ConnectToCluster, never, Sharding | Scope.Scope> {
  const sharding = yield* Sharding
  const scope = yield* Effect.scope
  const config = Option.getOrElse(
    yield* Effect.serviceOption(ShardingConfig.ShardingConfig),
    () => ShardingConfig.defaults
  )
  const lease = Duration.toMillis(Duration.fromInputUnsafe(config.shardLockExpiration))
  const served = new Set<string>()
  const open = new Set<string>()

  /** Sharding leaves the cluster as soon as one entity type is closed, which silently stops the other kernels. */
  const reportStoppedKernels = Effect.fnUntraced(function* (closed: string) {
    if (open.size === 0 || !(yield* sharding.isShutdown)) return
    const others = [...open].map((kernel) => JSON.stringify(kernel)).join(", ")
    yield* Effect.logError(
      `This runner has left its cluster, because the layer of the kernel ${JSON.stringify(closed)} was closed. ` +
        `It does no more work for ${others}. Keep each kernel's layer open for as long as the cluster's.`
    )
  })

  if (typeof kernels !== "string") {
    const check = (kernel: string) =>
      served.has(kernel)
        ? Effect.void
        : Effect.logError(
            `This runner is given runs of the kernel ${JSON.stringify(kernel)}, and they wait, because no layer with ` +
              "its handlers was built on the cluster's. Provide the cluster's layer to it, or take it out of kernels."
          )
    yield* Effect.forkScoped(Effect.delay(Effect.forEach(kernels, check), GRACE))
  }

  return Effect.fnUntraced(function* (kernel, stores) {
    const sharded = yield* makeShardedKernel(sharding, groupOf(kernel), kernel, stores)
    yield* notifyOwners(sharded)
    const invalid = (problem: string) => {
      const message = `The kernel ${JSON.stringify(kernel)} ${problem}`
      return new InvalidOptions({ policy: "Cluster", problems: [{ option: "kernels", message: problem }], message })
    }
    return {
      ownership: Effect.gen(function* () {
        if (kernels === "none") return undefined
        if (kernels !== "unknown" && !kernels.includes(kernel))
          return yield* invalid("has handlers here, but is not among the runner's kernels. Add it to them")
        // Sharding silently ignores a second registration of an entity type.
        if (served.has(kernel))
          return yield* invalid("has had handlers on this runner already. Build its layer once for each runner")
        served.add(kernel)
        open.add(kernel)
        yield* Effect.addFinalizer(() => {
          open.delete(kernel)
          return Effect.forkIn(Effect.delay(reportStoppedKernels(kernel), GRACE), scope)
        })
        return yield* makeShardOwnership(sharded, lease)
      }),
      drive: (runId) =>
        sharded
          .client(runId)
          .Drive()
          .pipe(
            Effect.catchCause((cause) => {
              const [reason] = cause.reasons
              return reason?._tag === "Fail" && isDriveError(reason.error)
                ? Effect.fail(reason.error)
                : Effect.logDebug(`The owner of run ${JSON.stringify(runId)} did not drive it`, cause)
            })
          )
    }
  })
})
