/** The strategies by which a balancer picks a target. */
import * as Random from "effect/Random"
import type { Options, Strategy } from "../../Balancer.ts"
import type { AnyFiber } from "../runtime/fibers.ts"
import type { TargetState } from "./targetSet.ts"

type Picker<T> = NonNullable<Options<T>["pick"]>

type Targets<T> = ReadonlyArray<TargetState<T>>

const draw = (fiber: AnyFiber): number => fiber.getRef(Random.Random).nextDoubleUnsafe()

/**
 * Smooth weighted round robin. Each target gains its weight in credit, and the one with the most is picked and loses
 * the total. That spreads a heavy target's calls evenly.
 */
const smoothlyWeighted = <T>(targets: Targets<T>): TargetState<T> | undefined => {
  let best: TargetState<T> | undefined
  let total = 0
  for (const target of targets) {
    total += target.weight
    target.credit += target.weight
    if (best === undefined || target.credit > best.credit) best = target
  }
  if (best !== undefined) best.credit -= total
  return best
}

const randomlyWeighted = <T>(targets: Targets<T>, random: number): TargetState<T> | undefined => {
  let total = 0
  for (const target of targets) total += target.weight
  let remaining = Math.floor(random * total)
  for (const target of targets) if ((remaining -= target.weight) < 0) return target
  return targets.at(-1)
}

/** The power of two choices: of two random targets, the one with less load for its weight. */
const leastLoadedOfTwo = <T>(targets: Targets<T>, fiber: AnyFiber): TargetState<T> | undefined => {
  const { length } = targets
  if (length === 1) return targets[0]
  const index = Math.floor(draw(fiber) * length)
  const a = targets[index]
  const b = targets[(index + 1 + Math.floor(draw(fiber) * (length - 1))) % length]
  return a !== undefined && b !== undefined && b.load * a.weight < a.load * b.weight ? b : a
}

const custom = <T>(pick: Picker<T>, targets: Targets<T>, fiber: AnyFiber): TargetState<T> | undefined => {
  // The user's function gets copies, which it may sort or keep.
  const candidates = targets.map(({ id, value, weight, load }) => ({ id, value, weight, load }))
  const picked = pick(candidates, fiber.context)
  if (picked === undefined) return undefined
  const target = targets.find(({ id }) => id === picked?.id)
  if (target === undefined) throw new TypeError("A balancer's pick must return one of its candidates, or undefined")
  return target
}

/**
 * Picks from a list that is not empty. Retries and hedges have a rotation of their own. Otherwise, of two targets, one
 * that always fails would be first for every call.
 */
export class TargetPicker<T> {
  strategy: Strategy | Picker<T> | undefined = undefined
  private rotation = 0
  private laterRotation = 0

  /** Picks the target of a call's first attempt. */
  first(targets: Targets<T>, equalWeights: boolean, fiber: AnyFiber): TargetState<T> | undefined {
    switch (this.strategy) {
      case undefined:
      case "weighted":
        return equalWeights ? this.rotate(targets) : smoothlyWeighted(targets)
      case "roundRobin":
        return this.rotate(targets)
      case "random":
        return equalWeights ? targets[Math.floor(draw(fiber) * targets.length)] : randomlyWeighted(targets, draw(fiber))
      default:
        return this.later(targets, fiber)
    }
  }

  /** Picks the target of a retry, a hedge or a failover. */
  later(targets: Targets<T>, fiber: AnyFiber): TargetState<T> | undefined {
    switch (this.strategy) {
      case "firstAvailable":
        return targets[0]
      case "leastLoaded":
        return leastLoadedOfTwo(targets, fiber)
      case "roundRobin":
        return targets[this.laterRotation++ % targets.length]
      case undefined:
      case "weighted":
      case "random":
        return randomlyWeighted(targets, draw(fiber))
      default:
        return custom(this.strategy, targets, fiber)
    }
  }

  private rotate(targets: Targets<T>): TargetState<T> | undefined {
    return targets[this.rotation++ % targets.length]
  }
}
