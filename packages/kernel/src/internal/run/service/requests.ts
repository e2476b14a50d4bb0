/** The requests that callers make of runs. Each is one append, and leaves the run's execution to a worker. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import type { RunRecord } from "../../../EventStore.ts"
import type { StartOptions } from "../../../Kernel.ts"
import type { ReplayFailed, RunRefused, RunStoreError } from "../../../RunErrors.ts"
import type { LogEvent } from "../../../Runs.ts"
import { type Machine, wholeMillis } from "../definition/machine.ts"
import { maskSecrets } from "../definition/maskSecrets.ts"
import { appendExternalEvent, refuseOnThrow, type RequestError, runRefused } from "../log/appendExternalEvent.ts"
import type { Stores } from "../log/commitBus.ts"
import { isFinished, soleOperation } from "../log/controlState.ts"
import { confirm, findRecord, loadAt, lostEventsError, replayTo, retryIfEventsLost } from "../log/replay.ts"
import { canonicalJson, RunState } from "../log/runState.ts"
import { statusName } from "../log/status.ts"
import { type KernelContext, reportToSink, withSinkLock } from "../reducer/userEffects.ts"

const requireName = (what: string, name: unknown): void => {
  // A database would not return a lone surrogate unchanged.
  if (Predicate.isString(name) && name.length <= 256 && /^[^\p{Cc}\p{Cs}]+$/u.test(name)) return
  throw new Error(`${what} must be 1 to 256 characters, with no control character`)
}

/** Commits a new run. Returns false, and appends nothing, if the id is taken. */
const create = (stores: Stores, run: RunState): Effect.Effect<boolean, RunStoreError> =>
  stores.bus.commit(run).pipe(
    Effect.as(true),
    Effect.catchTag("AppendRefused", () => Effect.succeed(false))
  )

/** The record of the run that has an id already. The caller may be repeating its own request, so this is confirmed. */
const existingRecord = (stores: Stores, runId: string): Effect.Effect<RunRecord, RunStoreError> =>
  findRecord(stores, runId, undefined).pipe(
    Effect.catchTag("RunNotFound", () => lostEventsError(runId)),
    Effect.tap((record) => confirm(stores, record))
  )

export const start = Effect.fnUntraced(function* (
  context: KernelContext,
  runId: string,
  value: unknown,
  options: StartOptions | undefined
): Effect.fn.Return<boolean, RunRefused | ReplayFailed | RunStoreError> {
  const { stores, machine, hashState, sink } = context
  const now = yield* Clock.currentTimeMillis
  const run = new RunState(runId, machine.name, machine)
  const { input, state } = yield* refuseOnThrow(runId, () => {
    requireName("An id", runId)
    const input = machine.input.encode(value)
    const deadline =
      options?.deadline === undefined ? {} : { deadline: run.timeAt(now) + wholeMillis("A deadline", options.deadline) }
    const started: LogEvent = { type: "Started", kernel: machine.name, version: machine.version, input, ...deadline }
    run.stage(started, now, { maxBytes: machine.maxEventBytes, hashState })
    return { input, state: sink === undefined ? null : maskSecrets(machine.state.encode(run.state)) }
  })
  const reported = Effect.tap(create(stores, run), (created) =>
    reportToSink(context, created ? [{ _tag: "StateWrite", state, kernel: machine.name, runId, seq: 1 }] : [])
  )
  if (yield* withSinkLock(context, runId, reported)) return true

  const taken = runRefused(runId, "exists", "the id is taken by a run with other input. Use another id")
  const record = yield* existingRecord(stores, runId)
  if (record.kernel !== machine.name) return yield* taken
  let same = false
  const onEvent = (event: LogEvent) =>
    (same = event.type === "Started" && canonicalJson(event.input) === canonicalJson(input))
  yield* replayTo(stores, record, 1, { machine, onEvent })
  if (!same) return yield* taken
  // If the original request was stored but reported a failure, no worker has been notified of it.
  stores.bus.publish(record)
  return false
}, retryIfEventsLost)

const wrongState = (run: RunState, rule: string): RunRefused => {
  const status = statusName(run.control)
  const shown = status === "failed" && isFinished(run.control) ? "failed for good" : status
  return runRefused(run.id, "state", `${rule}, and this one is ${shown}`)
}

const MAX_BUFFERED_SIGNALS = 1000

export const signal = (
  stores: Stores,
  machine: Machine,
  runId: string,
  { name, value, key }: { readonly name: string; readonly value: unknown; readonly key: string | undefined }
): Effect.Effect<boolean, RequestError> =>
  appendExternalEvent(stores, runId, machine, (run) => {
    const payload = machine.signal(name).encode(value)
    if (key !== undefined) requireName("A signal's key", key)
    if (key !== undefined && run.control.signalKeys.includes(key)) return undefined
    if (isFinished(run.control)) throw wrongState(run, "a finished run takes no signal")
    if (run.control.inbox.length >= MAX_BUFFERED_SIGNALS) {
      const why = `${MAX_BUFFERED_SIGNALS} signals are waiting already. Send this one when it has taken some`
      throw runRefused(runId, "inboxFull", why)
    }
    return { type: "SignalReceived", signal: name, payload, ...(key === undefined ? {} : { key }) }
  })

export const resume = (
  stores: Stores,
  machine: Machine,
  runId: string,
  value: unknown
): Effect.Effect<void, RequestError> =>
  appendExternalEvent(stores, runId, machine, (run) => {
    const operation = soleOperation(run.control)
    if (run.control.end !== undefined || operation?.kind !== "interrupt" || operation.answer !== undefined) {
      throw wrongState(run, "only a run that is blocked on an interrupt can be resumed")
    }
    return { type: "ResumeRequested", value: machine.resume.encode(value) }
  }).pipe(Effect.asVoid)

export const retry = (stores: Stores, runId: string): Effect.Effect<void, RequestError> =>
  appendExternalEvent(stores, runId, undefined, (run) => {
    if (run.control.end === undefined || isFinished(run.control)) {
      throw wrongState(run, "only a run that has failed recoverably can be retried")
    }
    return { type: "RetryRequested" }
  }).pipe(Effect.asVoid)

export const cancel = (stores: Stores, runId: string, reason = ""): Effect.Effect<void, RequestError> =>
  appendExternalEvent(stores, runId, undefined, (run) => {
    if (run.control.end?.kind === "cancelled") return undefined
    if (isFinished(run.control)) throw wrongState(run, "a finished run cannot be cancelled")
    return { type: "Cancelled", reason: String(reason) }
  }).pipe(Effect.asVoid)

export const fork = Effect.fnUntraced(function* (
  stores: Stores,
  runId: string,
  seq: number,
  newId: string,
  machine?: Machine
): Effect.fn.Return<void, RequestError> {
  yield* refuseOnThrow(newId, () => requireName("An id", newId))
  const record = yield* findRecord(stores, runId, machine?.name)
  const copy = new RunState(newId, record.kernel, undefined)
  yield* loadAt(stores, record, seq, { machine, onEvent: (event, stored) => copy.stageStored(event, stored) })
  copy.stage({ type: "Forked", from: runId }, yield* Clock.currentTimeMillis)
  if (yield* create(stores, copy)) return
  yield* existingRecord(stores, newId)
  return yield* runRefused(newId, "exists", "the id is taken. Fork to another")
}, retryIfEventsLost)
