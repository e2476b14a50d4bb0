/** Assembles an actor, starts its fibers, and stops them when the scope closes. */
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
import type { Actor } from "../../Actor.ts"
import type { ActorRestoreFailed } from "../../ActorErrors.ts"
import type { CheckpointRegistrationError } from "../../CheckpointErrors.ts"
import { CheckpointManager } from "../../CheckpointManager.ts"
import { makeCall, withDeadlineTimer } from "./calls.ts"
import { CurrentTurn, Mailbox } from "./mailbox.ts"
import { runMessageLoop } from "./messageLoop.ts"
import { actorOptions, guardStack, resolve } from "./options.ts"
import { Escalation } from "./recovery.ts"
import { ActorRuntime } from "./runtime.ts"
import { startStandby } from "./standby.ts"
import { exportMetrics, makeEvents } from "./telemetry.ts"

/** The services of the fiber that creates the actor, without that fiber's deadline, priority, span or turn. */
const actorContext = Effect.map(
  Deadline.detach(Effect.context()),
  Context.omit(Priority.Current, Tracer.ParentSpan, CurrentTurn)
)

/** Rejects queued messages, allows the running handler `shutdownTimeout`, and waits for the last checkpoint. */
const stop = Effect.fnUntraced(function* (actor: ActorRuntime, loop: Fiber.Fiber<void>) {
  yield* actor.setStatus("stopped")
  yield* actor.stopping.open
  yield* Effect.timeoutOption(Fiber.await(loop), Duration.millis(actor.deps.config.shutdownTimeout))
  yield* actor.shutdownExpired.open
  yield* Fiber.await(loop)
})

const build = Effect.fnUntraced(function* (input: unknown) {
  const options = yield* SettingsSchema.validate(actorOptions, input)
  const { name } = options
  const config = resolve(options)
  const policy = yield* Policy.make<Policy.Options>({ ...options.policy, name })
  const mailbox = new Mailbox(name, config.maxQueue)
  const manager = yield* CheckpointManager
  // The snapshot only queues a request, and the actor calls `save` in its next turn. So every checkpoint takes one
  // path, and none can expire. The manager still owns the schedule, the deltas and the retention.
  const snapshot = Effect.sync(() => void mailbox.requestCheckpoint())
  yield* manager.register(name, { interval: options.checkpointInterval, snapshot })
  const healthService = Option.getOrUndefined(yield* Effect.serviceOption(Health.Health))
  const health = healthService && (yield* healthService.addManual({ ...options.health, name }))
  const events = yield* makeEvents(name)
  const instances = yield* Scope.fork(yield* Effect.scope)
  const context = yield* actorContext
  const escalation = new Escalation(options.recovery)
  const actor = new ActorRuntime({ options, config, context, mailbox, escalation, manager, events, health, instances })
  yield* exportMetrics(name, () => actor.stats())

  yield* actor.activate(yield* actor.restore("primary", "recovery"))
  const background = Effect.setContext(Context.add(context, Scope.Scope, yield* Effect.scope))
  if (options.recovery?.some((level) => level.strategy === "replica")) yield* background(startStandby(actor))
  yield* Effect.acquireRelease(
    Effect.sync(() => Effect.runForkWith(context)(runMessageLoop(actor))),
    (loop) => background(stop(actor, loop))
  )
  if (options.probe !== undefined) {
    const run = Effect.delay(Effect.ignore(mailbox.send({ _tag: "Probe" })), Duration.millis(config.probe.interval))
    yield* background(Effect.forkScoped(Effect.forever(run)))
  }

  return {
    name,
    call: makeCall(actor, policy, false),
    callDurable: makeCall(actor, policy, true),
    checkpoint: withDeadlineTimer(Effect.suspend(() => mailbox.send({ _tag: "Checkpoint" }))),
    recover: withDeadlineTimer(Effect.suspend(() => mailbox.send({ _tag: "Recover" }))),
    stats: Effect.sync(() => actor.stats()),
    events: events.stream,
    policy: guardStack(name, policy)
  }
})

type MakeError = ActorRestoreFailed | CheckpointRegistrationError | InvalidOptions

/** Creates the actor that `input` describes. The caller is responsible for `H`, `P` and the handlers' services. */
export const makeActor = <H, P>(
  input: unknown
): Effect.Effect<Actor<H, P>, MakeError, CheckpointManager | Scope.Scope> =>
  Effect.flatMap(Effect.scope, (parent) => {
    const scope = Scope.forkUnsafe(parent)
    return build(input).pipe(
      Scope.provide(scope),
      // An actor that could not start releases its name at once, so that it can be created again.
      Effect.onError((cause) => Scope.close(scope, Exit.failCause(cause))),
      // `H` was inferred from these very handlers, and `P` from the options of this stack.
      Effect.map((actor) => actor as unknown as Actor<H, P>)
    )
  })
