import { Checkpoint, Runs, SnapshotStore } from "@seawall/kernel"
import { SqliteStore } from "@seawall/kernel/sqlite"
import { Effect, Layer, Logger, Option } from "effect"
import { describe, expect, it } from "vitest"
import { handlers, Job, work } from "./fixtures/runs-0.1/job.ts"
import { Job as Recovering } from "./fixtures/runs-recovery/job.ts"
import { copyOfStore, expected, expectedOf } from "./support/storedRuns.ts"

/** Runs a test on a copy of the database, and expects that nothing is logged, such as a snapshot being passed over. */
const onCopy = async (kernel, { fixture, ...options }, body) => {
  const logged = []
  await Effect.gen(body).pipe(
    Effect.provide(Layer.provideMerge(kernel, SqliteStore.layer({ path: copyOfStore(fixture), ...options }))),
    Effect.provide(Logger.layer([Logger.make(({ message }) => logged.push(message))])),
    Effect.runPromise
  )
  expect(logged).toEqual([])
}

const distinct = (values) => [...new Set(values)].sort()

const expectAsStored = Effect.fnUntraced(function* (kernel, runs) {
  expect((yield* Runs.list()).runs).toMatchObject(runs.map(({ record }) => record))
  for (const { record, state, timeline } of runs) {
    const replayed = { seq: record.seq, state, status: timeline.status }
    expect(yield* kernel.verify(record.id)).toEqual(replayed)
    expect(yield* kernel.replayFromSnapshot(record.id)).toEqual(replayed)
    expect(yield* kernel.timeline(record.id)).toEqual(timeline)
  }
})

describe("a database written by release 0.1", () => {
  it("holds every status, every kind of wait and failure, and every type of event", () => {
    const statuses = expected.map(({ timeline }) => timeline.status)
    const events = expected.flatMap(({ timeline }) => timeline.events)
    expect(distinct(statuses.map(({ _tag, on, cause }) => `${_tag} ${on?._tag ?? cause ?? ""}`.trim())).join()).toBe(
      "Blocked Interrupt,Blocked Retry,Blocked Signal,Blocked Sleep,Cancelled,Completed," +
        "Failed deadline,Failed defect,Failed kernel,Running"
    )
    expect(distinct(events.map(({ type }) => type)).join()).toBe(
      "ActionDenied,ActionFailed,ActionRequested,ActionSucceeded,AttemptFailed,AttemptStarted,Cancelled,Completed," +
        "Emitted,Failed,Forked,Interrupted,Migrated,ResumeRequested,Resumed,Retried,RetryRequested,SignalReceived," +
        "SignalTaken,SleepEnded,SleepStarted,Started,WaitStarted,WaitTimedOut"
    )
    expect(events.some((event) => "stateHash" in event)).toBe(true)
  })

  it.each([{ readOnly: true }, { readOnly: false }])("lists, verifies and shows each run as it was (%o)", (options) =>
    onCopy(Job.layerClient, options, function* () {
      yield* expectAsStored(Job, expected)
    })
  )

  it("has snapshots that open as checkpoints", () =>
    onCopy(Job.layerClient, {}, function* () {
      for (const id of ["completed", "blocked-signal", "blocked-version-1", "running-cut-off"]) {
        const { seq, bytes } = Option.getOrThrow(
          yield* SnapshotStore.SnapshotStore.use((snapshots) => snapshots.latest(id, Infinity))
        )
        expect((yield* Checkpoint.decode(bytes)).metadata).toMatchObject({ kernelId: id, currentStep: BigInt(seq) })
      }
    }))

  it("goes on with each unfinished run, repeating no logged action and keeping the keys of those cut off", async () => {
    const calls = []
    const watched = (input, context) => (calls.push(context), work(input, context))
    const ok = "work.succeeded ok on attempt 1"
    const results = {
      "running-new/é \u{1F30A}": [ok],
      "blocked-fork": [ok, "slept", ok],
      "running-cut-off": ["note first", "work.succeeded ok on attempt 2"],
      "running-cut-off-once": ["note first", "once.failed OutcomeUnknown"],
      "blocked-signal": [ok, "go.received", "paid.received 5", ok],
      "blocked-timeout": ["timedOut"],
      "blocked-deadline": `Run "blocked-deadline" failed. The run's deadline passed.`,
      "blocked-sleep": [ok, "slept", ok],
      "blocked-retry": ["work.succeeded flaky on attempt 2"],
      "blocked-interrupt": [ok, "resumed yes"],
      "blocked-version-1": [ok, "go.received", ok],
      "failed-recoverably": [ok, "retried", ok],
      "failed-reducer": ["retried", ok]
    }
    const unfinished = expected.filter(({ record }) => !record.finished)
    expect(distinct(unfinished.map(({ record }) => record.id))).toEqual(distinct(Object.keys(results)))

    await onCopy(Job.layer({ ...handlers, work: watched, once: watched }), {}, function* () {
      expect(yield* Job.signal("blocked-signal", "paid", { cents: 6n }, { key: "early" })).toBe(false)
      for (const id of ["blocked-signal", "blocked-version-1"]) yield* Job.signal(id, "go")
      for (const id of ["failed-recoverably", "failed-reducer"]) yield* Job.retry(id)
      yield* Job.resume("blocked-interrupt", "yes")
      for (const { record, timeline } of unfinished) {
        const result = yield* Effect.catchTag(Job.result(record.id), "RunFailed", (error) =>
          Effect.succeed(error.message)
        )
        expect([record.id, result]).toEqual([record.id, results[record.id]])
        yield* Job.verify(record.id)
        expect((yield* Job.timeline(record.id)).events.slice(0, record.seq)).toEqual(timeline.events)
      }
    })

    const storedKeys = expected.flatMap(({ timeline }) =>
      timeline.events.filter(({ type }) => type === "ActionRequested").map(({ key }) => key)
    )
    const describeCall = ({ runId, idempotencyKey }) =>
      `${runId} ${storedKeys.includes(idempotencyKey) ? "old" : "new"}`
    expect(calls.map(describeCall).sort()).toEqual([
      "blocked-fork new",
      "blocked-retry old",
      "blocked-signal new",
      "blocked-sleep new",
      "blocked-version-1 new",
      "failed-recoverably new",
      "running-cut-off old",
      "running-new/é \u{1F30A} new"
    ])
  })
})

describe("a database with released attempts, crashes and an ignored failure", () => {
  const fixture = "runs-recovery"

  it("lists, verifies and shows each run as it was", () =>
    onCopy(Recovering.layerClient, { fixture }, function* () {
      yield* expectAsStored(Recovering, expectedOf(fixture))
    }))

  it("goes on with each run, and with its count of crashes", () => {
    const succeed = (_, { attempt }) => Effect.succeed(`on attempt ${attempt}`)
    return onCopy(Recovering.layer({ ...handlers, work: succeed, once: succeed }), { fixture }, function* () {
      yield* Recovering.retry("failed-crashes")
      const endOf = Effect.fnUntraced(function* ({ record: { id, seq } }) {
        const result = yield* Recovering.result(id)
        const { events } = yield* Recovering.timeline(id)
        return [id, [...result, ...events.slice(seq).flatMap(({ crashes }) => crashes ?? [])]]
      })
      expect(Object.fromEntries(yield* Effect.forEach(expectedOf(fixture), endOf))).toEqual({
        released: ["work.succeeded on attempt 2"],
        "released-once": ["once.failed OutcomeUnknown"],
        "released-unstarted": ["once.succeeded on attempt 2"],
        "released-late": ["work.succeeded on attempt 3", 1],
        "crashed-twice": ["work.succeeded on attempt 3", 2],
        "crashed-once": ["once.failed OutcomeUnknown", "work.succeeded on attempt 2", 2],
        "failed-crashes": ["retried", "work.succeeded on attempt 3"],
        ignored: ["work.succeeded on attempt 1"]
      })
    })
  })
})
