import type { ReplayFailed, RunNotFound, RunRefused, Runs, RunStoreError } from "@seawall/kernel"
import * as Effect from "effect/Effect"
import * as HttpApiBuilder from "effect/http-api/HttpApiBuilder"
import type * as HttpApiGroup from "effect/http-api/HttpApiGroup"
import type * as Layer from "effect/Layer"
import * as Struct from "effect/Struct"
import type { DurableRuns, ListedRuns } from "../durable/types.ts"
import type { Audited } from "./audit.ts"
import { AdminApi, type Checked } from "./api.ts"
import { type AdminProblem, problem } from "./problems.ts"
import type { Run, RunStatus, Timeline } from "./schemas.ts"

const ofStore = ({ reason, message }: RunStoreError) =>
  reason === "query" ? problem("BadRequest", message) : problem("StoreUnavailable", message)

const ofReading = (error: RunNotFound | ReplayFailed | RunStoreError) => {
  if (error._tag === "RunStoreError") return ofStore(error)
  return error._tag === "RunNotFound" ? problem("RunNotFound", error.message) : problem("RunDamaged", error.message)
}

const ofWriting = (error: RunNotFound | ReplayFailed | RunStoreError | RunRefused) =>
  error._tag === "RunRefused" ? problem("RunRefused", error.message) : ofReading(error)

const toRun = (run: ListedRuns["runs"][number]): Run => ({
  ...Struct.pick(run, ["id", "kernel", "status", "createdAt", "updatedAt", "finished", "request"]),
  wakeAt: run.wakeAt ?? null
})

const statusNames: Readonly<Record<Runs.Status["_tag"], RunStatus>> = {
  Running: "running",
  Blocked: "blocked",
  Completed: "completed",
  Failed: "failed",
  Cancelled: "cancelled"
}

const toTimeline = ({ runId, kernel, createdAt, updatedAt, status, events }: Runs.Timeline): Timeline => {
  const { _tag, ...state } = status
  return {
    id: runId,
    kernel,
    status: statusNames[_tag],
    createdAt,
    updatedAt,
    state,
    events: events.map(({ seq, time, type, ...rest }) => ({
      seq,
      time,
      type,
      data: Struct.omit(rest, ["hash", "stateHash"])
    }))
  }
}

export const runHandlers = (
  runs: DurableRuns | undefined,
  act: Audited
): Layer.Layer<HttpApiGroup.Service<"seawall-admin", "runs">, never, Checked> => {
  const store: Effect.Effect<DurableRuns, AdminProblem<"NoStore">> = runs === undefined
    ? Effect.fail(problem("NoStore", "This gateway has no store, and so no runs."))
    : Effect.succeed(runs)

  const timeline = (id: string) =>
    Effect.flatMap(store, (runs) => Effect.mapBoth(runs.timeline(id), { onSuccess: toTimeline, onFailure: ofReading }))

  const change = (
    id: string,
    type: string,
    verb: string,
    work: (runs: DurableRuns) => ReturnType<DurableRuns["retry"]>
  ) =>
    store.pipe(
      Effect.flatMap((runs) =>
        act({ type, pool: null, did: `${verb} run ${JSON.stringify(id)}` }, Effect.mapError(work(runs), ofWriting))
      ),
      Effect.andThen(timeline(id))
    )

  return HttpApiBuilder.group(AdminApi, "runs", (handlers) =>
    handlers.handleAll({
      list: ({ query }) =>
        runs === undefined
          ? Effect.succeed({ runs: [], next: null })
          : Effect.mapBoth(runs.list(query), {
              onSuccess: (page) => ({ runs: page.runs.map(toRun), next: page.next ?? null }),
              onFailure: ofStore
            }),
      timeline: ({ query }) => timeline(query.id),
      retry: ({ query: { id } }) => change(id, "RunRetried", "retried", (runs) => runs.retry(id)),
      cancel: ({ query: { id, reason = "An operator cancelled it." } }) =>
        change(id, "RunCancelled", "cancelled", (runs) => runs.cancel(id, reason))
    })
  )
}
