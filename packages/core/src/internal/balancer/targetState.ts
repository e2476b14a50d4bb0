import type { Candidate, Target, TargetStats } from "../../Balancer.ts"
import { healthy, type State } from "../health/state.ts"
import { OutlierStats } from "./outlierStats.ts"

/** A target, with everything that its balancer knows of it. */
export class TargetState<T> implements Candidate<T> {
  readonly id: string
  value: T
  weight: number
  load = 0
  attempts = 0
  successes = 0
  failures = 0
  /** How far ahead it is in the weighted rotation. */
  credit = 0
  /** What its health check says. */
  state: State = healthy
  removed = false
  readonly conduct = new OutlierStats()

  constructor({ id, value, weight = 1 }: Target<T>) {
    this.id = id
    this.value = value
    this.weight = weight
  }

  /** Whether it could take calls, ejection aside. */
  get fit(): boolean {
    return this.weight > 0 && this.state.status !== "unhealthy" && !this.removed
  }

  get ejected(): boolean {
    return this.conduct.ejectedUntil !== undefined
  }

  get status(): TargetStats["status"] {
    return this.ejected && this.state.status !== "unhealthy" ? "ejected" : this.state.status
  }

  stats(): TargetStats {
    const { id, weight, status, state, load, attempts, successes, failures, conduct } = this
    return {
      id,
      weight,
      status,
      reason: state.reason,
      load,
      attempts,
      successes,
      failures,
      ejections: conduct.ejections
    }
  }
}
