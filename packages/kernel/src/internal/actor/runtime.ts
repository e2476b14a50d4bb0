/** What the parts of one actor share: its inbox, the instance that serves, and how both are shown to the outside. */
import { Health } from "@seawall/core"
import * as Cause from "effect/Cause"
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Latch from "effect/Latch"
import * as Scope from "effect/Scope"
import { type ActorRestoreFailed, labelOf } from "./errors.ts"
import type { Mailbox } from "./mailbox.ts"
import { type Instance, makeInstance, restored, type Role } from "./instance.ts"
import type { AnyOptions, Config, Failure } from "./options.ts"
import type { Persistence } from "./persistence.ts"
import type { Standby } from "./standby.ts"
import type { Events, Stats, Status } from "./telemetry.ts"
import { type Ending, type Patience, runLimited, runTurn } from "./deadlockDetection.ts"

export interface Parts {
  readonly options: AnyOptions
  readonly config: Config
  /** The services of the actor's layer. */
  readonly context: Context.Context<never>
  readonly inbox: Mailbox
  readonly persistence: Persistence
  readonly events: Events
  readonly health: Health.Manual | undefined
  /** Closes after the last checkpoint, and with it every instance. */
  readonly instances: Scope.Scope
}

export class ActorRuntime {
  readonly parts: Parts
  readonly name: string
  /** Opens when shutdown begins. */
  readonly stopping = Latch.makeUnsafe(false)
  /** Opens when shutdown has waited long enough for the running handler. */
  readonly overdue = Latch.makeUnsafe(false)
  readonly totals = { handled: 0, failures: 0, recoveries: 0, checkpoints: 0, checkpointFailures: 0 }
  /** There is none while the actor recovers or is out of service. */
  instance: Instance | undefined = undefined
  standby: Standby | undefined = undefined
  lastFailure: Failure | undefined = undefined
  status: Status = "recovering"

  constructor(parts: Parts) {
    this.parts = parts
    this.name = parts.options.name
  }

  stats(): Stats {
    const { rejected, queued } = this.parts.inbox
    const unsaved = this.instance?.unsaved ?? 0
    const standby = this.status !== "stopped" && this.standby?.state() === "ready"
    return { status: this.status, queued, unsaved, standby, rejected, ...this.totals }
  }

  /** Runs a user's code while the mailbox waits. */
  turn<A, E>(work: Effect.Effect<A, E>, patience: Patience, context = this.parts.context): Effect.Effect<Ending<A, E>> {
    return runTurn(this.parts.inbox, work, context, patience)
  }

  /** A new instance from the latest checkpoint. Only a standby's is made outside a turn. */
  restore(role: Role, purpose: "recovery" | "operator" | "standby"): Effect.Effect<Instance, ActorRestoreFailed> {
    const { options, config, context, persistence, instances } = this.parts
    const work = Effect.flatMap(persistence.load({ mayBeGone: purpose === "operator" }), (loaded) =>
      makeInstance(options, role, loaded, instances)
    )
    const patience = { millis: config.storageTimeout, until: this.stopping.await }
    const run = purpose === "standby" ? runLimited(work, context, patience) : this.turn(work, patience)
    return Effect.flatMap(run, (ending) => restored(this.name, ending))
  }

  /** Frees what an instance acquired. Trouble with that is logged, and holds nothing up for long. */
  discard(instance: Instance): Effect.Effect<void> {
    const patience = { millis: this.parts.config.stuckAfter, until: this.overdue.await }
    return Effect.flatMap(runLimited(Scope.close(instance.scope, Exit.void), this.parts.context, patience), (ending) =>
      typeof ending !== "string" && Exit.isSuccess(ending)
        ? Effect.void
        : Effect.logWarning(
            `${labelOf(this.name)} could not release what an old instance held.`,
            typeof ending === "string" ? Cause.empty : ending.cause
          )
    )
  }

  serveWith(instance: Instance): Effect.Effect<void> {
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
        this.parts.events.emit({ _tag: "ActorStatusChanged", from, to })
        this.parts.inbox.setShut(to === "outOfService" || to === "stopped" ? to : undefined)
      }
      return this.reportHealth
    })
  }

  readonly reportHealth: Effect.Effect<void> = Effect.suspend(
    () => this.parts.health?.set(this.health()) ?? Effect.void
  )

  private health(): Health.State {
    const after = (what: string) => `${what} ${this.lastFailure?.message ?? ""}`.trimEnd()
    const concern = (): string | undefined => {
      if (this.instance?.saveFailed === true) return "Its last checkpoint could not be written."
      if (this.status === "backup") return after("Its backup is serving.")
      if (this.status === "degraded") return after("Its reduced handlers are serving.")
      if (this.standby?.state() === "failed") return "Its replica could not be restored."
      return this.instance?.probeConcern
    }
    if (this.status === "stopped") return Health.unhealthy("It is stopping.")
    if (this.status === "recovering") return Health.unhealthy(after("It is recovering."))
    if (this.status === "outOfService") return Health.unhealthy(after("It is out of service."))
    const reason = concern()
    return reason === undefined ? Health.healthy : Health.degraded(reason)
  }
}
