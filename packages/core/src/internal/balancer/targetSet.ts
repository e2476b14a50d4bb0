/** A balancer's targets and their state. */
import type { Candidate, Target, TargetStats } from "../../Balancer.ts"
import type { State } from "../../Health.ts"
import { degraded, healthy, unhealthy } from "../health/state.ts"
import { OutlierStats } from "./outlierDetector.ts"

const sameList = <A>(a: ReadonlyArray<A>, b: ReadonlyArray<A>): boolean =>
  a.length === b.length && a.every((item, index) => item === b[index])

/** A target, with everything that its balancer knows of it. */
export class TargetState<T> implements Candidate<T> {
  readonly id: string
  value: T
  weight: number
  load = 0
  attempts = 0
  successes = 0
  failures = 0
  /** The target's credit in the weighted rotation. */
  credit = 0
  /** The state that the target's health check reports. */
  state: State = healthy
  removed = false
  readonly outlier = new OutlierStats()

  constructor({ id, value, weight = 1 }: Target<T>) {
    this.id = id
    this.value = value
    this.weight = weight
  }

  /** Whether the target could take calls if it were not ejected. */
  get eligible(): boolean {
    return this.weight > 0 && this.state.status !== "unhealthy" && !this.removed
  }

  get ejected(): boolean {
    return this.outlier.ejectedUntil !== undefined
  }

  get status(): TargetStats["status"] {
    return this.ejected && this.state.status !== "unhealthy" ? "ejected" : this.state.status
  }

  stats(): TargetStats {
    const { id, weight, status, state, load, attempts, successes, failures, outlier } = this
    const { ejections } = outlier
    return { id, weight, status, reason: state.reason, load, attempts, successes, failures, ejections }
  }
}

/** The healthy targets in a list, or the whole list if none is healthy. */
export const preferHealthy = <T>(targets: ReadonlyArray<TargetState<T>>): ReadonlyArray<TargetState<T>> => {
  const passing = targets.filter((target) => target.state.status === "healthy")
  return passing.length > 0 ? passing : targets
}

/** A balancer's targets. The lists that calls pick from are computed on each change, so that a call filters nothing. */
export class TargetSet<T> {
  targets: ReadonlyArray<TargetState<T>> = []
  /** The targets that are eligible and not ejected. */
  usable: ReadonlyArray<TargetState<T>> = []
  /** The healthy targets in `usable`, or all of them if none is healthy. */
  preferred: ReadonlyArray<TargetState<T>> = []
  /** Whether the preferred targets all have one weight. */
  equalWeights = true

  /** Replaces the set, keeping the state of each target whose id stays. Call `updateLists` afterwards. */
  replace(inputs: ReadonlyArray<Target<T>>): void {
    const leaving = new Map(this.targets.map((target) => [target.id, target]))
    let reweighted = false
    this.targets = inputs.map((input) => {
      const target = leaving.get(input.id) ?? new TargetState(input)
      leaving.delete(input.id)
      const { value, weight = 1 } = input
      reweighted ||= target.weight !== weight
      target.value = value
      target.weight = weight
      return target
    })
    for (const target of leaving.values()) target.removed = true
    if (reweighted) this.restartRotation()
  }

  updateLists(): void {
    const usable = (this.usable = this.targets.filter((target) => target.eligible && !target.ejected))
    const preferred = preferHealthy(usable)
    if (!sameList(preferred, this.preferred)) this.restartRotation()
    this.preferred = preferred
    this.equalWeights = preferred.every((target) => target.weight === preferred[0]?.weight)
  }

  /** The health of the whole set. The reason has only counts, because ids are often addresses. */
  state(): State {
    const wanted = this.targets.filter((target) => target.weight > 0)
    const count = (status: TargetState<T>["status"]) => wanted.filter((target) => target.status === status).length
    if (wanted.length === 0) return unhealthy("There is no target with a weight above 0.")
    if (count("healthy") === wanted.length) return healthy
    const counts = (["healthy", "degraded", "unhealthy", "ejected"] as const)
      .filter((status) => count(status) > 0)
      .map((status) => `${count(status)} ${status}`)
    return (this.usable.length > 0 ? degraded : unhealthy)(`Targets: ${counts.join(", ")}.`)
  }

  /** Credit that was gained among other targets or weights would cause a burst of calls to one target. */
  private restartRotation(): void {
    for (const target of this.targets) target.credit = 0
  }
}
