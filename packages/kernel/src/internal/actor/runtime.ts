/** The state that one actor's message loop, recovery and standby share, and how it is reported as health and stats. */
import { Health, Timeout } from "@seawall/core"
import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Latch from "effect/Latch"
import * as Option from "effect/Option"
import * as Scope from "effect/Scope"
import type { Failure, Stats, Status } from "../../Actor.ts"
import type { ActorRestoreFailed } from "../../ActorErrors.ts"
import type { Entry, Loaded, Service as ManagerService } from "../../CheckpointManager.ts"
import { labelOf, restoreFailed } from "./errors.ts"
import { type Instance, type InstanceRole, makeInstance } from "./instance.ts"
import { CurrentTurn, type Mailbox } from "./mailbox.ts"
import type { AnyOptions, ResolvedSettings } from "./options.ts"
import type { Escalation } from "./recovery.ts"
import type { Standby } from "./standby.ts"
import type { ActorEvents } from "./telemetry.ts"

/** How long to wait for a user's code. */
interface TimeLimit {
  readonly millis: number
  /** Ends the wait early. */
  readonly until: Effect.Effect<void>
}

/** The exit of some work, or why the wait for it ended first. */
type WorkExit<A, E> = Exit.Exit<A, E> | "timeout" | "stopped"

/** Runs `work` in its own fiber. At the limit the fiber is interrupted but not awaited, since it may never stop. */
const runLimited = <A, E, R>(
  work: Effect.Effect<A, E, R>,
  context: Context.Context<R>,
  limit: TimeLimit
): Effect.Effect<WorkExit<A, E>> =>
  Effect.acquireUseRelease(
    Effect.sync(() => Effect.runForkWith(context)(work)),
    (fiber): Effect.Effect<WorkExit<A, E>> => {
      const exit = fiber.pollUnsafe()
      if (exit !== undefined) return Effect.succeed(exit)
      return Effect.raceAllFirst([
        Fiber.await(fiber),
        Effect.as(Timeout.sleep(limit.millis), "timeout" as const),
        Effect.as(limit.until, "stopped" as const)
      ])
    },
    (fiber) => Effect.sync(() => fiber.interruptUnsafe())
  )

const CHECKPOINTS_GONE = "Its checkpoints are gone from the store. Put them back, or run its recover to start afresh."

interface ActorDependencies {
  readonly options: AnyOptions
  readonly config: ResolvedSettings
  /** The services of the actor's layer. */
  readonly context: Context.Context<never>
  readonly mailbox: Mailbox
  readonly escalation: Escalation
  readonly manager: ManagerService
  readonly events: ActorEvents
  readonly health: Health.Manual | undefined
  /** The parent scope of every instance. It closes after the last checkpoint is written. */
  readonly instances: Scope.Scope
}

export class ActorRuntime {
  readonly deps: ActorDependencies
  readonly name: string
  readonly label: string
  /** Opens when shutdown begins. */
  readonly stopping = Latch.makeUnsafe(false)
  /** Opens when shutdown has waited long enough for the running handler. */
  readonly shutdownExpired = Latch.makeUnsafe(false)
  readonly totals = { handled: 0, failures: 0, recoveries: 0, checkpoints: 0, checkpointFailures: 0 }
  /** The instance that serves messages. There is none while the actor is recovering or out of service. */
  instance: Instance | undefined = undefined
  standby: Standby | undefined = undefined
  lastFailure: Failure | undefined = undefined
  status: Status = "recovering"
  private hasCheckpoint = false

  constructor(deps: ActorDependencies) {
    this.deps = deps
    this.name = deps.options.name
    this.label = labelOf(this.name)
  }

  stats(): Stats {
    const { rejected, queued } = this.deps.mailbox
    const unsaved = this.instance?.unsaved ?? 0
    const standby = this.status !== "stopped" && this.standby?.state() === "ready"
    return { status: this.status, queued, unsaved, standby, rejected, ...this.totals }
  }

  /** Runs a user's code as this actor's turn, so that the calls which it makes are checked for deadlock. */
  turn<A, E>(work: Effect.Effect<A, E>, limit: TimeLimit, context = this.deps.context): Effect.Effect<WorkExit<A, E>> {
    const { mailbox } = this.deps
    return Effect.suspend(() => {
      mailbox.turn = { owner: mailbox, calls: new Set() }
      return runLimited(work, Context.add(context, CurrentTurn, mailbox.turn), limit)
    }).pipe(Effect.ensuring(Effect.sync(() => (mailbox.turn = undefined))))
  }

  /** Creates an instance from the latest checkpoint. Only the standby's is created outside a turn. */
  restore(role: InstanceRole, by: "recovery" | "operator" | "standby"): Effect.Effect<Instance, ActorRestoreFailed> {
    const { options, config, context, instances } = this.deps
    const work = Effect.flatMap(this.load(by === "operator"), (loaded) =>
      makeInstance(options, role, loaded, instances)
    )
    const limit = { millis: config.storageTimeout, until: this.stopping.await }
    const fail = (reason: ActorRestoreFailed["reason"], why: string, cause?: unknown) =>
      Effect.fail(restoreFailed(this.name, reason, why, cause))
    return Effect.flatMap(by === "standby" ? runLimited(work, context, limit) : this.turn(work, limit), (result) => {
      if (result === "timeout") return fail("timeout", "It took longer than storageTimeout.")
      if (result === "stopped") return fail("failed", "It was stopped first.")
      if (Exit.isSuccess(result) || Cause.hasFails(result.cause)) return result
      return fail("storage", "The checkpoint store had a defect.", Cause.squash(result.cause))
    })
  }

  /** Loads the latest checkpoint. Finding none is an error if the actor has had one, unless `allowMissing`. */
  private load(allowMissing: boolean): Effect.Effect<Loaded | undefined, ActorRestoreFailed> {
    return Effect.suspend(() => {
      const expected = this.hasCheckpoint && !allowMissing
      return this.deps.manager.loadLatest(this.name).pipe(
        Effect.mapError((error) => restoreFailed(this.name, "storage", error.message, error)),
        Effect.flatMap((latest) => {
          if (Option.isNone(latest) && expected)
            return Effect.fail(restoreFailed(this.name, "storage", CHECKPOINTS_GONE))
          if (Option.isSome(latest) || allowMissing) this.hasCheckpoint = Option.isSome(latest)
          return Effect.succeed(Option.getOrUndefined(latest))
        })
      )
    })
  }

  save(instance: Instance): Effect.Effect<Entry, unknown> {
    return instance.cell.checkpoint(this.name).pipe(
      Effect.flatMap((checkpoint) => this.deps.manager.save(this.name, checkpoint)),
      Effect.tap(() => Effect.sync(() => (this.hasCheckpoint = true))),
      Effect.scoped
    )
  }

  /** Releases what an instance acquired. A finalizer that fails or hangs is only logged. */
  discard(instance: Instance): Effect.Effect<void> {
    const limit = { millis: this.deps.config.stuckAfter, until: this.shutdownExpired.await }
    const close = runLimited(Scope.close(instance.scope, Exit.void), this.deps.context, limit)
    return Effect.flatMap(close, (result) => {
      if (typeof result !== "string" && Exit.isSuccess(result)) return Effect.void
      const cause = typeof result === "string" ? Cause.empty : result.cause
      return Effect.logWarning(`${this.label} could not release what an old instance held.`, cause)
    })
  }

  activate(instance: Instance): Effect.Effect<void> {
    return Effect.suspend(() => {
      this.instance = instance
      return this.setStatus(instance.role === "primary" ? "running" : instance.role)
    })
  }

  /** `stopped` is final. */
  setStatus(to: Status): Effect.Effect<void> {
    return Effect.suspend(() => {
      const from = this.status
      if (from !== "stopped" && from !== to) {
        this.status = to
        this.deps.events.emit({ _tag: "ActorStatusChanged", from, to })
        this.deps.mailbox.setClosed(to === "outOfService" || to === "stopped" ? to : undefined)
      }
      return this.reportHealth
    })
  }

  readonly reportHealth: Effect.Effect<void> = Effect.suspend(() => this.deps.health?.set(this.health()) ?? Effect.void)

  private health(): Health.State {
    const withFailure = (what: string) => `${what} ${this.lastFailure?.message ?? ""}`.trimEnd()
    if (this.status === "stopped") return Health.unhealthy("It is stopping.")
    if (this.status === "recovering") return Health.unhealthy(withFailure("It is recovering."))
    if (this.status === "outOfService") return Health.unhealthy(withFailure("It is out of service."))
    if (this.instance?.saveFailed === true) return Health.degraded("Its last checkpoint could not be written.")
    if (this.status === "backup") return Health.degraded(withFailure("Its backup is serving."))
    if (this.status === "degraded") return Health.degraded(withFailure("Its reduced handlers are serving."))
    if (this.standby?.state() === "failed") return Health.degraded("Its replica could not be restored.")
    const reason = this.instance?.degradedReason
    return reason === undefined ? Health.healthy : Health.degraded(reason)
  }
}
