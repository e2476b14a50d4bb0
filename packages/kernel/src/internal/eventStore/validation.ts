/** What every store refuses, in the same words, before it looks at what it holds. */
import * as Effect from "effect/Effect"
import { AppendRefused, RunStoreError } from "../../RunErrors.ts"
import type { Append, EventStoreService, RunStatusName, SnapshotStoreService } from "./types.ts"

const MEBIBYTE = 1024 * 1024
export const MAX_EVENT_BYTES: number = 64 * MEBIBYTE
export const MAX_SNAPSHOT_BYTES: number = 512 * MEBIBYTE
export const DEFAULT_PAGE = 100
const MAX_PAGE = 1000

const statuses: ReadonlyArray<RunStatusName> = ["running", "blocked", "completed", "failed", "cancelled"]

/** What is wrong, if anything is. */
type Problem = string | false | undefined

const isCount = (n: number): boolean => Number.isSafeInteger(n) && n >= 0
const isHash = (text: string): boolean => /^[0-9a-f]{64}$/.test(text)

const count = (name: string, n: number): Problem =>
  !isCount(n) && `The ${name} must be a whole number of at least 0, but is ${n}.`
const bound = (name: string, n: number): Problem => n !== Infinity && count(name, n)
const time = (name: string, n: number): Problem =>
  !Number.isSafeInteger(n) && `The ${name} must be a whole number of milliseconds, but is ${n}.`

// No UTF-16 unit takes more than 3 bytes, so most texts need no measuring.
const isTooLarge = (text: string): boolean =>
  text.length * 3 > MAX_EVENT_BYTES && Buffer.byteLength(text) > MAX_EVENT_BYTES

const eventsProblem = ({ expected, events }: Append): Problem => {
  for (const [index, event] of events.entries()) {
    const seq = expected + index + 1
    const problem =
      (event.seq !== seq && `Event ${seq} is numbered ${event.seq}.`) ||
      time("time of an event", event.time) ||
      (!isHash(event.hash) && `The hash of event ${seq} is not 64 lower-case hex digits.`) ||
      (isTooLarge(event.data) && `Event ${seq} is over the limit of ${MAX_EVENT_BYTES / MEBIBYTE} MiB.`)
    if (problem) return problem
  }
  return false
}

const statusProblem = (status: RunStatusName): Problem =>
  !statuses.includes(status) && `The status must be one of ${statuses.join(", ")}, but is ${JSON.stringify(status)}.`

const appendProblem = (append: Append): Problem => {
  const { expected, expectedHash, events, run } = append
  const last = events.at(-1)
  const problem =
    count("expected number", expected) ||
    (expectedHash !== undefined && !isHash(expectedHash) && "The expected hash is not 64 lower-case hex digits.") ||
    (last === undefined && "It has no events.") ||
    eventsProblem(append) ||
    ((run.seq !== last?.seq || run.hash !== last.hash) && "The run's number and hash are not its last event's.") ||
    statusProblem(run.status) ||
    count("version", run.version) ||
    time("createdAt", run.createdAt) ||
    time("updatedAt", run.updatedAt) ||
    time("wakeAt", run.wakeAt ?? 0)
  return problem && `The append to run ${JSON.stringify(run.id)} cannot be stored. ${problem}`
}

const unless = <A, E>(problem: Problem, go: () => Effect.Effect<A, E>): Effect.Effect<A, E | RunStoreError> =>
  problem ? Effect.fail(new RunStoreError({ reason: "query", message: problem })) : go()

/** What a row costs a batch besides its payload, in bytes, so that many small events fill one too. */
const ROW_COST = 1024

/** About the bytes that an append adds to a batch. */
export const sizeOfAppend = ({ events }: Append): number =>
  events.reduce((size, { data }) => size + data.length + ROW_COST, 0)

/** The error for an append that expected another last event. */
export const refused = ({ run, expected }: Append): AppendRefused =>
  new AppendRefused({
    runId: run.id,
    message:
      expected === 0
        ? `Run ${JSON.stringify(run.id)} has already been started.`
        : `Run ${JSON.stringify(run.id)} no longer ends at event ${expected}: another writer changed it first.`
  })

/** Lets only well-formed requests reach a store, whose cursors must be order numbers in decimal. */
export const checkedEvents = (store: EventStoreService): EventStoreService => ({
  append: (append) => unless(appendProblem(append), () => store.append(append)),
  read: (runId, after, limit) =>
    unless(count("event number", after) || bound("limit", limit), () => store.read(runId, after, limit)),
  get: store.get,
  ...(store.getMany && { getMany: store.getMany }),
  ...(store.confirm && { confirm: store.confirm }),
  list: (query = {}) => {
    const { cursor, limit = DEFAULT_PAGE, status } = query
    const problem =
      (!(isCount(limit) && limit >= 1 && limit <= MAX_PAGE) &&
        `The limit must be a whole number from 1 to ${MAX_PAGE}, but is ${limit}.`) ||
      (status !== undefined && statusProblem(status)) ||
      (cursor !== undefined &&
        !/^[1-9]\d{0,14}$/.test(cursor) &&
        `The cursor must be the "next" of an earlier page, but is ${JSON.stringify(cursor)}.`)
    return unless(problem, () => store.list(query))
  },
  due: (kernel, limit, after) =>
    unless(bound("limit", limit) || time("wakeAt", after?.wakeAt ?? 0), () => store.due(kernel, limit, after)),
  prune: (query, limit) => {
    const isTime = typeof query.before === "number" && !Number.isNaN(query.before)
    const problem = !isTime && `The time to prune before must be a number of milliseconds, but is ${query.before}.`
    return unless(problem || bound("limit", limit), () => store.prune(query, limit))
  },
  pollMillis: store.pollMillis
})

/** Lets only well-formed requests reach a store of snapshots. */
export const checkedSnapshots = (store: SnapshotStoreService): SnapshotStoreService => ({
  save: (runId, snapshot) => {
    const problem =
      snapshot.bytes.length > MAX_SNAPSHOT_BYTES &&
      `The snapshot of run ${JSON.stringify(runId)} is over the limit of ${MAX_SNAPSHOT_BYTES / MEBIBYTE} MiB.`
    return unless(problem || count("event number", snapshot.seq), () => store.save(runId, snapshot))
  },
  latest: (runId, atMost) => unless(bound("event number", atMost), () => store.latest(runId, atMost)),
  delete: store.delete
})
