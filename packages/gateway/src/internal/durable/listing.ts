import { EventStore, Runs, type RunStoreError } from "@seawall/kernel"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Schema from "effect/Schema"
import { Delivery } from "./deliveryKernel.ts"
import type { ListedRuns, RequestSummary } from "./types.ts"

const { String: Text } = Schema

const decodeStarted = Schema.decodeUnknownOption(
  Schema.fromJsonString(Schema.Struct({ input: Schema.Struct({ method: Text, path: Text, pool: Text }) }))
)

/** Enough for the pages that a few dashboards keep asking for. */
const REMEMBERED = 2000

/** Lists runs with what each request was. That is in the event that holds its body, so it is read only once. */
export const makeList = (): ((
  query?: EventStore.ListQuery
) => Effect.Effect<ListedRuns, RunStoreError, EventStore.EventStore>) => {
  const known = new Map<string, RequestSummary | null>()

  const summaryOf = Effect.fnUntraced(function* ({ id, kernel, createdAt }: EventStore.RunRecord) {
    if (kernel !== Delivery.kernelName) return null
    // An id can be used again once its run has been removed.
    const key = `${createdAt} ${id}`
    const remembered = known.get(key)
    if (remembered !== undefined) return remembered
    const [first] = yield* EventStore.EventStore.use((store) => store.read(id, 0, 1))
    const summary = Option.getOrUndefined(decodeStarted(first?.data))?.input ?? null
    known.set(key, summary)
    if (known.size > REMEMBERED) known.delete(known.keys().next().value ?? "")
    return summary
  })

  return Effect.fnUntraced(function* (query) {
    const { runs, next } = yield* Runs.list(query)
    const withRequest = (run: EventStore.RunRecord) => Effect.map(summaryOf(run), (request) => ({ ...run, request }))
    return { runs: yield* Effect.forEach(runs, withRequest, { concurrency: 4 }), next }
  })
}
