/** Many runs' appends as one statement, which waits for no other writer and can safely be sent again. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { refused, sizeOfAppend } from "../../internal/stores/checks.ts"
import { makeGroupCommit } from "../../internal/stores/groupCommit.ts"
import type { Append, EventStoreService, RunRecord, StoredEvent } from "../../internal/stores/types.ts"
import type { Attempt, Database } from "./database.ts"
import { closed, type Fault, locked } from "./errors.ts"
import { LOCK_CLASS } from "./schema.ts"
import type { Statement } from "./session.ts"
import { fromHex, newToken, toBytes } from "./values.ts"

interface Write extends Attempt {
  readonly append: Append
  /** Stored with its events. Equal events do not prove an append to be ours: another worker may write the very same. */
  readonly token: bigint
  readonly size: number
  /** When it joined the queue. */
  readonly since: number
}

/** `busy`: another transaction has the run, or changed it just now. A fault is that of a batch before it in the queue. */
type Outcome = "stored" | "refused" | "busy" | Fault

// A new run takes a place in the server's table of locks, which has 64 for each connection that it allows.
const MAX_BATCH_WRITES = 256
const MAX_BATCH_BYTES = 4 * 1024 * 1024

/**
 * Each run is in a batch at most once. A run that is locked is passed over, and a new one is claimed with an advisory
 * lock, which unlike its unique index can be tried without waiting. So batches that overlap cannot deadlock, and a
 * transaction that hangs holds up only its own runs.
 *
 * It gives a row for each append that it did not write. That one is refused only if the statement's snapshot shows
 * another last event, and the events there are not from an earlier try. If they are, it locks the first, so that this
 * commit has something to flush and waits, as the lost one may not have, for any synchronous standby.
 */
const appendQuery = ({ schema, known }: Database): string => {
  const [runs, events] = [`${schema}.seawall_runs`, `${schema}.seawall_events`]
  return `WITH batch AS MATERIALIZED (
    SELECT * FROM unnest(
      $1::bytea[], $2::bigint[], $3::bigint[], $4::boolean[], $5::bytea[], $6::bigint[], $7::text[], $8::boolean[],
      $9::bigint[], $10::bytea[], $11::bigint[], $12::bigint[], $13::bigint[]
    ) WITH ORDINALITY
      AS b (id, expected, token, unsure, kernel, version, status, finished, seq, hash, created_at, updated_at, wake_at, place)
    WHERE ${known}
  ), created AS (
    INSERT INTO ${runs} (number, id, kernel, version, status, finished, seq, hash, created_at, updated_at, wake_at)
    SELECT nextval($20::regclass), id, kernel, version, status, finished, seq, hash, created_at, updated_at, wake_at
    FROM batch b
    WHERE CASE WHEN expected = 0 AND (SELECT true FROM ${runs} r WHERE r.id = b.id) IS NULL
      THEN pg_try_advisory_xact_lock(${LOCK_CLASS}, hashtext(encode(id, 'hex'))) ELSE false END
    ON CONFLICT (id) DO NOTHING
    RETURNING number, id
  ), updated AS (
    UPDATE ${runs} r SET (kernel, version, status, finished, seq, hash, created_at, updated_at, wake_at)
      = (b.kernel, b.version, b.status, b.finished, b.seq, b.hash, b.created_at, b.updated_at, b.wake_at)
    FROM batch b
    WHERE b.expected > 0 AND r.number = (
      SELECT number FROM ${runs} WHERE id = b.id AND seq = b.expected FOR NO KEY UPDATE SKIP LOCKED
    )
    RETURNING r.number, r.id
  ), written AS MATERIALIZED (
    SELECT place, token, number FROM (TABLE created UNION ALL TABLE updated) AS w JOIN batch USING (id)
  ), logged AS (
    INSERT INTO ${events} (run, seq, time, token, type, hash, data)
    SELECT number, seq, time, token, type, hash, data
    FROM unnest($14::integer[], $15::bigint[], $16::bigint[], $17::bytea[], $18::bytea[], $19::bytea[])
      AS e (place, seq, time, type, hash, data)
    JOIN written USING (place)
  )
  SELECT place::integer, CASE
    WHEN unsure AND (
      SELECT e.token FROM ${events} e
      WHERE e.run = (SELECT number FROM ${runs} r WHERE r.id = b.id) AND e.seq = b.expected + 1 FOR KEY SHARE
    ) = token THEN 'stored'
    WHEN coalesce((SELECT r.seq FROM ${runs} r WHERE r.id = b.id), 0) = expected THEN 'busy'
    ELSE 'refused' END AS outcome
  FROM batch b WHERE place NOT IN (SELECT place FROM written)`
}

const valuesOf = (writes: ReadonlyArray<Write>): ReadonlyArray<unknown> => {
  const ofRuns = (value: (run: RunRecord) => unknown) => writes.map(({ append }) => value(append.run))
  const events = writes.flatMap(({ append }) => append.events)
  const ofEvents = (value: (event: StoredEvent) => unknown) => events.map(value)
  return [
    ofRuns((run) => toBytes(run.id)),
    writes.map(({ append }) => BigInt(append.expected)),
    writes.map(({ token }) => token),
    writes.map(({ unsure }) => unsure),
    ofRuns((run) => toBytes(run.kernel)),
    ofRuns((run) => BigInt(run.version)),
    ofRuns((run) => run.status),
    ofRuns((run) => Boolean(run.finished)),
    ofRuns((run) => BigInt(run.seq)),
    ofRuns((run) => fromHex(run.hash)),
    ofRuns((run) => BigInt(run.createdAt)),
    ofRuns((run) => BigInt(run.updatedAt)),
    ofRuns((run) => (run.wakeAt === undefined ? null : BigInt(run.wakeAt))),
    writes.flatMap(({ append }, index) => append.events.map(() => index + 1)),
    ofEvents((event) => BigInt(event.seq)),
    ofEvents((event) => BigInt(event.time)),
    ofEvents((event) => toBytes(event.type)),
    ofEvents((event) => fromHex(event.hash)),
    ofEvents((event) => toBytes(event.data))
  ]
}

export const makeAppend: (database: Database) => Effect.Effect<EventStoreService["append"], never, Scope.Scope> =
  Effect.fnUntraced(function* (database) {
    const query = appendQuery(database)
    const sequence = `${database.schema}.seawall_run_numbers`
    let setback = { at: -Infinity, fault: closed }
    const note = (fault: Fault): void => {
      if (fault.passing) setback = { at: performance.now(), fault: { ...fault, unsure: false } }
    }

    const commit = Effect.fnUntraced(function* (writes: ReadonlyArray<Write>) {
      // Those that ran out of time behind a batch that failed share its fault, or each batch of a long queue would
      // wait out a timeout of its own.
      const due = writes.filter(({ since, until }) => setback.at < Math.max(since, until))
      const outcomes = new Map<Write | undefined, Outcome>(due.map((write) => [write, "stored"]))
      if (due.length > 0) {
        const statement: Statement = [query, [...valuesOf(due), sequence]]
        const size = due.reduce((total, write) => total + write.size, 0)
        const rows = yield* database
          .commit<{ place: number; outcome: Outcome }>([statement], size)
          .pipe(Effect.tapError((fault) => Effect.sync(() => note(fault))))
        for (const { place, outcome } of rows) outcomes.set(due[place - 1], outcome)
      }
      return writes.map((write) => outcomes.get(write) ?? setback.fault)
    })

    const submit = yield* makeGroupCommit<Write, Outcome, Fault>({
      commit,
      mayBeOneWrite: ({ reason }) => reason === "query" || reason === "damaged" || reason === "full",
      keyOf: ({ append }) => append.run.id,
      sizeOf: ({ size }) => size,
      maxWrites: MAX_BATCH_WRITES,
      maxSize: MAX_BATCH_BYTES,
      closed: () => closed
    })

    return (append) =>
      Effect.suspend(() => {
        const [token, size] = [newToken(), sizeOfAppend(append)]
        return database.write((attempt) =>
          Effect.flatMap(submit({ ...attempt, append, token, size, since: performance.now() }), (outcome) => {
            if (outcome === "busy") return Effect.fail(locked)
            return typeof outcome === "string" ? Effect.succeed(outcome) : Effect.fail(outcome)
          })
        )
      }).pipe(
        Effect.flatMap((outcome) => (outcome === "stored" ? Effect.void : Effect.fail(refused(append)))),
        Effect.uninterruptible
      )
  })
