/** What `seawall runs verify` finds. It holds one page of records and one run at a time. */
import { EventStore, Runs, type RunStoreError } from "@seawall/kernel"
import * as Console from "effect/Console"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { printable, printFailure } from "./output.ts"
import { type Kernels, notExported } from "./runsModule.ts"
import { counted, type Format, quoted, report } from "./runsOutput.ts"
import type { Stores } from "./runsStore.ts"

type Finding =
  | { readonly ok: true; readonly events: number }
  | {
      readonly ok: false
      /** That of `ReplayFailed`, or `notFound` or `noKernel`. */
      readonly reason: string
      readonly message: string
      readonly seq?: number
      readonly culprit?: string | undefined
    }

const check = Effect.fnUntraced(
  function* (runId: string, kernels: Kernels) {
    const record = Option.getOrUndefined(yield* EventStore.EventStore.use((store) => store.get(runId)))
    if (record === undefined || kernels.size === 0) return { ok: true, events: yield* Runs.verifyLog(runId) } as const
    const kernel = kernels.get(record.kernel)
    // To pass over it would let a check of the wrong module succeed.
    if (kernel === undefined) {
      return { ok: false, reason: "noKernel", message: notExported(runId, record.kernel, kernels) } as const
    }
    return { ok: true, events: (yield* kernel.client.verify(runId)).seq } as const
  },
  Effect.catchTags({
    RunNotFound: ({ message }) => Effect.succeed<Finding>({ ok: false, reason: "notFound", message }),
    ReplayFailed: ({ reason, message, seq, culprit }) =>
      Effect.succeed<Finding>({ ok: false, reason, seq, culprit, message })
  })
)

export interface Selection {
  /** With none, every run is taken, or every run of `kernel`. */
  readonly runIds: ReadonlyArray<string>
  readonly kernel: string | undefined
}

/** Reports on each run, and goes on past those that fail. With no kernels, it checks the hash chains alone. */
export const verifyRuns: (
  selection: Selection,
  kernels: Kernels,
  format: Format
) => Effect.Effect<void, RunStoreError, Stores> = Effect.fnUntraced(function* ({ runIds, kernel }, kernels, format) {
  const checked = kernels.size === 0 ? "hashes" : "replay"
  const totals = { passed: 0, failed: 0 }
  const verify = Effect.fnUntraced(function* (runId: string) {
    const finding: Finding = yield* check(runId, kernels)
    // It was listed, and has been pruned since.
    if (!finding.ok && finding.reason === "notFound" && runIds.length === 0) return
    totals[finding.ok ? "passed" : "failed"]++
    yield* report(format, { runId, checked, ...finding }, () => [
      `${quoted(runId)}: ${finding.ok ? `ok, ${counted(finding.events, "event")}` : `failed (${finding.reason})`}`
    ])
    if (finding.ok) return
    yield* printFailure(printable(finding.message))
  })

  if (runIds.length > 0) for (const runId of new Set(runIds)) yield* verify(runId)
  else {
    let cursor: string | undefined
    do {
      const page = yield* Runs.list({ kernel, cursor })
      for (const { id } of page.runs) yield* verify(id)
      cursor = page.next
    } while (cursor !== undefined)
  }

  if (format === "json") return
  const how =
    checked === "hashes"
      ? "Only the hash chains were checked. To decide each step again as well, add --module FILE."
      : "The hash chains were checked, and each step was decided again."
  const { passed, failed } = totals
  yield* Console.log(
    passed + failed === 0 ? "There are no such runs." : `${counted(passed, "run")} passed, ${failed} failed. ${how}`
  )
})
