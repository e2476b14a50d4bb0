/** The handlers of the admin API's endpoints for runs. */
import type { RunRefused, Runs, RunStoreError } from "@seawall/kernel"
import * as Effect from "effect/Effect"
import * as HttpApiBuilder from "effect/http-api/HttpApiBuilder"
import type * as HttpApiGroup from "effect/http-api/HttpApiGroup"
import type * as Layer from "effect/Layer"
import * as Struct from "effect/Struct"
import type { DurableRuns, ListedRun, ReadError } from "../durable/types.ts"
import type { Audited } from "./activity.ts"
import { AdminApi, type QueryValidation } from "./api.ts"
import { type AdminProblem, problem } from "./problems.ts"
import type { Run, RunEvent, RunStatus, Timeline } from "./schemas.ts"

const fromStoreError = ({ reason, message }: RunStoreError) =>
  reason === "query" ? problem("BadRequest", message) : problem("StoreUnavailable", message)

const fromReadError = (error: ReadError) => {
  if (error._tag === "RunStoreError") return fromStoreError(error)
  return error._tag === "RunNotFound" ? problem("RunNotFound", error.message) : problem("RunDamaged", error.message)
}

const fromWriteError = (error: ReadError | RunRefused) =>
  error._tag === "RunRefused" ? problem("RunRefused", error.message) : fromReadError(error)

const toRun = (run: ListedRun): Run => ({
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

const toRunEvent = ({ seq, time, type, ...rest }: Runs.Timeline["events"][number]): RunEvent => ({
  seq,
  time,
  type,
  data: Struct.omit(rest, ["hash", "stateHash"])
})

const toTimeline = ({ runId, kernel, createdAt, updatedAt, status, events }: Runs.Timeline): Timeline => {
  const { _tag, ...state } = status
  return { id: runId, kernel, status: statusNames[_tag], createdAt, updatedAt, state, events: events.map(toRunEvent) }
}

type RunChange = Effect.Effect<void, ReadError | RunRefused>

export const runHandlers = (
  runs: DurableRuns | undefined,
  audited: Audited
): Layer.Layer<HttpApiGroup.Service<"seawall-admin", "runs">, never, QueryValidation> => {
  const store: Effect.Effect<DurableRuns, AdminProblem<"NoStore">> = runs === undefined
    ? Effect.fail(problem("NoStore", "This gateway has no store, and so no runs."))
    : Effect.succeed(runs)

  const timeline = (id: string) =>
    Effect.flatMap(store, (runs) =>
      Effect.mapBoth(runs.timeline(id), { onSuccess: toTimeline, onFailure: fromReadError })
    )

  const change = (id: string, type: string, verb: string, work: (runs: DurableRuns) => RunChange) => {
    const action = { type, pool: null, did: `${verb} run ${JSON.stringify(id)}` }
    const changed = Effect.flatMap(store, (runs) => audited(action, Effect.mapError(work(runs), fromWriteError)))
    return Effect.andThen(changed, timeline(id))
  }

  return HttpApiBuilder.group(AdminApi, "runs", (handlers) =>
    handlers.handleAll({
      list: ({ query }) =>
        runs === undefined
          ? Effect.succeed({ runs: [], next: null })
          : Effect.mapBoth(runs.list(query), {
              onSuccess: (page) => ({ runs: page.runs.map(toRun), next: page.next ?? null }),
              onFailure: fromStoreError
            }),
      timeline: ({ query }) => timeline(query.id),
      retry: ({ query: { id } }) => change(id, "RunRetried", "retried", (runs) => runs.retry(id)),
      cancel: ({ query: { id, reason = "An operator cancelled it." } }) =>
        change(id, "RunCancelled", "cancelled", (runs) => runs.cancel(id, reason))
    })
  )
}
