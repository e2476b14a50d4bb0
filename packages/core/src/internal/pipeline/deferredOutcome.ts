/**
 * Attempts whose outcome is known only after their effect has returned, such as one that opens a stream.
 *
 * Each stage classifies the returned value as usual. If that is a success and `call.deferred` is set, the stage
 * measures the attempt's latency there and then, but records nothing until the outcome is settled.
 */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Scope from "effect/Scope"
import type { Classifier, Outcome } from "../../Policy.ts"
import type { AnyFiber } from "../runtime/fibers.ts"
import { PermitRetention } from "../runtime/permits.ts"
import type { Call } from "./call.ts"
import { classify } from "./classify.ts"
import { workWithCall } from "./decisions.ts"

/** How a result ended: an outcome, or a cause that each stage classifies as if the attempt had failed with it. */
export type Settlement = Outcome | Cause.Cause<unknown>

/** The outcome of an attempt, to be settled later. Only the first settlement counts. */
export class DeferredOutcome {
  /** Undefined once the outcome is settled. */
  private listeners: Array<(settlement: Settlement) => void> | undefined = []
  private settlement: Settlement = "neutral"
  private readonly retention: PermitRetention | undefined

  /** `retention` holds the permits that are to be released on settlement. */
  constructor(retention?: PermitRetention) {
    this.retention = retention
  }

  get settled(): boolean {
    return this.listeners === undefined
  }

  /** Calls `listener` once: on settlement, or now if the outcome is already settled. */
  onSettled(listener: (settlement: Settlement) => void): void {
    if (this.listeners === undefined) listener(this.settlement)
    else this.listeners.push(listener)
  }

  /** `onSettled` for a stage that records outcomes. If its classifier throws, the stage records a neutral one. */
  onOutcome(classifier: Classifier, call: Call, fiber: AnyFiber, record: (outcome: Outcome) => void): void {
    this.onSettled((settlement) => {
      let outcome: Outcome = "neutral"
      try {
        outcome = Cause.isCause(settlement) ? classify(Exit.failCause(settlement), classifier, call, fiber) : settlement
      } finally {
        record(outcome)
      }
    })
  }

  /** Notifies every stage and releases the permits. Only then does it throw the error of a user's hook, if any threw. */
  settle(settlement: Settlement): void {
    const { listeners } = this
    if (listeners === undefined) return
    this.listeners = undefined
    this.settlement = settlement
    const errors: Array<unknown> = []
    for (const listener of listeners) {
      try {
        listener(settlement)
      } catch (error) {
        errors.push(error)
      }
    }
    // Last, because an adaptive limit counts the attempt among those in flight.
    this.retention?.release()
    if (errors.length > 0) throw errors[0]
  }
}

/**
 * A deferred outcome that holds the fiber's permits. If the scope closes first, the outcome is neutral. By itself it
 * defers nothing, since no stage knows of it: that is `Bulkhead.retain`.
 */
export const retainUntilSettled: Effect.Effect<DeferredOutcome, never, Scope.Scope> = Effect.acquireRelease(
  Effect.withFiberSucceed((fiber) => new DeferredOutcome(new PermitRetention(fiber))),
  (deferred) => Effect.sync(() => deferred.settle("neutral"))
)

/**
 * Work whose attempt is not over when it returns. The attempt keeps its permits and its probe slot, and no stage
 * records its success, until `settle` is called. An attempt that fails is recorded at once, as usual. The outcome is
 * neutral if the result is dropped (for a retry, a hedge or a timeout), or if the scope closes first. So close the
 * scope whenever the call fails or is interrupted, since a result can be lost on its way to the caller.
 *
 * Pass the returned effect, unwrapped, to a policy's `execute`, or return it from a balancer's `use`. That is how it
 * finds its attempt at no cost to other calls. Policies that are piped directly around that call also defer.
 */
export const deferOutcome = <A, E, R>(
  work: (settle: (settlement: Settlement) => void) => Effect.Effect<A, E, R>
): Effect.Effect<A, E, R | Scope.Scope> =>
  workWithCall((call) =>
    Effect.flatMap(retainUntilSettled, (deferred) =>
      Effect.onExitPrimitive(
        Effect.suspend(() => work((settlement) => deferred.settle(settlement))),
        (exit) => {
          if (Exit.isFailure(exit)) deferred.settle("neutral")
          else if (call !== undefined) call.deferred = deferred
          return undefined
        }
      )
    )
  )
