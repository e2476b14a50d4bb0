/** The one fiber that serves an actor's inbox, so that messages, checkpoints, probes and recovery never overlap. */
import { Deadline, Health, isResilienceError } from "@seawall/core"
import * as Cause from "effect/Cause"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { failed, labelOf } from "./errors.ts"
import type { Instance } from "./instance.ts"
import type { Envelope, Message } from "./mailbox.ts"
import { type DetectedFailure, type Escalation, makeEscalation, recoverFrom } from "./recovery.ts"
import type { ActorRuntime } from "./runtime.ts"

/** What a piece of work leaves behind: nothing, or a failure of the actor. */
type StepResult = Effect.fn.Return<DetectedFailure | void>

/** The caller's deadline can end a handler at any of its calls, so the handler did not choose this error as its answer. */
const hasDeadlineExceeded = (cause: Cause.Cause<unknown>): boolean =>
  cause.reasons.some(
    (reason) =>
      Cause.isFailReason(reason) && isResilienceError(reason.error) && reason.error._tag === "DeadlineExceeded"
  )

/** Writes a checkpoint if the state has changed, and then gives the letter its answer. */
const saveAndReply = Effect.fnUntraced(function* (
  runtime: ActorRuntime,
  instance: Instance,
  envelope?: Envelope,
  value?: unknown
): StepResult {
  const { config, persistence, events } = runtime.deps
  if (instance.stored && instance.unsaved === 0) return envelope?.reply(Effect.succeed(value))
  const work = Effect.scoped(Effect.flatMap(instance.cell.checkpoint(runtime.name), persistence.save))
  const result = yield* runtime.turn(work, { millis: config.storageTimeout, until: Effect.never })
  const exit = typeof result === "string" ? Exit.fail(new Error("It took longer than storageTimeout.")) : result
  instance.saveFailed = Exit.isFailure(exit)
  yield* runtime.reportHealth
  if (Exit.isSuccess(exit)) {
    instance.stored = true
    instance.unsaved = 0
    runtime.totals.checkpoints++
    events.emit({ _tag: "ActorCheckpointed", checkpoint: exit.value })
    if (!runtime.stopping.isOpen()) runtime.standby?.refresh()
    return envelope?.reply(Effect.succeed(value))
  }
  const cause = Cause.squash(exit.cause)
  runtime.totals.checkpointFailures++
  events.emit({ _tag: "ActorCheckpointFailed", cause })
  yield* Effect.logError(`${labelOf(runtime.name)} could not write a checkpoint.`, exit.cause)
  const request = envelope?.request._tag === "Message" ? envelope.request.name : "checkpoint"
  envelope?.reply(Effect.fail(failed(runtime.name, request, "notSaved", cause)))
  // A write that has not stopped may still read the arrays, so no handler may change them again.
  if (result === "timeout" && !instance.cell.transactional) {
    return { reason: "storageTimeout", message: "Writing a checkpoint took longer than storageTimeout." }
  }
})

const handle = Effect.fnUntraced(function* (
  runtime: ActorRuntime,
  instance: Instance,
  envelope: Envelope,
  message: Message
): StepResult {
  const { mailbox, config } = runtime.deps
  const { cell, handlers } = instance
  const { delivery } = envelope
  const handler = Object.hasOwn(handlers, message.name) ? handlers[message.name] : undefined
  if (instance.role === "degraded" && (handler === undefined || message.durable))
    return mailbox.refuse(envelope, "degraded")
  const quoted = JSON.stringify(message.name)
  if (handler === undefined) {
    const known = Object.keys(handlers).join(", ")
    return envelope.reply(
      Effect.die(new TypeError(`${labelOf(runtime.name)} has no message ${quoted}. It has: ${known}.`))
    )
  }

  const isExpired = Effect.setContext(Effect.map(Deadline.remaining, Duration.isZero), message.context)
  const start = Effect.flatMap(isExpired, (expired) => {
    // A caller that is out of time hears so from its own timer, which knows whose time it was.
    if (expired || !envelope.open) return Effect.void
    delivery.progress = "started"
    cell.begin()
    return handler.call(handlers, ...message.payload)
  })
  const limit = { millis: config.stuckAfter, until: runtime.shutdownExpired.await }
  const result = yield* runtime.turn(Effect.scoped(start), limit, message.context)
  if (delivery.progress !== "started" && result !== "timeout") {
    return result === "stopped" ? mailbox.refuse(envelope, "stopped") : undefined
  }

  if (result === "stopped") {
    envelope.reply(Effect.fail(failed(runtime.name, message.name, "stopped")))
    if (cell.transactional) return
    runtime.instance = undefined
    return yield* Effect.logError(
      `${labelOf(runtime.name)} was stopped in the middle of ${quoted}, so it writes no last checkpoint. ` +
        `Messages lost since the one before: ${instance.unsaved}. Raise shutdownTimeout, or send shorter messages.`
    )
  }
  if (result === "timeout") {
    envelope.reply(Effect.fail(failed(runtime.name, message.name, "stuck")))
    return { reason: "stuck", message: `The handler of ${quoted} ran for longer than stuckAfter.` }
  }
  if (Exit.isFailure(result) && Cause.hasDies(result.cause)) {
    const defects = Cause.fromReasons(result.cause.reasons.filter(Cause.isDieReason))
    envelope.reply(Effect.fail(failed(runtime.name, message.name, "crashed", Cause.squash(defects))))
    return { reason: "crashed", message: `The handler of ${quoted} had a defect.`, cause: defects }
  }
  const cutByDeadline =
    Exit.isFailure(result) && !cell.transactional && hasDeadlineExceeded(result.cause) && (yield* isExpired)
  if (cutByDeadline || (Exit.isFailure(result) && !Cause.hasFails(result.cause))) {
    envelope.reply(Effect.fail(failed(runtime.name, message.name, "interrupted")))
    if (cell.transactional) return
    const causedByCaller = yield* isExpired
    return {
      reason: "interrupted",
      message: `The handler of ${quoted} was cut off part of the way through.`,
      causedByCaller
    }
  }

  runtime.totals.handled++
  if ((Exit.isSuccess(result) || !cell.transactional) && cell.commit()) instance.unsaved++
  if (Exit.isFailure(result)) delivery.progress = "failed"
  else if (message.durable) return yield* saveAndReply(runtime, instance, envelope, result.value)
  return envelope.reply(result)
})

const probe = Effect.fnUntraced(function* (runtime: ActorRuntime, instance: Instance): StepResult {
  const { options, config } = runtime.deps
  const { role, cell } = instance
  if (role === "degraded") return
  cell.begin()
  const check = Effect.scoped(Effect.suspend(() => options.probe?.check(cell.handle, role) ?? Effect.void))
  const result = yield* runtime.turn(Effect.map(check, Health.stateOf), {
    millis: config.probe.timeout,
    until: runtime.stopping.await
  })
  if (result === "stopped") return
  const state = result !== "timeout" && Exit.isSuccess(result) ? result.value : undefined
  const passed = state !== undefined && state.status !== "unhealthy"
  instance.probeFailures = passed ? 0 : instance.probeFailures + 1
  if (passed) instance.degradedReason = state.reason
  if (instance.probeFailures < config.probe.failureThreshold) return yield* runtime.reportHealth
  const outcome = result === "timeout" ? "timed out" : "failed"
  return {
    reason: "probe",
    message: `Its probe ${outcome}.${state?.reason === undefined ? "" : ` ${state.reason}`}`,
    cause: result !== "timeout" && Exit.isFailure(result) ? result.cause : undefined
  }
})

/** An operator's request to serve with the primary handlers again. If that fails, whatever serves goes on. */
const restorePrimary = Effect.fnUntraced(function* (
  runtime: ActorRuntime,
  escalation: Escalation,
  envelope: Envelope
): StepResult {
  const old = runtime.instance
  if (old?.role === "backup") {
    // The backup's work is kept, or else the request is answered with why it could not be.
    const detected = yield* saveAndReply(runtime, old, {
      ...envelope,
      reply: (reply) => old.saveFailed && envelope.reply(reply)
    })
    if (old.saveFailed) return detected
  }
  if (old?.role !== "primary") {
    const exit = yield* Effect.exit(runtime.restore("primary", "operator"))
    if (runtime.stopping.isOpen()) return runtime.deps.mailbox.refuse(envelope, "stopped")
    if (Exit.isFailure(exit)) return envelope.reply(exit)
    runtime.standby?.refresh()
    yield* runtime.activate(exit.value)
    if (old !== undefined) yield* runtime.discard(old)
  }
  escalation.reset()
  return envelope.reply(Effect.void)
})

const serve = Effect.fnUntraced(function* (
  runtime: ActorRuntime,
  escalation: Escalation,
  envelope: Envelope
): StepResult {
  const { request } = envelope
  const { instance } = runtime
  const { mailbox } = runtime.deps
  if (request._tag === "Recover") return yield* restorePrimary(runtime, escalation, envelope)
  if (instance === undefined) return mailbox.refuse(envelope, "outOfService")
  if (request._tag === "Message") return yield* handle(runtime, instance, envelope, request)
  if (request._tag === "Probe") {
    const detected = yield* probe(runtime, instance)
    envelope.reply(Effect.void)
    return detected
  }
  if (instance.role === "degraded") return mailbox.refuse(envelope, "degraded")
  return yield* saveAndReply(runtime, instance, envelope)
})

/** Serves until the actor stops, and then writes its last checkpoint. */
export const runMessageLoop = Effect.fnUntraced(function* (runtime: ActorRuntime): Effect.fn.Return<void> {
  const { mailbox, config } = runtime.deps
  const escalation = makeEscalation(config.recovery)
  const step = (envelope: Envelope) =>
    serve(runtime, escalation, envelope).pipe(
      Effect.flatMap((detected) => (detected ? recoverFrom(runtime, escalation, detected) : Effect.void)),
      // A user's schedule or logger can throw too, and callers must still get their answers.
      Effect.catchCause((cause) => {
        envelope.reply(Effect.failCause(cause))
        runtime.instance = undefined
        const log = Effect.logError(
          `${labelOf(runtime.name)} is out of service, because its supervision failed.`,
          cause
        )
        return Effect.andThen(runtime.setStatus("outOfService"), Effect.ignoreCause(log))
      })
    )
  for (let envelope = yield* mailbox.next; envelope !== undefined; envelope = yield* mailbox.next) {
    yield* step(envelope)
    // Timers and I/O get their turn even if no handler ever waits, so that checkpoints fall due on time.
    if (mailbox.queued > 0) yield* Effect.yieldNow
  }
  if (runtime.instance !== undefined && runtime.instance.role !== "degraded")
    yield* saveAndReply(runtime, runtime.instance)
})
