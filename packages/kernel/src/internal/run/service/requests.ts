/** What callers ask of runs. Each request is one append, and leaves the run's work to a worker. */
import type { DurationInput } from "@seawall/core"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import * as Schedule from "effect/Schedule"
import { type ReplayFailed, RunRefused, RunStoreError } from "../../../RunErrors.ts"
import { messageOf } from "../../messageOf.ts"
import type { RunRecord } from "../../eventStore/types.ts"
import { retryIfEventsLost, confirm, lostEventsError } from "../log/confirm.ts"
import { isFinished } from "../log/controlState.ts"
import type { Entry, AttemptReleased, Request } from "../log/events.ts"
import { canonical } from "../log/hashChain.ts"
import { findRecord, replayTo, load, loadAt, type LoadError } from "../log/replay.ts"
import { commitBusOf } from "../log/commitBus.ts"
import { type Machine, wholeMillis } from "../definition/machine.ts"
import { RunState, EventTooLarge } from "../log/runState.ts"
import { masked } from "../log/secrets.ts"
import { inSinkOrder, report, type KernelContext } from "../reducer/context.ts"
import type { Stores } from "../log/snapshots.ts"
import { statusName } from "../log/status.ts"

// Not exported, for the reason given at `LoadError`.
type RequestErrors = RunRefused | LoadError

export type RequestError = RequestErrors

export const refuse = (runId: string, reason: RunRefused["reason"], why: string): RunRefused =>
  new RunRefused({
    runId: String(runId),
    reason,
    message: `Run ${JSON.stringify(runId)}: ${why.replace(/(?<![.?])$/, ".")}`
  })

/** Runs code that throws if the caller's values are at fault. */
const checking = <A>(runId: string, body: () => A): Effect.Effect<A, RunRefused> =>
  Effect.try({
    try: body,
    catch: (thrown) =>
      thrown instanceof RunRefused
        ? thrown
        : refuse(runId, thrown instanceof EventTooLarge ? "tooLarge" : "invalid", messageOf(thrown))
  })

const requireName = (what: string, name: unknown): void => {
  // A lone surrogate would not come back from a database as it went in.
  if (Predicate.isString(name) && name.length <= 256 && /^[^\p{Cc}\p{Cs}]+$/u.test(name)) return
  throw new Error(`${what} must be 1 to 256 characters, with no control character`)
}

/** Appends a new run. It gives false, and appends nothing, if the id is taken. */
const create = (stores: Stores, run: RunState): Effect.Effect<boolean, RunStoreError> =>
  commitBusOf(stores.events)
    .commit(run)
    .pipe(
      Effect.as(true),
      Effect.catchTag("AppendRefused", () => Effect.succeed(false))
    )

/** The record of the run that has taken an id. The caller may be repeating a request, so the record is confirmed. */
const holderOf = (stores: Stores, runId: string): Effect.Effect<RunRecord, RunStoreError> =>
  findRecord(stores, runId, undefined).pipe(
    Effect.catchTag("RunNotFound", () => lostEventsError(runId)),
    Effect.tap((record) => confirm(stores, record))
  )

/** The options of `start`. */
export interface StartOptions {
  /** The time for the whole run, from now and across restarts. A run that has not ended by then fails. */
  readonly deadline?: DurationInput | undefined
}

export const start = Effect.fnUntraced(function* (
  site: KernelContext,
  runId: string,
  value: unknown,
  options: StartOptions | undefined
): Effect.fn.Return<boolean, RunRefused | ReplayFailed | RunStoreError> {
  const { stores, machine, hashState, sink } = site
  const now = yield* Clock.currentTimeMillis
  const run = new RunState(runId, machine.name, machine)
  const { input, state } = yield* checking(runId, () => {
    requireName("An id", runId)
    const input = machine.input.encode(value)
    const deadline =
      options?.deadline === undefined ? {} : { deadline: run.timeAt(now) + wholeMillis("A deadline", options.deadline) }
    const started: Entry = { type: "Started", kernel: machine.name, version: machine.version, input, ...deadline }
    run.stage(started, now, { maxBytes: machine.maxEventBytes, hashState })
    return { input, state: sink === undefined ? null : masked(machine.state.encode(run.state)) }
  })
  const reported = Effect.tap(create(stores, run), (created) =>
    report(sink, created ? [{ _tag: "StateWrite", state, kernel: machine.name, runId, seq: 1 }] : [])
  )
  if (yield* inSinkOrder(site, runId, reported)) return true

  const taken = refuse(runId, "exists", "the id is taken by a run with other input. Use another id")
  const record = yield* holderOf(stores, runId)
  if (record.kernel !== machine.name) return yield* taken
  let same = false
  const onEvent = (_: unknown, entry: Entry) =>
    (same = entry.type === "Started" && canonical(entry.input) === canonical(input))
  yield* replayTo(stores, record, 1, { machine, onEvent })
  if (!same) return yield* taken
  // The first try may have been stored with no answer, and then no worker has heard of it.
  commitBusOf(stores.events).publish(record)
  return false
}, retryIfEventsLost)

/** Tries again at once: a refusal means that another process has just appended, and the next read will see it. */
const whileRefused = Schedule.recurs(200)

/**
 * Appends the request that `decide` makes of the run as it stands, if it makes one, and gives whether it did. A repeat
 * finds its work done, or is refused for the run's state. Either tells the caller that the first try was stored, so
 * what was read is confirmed first.
 */
const request = (
  stores: Stores,
  runId: string,
  machine: Machine | undefined,
  decide: (run: RunState) => Request | AttemptReleased | undefined
): Effect.Effect<boolean, RequestError> => {
  const local = commitBusOf(stores.events)
  const attempt = Effect.gen(function* () {
    const run = yield* load(stores, runId, { machine, fromSnapshot: true })
    const read = run.record()
    const now = yield* Clock.currentTimeMillis
    const made = yield* checking(runId, () => {
      const entry = decide(run)
      if (entry === undefined) return false
      // The request's value is in today's form, so the log must say that from here on.
      if (machine !== undefined && run.control.version !== machine.version) {
        run.stage({ type: "Migrated", version: machine.version }, now)
      }
      run.stage(entry, now, { maxBytes: machine?.maxEventBytes ?? 64 * 1024 })
      return true
    }).pipe(Effect.tapError(({ reason }) => (reason === "state" ? confirm(stores, read) : Effect.void)))
    if (made) return yield* Effect.as(local.commit(run), true)
    yield* confirm(stores, read)
    // As in `start`, a repeat may be the first that a worker hears of a request.
    local.publish(read)
    return false
  })
  return local.withRunLock(runId, attempt).pipe(
    retryIfEventsLost,
    Effect.retry({ schedule: whileRefused, while: (error) => error._tag === "AppendRefused" }),
    Effect.catchTag("AppendRefused", () => {
      const message = `Run ${JSON.stringify(runId)} is being written too fast by another process. Try again.`
      return new RunStoreError({ reason: "locked", message })
    })
  )
}

const wrongState = (run: RunState, wanted: string): RunRefused => {
  const status = statusName(run.control)
  return refuse(
    run.id,
    "state",
    `${wanted}, and this one is ${status === "failed" && isFinished(run.control) ? "failed for good" : status}`
  )
}

const MAX_INBOX = 1000

export const signal = (
  stores: Stores,
  machine: Machine,
  runId: string,
  { name, value, key }: { readonly name: string; readonly value: unknown; readonly key: string | undefined }
): Effect.Effect<boolean, RequestError> =>
  request(stores, runId, machine, (run) => {
    const payload = machine.signal(name).encode(value)
    if (key !== undefined) requireName("A signal's key", key)
    if (key !== undefined && run.control.signalKeys.includes(key)) return undefined
    if (isFinished(run.control)) throw wrongState(run, "a finished run takes no signal")
    if (run.control.inbox.length >= MAX_INBOX) {
      throw refuse(runId, "inboxFull", `${MAX_INBOX} signals are waiting already. Send this one when it has taken some`)
    }
    return { type: "SignalReceived", signal: name, payload, ...(key === undefined ? {} : { key }) }
  })

export const resume = (
  stores: Stores,
  machine: Machine,
  runId: string,
  value: unknown
): Effect.Effect<boolean, RequestError> =>
  request(stores, runId, machine, (run) => {
    const { pending, end } = run.control
    if (end !== undefined || pending?.kind !== "interrupt" || pending.answer !== undefined) {
      throw wrongState(run, "only a run that is blocked on an interrupt can be resumed")
    }
    return { type: "ResumeRequested", value: machine.resume.encode(value) }
  })

export const retry = (stores: Stores, runId: string): Effect.Effect<boolean, RequestError> =>
  request(stores, runId, undefined, (run) => {
    if (run.control.end === undefined || isFinished(run.control)) {
      throw wrongState(run, "only a run that has failed recoverably can be retried")
    }
    return { type: "RetryRequested" }
  })

export const cancel = (stores: Stores, runId: string, reason = ""): Effect.Effect<boolean, RequestError> =>
  request(stores, runId, undefined, (run) => {
    if (run.control.end?.kind === "cancelled") return undefined
    if (isFinished(run.control)) throw wrongState(run, "a finished run cannot be cancelled")
    return { type: "Cancelled", reason: String(reason) }
  })

/** Takes back the crash that another worker counted when it took over an attempt of this one's. */
export const releaseLate = (
  stores: Stores,
  runId: string,
  attempt: AttemptReleased
): Effect.Effect<boolean, RequestError> =>
  request(stores, runId, undefined, ({ control }) =>
    control.end === undefined && control.crashes?.action === attempt.action ? { ...attempt, late: true } : undefined
  )

export const fork = Effect.fnUntraced(function* (
  stores: Stores,
  runId: string,
  seq: number,
  newId: string,
  machine?: Machine
): Effect.fn.Return<void, RequestError> {
  yield* checking(newId, () => requireName("An id", newId))
  const record = yield* findRecord(stores, runId, machine?.name)
  const copy = new RunState(newId, record.kernel, undefined)
  yield* loadAt(stores, record, seq, { machine, onEvent: (event, entry) => copy.stageStored(event, entry) })
  copy.stage({ type: "Forked", from: runId }, yield* Clock.currentTimeMillis)
  if (yield* create(stores, copy)) return
  yield* holderOf(stores, newId)
  return yield* refuse(newId, "exists", "the id is taken. Fork to another")
}, retryIfEventsLost)
