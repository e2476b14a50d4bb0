/** What the SQLite and Postgres stores share: the row of a run, the size of an append, detached effects, and errors. */
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import type { Append, RunRecord, RunStatusName } from "../../EventStore.ts"

/** A 64-bit integer as a driver returns it. An application's own Postgres client may have a codec that returns text. */
export type Int8 = bigint | number | string

/** A row of the table of runs. `Text` and `Hash` are how the database stores a user's string and a hash. */
export interface RunRow<Text, Hash> {
  readonly number: Int8
  readonly id: Text
  readonly kernel: Text
  readonly version: Int8
  readonly status: RunStatusName
  readonly finished: boolean | number
  readonly seq: Int8
  readonly hash: Hash
  readonly created_at: Int8
  readonly updated_at: Int8
  readonly wake_at: Int8 | null
}

export const runDecoder =
  <Text, Hash>(text: (stored: Text) => string, hash: (stored: Hash) => string) =>
  (row: RunRow<Text, Hash>): RunRecord => ({
    id: text(row.id),
    kernel: text(row.kernel),
    version: Number(row.version),
    status: row.status,
    finished: Boolean(row.finished),
    seq: Number(row.seq),
    hash: hash(row.hash),
    createdAt: Number(row.created_at),
    updatedAt: Number(row.updated_at),
    wakeAt: row.wake_at === null ? undefined : Number(row.wake_at)
  })

/** The bytes that a row adds to a batch besides its payload, so that many small events fill a batch too. */
const ROW_BYTES = 1024

/** About how many bytes an append adds to a batch. */
export const sizeOfAppend = ({ events }: Append): number =>
  events.reduce((size, { data }) => size + data.length + ROW_BYTES, 0)

/**
 * Runs an effect in a context of its own, so that it sees no caller's clock, transaction or deadline. An interruption
 * is forwarded but not awaited, since a driver can take seconds to give up on a server that does not respond.
 */
export const runDetached = <A, E>(effect: Effect.Effect<A, E>): Effect.Effect<A, E> =>
  Effect.callback((resume) => {
    const fiber = Effect.runFork(effect)
    fiber.addObserver(resume)
    return Effect.sync(() => fiber.interruptUnsafe())
  })

/** The error of Node or of the database inside Effect's wrappers. Node aggregates one for each address of a host. */
export const rootCause = (error: unknown): unknown => {
  if (error instanceof AggregateError) return rootCause(error.errors[0])
  return Predicate.hasProperty(error, "cause") && error.cause !== undefined ? rootCause(error.cause) : error
}
