/** Validates the arguments of a store's operations, so that every store rejects the same ones in the same words. */
import * as Effect from "effect/Effect"
import type { Append, RunStatusName, Service as EventStoreService } from "../../EventStore.ts"
import { AppendRefused, RunStoreError } from "../../RunErrors.ts"
import type { Service as SnapshotStoreService } from "../../SnapshotStore.ts"

const MEBIBYTE = 1024 * 1024
const MAX_EVENT_BYTES = 64 * MEBIBYTE
const MAX_SNAPSHOT_BYTES = 512 * MEBIBYTE
export const DEFAULT_PAGE_SIZE = 100
const MAX_PAGE_SIZE = 1000

const statuses: ReadonlyArray<RunStatusName> = ["running", "blocked", "completed", "failed", "cancelled"]

/** The problem that a check found, or a falsy value. */
type CheckResult = string | false | undefined

const isCount = (n: number): boolean => Number.isSafeInteger(n) && n >= 0
const isHash = (text: string): boolean => /^[0-9a-f]{64}$/.test(text)

const checkCount = (name: string, n: number): CheckResult =>
  !isCount(n) && `The ${name} must be a whole number of at least 0, but is ${n}.`
const checkLimit = (name: string, n: number): CheckResult => n !== Infinity && checkCount(name, n)
const checkTime = (name: string, n: number): CheckResult =>
  !Number.isSafeInteger(n) && `The ${name} must be a whole number of milliseconds, but is ${n}.`

// No UTF-16 unit takes more than 3 bytes, so most strings need no measuring.
const isTooLarge = (text: string): boolean =>
  text.length * 3 > MAX_EVENT_BYTES && Buffer.byteLength(text) > MAX_EVENT_BYTES

const checkEvents = ({ expected, events }: Append): CheckResult => {
  for (const [index, event] of events.entries()) {
    const seq = expected + index + 1
    const problem =
      (event.seq !== seq && `Event ${seq} is numbered ${event.seq}.`) ||
      checkTime("time of an event", event.time) ||
      (!isHash(event.hash) && `The hash of event ${seq} is not 64 lower-case hex digits.`) ||
      (isTooLarge(event.data) && `Event ${seq} is over the limit of ${MAX_EVENT_BYTES / MEBIBYTE} MiB.`)
    if (problem) return problem
  }
  return false
}

const checkStatus = (status: RunStatusName): CheckResult =>
  !statuses.includes(status) && `The status must be one of ${statuses.join(", ")}, but is ${JSON.stringify(status)}.`

const checkAppend = (append: Append): CheckResult => {
  const { expected, expectedHash, events, run } = append
  const last = events.at(-1)
  const problem =
    checkCount("expected number", expected) ||
    (expectedHash !== undefined && !isHash(expectedHash) && "The expected hash is not 64 lower-case hex digits.") ||
    (last === undefined && "It has no events.") ||
    checkEvents(append) ||
    ((run.seq !== last?.seq || run.hash !== last.hash) && "The run's number and hash are not its last event's.") ||
    checkStatus(run.status) ||
    checkCount("version", run.version) ||
    checkTime("createdAt", run.createdAt) ||
    checkTime("updatedAt", run.updatedAt) ||
    checkTime("wakeAt", run.wakeAt ?? 0)
  return problem && `The append to run ${JSON.stringify(run.id)} cannot be stored. ${problem}`
}

const ifValid = <A, E>(problem: CheckResult, request: () => Effect.Effect<A, E>): Effect.Effect<A, E | RunStoreError> =>
  problem ? Effect.fail(new RunStoreError({ reason: "query", message: problem })) : request()

/** The error for an append that expected another last event. */
export const appendRefused = ({ run, expected }: Append): AppendRefused =>
  new AppendRefused({
    runId: run.id,
    message:
      expected === 0
        ? `Run ${JSON.stringify(run.id)} has already been started.`
        : `Run ${JSON.stringify(run.id)} no longer ends at event ${expected}: another writer changed it first.`
  })

/** Wraps an event store with validation. The store's cursors must be positive integers in decimal. */
export const withEventValidation = (store: EventStoreService): EventStoreService => ({
  ...store,
  append: (append) => ifValid(checkAppend(append), () => store.append(append)),
  read: (runId, after, limit) =>
    ifValid(checkCount("event number", after) || checkLimit("limit", limit), () => store.read(runId, after, limit)),
  list: (query = {}) => {
    const { cursor, limit = DEFAULT_PAGE_SIZE, status } = query
    const problem =
      (!(isCount(limit) && limit >= 1 && limit <= MAX_PAGE_SIZE) &&
        `The limit must be a whole number from 1 to ${MAX_PAGE_SIZE}, but is ${limit}.`) ||
      (status !== undefined && checkStatus(status)) ||
      (cursor !== undefined &&
        !/^[1-9]\d{0,14}$/.test(cursor) &&
        `The cursor must be the "next" of an earlier page, but is ${JSON.stringify(cursor)}.`)
    return ifValid(problem, () => store.list(query))
  },
  due: (kernel, limit, after) =>
    ifValid(checkLimit("limit", limit) || checkTime("wakeAt", after?.wakeAt ?? 0), () =>
      store.due(kernel, limit, after)
    ),
  prune: (query, limit) => {
    const isTime = typeof query.before === "number" && !Number.isNaN(query.before)
    const problem = !isTime && `The time to prune before must be a number of milliseconds, but is ${query.before}.`
    return ifValid(problem || checkLimit("limit", limit), () => store.prune(query, limit))
  }
})

export const withSnapshotValidation = (store: SnapshotStoreService): SnapshotStoreService => ({
  save: (runId, snapshot) => {
    const problem =
      snapshot.bytes.length > MAX_SNAPSHOT_BYTES &&
      `The snapshot of run ${JSON.stringify(runId)} is over the limit of ${MAX_SNAPSHOT_BYTES / MEBIBYTE} MiB.`
    return ifValid(problem || checkCount("event number", snapshot.seq), () => store.save(runId, snapshot))
  },
  latest: (runId, atMost) => ifValid(checkLimit("event number", atMost), () => store.latest(runId, atMost)),
  delete: store.delete
})
