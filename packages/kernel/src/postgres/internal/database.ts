/** An open Postgres store: reads and writes that are retried while the server is unavailable, for a bounded time. */
import { Retry } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/settings"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { runDetached } from "../../internal/eventStore/sql.ts"
import type { RunStoreError } from "../../RunErrors.ts"
import { type Client, type DatabaseOptions, timeoutOf } from "./client.ts"
import { makeSelectConfirmed, type SelectConfirmed } from "./confirmedSelect.ts"
import { isSocketHidden } from "./connections.ts"
import { closed, type Fault, READ_ONLY_TRANSACTION, readOnly, toStoreError } from "./errors.ts"
import { setUp, versionGuardFor } from "./schema.ts"
import { makeSession, type Session } from "./session.ts"

/** What an attempt knows of the read or write that it belongs to. */
export interface AttemptState {
  /** When, by `performance.now()`, to stop retrying. */
  readonly deadline: number
  /** Whether an earlier attempt may have been committed. */
  readonly maybeCommitted: boolean
}

export interface Database extends Session {
  /** The schema of the tables, quoted. */
  readonly schema: string
  /** A condition that every statement must include. It raises an error if a later release has migrated the tables. */
  readonly versionGuard: string
  /** A store that was opened with `readOnly` cannot wait for a standby, and gets what the server shows. */
  readonly selectConfirmed: SelectConfirmed
  readonly read: <A>(work: Effect.Effect<A, Fault>) => Effect.Effect<A, RunStoreError>
  /** The work may run twice, even concurrently, so it must be idempotent. */
  readonly write: <A>(work: (attempt: AttemptState) => Effect.Effect<A, Fault>) => Effect.Effect<A, RunStoreError>
}

const backoff = { initialDelay: 4, maxDelay: 500 }

/** A failover leaves a server read-only for moments. After this long, that is taken as deliberate, and reported. */
const READ_ONLY_RETRY_MILLIS = 5000

const retryTransient = <A>(
  work: (attempt: AttemptState) => Effect.Effect<A, Fault>,
  attempt: AttemptState,
  attempts = 1,
  readOnlySince = Infinity
): Effect.Effect<A, Fault> =>
  Effect.catch(work(attempt), (fault) => {
    const maybeCommitted = attempt.maybeCommitted || fault.maybeCommitted === true
    const now = performance.now()
    const since = fault.state === READ_ONLY_TRANSACTION ? Math.min(readOnlySince, now) : Infinity
    const canRetry = fault.transient && now < Math.min(attempt.deadline, since + READ_ONLY_RETRY_MILLIS)
    if (!canRetry) return Effect.fail({ ...fault, maybeCommitted })
    // Detached, because the server is unavailable in real time, whatever the caller's clock says.
    const delay = runDetached(Effect.flatMap(Retry.delayAfter(backoff, attempts), Effect.sleep))
    return Effect.flatMap(delay, () => retryTransient(work, { ...attempt, maybeCommitted }, attempts + 1, since))
  })

export const openDatabase: (
  client: Client,
  options: DatabaseOptions
) => Effect.Effect<Database, RunStoreError, Scope.Scope> = Effect.fnUntraced(function* (client, options) {
  const retryMillis = SettingsSchema.toMillis(options.retryFor ?? 15_000)
  const isReadOnly = options.readOnly ?? false
  const session = makeSession(client.sql, timeoutOf(options), isReadOnly)
  let open = true
  yield* Effect.addFinalizer(() => Effect.sync(() => (open = false)))

  const request = <A>(work: (attempt: AttemptState) => Effect.Effect<A, Fault>, maybeCommittedNote = "") =>
    Effect.suspend(() => {
      const first = { deadline: performance.now() + retryMillis, maybeCommitted: false }
      return retryTransient((attempt) => (open ? work(attempt) : Effect.fail(closed)), first)
    }).pipe(
      Effect.mapError((fault) =>
        toStoreError(client, { ...fault, problem: fault.problem + (fault.maybeCommitted ? maybeCommittedNote : "") })
      )
    )

  const migrate = setUp(session, { ...options, schema: options.schema ?? client.schema })
  // A server that cannot be reached at the start is more likely a wrong URL than a restart, so only a lock is retried.
  const schema = yield* request(() =>
    Effect.mapError(migrate, (fault) => ({ ...fault, transient: fault.reason === "locked" }))
  )
  if (!isReadOnly) {
    const warn = (problem: string) => Effect.logWarning(`The store ${client.label} ${problem}`)
    const [row] = yield* request(() => session.select<{ fsync: string }>(["SHOW fsync", []]))
    if (row?.fsync === "off") yield* warn("has fsync off, so a power cut can lose what it has acknowledged.")
    if (yield* runDetached(isSocketHidden(client.sql))) {
      yield* warn(
        "cannot see its driver's connections, so it will not notice one that is read-only, or a " +
          "commit that a synchronous standby has not confirmed. Use @effect/sql-pg 4.2, or upgrade Seawall."
      )
    }
  }

  return {
    ...session,
    schema,
    versionGuard: versionGuardFor(schema),
    selectConfirmed: isReadOnly ? session.select : makeSelectConfirmed(session),
    read: (work) => request(() => work),
    write: (work) =>
      request(isReadOnly ? () => Effect.fail(readOnly) : work, " The write may or may not have been stored.")
  }
})
