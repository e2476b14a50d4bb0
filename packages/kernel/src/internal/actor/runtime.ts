/** What the parts of one actor share: its inbox, the instance that serves, and how both are shown to the outside. */
import { Health, Timeout } from "@seawall/core"
import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Latch from "effect/Latch"
import * as Scope from "effect/Scope"
import { type ActorRestoreFailed, labelOf } from "./errors.ts"
import { type Instance, type InstanceRole, makeInstance, toRestoreResult } from "./instance.ts"
import { CurrentTurn, type Mailbox, type WaitNode } from "./mailbox.ts"
import type { AnyOptions, Failure, ResolvedSettings } from "./options.ts"
import type { Persistence } from "./persistence.ts"
import type { Standby } from "./standby.ts"
import type { ActorEvents, Stats, Status } from "./telemetry.ts"

/** How long to wait for a user's code. */
export interface TimeLimit {
  readonly millis: number
  /** Ends the wait early. */
  readonly until: Effect.Effect<void>
}

/** How work ended, or why it was given up on. */
export type LimitedExit<A, E> = Exit.Exit<A, E> | "timeout" | "stopped"

/** Runs `work` in a fiber of its own. If it is given up on it is interrupted and not waited for: it may never stop. */
export const runLimited = <A, E, R>(
  work: Effect.Effect<A, E, R>,
  context: Context.Context<R>,
  limit: TimeLimit
): Effect.Effect<LimitedExit<A, E>> =>
  Effect.acquireUseRelease(
    Effect.sync(() => Effect.runForkWith(context)(work)),
    (fiber): Effect.Effect<LimitedExit<A, E>> => {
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

/** `runLimited`, as a turn of `party`. */
export const runTurn = <A, E, R>(
  node: WaitNode,
  work: Effect.Effect<A, E, R>,
  context: Context.Context<R>,
  limit: TimeLimit
): Effect.Effect<LimitedExit<A, E>> =>
  Effect.ensuring(
    Effect.suspend(() => {
      node.turn = { node, calls: new Set() }
      return runLimited(work, Context.add(context, CurrentTurn, node.turn), limit)
    }),
    Effect.sync(() => (node.turn = undefined))
  )

export interface ActorDependencies {
  readonly options: AnyOptions
  readonly config: ResolvedSettings
  /** The services of the actor's layer. */
  readonly context: Context.Context<never>
  readonly mailbox: Mailbox
  readonly persistence: Persistence
  readonly events: ActorEvents
  readonly health: Health.Manual | undefined
  /** Closes after the last checkpoint, and with it every instance. */
  readonly instances: Scope.Scope
}

export class ActorRuntime {
  readonly deps: ActorDependencies
  readonly name: string
  /** Opens when shutdown begins. */
  readonly stopping = Latch.makeUnsafe(false)
  /** Opens when shutdown has waited long enough for the running handler. */
  readonly shutdownExpired = Latch.makeUnsafe(false)
  readonly totals = { handled: 0, failures: 0, recoveries: 0, checkpoints: 0, checkpointFailures: 0 }
  /** There is none while the actor recovers or is out of service. */
  instance: Instance | undefined = undefined
  standby: Standby | undefined = undefined
  lastFailure: Failure | undefined = undefined
  status: Status = "recovering"

  constructor(deps: ActorDependencies) {
    this.deps = deps
    this.name = deps.options.name
  }

  stats(): Stats {
    const { rejected, queued } = this.deps.mailbox
    const unsaved = this.instance?.unsaved ?? 0
    const standby = this.status !== "stopped" && this.standby?.state() === "ready"
    return { status: this.status, queued, unsaved, standby, rejected, ...this.totals }
  }

  /** Runs a user's code while the mailbox waits. */
  turn<A, E>(
    work: Effect.Effect<A, E>,
    limit: TimeLimit,
    context = this.deps.context
  ): Effect.Effect<LimitedExit<A, E>> {
    return runTurn(this.deps.mailbox, work, context, limit)
  }

  /** A new instance from the latest checkpoint. Only a standby's is made outside a turn. */
  restore(
    role: InstanceRole,
    purpose: "recovery" | "operator" | "standby"
  ): Effect.Effect<Instance, ActorRestoreFailed> {
    const { options, config, context, persistence, instances } = this.deps
    const work = Effect.flatMap(persistence.load({ allowMissing: purpose === "operator" }), (loaded) =>
      makeInstance(options, role, loaded, instances)
    )
    const limit = { millis: config.storageTimeout, until: this.stopping.await }
    const run = purpose === "standby" ? runLimited(work, context, limit) : this.turn(work, limit)
    return Effect.flatMap(run, (result) => toRestoreResult(this.name, result))
  }

  /** Frees what an instance acquired. Trouble with that is logged, and holds nothing up for long. */
  discard(instance: Instance): Effect.Effect<void> {
    const limit = { millis: this.deps.config.stuckAfter, until: this.shutdownExpired.await }
    return Effect.flatMap(runLimited(Scope.close(instance.scope, Exit.void), this.deps.context, limit), (result) =>
      typeof result !== "string" && Exit.isSuccess(result)
        ? Effect.void
        : Effect.logWarning(
            `${labelOf(this.name)} could not release what an old instance held.`,
            typeof result === "string" ? Cause.empty : result.cause
          )
    )
  }

  activate(instance: Instance): Effect.Effect<void> {
    return Effect.suspend(() => {
      this.instance = instance
      return this.setStatus(instance.role === "primary" ? "running" : instance.role)
    })
  }

  /** Stopping is final. */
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
    const after = (what: string) => `${what} ${this.lastFailure?.message ?? ""}`.trimEnd()
    const degradedReason = (): string | undefined => {
      if (this.instance?.saveFailed === true) return "Its last checkpoint could not be written."
      if (this.status === "backup") return after("Its backup is serving.")
      if (this.status === "degraded") return after("Its reduced handlers are serving.")
      if (this.standby?.state() === "failed") return "Its replica could not be restored."
      return this.instance?.degradedReason
    }
    if (this.status === "stopped") return Health.unhealthy("It is stopping.")
    if (this.status === "recovering") return Health.unhealthy(after("It is recovering."))
    if (this.status === "outOfService") return Health.unhealthy(after("It is out of service."))
    const reason = degradedReason()
    return reason === undefined ? Health.healthy : Health.degraded(reason)
  }
}
