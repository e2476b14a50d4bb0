/** The schemas of the admin API's responses. Times are milliseconds since the Unix epoch, and durations milliseconds. */
import * as Schema from "effect/Schema"
import type * as Gateway from "../../GatewayConfig.ts"

const described = <S extends Schema.Top>(schema: S, description: string) => schema.annotate({ description })
const time = (description: string) => described(Schema.Finite, `${description}, in milliseconds since the Unix epoch.`)

const JsonObject = Schema.Record(Schema.String, Schema.Unknown)

export const Target = Schema.Struct({
  id: described(Schema.String, "Its URL."),
  weight: Schema.Finite,
  status: Schema.Literals(["healthy", "degraded", "unhealthy", "ejected"]),
  reason: Schema.optionalKey(described(Schema.String, "What its health check says, if that is not healthy.")),
  load: described(Schema.Int, "The attempts that it is running."),
  attempts: Schema.Int,
  successes: Schema.Int,
  failures: Schema.Int,
  ejections: Schema.Int,
  lastFailure: described(
    Schema.NullOr(
      Schema.Struct({
        cause: described(Schema.String, "Such as connection_refused, http_response_timeout or http_5xx."),
        causeDetail: described(
          Schema.NullOr(Schema.String),
          "The system's code, the parser's complaint or the status."
        ),
        time: time("When it failed")
      })
    ),
    "The latest attempt that counted against it."
  ),
  failureCauses: described(Schema.Record(Schema.String, Schema.Int), "How many attempts have failed for each cause.")
}).annotate({ identifier: "Target" })
export type Target = typeof Target.Type

export const BreakerState = Schema.Literals(["closed", "open", "halfOpen", "forcedOpen", "forcedClosed"])
export type BreakerState = typeof BreakerState.Type

export const Pool = Schema.Struct({
  name: Schema.String,
  active: described(Schema.Int, "Attempts in progress, counting those whose body is still streaming."),
  available: described(Schema.NullOr(Schema.Finite), "Free permits of the bulkhead or the adaptive limit."),
  capacity: described(Schema.NullOr(Schema.Finite), "The size of the bulkhead or the adaptive limit."),
  queued: described(Schema.Int, "Requests waiting for a permit, or for their turn at the rate limiter."),
  breaker: Schema.NullOr(BreakerState),
  hasHealthCheck: described(Schema.Boolean, "Without a health check, a target is healthy unless ejected."),
  targets: Schema.Array(Target),
  policies: described(
    Schema.Record(Schema.String, JsonObject),
    "The full stats of each of its policies, under its key."
  ),
  cache: Schema.NullOr(JsonObject)
}).annotate({ identifier: "Pool", description: "A pool at one instant. What it has no policy for is null." })
export type Pool = typeof Pool.Type

export const Pools = Schema.Struct({ pools: Schema.Array(Pool) }).annotate({ identifier: "Pools" })

export const Point = Schema.Struct({
  time: time("The start of the second"),
  requests: described(Schema.Int, "Requests that ended in this second, counting errors and refusals."),
  errors: described(Schema.Int, "Those that got a 5xx: from the upstream, or because it failed or ran out of time."),
  refusals: described(Schema.Int, "Those that the gateway turned away: by a limit, an open breaker and the like."),
  p50: described(Schema.NullOr(Schema.Finite), "The median milliseconds to response headers, refusals aside."),
  p99: Schema.NullOr(Schema.Finite)
}).annotate({ identifier: "Point" })
export type Point = typeof Point.Type

export const Traffic = Schema.Struct({
  until: time("The start of the last whole second, to give as `after` next time"),
  total: described(Schema.Array(Point), "Every request, with or without a pool."),
  pools: Schema.Array(Schema.Struct({ name: Schema.String, points: Schema.Array(Point) }))
}).annotate({
  identifier: "Traffic",
  description: "Whole seconds, oldest first, for up to five minutes. A second with no request has no point."
})
export type Traffic = typeof Traffic.Type

export const Event = Schema.Struct({
  id: described(Schema.Int, "It stays the same as repeats are folded in."),
  type: described(Schema.String, "Such as CircuitStateChanged, TargetEjected or Refused. Later releases may add more."),
  level: Schema.Literals(["info", "warning", "error"]),
  pool: Schema.NullOr(Schema.String),
  message: described(Schema.String, "What happened the last time, in a sentence."),
  count: described(Schema.Int, "How many times it happened between `firstTime` and `time`."),
  firstTime: time("When it first happened"),
  time: time("When it last happened")
}).annotate({ identifier: "Event" })
export type Event = typeof Event.Type

export const Events = Schema.Struct({
  cursor: described(Schema.Int, "Give it as `after` next time, for the events that are new or have been repeated."),
  events: described(Schema.Array(Event), "The latest comes first.")
}).annotate({ identifier: "Events" })
export type Events = typeof Events.Type

export const Backlog = Schema.Struct({
  pending: described(Schema.Int, "Durable requests that were accepted, and are still to be delivered."),
  routes: Schema.Array(Schema.Struct({ route: Schema.String, pending: Schema.Int, maxBacklog: Schema.Int }))
}).annotate({ identifier: "Backlog" })

export const Status = Schema.Struct({
  time: time("Now"),
  startedAt: time("When the gateway started, which ends the use of an earlier cursor of events"),
  reloadable: described(Schema.Boolean, "Whether there is a file to reload."),
  connections: described(Schema.Int, "Clients' connections that are open."),
  backlog: described(Schema.NullOr(Backlog), "It is null where there is no store, and so no runs.")
}).annotate({ identifier: "Status" })
export type Status = typeof Status.Type

export const RunStatus = Schema.Literals(["running", "blocked", "completed", "failed", "cancelled"])
export type RunStatus = typeof RunStatus.Type

const runFields = {
  id: Schema.String,
  kernel: Schema.String,
  status: RunStatus,
  createdAt: time("When it was started"),
  updatedAt: time("When its last event was written")
}

export const Run = Schema.Struct({
  ...runFields,
  finished: described(Schema.Boolean, "Whether it can never go on. A failed run that can be retried is not finished."),
  wakeAt: Schema.NullOr(time("When it is next due")),
  request: described(
    Schema.NullOr(Schema.Struct({ method: Schema.String, path: Schema.String, pool: Schema.String })),
    "The durable request that it delivers, without its query. It is null for a run of another kernel."
  )
}).annotate({ identifier: "Run" })
export type Run = typeof Run.Type

export const Runs = Schema.Struct({
  runs: described(Schema.Array(Run), "The run that was started last comes first."),
  next: described(Schema.NullOr(Schema.String), "The `cursor` of the next page, if there is one.")
}).annotate({ identifier: "Runs" })

export const RunEvent = Schema.Struct({
  seq: Schema.Int,
  time: time("When it was written"),
  type: Schema.String,
  data: described(JsonObject, "The rest of the event, which depends on its type.")
}).annotate({ identifier: "RunEvent" })
export type RunEvent = typeof RunEvent.Type

export const Timeline = Schema.Struct({
  ...runFields,
  state: described(JsonObject, "What it waits for, its result, or why it failed."),
  events: Schema.Array(RunEvent)
}).annotate({ identifier: "Timeline" })
export type Timeline = typeof Timeline.Type

const Keys = Schema.Array(Schema.String)

export const ReloadReport: Schema.Codec<Gateway.ReloadReport> = Schema.Struct({
  added: Keys,
  changed: Keys,
  removed: Keys,
  needsRestart: Keys,
  warnings: Schema.Array(Schema.Struct({ path: Schema.String, message: Schema.String }))
}).annotate({ identifier: "ReloadReport" })
