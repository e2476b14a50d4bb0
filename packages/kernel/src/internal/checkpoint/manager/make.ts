import { Deadline, type InvalidOptions } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/settings"
import * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Metric from "effect/Metric"
import * as Scope from "effect/Scope"
import * as Semaphore from "effect/Semaphore"
import { CheckpointRegistrationError } from "../../../CheckpointErrors.ts"
import { quote } from "../format/errors.ts"
import type { Checkpoint } from "../format/model.ts"
import type { Store } from "../store.ts"
import { makeHistories } from "./histories.ts"
import { ActorSchedule, type ManagerContext } from "./schedule.ts"
import { optionsSchema, registrationSchema, resolve, settingsSchema } from "./settings.ts"
import type { ActorId, Manager, Options, Registration, Request } from "./types.ts"

export type SnapshotOutcome = "completed" | "failed" | "expired" | "cancelled"

const snapshots = Metric.counter("seawall_checkpoints_total", {
  description: "Snapshots, by outcome",
  incremental: true
})
const damagedCheckpoints = Metric.counter("seawall_checkpoints_damaged_total", {
  description: "Damaged checkpoints that loading has passed over",
  incremental: true
})

/** A manager's totals, kept both for its stats and as metrics. */
export interface Counters {
  readonly totals: Readonly<Record<SnapshotOutcome | "damaged", number>>
  readonly add: (what: SnapshotOutcome | "damaged") => void
}

export const makeCounters = (prefix: string): Effect.Effect<Counters> =>
  Effect.map(Effect.context<never>(), (context) => {
    const totals = { completed: 0, failed: 0, expired: 0, cancelled: 0, damaged: 0 }
    return {
      totals,
      add(what) {
        totals[what]++
        const metric =
          what === "damaged"
            ? Metric.withAttributes(damagedCheckpoints, { prefix })
            : Metric.withAttributes(snapshots, { prefix, outcome: what })
        metric.updateUnsafe(1, context)
      }
    }
  })

const SUBJECT = "CheckpointManager"

const explanations: Record<CheckpointRegistrationError["reason"], string> = {
  duplicate: "is already registered for checkpoints. Give each actor an id of its own",
  unknown: "is not registered for checkpoints. Register it first, or use save",
  closed: "cannot be registered, because the checkpoint manager's scope has closed"
}

const registrationError = (id: ActorId, reason: CheckpointRegistrationError["reason"]): CheckpointRegistrationError => {
  const actor = String(id)
  return new CheckpointRegistrationError({ actor, reason, message: `${quote(actor)} ${explanations[reason]}.` })
}

const warnFailed = ({ actor }: Request, cause: unknown): Effect.Effect<void> =>
  Effect.logWarning(`A checkpoint of ${quote(String(actor))} failed. The earlier ones are kept.`, cause)

export const makeManager: (store: Store, options: Options) => Effect.Effect<Manager, InvalidOptions, Scope.Scope> =
  Effect.fnUntraced(function* (store, input) {
    const { prefix = "checkpoint", ...initial } = yield* SettingsSchema.validate(optionsSchema, input, SUBJECT)
    const clock = yield* Clock.Clock
    const counters = yield* makeCounters(prefix)
    const schedules = new Map<string, ActorSchedule>()
    const scheduleOf = (actor: ActorId) => schedules.get(String(actor))
    const reconfiguring = Semaphore.makeUnsafe(1)
    let given = initial
    let settings = resolve(given)
    let lastId = 0
    let closed = false

    const histories = makeHistories({
      store,
      prefix,
      counters,
      settings: () => settings,
      onWriteEnded: (actor, restarts) => (restarts ? scheduleOf(actor)?.restartInterval() : scheduleOf(actor)?.wake())
    })
    const manager: ManagerContext = {
      now: () => Number(clock.monotonicTimeNanosUnsafe()) / 1e6,
      settings: () => settings,
      nextId: () => ++lastId,
      isWriting: (actor) => histories.writing(actor) > 0,
      count: counters.add
    }

    const accept = (request: Request): boolean => scheduleOf(request.actor)?.accept(request) ?? false
    const withdraw = (request: Request, outcome: "failed" | "cancelled"): boolean => {
      const schedule = scheduleOf(request.actor)
      return schedule?.request?.id === request.id && schedule.withdraw(outcome)
    }

    const complete = (request: Request, checkpoint: Checkpoint) =>
      Effect.uninterruptibleMask((restore) =>
        accept(request) ? Effect.asSome(histories.write(request, checkpoint, "requested", restore)) : Effect.succeedNone
      )

    const completeWith =
      (snapshot: Effect.Effect<Checkpoint | undefined, unknown, Scope.Scope>) =>
      (request: Request): Effect.Effect<void> =>
        snapshot.pipe(
          Effect.flatMap((checkpoint): Effect.Effect<unknown, unknown> =>
            checkpoint === undefined ? Effect.sync(() => accept(request)) : complete(request, checkpoint)
          ),
          Effect.scoped,
          Effect.catchCause((cause) => {
            if (accept(request)) counters.add(Cause.hasInterruptsOnly(cause) ? "cancelled" : "failed")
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
        if (closed) return yield* registrationError(actor, "closed")
        if (scheduleOf(actor) !== undefined) return yield* registrationError(actor, "duplicate")
        const scope = Scope.forkUnsafe(parent)
        const { snapshot, interval } = registration
        const schedule = new ActorSchedule(manager, {
          actor,
          scope,
          interval: interval === undefined ? undefined : SettingsSchema.toMillis(interval),
          // The snapshot gets the services of whoever registered it, but the scope of its own request.
          takeSnapshot:
            snapshot &&
            completeWith(
              Effect.flatMap(Effect.scope, (own) => Effect.provideContext(Scope.provide(snapshot, own), context))
            )
        })
        schedules.set(String(actor), schedule)
        yield* Scope.addFinalizer(
          scope,
          Effect.sync(() => {
            schedule.withdraw("cancelled")
            schedules.delete(String(actor))
          })
        )
        yield* Scope.provide(histories.retain(actor), scope)
        return yield* Effect.asVoid(Effect.forkIn(schedule.run, scope))
      },
      Effect.uninterruptible,
      Deadline.detach
    )

    const closeSchedule = (schedule: ActorSchedule) => Scope.close(schedule.options.scope, Exit.void)
    yield* Effect.addFinalizer(() => {
      closed = true
      return Effect.forEach(Array.from(schedules.values()), closeSchedule, { concurrency: "unbounded", discard: true })
    })

    return {
      register,
      unregister: (actor) =>
        Effect.suspend(() => {
          const schedule = scheduleOf(actor)
          return schedule === undefined ? Effect.succeed(false) : Effect.as(closeSchedule(schedule), true)
        }),
      save: (actor, checkpoint) =>
        Effect.uninterruptibleMask((restore) =>
          histories.write({ id: ++lastId, actor }, checkpoint, "direct", restore)
        ),
      poll: Effect.sync(() =>
        Array.from(schedules.values())
          .filter((schedule) => schedule.options.takeSnapshot === undefined && schedule.isDue)
          .map((schedule) => schedule.issue())
      ),
      request: (actor) =>
        Effect.suspend(() => {
          const schedule = scheduleOf(actor)
          return schedule === undefined
            ? Effect.fail(registrationError(actor, "unknown"))
            : Effect.succeed(schedule.issue())
        }),
      complete,
      fail: (request, cause) =>
        Effect.suspend(() =>
          withdraw(request, "failed") ? Effect.as(warnFailed(request, cause), true) : Effect.succeed(false)
        ),
      cancel: (request) => Effect.sync(() => withdraw(request, "cancelled")),
      cancelAll: Effect.sync(
        () => Array.from(schedules.values()).filter((schedule) => schedule.withdraw("cancelled")).length
      ),
      loadLatest: histories.loadLatest,
      list: histories.list,
      stats: Effect.sync(() => ({
        ...counters.totals,
        registered: schedules.size,
        pending: Array.from(schedules.values()).filter((schedule) => schedule.request).length + histories.writing(),
        failed: counters.totals.failed + counters.totals.expired
      })),
      reconfigure: (patch) =>
        Effect.suspend(() => SettingsSchema.validate(settingsSchema, { ...given, ...patch }, SUBJECT)).pipe(
          Effect.map((next) => {
            settings = resolve((given = next))
            for (const schedule of schedules.values()) schedule.wake()
          }),
          reconfiguring.withPermit
        )
    }
  })
