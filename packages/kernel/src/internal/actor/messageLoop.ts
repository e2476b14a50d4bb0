/** The one fiber that serves an actor's mailbox, so that messages, checkpoints, probes and recovery never overlap. */
import { Deadline, Health, isResilienceError } from "@seawall/core"
import * as Cause from "effect/Cause"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { ActorFailed } from "../../ActorErrors.ts"
import { failed } from "./errors.ts"
import type { Instance } from "./instance.ts"
import type { Envelope, Message } from "./mailbox.ts"
import { type DetectedFailure, recoverFrom } from "./recovery.ts"
import type { ActorRuntime } from "./runtime.ts"

/** The result of serving a request: the actor's failure, if there was one. */
type StepResult = Effect.fn.Return<DetectedFailure | void>

/** A deadline can end a handler at any call that it makes, so this error is an interruption and not its result. */
const hasDeadlineExceeded = (cause: Cause.Cause<unknown>): boolean =>
  cause.reasons.some(
    (reason) =>
      Cause.isFailReason(reason) && isResilienceError(reason.error) && reason.error._tag === "DeadlineExceeded"
  )

/** Writes a checkpoint if the state has changed, and then replies with `value`. */
const saveAndReply = Effect.fnUntraced(function* (
  actor: ActorRuntime,
  instance: Instance,
  envelope?: Envelope,
  value?: unknown
): StepResult {
  const { config, events } = actor.deps
  if (instance.stored && instance.unsaved === 0) return envelope?.reply(Effect.succeed(value))
  const result = yield* actor.turn(actor.save(instance), { millis: config.storageTimeout, until: Effect.never })
  const exit = typeof result === "string" ? Exit.fail(new Error("It took longer than storageTimeout.")) : result
  instance.saveFailed = Exit.isFailure(exit)
  yield* actor.reportHealth
  if (Exit.isSuccess(exit)) {
    instance.stored = true
    instance.unsaved = 0
    actor.totals.checkpoints++
    events.emit({ _tag: "ActorCheckpointed", checkpoint: exit.value })
    if (!actor.stopping.isOpen()) actor.standby?.refresh()
    return envelope?.reply(Effect.succeed(value))
  }
  const cause = Cause.squash(exit.cause)
  actor.totals.checkpointFailures++
  events.emit({ _tag: "ActorCheckpointFailed", cause })
  yield* Effect.logError(`${actor.label} could not write a checkpoint.`, exit.cause)
  const request = envelope?.request._tag === "Message" ? envelope.request.name : "checkpoint"
  envelope?.reply(Effect.fail(failed(actor.name, request, "notSaved", cause)))
  // A write that timed out may still be reading the arrays, so no handler may change them again.
  if (result === "timeout" && !instance.cell.transactional) {
    return { reason: "storageTimeout", message: "Writing a checkpoint took longer than storageTimeout." }
  }
})

const handle = Effect.fnUntraced(function* (
  actor: ActorRuntime,
  instance: Instance,
  envelope: Envelope,
  message: Message
): StepResult {
  const { mailbox, config } = actor.deps
  const { role, cell, handlers } = instance
  const { receipt } = envelope
  const handler = Object.hasOwn(handlers, message.name) ? handlers[message.name] : undefined
  if (role === "degraded" && (handler === undefined || message.durable)) return mailbox.reject(envelope, "degraded")
  const quoted = JSON.stringify(message.name)
  if (handler === undefined) {
    const known = Object.keys(handlers).join(", ")
    return envelope.reply(Effect.die(new TypeError(`${actor.label} has no message ${quoted}. It has: ${known}.`)))
  }

  const isExpired = Effect.setContext(Effect.map(Deadline.remaining, Duration.isZero), message.context)
  const start = Effect.flatMap(isExpired, (expired) => {
    // An expired call gets no reply here. The caller's own timer fails it, and knows which deadline expired.
    if (expired || !envelope.open) return Effect.void
    receipt.progress = "started"
    cell.begin()
    return handler.call(handlers, ...message.payload)
  })
  const limit = { millis: config.stuckAfter, until: actor.shutdownExpired.await }
  const result = yield* actor.turn(Effect.scoped(start), limit, message.context)
  if (receipt.progress !== "started" && result !== "timeout") {
    return result === "stopped" ? mailbox.reject(envelope, "stopped") : undefined
  }

  const replyFailed = (reason: ActorFailed["reason"], cause?: unknown): void =>
    envelope.reply(Effect.fail(failed(actor.name, message.name, reason, cause)))
  if (result === "stopped") {
    replyFailed("stopped")
    if (cell.transactional) return
    actor.instance = undefined
    return yield* Effect.logError(
      `${actor.label} was stopped in the middle of ${quoted}, so it writes no last checkpoint. ` +
        `Messages lost since the one before: ${instance.unsaved}. Raise shutdownTimeout, or send shorter messages.`
    )
  }
  if (result === "timeout") {
    replyFailed("stuck")
    return { reason: "stuck", message: `The handler of ${quoted} ran for longer than stuckAfter.` }
  }
  if (Exit.isFailure(result) && Cause.hasDies(result.cause)) {
    const defects = Cause.fromReasons(result.cause.reasons.filter(Cause.isDieReason))
    replyFailed("crashed", Cause.squash(defects))
    return { reason: "crashed", message: `The handler of ${quoted} had a defect.`, cause: defects }
  }
  const cutByDeadline =
    Exit.isFailure(result) && !cell.transactional && hasDeadlineExceeded(result.cause) && (yield* isExpired)
  if (cutByDeadline || (Exit.isFailure(result) && !Cause.hasFails(result.cause))) {
    replyFailed("interrupted")
    if (cell.transactional) return
    const text = `The handler of ${quoted} was cut off part of the way through.`
    return { reason: "interrupted", message: text, causedByCaller: yield* isExpired }
  }

  actor.totals.handled++
  if ((Exit.isSuccess(result) || !cell.transactional) && cell.commit()) instance.unsaved++
  if (Exit.isFailure(result)) receipt.progress = "failed"
  else if (message.durable) return yield* saveAndReply(actor, instance, envelope, result.value)
  return envelope.reply(result)
})

const probe = Effect.fnUntraced(function* (actor: ActorRuntime, instance: Instance): StepResult {
  const { options, config } = actor.deps
  const { role, cell } = instance
  if (role === "degraded") return
  cell.begin()
  const check = Effect.scoped(Effect.suspend(() => options.probe?.check(cell.handle, role) ?? Effect.void))
  const limit = { millis: config.probe.timeout, until: actor.stopping.await }
  const result = yield* actor.turn(Effect.map(check, Health.stateOf), limit)
  if (result === "stopped") return
  const state = result !== "timeout" && Exit.isSuccess(result) ? result.value : undefined
  const passed = state !== undefined && state.status !== "unhealthy"
  instance.probeFailures = passed ? 0 : instance.probeFailures + 1
  if (passed) instance.degradedReason = state.reason
  if (instance.probeFailures < config.probe.failureThreshold) return yield* actor.reportHealth
  const outcome = result === "timeout" ? "timed out" : "failed"
  return {
    reason: "probe",
    message: `Its probe ${outcome}.${state?.reason === undefined ? "" : ` ${state.reason}`}`,
    cause: result !== "timeout" && Exit.isFailure(result) ? result.cause : undefined
  }
})

/** Serves `recover`: switches back to the primary handlers. If that fails, the current instance keeps serving. */
const restorePrimary = Effect.fnUntraced(function* (actor: ActorRuntime, envelope: Envelope): StepResult {
  const old = actor.instance
  if (old?.role === "backup") {
    // Save the backup's changes first. Reply now only if that fails.
    const reply: Envelope["reply"] = (result) => old.saveFailed && envelope.reply(result)
    const detected = yield* saveAndReply(actor, old, { ...envelope, reply })
    if (old.saveFailed) return detected
  }
  if (old?.role !== "primary") {
    const exit = yield* Effect.exit(actor.restore("primary", "operator"))
    if (actor.stopping.isOpen()) return actor.deps.mailbox.reject(envelope, "stopped")
    if (Exit.isFailure(exit)) return envelope.reply(exit)
    actor.standby?.refresh()
    yield* actor.activate(exit.value)
    if (old !== undefined) yield* actor.discard(old)
  }
  actor.deps.escalation.reset()
  return envelope.reply(Effect.void)
})

const serve = Effect.fnUntraced(function* (actor: ActorRuntime, envelope: Envelope): StepResult {
  const { request } = envelope
  const { instance } = actor
  const { mailbox } = actor.deps
  if (request._tag === "Recover") return yield* restorePrimary(actor, envelope)
  if (instance === undefined) return mailbox.reject(envelope, "outOfService")
  if (request._tag === "Message") return yield* handle(actor, instance, envelope, request)
  if (request._tag === "Probe") {
    const detected = yield* probe(actor, instance)
    envelope.reply(Effect.void)
    return detected
  }
  if (instance.role === "degraded") return mailbox.reject(envelope, "degraded")
  return yield* saveAndReply(actor, instance, envelope)
})

/** Serves requests until the actor stops, and then writes its last checkpoint. */
export const runMessageLoop = Effect.fnUntraced(function* (actor: ActorRuntime): Effect.fn.Return<void> {
  const { mailbox } = actor.deps
  const step = (envelope: Envelope) =>
    serve(actor, envelope).pipe(
      Effect.flatMap((detected) => (detected ? recoverFrom(actor, detected) : Effect.void)),
      // A user's schedule or logger can throw too, and the caller must still get a reply.
      Effect.catchCause((cause) => {
        envelope.reply(Effect.failCause(cause))
        actor.instance = undefined
        const log = Effect.logError(`${actor.label} is out of service, because its supervision failed.`, cause)
        return Effect.andThen(actor.setStatus("outOfService"), Effect.ignoreCause(log))
      })
    )
  for (let envelope = yield* mailbox.next; envelope !== undefined; envelope = yield* mailbox.next) {
    yield* step(envelope)
    // Let timers and I/O run even if no handler ever waits, so that checkpoints fall due on time.
    if (mailbox.queued > 0) yield* Effect.yieldNow
  }
  if (actor.instance !== undefined && actor.instance.role !== "degraded") yield* saveAndReply(actor, actor.instance)
})
