import { Deadline, type InvalidOptions } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/settings"
import * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"
import * as Semaphore from "effect/Semaphore"
import { CheckpointRegistrationError } from "../../../CheckpointErrors.ts"
import { quote } from "../format/errors.ts"
import type { Checkpoint } from "../format/model.ts"
import type { Store } from "../store.ts"
import { makeArchive } from "./histories.ts"
import { type ManagerContext, ActorSchedule } from "./schedule.ts"
import { optionsSchema, registrationSchema, resolve, settingsSchema } from "./settings.ts"
import { makeTally } from "./stats.ts"
import type { ActorId, Manager, Options, Registration, Request } from "./types.ts"

const SUBJECT = "CheckpointManager"

const explanations: Record<CheckpointRegistrationError["reason"], string> = {
  duplicate: "is already registered for checkpoints. Give each actor an id of its own",
  unknown: "is not registered for checkpoints. Register it first, or use save",
  closed: "cannot be registered, because the checkpoint manager's scope has closed"
}

const refusal = (id: ActorId, reason: CheckpointRegistrationError["reason"]): CheckpointRegistrationError => {
  const actor = String(id)
  return new CheckpointRegistrationError({ actor, reason, message: `${quote(actor)} ${explanations[reason]}.` })
}

const warnFailed = ({ actor }: Request, cause: unknown): Effect.Effect<void> =>
  Effect.logWarning(`A checkpoint of ${quote(String(actor))} failed. The earlier ones are kept.`, cause)

export const makeManager: (store: Store, options: Options) => Effect.Effect<Manager, InvalidOptions, Scope.Scope> =
  Effect.fnUntraced(function* (store, input) {
    const { prefix = "checkpoint", ...initial } = yield* SettingsSchema.validate(optionsSchema, input, SUBJECT)
    const clock = yield* Clock.Clock
    const tally = yield* makeTally(prefix)
    const members = new Map<string, ActorSchedule>()
    const memberOf = (actor: ActorId) => members.get(String(actor))
    const reconfiguring = Semaphore.makeUnsafe(1)
    let given = initial
    let settings = resolve(given)
    let lastId = 0
    let closed = false

    const archive = makeArchive({
      store,
      prefix,
      tally,
      settings: () => settings,
      onWriteEnded: (actor, restarts) => (restarts ? memberOf(actor)?.rest() : memberOf(actor)?.wake())
    })
    const host: ManagerContext = {
      now: () => Number(clock.monotonicTimeNanosUnsafe()) / 1e6,
      settings: () => settings,
      nextId: () => ++lastId,
      isWriting: (actor) => archive.writing(actor) > 0,
      count: tally.add
    }

    const accept = (request: Request): boolean => memberOf(request.actor)?.accept(request) ?? false
    const withdraw = (request: Request, outcome: "failed" | "cancelled"): boolean => {
      const member = memberOf(request.actor)
      return member?.request?.id === request.id && member.withdraw(outcome)
    }

    const complete = (request: Request, checkpoint: Checkpoint) =>
      Effect.uninterruptibleMask((restore) =>
        accept(request) ? Effect.asSome(archive.write(request, checkpoint, "requested", restore)) : Effect.succeedNone
      )

    const answerWith =
      (snapshot: Effect.Effect<Checkpoint | undefined, unknown, Scope.Scope>) =>
      (request: Request): Effect.Effect<void> =>
        snapshot.pipe(
          Effect.flatMap((checkpoint): Effect.Effect<unknown, unknown> =>
            checkpoint === undefined ? Effect.sync(() => accept(request)) : complete(request, checkpoint)
          ),
          Effect.scoped,
          Effect.catchCause((cause) => {
            if (accept(request)) tally.add(Cause.hasInterruptsOnly(cause) ? "cancelled" : "failed")
            return Cause.hasInterruptsOnly(cause) ? Effect.void : warnFailed(request, cause)
          }),
          Effect.asVoid
        )

    const register = Effect.fnUntraced(
      function* <R>(actor: ActorId, registration: Registration<R> = {}) {
        yield* SettingsSchema.validate(registrationSchema, { ...registration, actor }, SUBJECT)
        const context = yield* Effect.context<R>()
        const parent = yield* Effect.scope
        // Nothing yields from here until the member is in the map, so of two registrations at once, one is refused.
        if (closed) return yield* refusal(actor, "closed")
        if (memberOf(actor) !== undefined) return yield* refusal(actor, "duplicate")
        const scope = Scope.forkUnsafe(parent)
        const { snapshot, interval } = registration
        const member = new ActorSchedule(host, {
          actor,
          scope,
          interval: interval === undefined ? undefined : SettingsSchema.toMillis(interval),
          // The snapshot gets the services of whoever registered it, but the scope of its own request.
          answer:
            snapshot &&
            answerWith(
              Effect.flatMap(Effect.scope, (own) => Effect.provideContext(Scope.provide(snapshot, own), context))
            )
        })
        members.set(String(actor), member)
        yield* Scope.addFinalizer(
          scope,
          Effect.sync(() => {
            member.withdraw("cancelled")
            members.delete(String(actor))
          })
        )
        yield* Scope.provide(archive.hold(actor), scope)
        return yield* Effect.asVoid(Effect.forkIn(member.run, scope))
      },
      Effect.uninterruptible,
      Deadline.detach
    )

    const leave = (member: ActorSchedule) => Scope.close(member.options.scope, Exit.void)
    yield* Effect.addFinalizer(() => {
      closed = true
      return Effect.forEach(Array.from(members.values()), leave, { concurrency: "unbounded", discard: true })
    })

    return {
      register,
      unregister: (actor) =>
        Effect.suspend(() => {
          const member = memberOf(actor)
          return member === undefined ? Effect.succeed(false) : Effect.as(leave(member), true)
        }),
      save: (actor, checkpoint) =>
        Effect.uninterruptibleMask((restore) => archive.write({ id: ++lastId, actor }, checkpoint, "direct", restore)),
      poll: Effect.sync(() =>
        Array.from(members.values())
          .filter((member) => member.options.answer === undefined && member.isDue)
          .map((member) => member.issue())
      ),
      request: (actor) =>
        Effect.suspend(() => {
          const member = memberOf(actor)
          return member === undefined ? Effect.fail(refusal(actor, "unknown")) : Effect.succeed(member.issue())
        }),
      complete,
      fail: (request, cause) =>
        Effect.suspend(() =>
          withdraw(request, "failed") ? Effect.as(warnFailed(request, cause), true) : Effect.succeed(false)
        ),
      cancel: (request) => Effect.sync(() => withdraw(request, "cancelled")),
      cancelAll: Effect.sync(
        () => Array.from(members.values()).filter((member) => member.withdraw("cancelled")).length
      ),
      loadLatest: archive.loadLatest,
      list: archive.list,
      stats: Effect.sync(() => ({
        ...tally.totals,
        registered: members.size,
        pending: Array.from(members.values()).filter((member) => member.request).length + archive.writing(),
        failed: tally.totals.failed + tally.totals.expired
      })),
      reconfigure: (patch) =>
        Effect.suspend(() => SettingsSchema.validate(settingsSchema, { ...given, ...patch }, SUBJECT)).pipe(
          Effect.map((next) => {
            settings = resolve((given = next))
            for (const member of members.values()) member.wake()
          }),
          reconfiguring.withPermit
        )
    }
  })
