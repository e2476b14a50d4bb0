import { Deadline, Health, type InvalidOptions, Policy, Priority } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/settings"
import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Option from "effect/Option"
import * as Scope from "effect/Scope"
import * as Tracer from "effect/Tracer"
import type { CheckpointRegistrationError } from "../../CheckpointErrors.ts"
import type { CheckpointManager } from "../../CheckpointManager.ts"
import { makeCall, withDeadlineTimer } from "./calls.ts"
import { type ActorRestoreFailed, labelOf } from "./errors.ts"
import { CurrentTurn, Mailbox } from "./mailbox.ts"
import { runMessageLoop } from "./messageLoop.ts"
import { actorOptions, guardStack, resolve } from "./options.ts"
import { makePersistence } from "./persistence.ts"
import { ActorRuntime } from "./runtime.ts"
import { makeStandby } from "./standby.ts"
import { exportMetrics, makeEvents } from "./telemetry.ts"
import type { Actor } from "./types.ts"

// Not exported, for the reason given at `HostError`.
type MakeErrors = ActorRestoreFailed | CheckpointRegistrationError | InvalidOptions

export type MakeError = MakeErrors

/** The services around whoever makes the actor, without their own deadline, priority, span or turn. */
const actorContext = Effect.map(
  Deadline.detach(Effect.context()),
  Context.omit(Priority.Current, Tracer.ParentSpan, CurrentTurn)
)

const startStandby = Effect.fnUntraced(function* (runtime: ActorRuntime) {
  const standby = yield* makeStandby({
    restore: runtime.restore("primary", "standby"),
    discard: (instance) => runtime.discard(instance),
    report: Effect.fnUntraced(function* (error) {
      if (runtime.stopping.isOpen() || runtime.instance === undefined) return
      if (error !== undefined) yield* Effect.logWarning(`${labelOf(runtime.name)} has no replica. ${error.message}`)
      yield* runtime.reportHealth
    })
  })
  runtime.standby = standby
  standby.refresh()
  yield* standby.settled
})

/** Refuses what waits, gives the running handler its time, and waits for the last checkpoint. */
const stop = Effect.fnUntraced(function* (runtime: ActorRuntime, loop: Fiber.Fiber<void>) {
  yield* runtime.setStatus("stopped")
  yield* runtime.stopping.open
  yield* Effect.timeoutOption(Fiber.await(loop), Duration.millis(runtime.deps.config.shutdownTimeout))
  yield* runtime.shutdownExpired.open
  yield* Fiber.await(loop)
})

const build = Effect.fnUntraced(function* (input: unknown) {
  const options = yield* SettingsSchema.validate(actorOptions, input)
  const { name } = options
  const config = resolve(options)
  const policy = yield* Policy.make<Policy.Options>({ ...options.policy, name })
  const mailbox = new Mailbox(name, config.maxQueue)
  const persistence = yield* makePersistence(name, options.checkpointInterval, () => mailbox.requestCheckpoint())
  const healthService = Option.getOrUndefined(yield* Effect.serviceOption(Health.Health))
  const health = healthService && (yield* healthService.addManual({ ...options.health, name }))
  const events = yield* makeEvents(name)
  const instances = yield* Scope.fork(yield* Effect.scope)
  const context = yield* actorContext
  const runtime = new ActorRuntime({ options, config, context, mailbox, persistence, events, health, instances })
  yield* exportMetrics(name, () => runtime.stats())

  yield* runtime.activate(yield* runtime.restore("primary", "recovery"))
  const background = Effect.setContext(Context.add(context, Scope.Scope, yield* Effect.scope))
  if (config.recovery.some((level) => level.strategy === "replica")) yield* background(startStandby(runtime))
  yield* Effect.acquireRelease(
    Effect.sync(() => Effect.runForkWith(context)(runMessageLoop(runtime))),
    (loop) => background(stop(runtime, loop))
  )
  if (options.probe !== undefined) {
    const run = Effect.delay(Effect.ignore(mailbox.send({ _tag: "Probe" })), Duration.millis(config.probe.interval))
    yield* background(Effect.forkScoped(Effect.forever(run)))
  }

  return {
    name,
    call: makeCall(runtime, policy, false),
    callDurable: makeCall(runtime, policy, true),
    checkpoint: withDeadlineTimer(Effect.suspend(() => mailbox.send({ _tag: "Checkpoint" }))),
    recover: withDeadlineTimer(Effect.suspend(() => mailbox.send({ _tag: "Recover" }))),
    stats: Effect.sync(() => runtime.stats()),
    events: events.stream,
    policy: guardStack(name, policy)
  }
})

/** Makes the actor that `input` describes. The caller vouches for `H` and `P`, and for the services that it needs. */
export const makeActor = <H, P>(
  input: unknown
): Effect.Effect<Actor<H, P>, MakeError, CheckpointManager | Scope.Scope> =>
  Effect.flatMap(Effect.scope, (parent) => {
    const scope = Scope.forkUnsafe(parent)
    return build(input).pipe(
      Scope.provide(scope),
      // An actor that could not start frees its name at once, so that it can be made again.
      Effect.onError((cause) => Scope.close(scope, Exit.failCause(cause))),
      // The handlers that answer at run time are the ones that `H` was read from, and the stack is made from `P`.
      Effect.map((actor) => actor as unknown as Actor<H, P>)
    )
  })
