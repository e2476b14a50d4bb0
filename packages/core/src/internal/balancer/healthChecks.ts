import * as Effect from "effect/Effect"
import type { Options } from "../../Balancer.ts"
import type { State } from "../../Health.ts"
import { type CheckRuntime, type PollConfig, Poller, resolvePoll } from "../health/poller.ts"
import { degraded, healthy } from "../health/state.ts"
import type { TargetState } from "./targetSet.ts"

// Degraded, so that a new balancer can serve at once, but a new target gets no calls while others are healthy.
const unchecked = degraded("Its health check has not passed yet.")

/** A balancer's active health checks: one poller for each target, for as long as the balancer has a `check`. */
export class HealthChecks<T> {
  private readonly name: string
  private readonly runtime: CheckRuntime
  private readonly changed: (target: TargetState<T>, from: State) => void
  private readonly pollers = new Map<TargetState<T>, Poller>()
  private check: Options<T>["check"]

  constructor(name: string, runtime: CheckRuntime, changed: (target: TargetState<T>, from: State) => void) {
    this.name = name
    this.runtime = runtime
    this.changed = changed
  }

  /**
   * Stops the pollers that are no longer needed, and returns the new ones. The caller starts those after it has updated
   * the target lists, because a check runs the user's code.
   */
  update(
    targets: ReadonlyArray<TargetState<T>>,
    { check, healthCheck = {} }: Pick<Options<T>, "check" | "healthCheck">
  ): ReadonlyArray<Poller> {
    this.check = check
    const config = resolvePoll(healthCheck)
    const unwanted = [...this.pollers].filter(([target]) => target.removed || check === undefined)
    for (const [target] of unwanted) {
      this.pollers.delete(target)
      target.state = healthy
    }
    for (const poller of this.pollers.values()) poller.reconfigure(config)
    const missing = check === undefined ? [] : targets.filter((target) => !this.pollers.has(target))
    const added = missing.map((target) => this.add(target, config))
    for (const [, poller] of unwanted) poller.stop()
    return added
  }

  private add(target: TargetState<T>, config: PollConfig): Poller {
    const subject = {
      label: `Target ${JSON.stringify(target.id)} of ${JSON.stringify(this.name)}`,
      check: Effect.suspend(
        () => this.check?.(target.value) ?? Effect.die(new TypeError("check must return an Effect"))
      ),
      isNeutral: (result: unknown) => result === "neutral",
      changed: (state: State) => {
        const from = target.state
        target.state = state
        this.changed(target, from)
      }
    }
    const poller = new Poller(this.runtime, subject, config)
    this.pollers.set(target, poller)
    target.state = unchecked
    return poller
  }
}
