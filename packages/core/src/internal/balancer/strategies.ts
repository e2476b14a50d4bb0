import * as Random from "effect/Random"
import type { Options, Strategy } from "../../Balancer.ts"
import type { AnyFiber } from "../runtime/fibers.ts"
import type { TargetState } from "./targetState.ts"

type Picker<T> = NonNullable<Options<T>["pick"]>

type Members<T> = ReadonlyArray<TargetState<T>>

const draw = (fiber: AnyFiber): number => fiber.getRef(Random.Random).nextDoubleUnsafe()

/** Each target earns its weight, and the richest pays for the call. That spreads a heavy target's turns evenly. */
const smoothlyWeighted = <T>(members: Members<T>): TargetState<T> | undefined => {
  let richest: TargetState<T> | undefined
  let total = 0
  for (const member of members) {
    total += member.weight
    member.credit += member.weight
    if (richest === undefined || member.credit > richest.credit) richest = member
  }
  if (richest !== undefined) richest.credit -= total
  return richest
}

const randomlyWeighted = <T>(members: Members<T>, random: number): TargetState<T> | undefined => {
  let total = 0
  for (const member of members) total += member.weight
  let ticket = Math.floor(random * total)
  for (const member of members) if ((ticket -= member.weight) < 0) return member
  return members.at(-1)
}

/** Two different targets at random, and the one with less load for its weight. */
const leastLoadedOfTwo = <T>(members: Members<T>, fiber: AnyFiber): TargetState<T> | undefined => {
  const { length } = members
  if (length === 1) return members[0]
  const index = Math.floor(draw(fiber) * length)
  const a = members[index]
  const b = members[(index + 1 + Math.floor(draw(fiber) * (length - 1))) % length]
  return a !== undefined && b !== undefined && b.load * a.weight < a.load * b.weight ? b : a
}

const custom = <T>(pick: Picker<T>, members: Members<T>, fiber: AnyFiber): TargetState<T> | undefined => {
  // The user gets copies, which are theirs to sort or keep.
  const candidates = members.map(({ id, value, weight, load }) => ({ id, value, weight, load }))
  const picked = pick(candidates, fiber.context)
  if (picked === undefined) return undefined
  const member = members.find(({ id }) => id === picked?.id)
  if (member === undefined) throw new TypeError("A balancer's pick must return one of its candidates, or undefined")
  return member
}

/**
 * Picks from a list that is not empty. Later attempts of a call stay out of the first attempts' rotation: otherwise,
 * of two targets, one that always fails would be first for every call.
 */
export class Chooser<T> {
  strategy: Strategy | Picker<T> | undefined = undefined
  private turn = 0
  private laterTurn = 0

  /** For a call's first attempt. `even` says that all weights are equal. */
  first(members: Members<T>, even: boolean, fiber: AnyFiber): TargetState<T> | undefined {
    switch (this.strategy) {
      case undefined:
      case "weighted":
        return even ? this.rotate(members) : smoothlyWeighted(members)
      case "roundRobin":
        return this.rotate(members)
      case "random":
        return even ? members[Math.floor(draw(fiber) * members.length)] : randomlyWeighted(members, draw(fiber))
      default:
        return this.later(members, fiber)
    }
  }

  later(members: Members<T>, fiber: AnyFiber): TargetState<T> | undefined {
    switch (this.strategy) {
      case "firstAvailable":
        return members[0]
      case "leastLoaded":
        return leastLoadedOfTwo(members, fiber)
      case "roundRobin":
        return members[this.laterTurn++ % members.length]
      case undefined:
      case "weighted":
      case "random":
        return randomlyWeighted(members, draw(fiber))
      default:
        return custom(this.strategy, members, fiber)
    }
  }

  private rotate(members: Members<T>): TargetState<T> | undefined {
    return members[this.turn++ % members.length]
  }
}
