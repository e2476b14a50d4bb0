/** What `seawall runs verify` finds. It holds one page of records and one run at a time. */
import { EventStore, Runs, type RunStoreError } from "@seawall/kernel"
import * as Console from "effect/Console"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import { type CommandFailed, printable, printFailure } from "../output.ts"
import { type Kernels, notExported, ownKernels } from "./loadKernels.ts"
import { counted, type Format, quoted, report } from "./output.ts"
import type { Stores } from "./store.ts"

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

const findingOf = (verifying: ReturnType<typeof Runs.verifyLog>): Effect.Effect<Finding, RunStoreError, Stores> =>
  verifying.pipe(
    Effect.map((events): Finding => ({ ok: true, events })),
    Effect.catchTags({
      RunNotFound: ({ message }) => Effect.succeed<Finding>({ ok: false, reason: "notFound", message }),
      ReplayFailed: ({ reason, message, seq, culprit }) =>
        Effect.succeed<Finding>({ ok: false, reason, seq, culprit, message })
    })
  )

/** `own` are the gateway's kernels, which need no module. */
const check = Effect.fnUntraced(function* (runId: string, kernels: Kernels, own: Kernels) {
  const record = Option.getOrUndefined(yield* EventStore.EventStore.use((store) => store.get(runId)))
  const kernel = record && (kernels.get(record.kernel) ?? own.get(record.kernel))
  const checked: "hashes" | "replay" = kernel === undefined && kernels.size === 0 ? "hashes" : "replay"
  if (kernel !== undefined) {
    return { checked, ...(yield* findingOf(Effect.map(kernel.client.verify(runId), ({ seq }) => seq))) }
  }
  if (record === undefined || kernels.size === 0) return { checked, ...(yield* findingOf(Runs.verifyLog(runId))) }
  // To pass over it would let a check of the wrong module succeed.
  return { checked, ok: false, reason: "noKernel", message: notExported(runId, record.kernel, kernels) } as const
})

const howChecked = ({ hashes, replay }: Readonly<Record<"hashes" | "replay", number>>): string => {
  if (hashes === 0) return "The hash chains were checked, and each step was decided again."
  const which = replay === 0 ? "" : ` for ${counted(hashes, "run")}`
  return `Only the hash chains were checked${which}. To decide each step again as well, add --module FILE.`
}

export interface Selection {
  /** With none, every run is taken, or every run of `kernel`. */
  readonly runIds: ReadonlyArray<string>
  readonly kernel: string | undefined
}

/** Reports on each run, and goes on past those that fail. With no kernels, users' runs get a check of hashes alone. */
export const verifyRuns: (
  selection: Selection,
  kernels: Kernels,
  format: Format
) => Effect.Effect<void, RunStoreError | CommandFailed, Stores | Scope.Scope> = Effect.fnUntraced(function* (
  { runIds, kernel },
  kernels,
  format
) {
  const own = yield* ownKernels
  const totals = { passed: 0, failed: 0, hashes: 0, replay: 0 }
  const verify = Effect.fnUntraced(function* (runId: string) {
    const finding = yield* check(runId, kernels, own)
    // It was listed, and has been pruned since.
    if (!finding.ok && finding.reason === "notFound" && runIds.length === 0) return
    totals[finding.ok ? "passed" : "failed"]++
    totals[finding.checked]++
    yield* report(format, { runId, ...finding }, () => [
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
  const { passed, failed } = totals
  yield* Console.log(
    passed + failed === 0
      ? "There are no such runs."
      : `${counted(passed, "run")} passed, ${failed} failed. ${howChecked(totals)}`
  )
})
