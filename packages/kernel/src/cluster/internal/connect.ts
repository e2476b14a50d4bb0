import { InvalidOptions } from "@seawall/core"
import { Sharding } from "effect/cluster/Sharding"
import * as ShardingConfig from "effect/cluster/ShardingConfig"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Predicate from "effect/Predicate"
import type * as Scope from "effect/Scope"
import type { DriveError } from "../../internal/run/worker/runLoop.ts"
import type { ConnectToCluster } from "../../internal/run/worker/ownership.ts"
import { makeShardedKernel } from "./shardedKernel.ts"
import { notifyOwners } from "./notifyOwner.ts"
import { makeShardOwnership } from "./shardOwnership.ts"

export interface Role {
  readonly groupOf: (kernel: string) => string
  /** The kernels whose runs this process is given. `none` is a client, and `unknown` leaves it to the application. */
  readonly kernels: ReadonlyArray<string> | "none" | "unknown"
}

const RUN_ERRORS = new Set<unknown>(["AppendRefused", "ReplayFailed", "RunNotFound", "RunStoreError"])
const isOfTheRun = (error: unknown): error is DriveError =>
  Predicate.hasProperty(error, "_tag") && RUN_ERRORS.has(error._tag)

const misuse = (kernel: string, problem: string) =>
  new InvalidOptions({
    policy: "Cluster",
    problems: [{ option: "kernels", message: problem }],
    message: `The kernel ${JSON.stringify(kernel)} ${problem}`
  })

/** How long a runner's kernels have to be built, or to be closed after the first, before that is reported. */
const GRACE = "30 seconds"

export const makeConnect = Effect.fnUntraced(function* ({
  groupOf,
  kernels
}: Role): Effect.fn.Return<ConnectToCluster, never, Sharding | Scope.Scope> {
  const sharding = yield* Sharding
  const scope = yield* Effect.scope
  const config = Option.getOrElse(
    yield* Effect.serviceOption(ShardingConfig.ShardingConfig),
    () => ShardingConfig.defaults
  )
  const lease = Duration.toMillis(Duration.fromInputUnsafe(config.shardLockExpiration))
  const served = new Set<string>()
  const open = new Set<string>()

  /** Sharding leaves as soon as one type of entity is closed, which would otherwise idle the other kernels in silence. */
  const reportIdle = Effect.fnUntraced(function* (closed: string) {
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

  return Effect.fnUntraced(function* (kernel, store) {
    const line = yield* makeShardedKernel(sharding, groupOf(kernel), kernel, store)
    yield* notifyOwners(line)
    return {
      share: Effect.gen(function* () {
        if (kernels === "none") return undefined
        if (kernels !== "unknown" && !kernels.includes(kernel)) {
          return yield* misuse(kernel, "has handlers here, but is not among the runner's kernels. Add it to them")
        }
        // Sharding takes a type of entity once, and passes over a second without a word.
        if (served.has(kernel)) {
          return yield* misuse(kernel, "has had handlers on this runner already. Build its layer once for each runner")
        }
        served.add(kernel)
        open.add(kernel)
        yield* Effect.addFinalizer(() => {
          open.delete(kernel)
          return Effect.forkIn(Effect.delay(reportIdle(kernel), GRACE), scope)
        })
        return yield* makeShardOwnership(line, lease)
      }),
      drive: (runId) =>
        line
          .client(runId)
          .Drive()
          .pipe(
            Effect.catchCause((cause) => {
              const [reason] = cause.reasons
              return reason?._tag === "Fail" && isOfTheRun(reason.error)
                ? Effect.fail(reason.error)
                : Effect.logDebug(`The owner of run ${JSON.stringify(runId)} did not drive it`, cause)
            })
          )
    }
  })
})
