import { InvalidOptions } from "@seawall/core"
import { Sharding } from "effect/cluster/Sharding"
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import type * as Scope from "effect/Scope"
import type { DriveError } from "../../internal/run/drive.ts"
import type { Connect } from "../../internal/run/placement.ts"
import { makeLine } from "./line.ts"
import { spreadNews } from "./news.ts"
import { makeShare } from "./share.ts"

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

/** How long a runner's kernels have to be built before their absence is reported. */
const BUILD_WAIT = "30 seconds"

export const makeConnect = Effect.fnUntraced(function* ({
  groupOf,
  kernels
}: Role): Effect.fn.Return<Connect, never, Sharding | Scope.Scope> {
  const sharding = yield* Sharding
  const served = new Set<string>()

  if (typeof kernels !== "string") {
    const check = (kernel: string) =>
      served.has(kernel)
        ? Effect.void
        : Effect.logError(
            `This runner is given runs of the kernel ${JSON.stringify(kernel)}, and they wait, because no layer with ` +
              "its handlers was built on the cluster's. Provide the cluster's layer to it, or take it out of kernels."
          )
    yield* Effect.forkScoped(Effect.delay(Effect.forEach(kernels, check), BUILD_WAIT))
  }

  return Effect.fnUntraced(function* (kernel, store) {
    const line = yield* makeLine(sharding, groupOf(kernel), kernel, store)
    yield* spreadNews(line)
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
        return yield* makeShare(line)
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
