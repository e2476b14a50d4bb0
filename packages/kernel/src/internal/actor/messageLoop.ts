/** The one fiber that serves an actor's inbox, so that messages, checkpoints, probes and recovery never overlap. */
import { Deadline, Health, isResilienceError } from "@seawall/core"
import * as Cause from "effect/Cause"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { failed, labelOf } from "./errors.ts"
import type { ActorRuntime } from "./runtime.ts"
import type { Envelope, Message } from "./mailbox.ts"
import type { Instance } from "./instance.ts"
import { type Escalation, makeLadder } from "./escalation.ts"
import { type Fault, recoverFrom } from "./recovery.ts"

/** What a piece of work leaves behind: nothing, or a failure of the actor. */
type Outcome = Effect.fn.Return<Fault | void>

/** The caller's deadline can end a handler at any of its calls, so the handler did not choose this error as its answer. */
const ranOutOfTime = (cause: Cause.Cause<unknown>): boolean =>
  cause.reasons.some(
    (reason) =>
      Cause.isFailReason(reason) && isResilienceError(reason.error) && reason.error._tag === "DeadlineExceeded"
  )

/** Writes a checkpoint if the state has changed, and then gives the letter its answer. */
const saveAndAnswer = Effect.fnUntraced(function* (
  host: ActorRuntime,
  instance: Instance,
  letter?: Envelope,
  value?: unknown
): Outcome {
  const { config, persistence, events } = host.parts
  if (instance.stored && instance.unsaved === 0) return letter?.answer(Effect.succeed(value))
  const work = Effect.scoped(Effect.flatMap(instance.cell.checkpoint(host.name), persistence.save))
  const ending = yield* host.turn(work, { millis: config.storageTimeout, until: Effect.never })
  const exit = typeof ending === "string" ? Exit.fail(new Error("It took longer than storageTimeout.")) : ending
  instance.saveFailed = Exit.isFailure(exit)
  yield* host.reportHealth
  if (Exit.isSuccess(exit)) {
    instance.stored = true
    instance.unsaved = 0
    host.totals.checkpoints++
    events.emit({ _tag: "ActorCheckpointed", checkpoint: exit.value })
    if (!host.stopping.isOpen()) host.standby?.refresh()
    return letter?.answer(Effect.succeed(value))
  }
  const cause = Cause.squash(exit.cause)
  host.totals.checkpointFailures++
  events.emit({ _tag: "ActorCheckpointFailed", cause })
  yield* Effect.logError(`${labelOf(host.name)} could not write a checkpoint.`, exit.cause)
  const request = letter?.request._tag === "Message" ? letter.request.name : "checkpoint"
  letter?.answer(Effect.fail(failed(host.name, request, "notSaved", cause)))
  // A write that has not stopped may still read the arrays, so no handler may change them again.
  if (ending === "timeout" && !instance.cell.transactional) {
    return { reason: "storageTimeout", message: "Writing a checkpoint took longer than storageTimeout." }
  }
})

const handle = Effect.fnUntraced(function* (
  host: ActorRuntime,
  instance: Instance,
  letter: Envelope,
  message: Message
): Outcome {
  const { inbox, config } = host.parts
  const { cell, handlers } = instance
  const { receipt } = letter
  const handler = Object.hasOwn(handlers, message.name) ? handlers[message.name] : undefined
  if (instance.role === "degraded" && (handler === undefined || message.durable))
    return inbox.refuse(letter, "degraded")
  const quoted = JSON.stringify(message.name)
  if (handler === undefined) {
    const known = Object.keys(handlers).join(", ")
    return letter.answer(Effect.die(new TypeError(`${labelOf(host.name)} has no message ${quoted}. It has: ${known}.`)))
  }

  const late = Effect.setContext(Effect.map(Deadline.remaining, Duration.isZero), message.context)
  const start = Effect.flatMap(late, (isLate) => {
    // A caller that is out of time hears so from its own timer, which knows whose time it was.
    if (isLate || !letter.open) return Effect.void
    receipt.progress = "started"
    cell.begin()
    return handler.call(handlers, ...message.payload)
  })
  const patience = { millis: config.stuckAfter, until: host.overdue.await }
  const ending = yield* host.turn(Effect.scoped(start), patience, message.context)
  if (receipt.progress !== "started" && ending !== "timeout") {
    return ending === "stopped" ? inbox.refuse(letter, "stopped") : undefined
  }

  if (ending === "stopped") {
    letter.answer(Effect.fail(failed(host.name, message.name, "stopped")))
    if (cell.transactional) return
    host.instance = undefined
    return yield* Effect.logError(
      `${labelOf(host.name)} was stopped in the middle of ${quoted}, so it writes no last checkpoint. ` +
        `Messages lost since the one before: ${instance.unsaved}. Raise shutdownTimeout, or send shorter messages.`
    )
  }
  if (ending === "timeout") {
    letter.answer(Effect.fail(failed(host.name, message.name, "stuck")))
    return { reason: "stuck", message: `The handler of ${quoted} ran for longer than stuckAfter.` }
  }
  if (Exit.isFailure(ending) && Cause.hasDies(ending.cause)) {
    const defects = Cause.fromReasons(ending.cause.reasons.filter(Cause.isDieReason))
    letter.answer(Effect.fail(failed(host.name, message.name, "crashed", Cause.squash(defects))))
    return { reason: "crashed", message: `The handler of ${quoted} had a defect.`, cause: defects }
  }
  const overtaken = Exit.isFailure(ending) && !cell.transactional && ranOutOfTime(ending.cause) && (yield* late)
  if (overtaken || (Exit.isFailure(ending) && !Cause.hasFails(ending.cause))) {
    letter.answer(Effect.fail(failed(host.name, message.name, "interrupted")))
    if (cell.transactional) return
    const excused = yield* late
    return { reason: "interrupted", message: `The handler of ${quoted} was cut off part of the way through.`, excused }
  }

  host.totals.handled++
  if ((Exit.isSuccess(ending) || !cell.transactional) && cell.commit()) instance.unsaved++
  if (Exit.isFailure(ending)) receipt.progress = "declined"
  else if (message.durable) return yield* saveAndAnswer(host, instance, letter, ending.value)
  return letter.answer(ending)
})

const probe = Effect.fnUntraced(function* (host: ActorRuntime, instance: Instance): Outcome {
  const { options, config } = host.parts
  const { role, cell } = instance
  if (role === "degraded") return
  cell.begin()
  const check = Effect.scoped(Effect.suspend(() => options.probe?.check(cell.handle, role) ?? Effect.void))
  const ending = yield* host.turn(Effect.map(check, Health.stateOf), {
    millis: config.probe.timeout,
    until: host.stopping.await
  })
  if (ending === "stopped") return
  const state = ending !== "timeout" && Exit.isSuccess(ending) ? ending.value : undefined
  const passed = state !== undefined && state.status !== "unhealthy"
  instance.probeFailures = passed ? 0 : instance.probeFailures + 1
  if (passed) instance.probeConcern = state.reason
  if (instance.probeFailures < config.probe.failureThreshold) return yield* host.reportHealth
  const verdict = ending === "timeout" ? "timed out" : "failed"
  return {
    reason: "probe",
    message: `Its probe ${verdict}.${state?.reason === undefined ? "" : ` ${state.reason}`}`,
    cause: ending !== "timeout" && Exit.isFailure(ending) ? ending.cause : undefined
  }
})

/** An operator's request to serve with the primary handlers again. If that fails, whatever serves goes on. */
const bringBack = Effect.fnUntraced(function* (host: ActorRuntime, ladder: Escalation, letter: Envelope): Outcome {
  const old = host.instance
  if (old?.role === "backup") {
    // The backup's work is kept, or else the request is answered with why it could not be.
    const fault = yield* saveAndAnswer(host, old, {
      ...letter,
      answer: (answer) => old.saveFailed && letter.answer(answer)
    })
    if (old.saveFailed) return fault
  }
  if (old?.role !== "primary") {
    const exit = yield* Effect.exit(host.restore("primary", "operator"))
    if (host.stopping.isOpen()) return host.parts.inbox.refuse(letter, "stopped")
    if (Exit.isFailure(exit)) return letter.answer(exit)
    host.standby?.refresh()
    yield* host.serveWith(exit.value)
    if (old !== undefined) yield* host.discard(old)
  }
  ladder.reset()
  return letter.answer(Effect.void)
})

const serve = Effect.fnUntraced(function* (host: ActorRuntime, ladder: Escalation, letter: Envelope): Outcome {
  const { request } = letter
  const { instance } = host
  const { inbox } = host.parts
  if (request._tag === "Recover") return yield* bringBack(host, ladder, letter)
  if (instance === undefined) return inbox.refuse(letter, "outOfService")
  if (request._tag === "Message") return yield* handle(host, instance, letter, request)
  if (request._tag === "Probe") {
    const fault = yield* probe(host, instance)
    letter.answer(Effect.void)
    return fault
  }
  if (instance.role === "degraded") return inbox.refuse(letter, "degraded")
  return yield* saveAndAnswer(host, instance, letter)
})

/** Serves until the actor stops, and then writes its last checkpoint. */
export const work = Effect.fnUntraced(function* (host: ActorRuntime): Effect.fn.Return<void> {
  const { inbox, config } = host.parts
  const ladder = makeLadder(config.recovery)
  const step = (letter: Envelope) =>
    serve(host, ladder, letter).pipe(
      Effect.flatMap((fault) => (fault ? recoverFrom(host, ladder, fault) : Effect.void)),
      // A user's schedule or logger can throw too, and callers must still get their answers.
      Effect.catchCause((cause) => {
        letter.answer(Effect.failCause(cause))
        host.instance = undefined
        const log = Effect.logError(`${labelOf(host.name)} is out of service, because its supervision failed.`, cause)
        return Effect.andThen(host.setStatus("outOfService"), Effect.ignoreCause(log))
      })
    )
  for (let letter = yield* inbox.next; letter !== undefined; letter = yield* inbox.next) {
    yield* step(letter)
    // Timers and I/O get their turn even if no handler ever waits, so that checkpoints fall due on time.
    if (inbox.queued > 0) yield* Effect.yieldNow
  }
  if (host.instance !== undefined && host.instance.role !== "degraded") yield* saveAndAnswer(host, host.instance)
})
