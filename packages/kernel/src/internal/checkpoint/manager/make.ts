/** The checkpoint manager: a schedule for each registered actor, and a history for each actor in use. */
import { Deadline, type InvalidOptions } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/settings"
import * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Metric from "effect/Metric"
import * as Schema from "effect/Schema"
import * as Scope from "effect/Scope"
import * as Semaphore from "effect/Semaphore"
import type { Checkpoint } from "../../../Checkpoint.ts"
import { CheckpointRegistrationError } from "../../../CheckpointErrors.ts"
import type { ActorId, Options, Registration, Request, Service, Settings } from "../../../CheckpointManager.ts"
import type { Service as Store } from "../../../CheckpointStore.ts"
import { catchInvalidSync, quote } from "../format/errors.ts"
import { entryOf, readCatalog, stemOf } from "./catalog.ts"
import { type ActorHistory, capture, makeActorHistory } from "./history.ts"
import { ActorSchedule } from "./schedule.ts"

/** Settings with their defaults filled in, and durations in milliseconds. */
interface ResolvedSettings {
  readonly interval: number
  readonly enabled: boolean
  readonly keep: number
  readonly fullEvery: number
  readonly requestTimeout: number
}

const resolve = ({ keep = 5, ...settings }: Settings): ResolvedSettings => ({
  interval: SettingsSchema.toMillis(settings.interval ?? 30_000),
  enabled: settings.enabled ?? true,
  keep,
  // Less than `keep`, so that the kept checkpoints never all depend on one full checkpoint.
  fullEvery: settings.fullEvery ?? Math.max(keep - 1, 1),
  requestTimeout: SettingsSchema.toMillis(settings.requestTimeout ?? 60_000)
})

const fields: SettingsSchema.FieldsOf<Settings> = {
  interval: Schema.optional(SettingsSchema.positiveDuration),
  enabled: Schema.optional(SettingsSchema.flag),
  keep: Schema.optional(SettingsSchema.count(1)),
  fullEvery: Schema.optional(SettingsSchema.count(1)),
  requestTimeout: Schema.optional(SettingsSchema.positiveDuration)
}

const prefixForm = { expected: "1 to 48 ASCII letters, digits, _ and -, starting with a letter or a digit" }

const prefixSchema = Schema.String.annotate(prefixForm).check(Schema.isPattern(/^[A-Za-z0-9][\w-]{0,47}$/, prefixForm))
const settingsSchema = SettingsSchema.struct(fields)
const optionsSchema = SettingsSchema.struct<Options>({ ...fields, prefix: Schema.optional(prefixSchema) })

const registrationSchema = SettingsSchema.struct<Registration<unknown> & { readonly actor: ActorId }>({
  actor: SettingsSchema.codeOnly<ActorId>(
    "a name, or a whole number of at least 0",
    (id) => (typeof id === "string" && /^\P{Surrogate}+$/u.test(id)) || (Number.isSafeInteger(id) && Number(id) >= 0)
  ),
  snapshot: Schema.optional(SettingsSchema.codeOnly("an Effect", Effect.isEffect)),
  interval: fields.interval
})

const snapshots = Metric.counter("seawall_checkpoints_total", {
  description: "Snapshots, by outcome",
  incremental: true
})
const damagedCheckpoints = Metric.counter("seawall_checkpoints_damaged_total", {
  description: "Damaged checkpoints that loading has passed over",
  incremental: true
})

/** What an actor's schedule and history need of their manager. */
export interface ManagerContext {
  readonly store: Store
  /** Monotonic milliseconds. */
  readonly now: () => number
  readonly settings: () => ResolvedSettings
  readonly nextId: () => number
  readonly isWriting: (actor: ActorId) => boolean
  /** Adds one to a total, in the stats and in the metrics. */
  readonly count: (what: "completed" | "failed" | "expired" | "cancelled" | "damaged") => void
}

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

type Restore = <A, E>(effect: Effect.Effect<A, E>) => Effect.Effect<A, E>

const outcomeOf = (cause: Cause.Cause<unknown>) => (Cause.hasInterruptsOnly(cause) ? "cancelled" : "failed")

const warnFailed = ({ actor }: Request, cause: unknown): Effect.Effect<void> =>
  Effect.logWarning(`A checkpoint of ${quote(String(actor))} failed. The earlier ones are kept.`, cause)

export const makeManager: (store: Store, options: Options) => Effect.Effect<Service, InvalidOptions, Scope.Scope> =
  Effect.fnUntraced(function* (store, input) {
    const { prefix = "checkpoint", ...initial } = yield* SettingsSchema.validate(optionsSchema, input, SUBJECT)
    const clock = yield* Clock.Clock
    const services = yield* Effect.context()
    const totals = { completed: 0, failed: 0, expired: 0, cancelled: 0, damaged: 0 }
    const schedules = new Map<string, ActorSchedule>()
    const histories = new Map<string, ActorHistory>()
    const scheduleOf = (actor: ActorId) => schedules.get(String(actor))
    const reconfiguring = Semaphore.makeUnsafe(1)
    let given = initial
    let settings = resolve(given)
    let lastId = 0
    let lastOrder = 0
    let closed = false

    const manager: ManagerContext = {
      store,
      now: () => Number(clock.monotonicTimeNanosUnsafe()) / 1e6,
      settings: () => settings,
      nextId: () => ++lastId,
      isWriting: (actor) => (histories.get(String(actor))?.writesInFlight ?? 0) > 0,
      count(what) {
        totals[what]++
        if (what === "damaged") Metric.withAttributes(damagedCheckpoints, { prefix }).updateUnsafe(1, services)
        else Metric.withAttributes(snapshots, { prefix, outcome: what }).updateUnsafe(1, services)
      }
    }

    // A history holds what the actor's next delta needs. It is kept only while it is in use, or knows of damage.
    const acquire = (actor: string): ActorHistory => {
      const history = histories.get(actor) ?? makeActorHistory(manager, actor, stemOf(prefix, actor))
      histories.set(actor, history)
      history.refCount++
      return history
    }
    const release = (actor: string, history: ActorHistory): void => {
      if (--history.refCount === 0 && !history.hasDamage()) histories.delete(actor)
    }
    const scopedHistory = (actor: ActorId) =>
      Effect.acquireRelease(
        Effect.sync(() => acquire(String(actor))),
        (history) => Effect.sync(() => release(String(actor), history))
      )

    /** Call this inside `uninterruptibleMask`: it captures the bytes and counts the write before its effect runs. */
    const write = (
      { id, actor }: Request,
      checkpoint: Checkpoint,
      origin: "requested" | "direct",
      restore: Restore
    ) => {
      const captured = catchInvalidSync(() => capture(checkpoint, String(actor), id, settings.fullEvery > 1))
      const order = ++lastOrder
      const history = acquire(String(actor))
      history.writesInFlight++
      return Effect.onExit(restore(Effect.flatMap(captured, (taken) => history.write(taken, order))), (exit) =>
        Effect.sync(() => {
          history.writesInFlight--
          release(String(actor), history)
          manager.count(Exit.isSuccess(exit) ? "completed" : outcomeOf(exit.cause))
          // A direct save that fails must not postpone the periodic one.
          if (origin === "requested" || Exit.isSuccess(exit)) scheduleOf(actor)?.restartInterval()
          else scheduleOf(actor)?.wake()
        })
      )
    }

    const accept = (request: Request): boolean => scheduleOf(request.actor)?.accept(request) ?? false
    const withdraw = (request: Request, outcome: "failed" | "cancelled"): boolean => {
      const schedule = scheduleOf(request.actor)
      return schedule?.request?.id === request.id && schedule.withdraw(outcome)
    }

    const complete = (request: Request, checkpoint: Checkpoint) =>
      Effect.uninterruptibleMask((restore) =>
        accept(request) ? Effect.asSome(write(request, checkpoint, "requested", restore)) : Effect.succeedNone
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
            if (accept(request)) manager.count(outcomeOf(cause))
            return Cause.hasInterruptsOnly(cause) ? Effect.void : warnFailed(request, cause)
          }),
          Effect.asVoid
        )

    const register = Effect.fnUntraced(
      function* <R>(actor: ActorId, registration: Registration<R> = {}) {
        yield* SettingsSchema.validate(registrationSchema, { ...registration, actor }, SUBJECT)
        const context = yield* Effect.context<R>()
        const parent = yield* Effect.scope
        // Nothing yields from here until the schedule is in the map, so of two concurrent registrations one fails.
        if (closed) return yield* registrationError(actor, "closed")
        if (scheduleOf(actor) !== undefined) return yield* registrationError(actor, "duplicate")
        const scope = Scope.forkUnsafe(parent)
        const { snapshot, interval } = registration
        // The snapshot gets the services of the fiber that registered it, but the scope of its own request.
        const provided =
          snapshot &&
          Effect.flatMap(Effect.scope, (own) => Effect.provideContext(Scope.provide(snapshot, own), context))
        const schedule = new ActorSchedule(manager, {
          actor,
          scope,
          interval: interval === undefined ? undefined : SettingsSchema.toMillis(interval),
          takeSnapshot: provided && completeWith(provided)
        })
        schedules.set(String(actor), schedule)
        yield* Scope.addFinalizer(
          scope,
          Effect.sync(() => {
            schedule.withdraw("cancelled")
            schedules.delete(String(actor))
          })
        )
        yield* Scope.provide(scopedHistory(actor), scope)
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
        Effect.uninterruptibleMask((restore) => write({ id: ++lastId, actor }, checkpoint, "direct", restore)),
      poll: Effect.sync(() =>
        Array.from(schedules.values())
          .filter((schedule) => schedule.options.takeSnapshot === undefined && schedule.isDue)
          .map((schedule) => schedule.issue())
      ),
      request: (actor) =>
        Effect.suspend(() => {
          const request = scheduleOf(actor)?.issue()
          return request === undefined ? Effect.fail(registrationError(actor, "unknown")) : Effect.succeed(request)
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
      loadLatest: (actor, options) =>
        Effect.scoped(Effect.flatMap(scopedHistory(actor), (history) => history.load(options?.before?.name))),
      list: (actor) =>
        Effect.map(readCatalog(store, stemOf(prefix, String(actor))), ({ entries }) => entries.map(entryOf)),
      stats: Effect.sync(() => {
        const requests = Array.from(schedules.values()).filter((schedule) => schedule.request).length
        const pending = Array.from(histories.values()).reduce((sum, history) => sum + history.writesInFlight, requests)
        return { ...totals, registered: schedules.size, pending, failed: totals.failed + totals.expired }
      }),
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
