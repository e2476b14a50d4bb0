/** One registered actor's schedule: when its next snapshot is due, and its pending request. */
import { Timeout } from "@seawall/core"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import * as Latch from "effect/Latch"
import type * as Scope from "effect/Scope"
import type { ActorId, Request } from "../../../CheckpointManager.ts"
import { quote } from "../format/errors.ts"
import type { ManagerContext } from "./make.ts"

interface ScheduleOptions {
  readonly actor: ActorId
  readonly scope: Scope.Closeable
  readonly interval: number | undefined
  /** Takes a snapshot and completes the request with it. An actor that uses `poll` has none. */
  readonly takeSnapshot: ((request: Request) => Effect.Effect<void>) | undefined
}

interface PendingRequest {
  readonly request: Request
  readonly issuedAt: number
  fiber?: Fiber.Fiber<void>
  withdrawn?: true
}

/** Times that differ by less than this many milliseconds are equal. It absorbs the rounding of fractional sums. */
const EPSILON = 0.001

export class ActorSchedule {
  readonly options: ScheduleOptions
  private readonly manager: ManagerContext
  private readonly changed = Latch.makeUnsafe()
  private pending: PendingRequest | undefined
  /** The end of the last snapshot. Counting from there leaves the actor time to work, however slow its saves are. */
  private intervalStart: number

  constructor(manager: ManagerContext, options: ScheduleOptions) {
    this.manager = manager
    this.options = options
    this.intervalStart = manager.now()
  }

  get request(): Request | undefined {
    return this.pending?.request
  }

  get isDue(): boolean {
    return this.untilDue() <= EPSILON
  }

  private untilDue(): number {
    const { enabled, interval } = this.manager.settings()
    if (!enabled || this.pending !== undefined || this.manager.isWriting(this.options.actor)) return Infinity
    return this.intervalStart + (this.options.interval ?? interval) - this.manager.now()
  }

  /** Returns the pending request, or else issues a new one. */
  issue(): Request {
    this.pending ??= { request: { id: this.manager.nextId(), actor: this.options.actor }, issuedAt: this.manager.now() }
    this.wake()
    return this.pending.request
  }

  /** Ends a request that got its snapshot, and returns whether it was still pending. */
  accept(request: Request): boolean {
    if (this.pending?.request.id !== request.id) return false
    this.pending = undefined
    this.restartInterval()
    return true
  }

  /** Ends the pending request early. Its fiber is interrupted but not awaited, since it may never stop. */
  withdraw(outcome: "failed" | "expired" | "cancelled"): boolean {
    if (this.pending === undefined) return false
    const { request, fiber } = this.pending
    this.pending.withdrawn = true
    this.accept(request)
    this.manager.count(outcome)
    fiber?.interruptUnsafe()
    return true
  }

  restartInterval(): void {
    this.intervalStart = this.manager.now()
    this.wake()
  }

  /** Makes `run` check the schedule again. */
  wake(): void {
    this.changed.openUnsafe()
  }

  private pause(millis: number): Effect.Effect<void> {
    const woken = this.changed.await
    return millis === Infinity ? woken : Effect.raceFirst(woken, Effect.sleep(Duration.millis(millis)))
  }

  private step(): Effect.Effect<unknown> {
    this.changed.closeUnsafe()
    const { pending } = this
    const { actor, takeSnapshot, scope } = this.options
    if (pending === undefined) {
      if (takeSnapshot === undefined) return this.pause(Infinity)
      if (!this.isDue) return this.pause(this.untilDue())
      this.issue()
      return Effect.void
    }
    if (takeSnapshot !== undefined && pending.fiber === undefined) {
      return Effect.map(Effect.forkIn(takeSnapshot(pending.request), scope), (fiber) => {
        pending.fiber = fiber
        if (pending.withdrawn) fiber.interruptUnsafe()
      })
    }
    const { requestTimeout } = this.manager.settings()
    const timer = Timeout.sleep(Math.max(0, pending.issuedAt + requestTimeout - this.manager.now()))
    // Only the timer knows how long this process was stalled, so keep it until the request or its timeout changes.
    const isCurrent = () => this.pending === pending && this.manager.settings().requestTimeout === requestTimeout
    const outdated = Effect.whileLoop({
      while: isCurrent,
      body: () => this.changed.await,
      step: () => void this.changed.closeUnsafe()
    })
    return Effect.flatMap(Effect.raceFirst(outdated, Effect.as(timer, true)), (expired) => {
      if (expired !== true || !isCurrent()) return Effect.void
      this.withdraw("expired")
      return Effect.logWarning(
        `${quote(String(actor))} gave no snapshot within ${requestTimeout} ms, so the request has expired. ` +
          "See whether it is stuck, or raise requestTimeout."
      )
    })
  }

  /** Issues requests as they fall due, starts their snapshots, and expires those that take too long. */
  get run(): Effect.Effect<never> {
    return Effect.forever(Effect.suspend(() => this.step()))
  }
}
