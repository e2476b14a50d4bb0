/** `runs verify`. It holds one page of records and one run in memory at a time. */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { EventStore } from "../../../EventStore.ts"
import type { RunStoreError } from "../../../RunErrors.ts"
import * as Runs from "../../../Runs.ts"
import { counted, type Format, print, printable, printFailure, quoted, report } from "../output.ts"
import { type Kernels, missingKernelMessage, type Stores } from "./loadKernels.ts"

interface VerifyOptions {
  /** With no ids, every run is checked, or every run of `kernel`. */
  readonly runIds: ReadonlyArray<string>
  readonly kernel: string | undefined
  readonly format: Format
  /** The kernels from `--module`. With none, the runs of unknown kernels get only a check of their hash chains. */
  readonly loaded: Kernels
  /** The kernels that need no `--module`. */
  readonly builtIn: Kernels
}

/** What was found, as it appears in JSON. `reason` is that of `ReplayFailed`, or `notFound` or `noKernel`. */
const toFinding = (verification: ReturnType<typeof Runs.verifyLog>) =>
  verification.pipe(
    Effect.map((events) => ({ ok: true as const, events })),
    Effect.catchTags({
      RunNotFound: ({ message }) => Effect.succeed({ ok: false as const, reason: "notFound", message }),
      ReplayFailed: ({ reason, message, seq, culprit }) =>
        Effect.succeed({ ok: false as const, reason, seq, culprit, message })
    })
  )

const verifyRun = Effect.fnUntraced(function* (runId: string, { loaded, builtIn }: VerifyOptions) {
  const record = Option.getOrUndefined(yield* EventStore.use((store) => store.get(runId)))
  const kernel = record && (loaded.get(record.kernel) ?? builtIn.get(record.kernel))
  const checked: "hashes" | "replay" = kernel === undefined && loaded.size === 0 ? "hashes" : "replay"
  if (kernel !== undefined) {
    return { checked, ...(yield* toFinding(Effect.map(kernel.client.verify(runId), ({ seq }) => seq))) }
  }
  if (record === undefined || loaded.size === 0) return { checked, ...(yield* toFinding(Runs.verifyLog(runId))) }
  // If such a run were skipped, a check with the wrong module would succeed.
  const message = missingKernelMessage(runId, record.kernel, loaded)
  return { checked, ok: false, reason: "noKernel", message } as const
})

const methodText = ({ hashes, replay }: Readonly<Record<"hashes" | "replay", number>>): string => {
  if (hashes === 0) return "The hash chains were checked, and each step was decided again."
  const which = replay === 0 ? "" : ` for ${counted(hashes, "run")}`
  return `Only the hash chains were checked${which}. To decide each step again as well, add --module FILE.`
}

/** Prints a line for each run, and continues past those that fail. */
export const verifyRuns = Effect.fnUntraced(function* (
  options: VerifyOptions
): Effect.fn.Return<void, RunStoreError, Stores> {
  const { runIds, kernel, format } = options
  const totals = { passed: 0, failed: 0, hashes: 0, replay: 0 }
  const verifyAndPrint = Effect.fnUntraced(function* (runId: string) {
    const finding = yield* verifyRun(runId, options)
    // The run was pruned after it was listed.
    if (!finding.ok && finding.reason === "notFound" && runIds.length === 0) return
    totals[finding.ok ? "passed" : "failed"]++
    totals[finding.checked]++
    yield* report(format, { runId, ...finding }, () => [
      `${quoted(runId)}: ${finding.ok ? `ok, ${counted(finding.events, "event")}` : `failed (${finding.reason})`}`
    ])
    if (!finding.ok) yield* printFailure(printable(finding.message))
  })

  if (runIds.length > 0) for (const runId of new Set(runIds)) yield* verifyAndPrint(runId)
  else {
    let cursor: string | undefined
    do {
      const page = yield* Runs.list({ kernel, cursor })
      for (const { id } of page.runs) yield* verifyAndPrint(id)
      cursor = page.next
    } while (cursor !== undefined)
  }

  if (format === "json") return
  const { passed, failed } = totals
  const summary = `${counted(passed, "run")} passed, ${failed} failed. ${methodText(totals)}`
  yield* print([passed + failed === 0 ? "There are no such runs." : summary])
})
