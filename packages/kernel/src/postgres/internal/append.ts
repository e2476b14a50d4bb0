/** Appends to Postgres: many runs' appends share one statement, which is retried until its outcome is known. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { Append, RunRecord, Service as EventStoreService, StoredEvent } from "../../EventStore.ts"
import { makeGroupCommit } from "../../internal/eventStore/groupCommit.ts"
import { sizeOfAppend } from "../../internal/eventStore/sql.ts"
import { appendRefused } from "../../internal/eventStore/validation.ts"
import type { AttemptState, Database } from "./database.ts"
import { closed, type Fault, locked } from "./errors.ts"
import { LOCK_CLASS } from "./schema.ts"
import type { Statement } from "./session.ts"
import { fromHex, newToken, toBytes } from "./values.ts"

interface PendingAppend extends AttemptState {
  readonly append: Append
  /** Stored with the events, to recognize them on a retry. Equal events prove nothing: another worker may write them. */
  readonly token: bigint
  readonly size: number
  readonly queuedAt: number
}

/** The statement's parameters $1 to $20: an array for each column of the runs, and then of the events. */
const valuesOf = (writes: ReadonlyArray<PendingAppend>): Array<unknown> => {
  const ofRuns = (value: (run: RunRecord) => unknown) => writes.map(({ append }) => value(append.run))
  const events = writes.flatMap(({ append }) => append.events)
  const ofEvents = (value: (event: StoredEvent) => unknown) => events.map(value)
  return [
    ofRuns((run) => toBytes(run.id)),
    writes.map(({ append }) => BigInt(append.expected)),
    writes.map(({ token }) => token),
    writes.map(({ maybeCommitted }) => maybeCommitted),
    ofRuns((run) => toBytes(run.kernel)),
    ofRuns((run) => BigInt(run.version)),
    ofRuns((run) => run.status),
    ofRuns((run) => Boolean(run.finished)),
    ofRuns((run) => BigInt(run.seq)),
    ofRuns((run) => fromHex(run.hash)),
    ofRuns((run) => BigInt(run.createdAt)),
    ofRuns((run) => BigInt(run.updatedAt)),
    ofRuns((run) => (run.wakeAt === undefined ? null : BigInt(run.wakeAt))),
    writes.map(({ append }) => fromHex(append.expectedHash ?? "")),
    writes.flatMap(({ append }, index) => append.events.map(() => index + 1)),
    ofEvents((event) => BigInt(event.seq)),
    ofEvents((event) => BigInt(event.time)),
    ofEvents((event) => toBytes(event.type)),
    ofEvents((event) => fromHex(event.hash)),
    ofEvents((event) => toBytes(event.data))
  ]
}

const COLUMNS = "kernel, version, status, finished, seq, hash, created_at, updated_at, wake_at"

const insertRuns = (runs: string, sequence: string): string => `created AS (
    INSERT INTO ${runs} (number, id, ${COLUMNS})
    SELECT nextval(${sequence}::regclass), id, ${COLUMNS} FROM batch b
    WHERE CASE WHEN expected = 0 AND (SELECT true FROM ${runs} r WHERE r.id = b.id) IS NULL
      THEN pg_try_advisory_xact_lock(${LOCK_CLASS}, hashtext(encode(id, 'hex'))) ELSE false END
    ON CONFLICT (id) DO NOTHING
    RETURNING number, id
  ),`

/** Whether the run `r` ends where the append `b` expects. After a failover, that `seq` can hold another event. */
const AS_EXPECTED = "r.seq = b.expected AND b.expected_hash IN ('', r.hash)"

// Without the ANY, the planner scans the whole table for this join, as long as it has only some thousands of rows.
const updateRuns = (runs: string): string => `held AS MATERIALIZED (
    SELECT *, (SELECT number FROM ${runs} r WHERE r.id = b.id AND ${AS_EXPECTED} FOR NO KEY UPDATE SKIP LOCKED)
    FROM batch b WHERE expected > 0
  ), updated AS (
    UPDATE ${runs} r SET (${COLUMNS}) = (${COLUMNS.replaceAll(/\w+/g, "h.$&")})
    FROM held h WHERE r.number = h.number AND r.number = ANY (ARRAY(SELECT number FROM held))
    RETURNING h.place, h.token, r.number
  ),`

const storedByEarlierAttempt = (runs: string, events: string): string => `WHEN unsure AND (
      SELECT e.token FROM ${events} e
      WHERE e.run = (SELECT number FROM ${runs} r WHERE r.id = b.id) AND e.seq = b.expected + 1 FOR KEY SHARE
    ) = token THEN 'stored'`

/**
 * The statement waits for no other writer, and is safe to send again. Each run is in a batch at most once. A locked run
 * is skipped, and a new one is claimed with an advisory lock, which unlike the unique index can be tried without
 * waiting. So overlapping batches cannot deadlock, and a transaction that hangs blocks only its own runs.
 *
 * It returns a row for each append that it did not write. Such an append is refused only if the statement's snapshot
 * shows another last event, and the events there are not from an earlier attempt. If they are, it locks the first, so
 * that this commit has something to flush and waits for any synchronous standby, as the earlier one may not have.
 *
 * The driver has a transaction's statements planned anew each time, so the text has only the parts that the batch
 * needs.
 */
const appendStatement = ({ schema, versionGuard }: Database, writes: ReadonlyArray<PendingAppend>): Statement => {
  const [runs, events] = [`${schema}.seawall_runs`, `${schema}.seawall_events`]
  const values = valuesOf(writes)
  const creates = writes.some(({ append }) => append.expected === 0)
  const updates = writes.some(({ append }) => append.expected > 0)
  const written = [
    ...(creates ? ["SELECT place, token, number FROM created JOIN batch USING (id)"] : []),
    ...(updates ? ["TABLE updated"] : [])
  ]
  const text = `WITH batch AS MATERIALIZED (
    SELECT * FROM unnest(
      $1::bytea[], $2::bigint[], $3::bigint[], $4::boolean[], $5::bytea[], $6::bigint[], $7::text[], $8::boolean[],
      $9::bigint[], $10::bytea[], $11::bigint[], $12::bigint[], $13::bigint[], $14::bytea[]
    ) WITH ORDINALITY AS b (id, expected, token, unsure, ${COLUMNS}, expected_hash, place)
    WHERE ${versionGuard}
  ),
  ${creates ? insertRuns(runs, `$${values.push(`${schema}.seawall_run_numbers`)}`) : ""}
  ${updates ? updateRuns(runs) : ""}
  written AS MATERIALIZED (${written.join(" UNION ALL ")}),
  logged AS (
    INSERT INTO ${events} (run, seq, time, token, type, hash, data)
    SELECT number, seq, time, token, type, hash, data
    FROM unnest($15::integer[], $16::bigint[], $17::bigint[], $18::bytea[], $19::bytea[], $20::bytea[])
      AS e (place, seq, time, type, hash, data)
    JOIN written USING (place)
  )
  SELECT place::integer, CASE
    ${writes.some(({ maybeCommitted }) => maybeCommitted) ? storedByEarlierAttempt(runs, events) : ""}
    WHEN coalesce((SELECT ${AS_EXPECTED} FROM ${runs} r WHERE r.id = b.id), expected = 0) THEN 'busy'
    ELSE 'refused' END AS outcome
  FROM batch b WHERE place NOT IN (SELECT place FROM written)`
  return [text, values]
}

/** `busy`: another transaction has locked the run, or has just changed it. A `Fault` is that of an earlier batch. */
type AppendResult = "stored" | "refused" | "busy" | Fault

export const makeAppend: (database: Database) => Effect.Effect<EventStoreService["append"], never, Scope.Scope> =
  Effect.fnUntraced(function* (database) {
    let lastFailure = { at: -Infinity, fault: closed }
    const recordFailure = (fault: Fault): void => {
      if (fault.transient) lastFailure = { at: performance.now(), fault: { ...fault, maybeCommitted: false } }
    }

    const commit = Effect.fnUntraced(function* (writes: ReadonlyArray<PendingAppend>) {
      // Appends whose deadline passed behind a failed batch share its fault. Otherwise each batch of a long queue would
      // wait for a timeout of its own.
      const unexpired = writes.filter(({ queuedAt, deadline }) => lastFailure.at < Math.max(queuedAt, deadline))
      const outcomes = new Map<PendingAppend | undefined, AppendResult>(unexpired.map((write) => [write, "stored"]))
      if (unexpired.length > 0) {
        const size = unexpired.reduce((total, write) => total + write.size, 0)
        const rows = yield* database
          .commit<{ place: number; outcome: AppendResult }>([appendStatement(database, unexpired)], size, true)
          .pipe(Effect.tapError((fault) => Effect.sync(() => recordFailure(fault))))
        for (const { place, outcome } of rows) outcomes.set(unexpired[place - 1], outcome)
      }
      return writes.map((write) => outcomes.get(write) ?? lastFailure.fault)
    })

    const submit = yield* makeGroupCommit<PendingAppend, AppendResult, Fault>({
      commit,
      shouldSplit: ({ reason }) => reason === "query" || reason === "damaged" || reason === "full",
      keyOf: ({ append }) => append.run.id,
      sizeOf: ({ size }) => size,
      // Each new run takes an entry in the server's lock table, which has 64 for each connection that it allows.
      maxWrites: 256,
      maxBytes: 4 * 1024 * 1024,
      closed: () => closed
    })

    return (append) =>
      Effect.suspend(() => {
        const [token, size] = [newToken(), sizeOfAppend(append)]
        return database.write((attempt) =>
          Effect.flatMap(submit({ ...attempt, append, token, size, queuedAt: performance.now() }), (outcome) => {
            if (outcome === "busy") return Effect.fail(locked)
            return typeof outcome === "string" ? Effect.succeed(outcome) : Effect.fail(outcome)
          })
        )
      }).pipe(
        Effect.flatMap((outcome) => (outcome === "stored" ? Effect.void : Effect.fail(appendRefused(append)))),
        Effect.uninterruptible
      )
  })
