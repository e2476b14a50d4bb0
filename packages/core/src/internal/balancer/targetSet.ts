import type { Target } from "../../Balancer.ts"
import { degraded, healthy, type State, unhealthy } from "../health/state.ts"
import { TargetState } from "./targetState.ts"

const sameList = <A>(a: ReadonlyArray<A>, b: ReadonlyArray<A>): boolean =>
  a.length === b.length && a.every((item, index) => item === b[index])

/** A balancer's targets, sorted ahead of time into those that a call may use, so that a call scans nothing. */
export class TargetSet<T> {
  members: ReadonlyArray<TargetState<T>> = []
  /** The targets in use. */
  usable: ReadonlyArray<TargetState<T>> = []
  /** The healthy ones among them, or all of them if none is. */
  preferred: ReadonlyArray<TargetState<T>> = []
  /** Whether the preferred targets all have one weight. */
  even = true

  /** Replaces the set, keeping the state of each target whose id stays. Call `sort` afterwards. */
  replace(targets: ReadonlyArray<Target<T>>): void {
    const leaving = new Map(this.members.map((member) => [member.id, member]))
    let reweighted = false
    this.members = targets.map((target) => {
      const member = leaving.get(target.id) ?? new TargetState(target)
      leaving.delete(target.id)
      const { value, weight = 1 } = target
      reweighted ||= member.weight !== weight
      member.value = value
      member.weight = weight
      return member
    })
    for (const member of leaving.values()) member.removed = true
    if (reweighted) this.restartRotation()
  }

  sort(): void {
    const usable = (this.usable = this.members.filter((member) => member.fit && !member.ejected))
    const well = usable.filter((member) => member.state.status === "healthy")
    const preferred = well.length > 0 ? well : usable
    if (!sameList(preferred, this.preferred)) this.restartRotation()
    this.preferred = preferred
    this.even = preferred.every((member) => member.weight === preferred[0]?.weight)
  }

  /** The health of the whole set. The reason gives counts alone, because ids are often addresses. */
  state(): State {
    const wanted = this.members.filter((member) => member.weight > 0)
    const count = (status: TargetState<T>["status"]) => wanted.filter((member) => member.status === status).length
    if (wanted.length === 0) return unhealthy("There is no target with a weight above 0.")
    if (count("healthy") === wanted.length) return healthy
    const counts = (["healthy", "degraded", "unhealthy", "ejected"] as const)
      .filter((status) => count(status) > 0)
      .map((status) => `${count(status)} ${status}`)
    return (this.usable.length > 0 ? degraded : unhealthy)(`Targets: ${counts.join(", ")}.`)
  }

  /** Credit earned beside other targets or weights would come out as a burst of calls to one target. */
  private restartRotation(): void {
    for (const member of this.members) member.credit = 0
  }
}
