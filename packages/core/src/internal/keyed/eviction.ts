/** Chooses which idle stack a keyed policy evicts: the one that loses the least state. */
import { constVoid } from "effect/Function"
import type * as CircuitBreaker from "../../CircuitBreaker.ts"
import type { Event } from "../../KeyedPolicy.ts"
import type { Settings as StackSettings } from "../../Policy.ts"
import type * as RateLimiter from "../../RateLimiter.ts"
import { resolve } from "../circuitBreaker/stateMachine.ts"
import { LinkedList, type ListNode } from "../collections/linkedList.ts"
import { strategyOf } from "../rateLimiter/algorithms.ts"
import { toMillis } from "../time/duration.ts"
import { type Timer, TimerHeap } from "../time/timerHeap.ts"
import { EPSILON } from "../time/timers.ts"

/** What evicting an idle stack would lose. `KeyedPolicy.Event` describes each value. */
export type EvictionLoss = Extract<Event, { _tag: "KeyEvicted" }>["state"]

interface EvictionCost {
  readonly loss: EvictionLoss
  /** Orders stacks with the same kind of loss: the lowest cost is evicted first. */
  readonly cost: number
  /** When this assessment expires, because time alone may have reduced the loss. It is always in the future. */
  readonly until: number
}

/** The state of an idle stack that its eviction cost depends on. */
export interface IdleStack {
  readonly circuitBreaker?: CircuitBreaker.Stats | undefined
  readonly rateLimiter?: RateLimiter.Stats | undefined
  readonly madeAt: number
  readonly idleSince: number
}

/** The latest time at which a limiter is full again. Its stats count whole permits, so it may be full sooner. */
const refilledBy = (settings: RateLimiter.Settings, spent: number, stack: IdleStack, now: number): number => {
  const { madeAt, idleSince } = stack
  const strategy = strategyOf(settings)
  if (strategy === "tokenBucket") {
    const perPermit = 1000 / (settings.refillRate ?? 1)
    return Math.min(now + spent * perPermit, idleSince + settings.capacity * perPermit)
  }
  const window = toMillis(settings.window)
  if (strategy === "slidingWindow") return idleSince + window
  return Math.min(idleSince + window, now + window - ((now + EPSILON - madeAt) % window) + EPSILON)
}

export const evictionCostOf = (stack: IdleStack, settings: StackSettings, now: number): EvictionCost => {
  const { circuitBreaker: breaker, rateLimiter: limiter, idleSince } = stack
  // If the time is unknown or past, double the idle time instead, so that no stack is assessed more than a few times.
  const orBackOff = (at: number): number => (at > now + EPSILON ? at : now + Math.max(now - idleSince, 100))

  if (breaker?.state === "forcedOpen" || breaker?.state === "forcedClosed") {
    return { loss: "open", cost: Infinity, until: Infinity }
  }
  if (breaker?.state === "open") {
    const until = orBackOff(idleSince + resolve(settings.circuitBreaker ?? {}).recoveryTimeout)
    return { loss: "open", cost: until, until }
  }
  if (limiter?.paused === true) return { loss: "limited", cost: Infinity, until: orBackOff(now) }
  if (limiter !== undefined && settings.rateLimiter !== undefined && limiter.available < limiter.capacity) {
    const spent = limiter.capacity - limiter.available
    const until = orBackOff(refilledBy(settings.rateLimiter, spent, stack, now))
    // Eviction refills a bucket early. All refill at the same rate, so the one that is full soonest gains least.
    const cost = strategyOf(settings.rateLimiter) === "tokenBucket" ? until : spent
    return { loss: "limited", cost, until }
  }
  const failing =
    breaker !== undefined &&
    (breaker.state === "halfOpen" || breaker.consecutiveFailures + breaker.failureRate + breaker.slowCallRate > 0)
  return { loss: failing ? "failing" : "rested", cost: idleSince, until: Infinity }
}

/** Items ordered by a number, lowest first, with ties in order of insertion. `TimerHeap` serves as the heap. */
class RankedSet<T> {
  private readonly heap = new TimerHeap()
  private readonly nodes = new Map<T, Timer>()
  private readonly items = new Map<Timer, T>()

  add(item: T, rank: number): void {
    const node = this.heap.add(rank, constVoid)
    this.nodes.set(item, node)
    this.items.set(node, item)
  }

  remove(item: T): void {
    const node = this.nodes.get(item)
    if (node === undefined) return
    this.heap.remove(node)
    this.nodes.delete(item)
    this.items.delete(node)
  }

  /** The first item, unless its rank is above `limit`. */
  first(limit = Infinity): T | undefined {
    const node = this.heap.first
    return node !== undefined && node.at <= limit ? this.items.get(node) : undefined
  }
}

/** An item that stores its own position in `IdleStacks`: a node while it is unassessed, and then its loss. */
interface IdleEntry<T> {
  idlePosition: ListNode<T> | Exclude<EvictionLoss, "rested"> | undefined
}

/**
 * The idle stacks, in the order of eviction. Becoming idle costs one list insertion. A stack is assessed only when an
 * eviction is needed, and not again until it is used or its assessment expires, so no eviction visits every key.
 */
export class IdleStacks<T extends IdleEntry<T>> {
  /** Longest idle first. */
  private readonly unassessed = new LinkedList<T>()
  private readonly byLoss = { failing: new RankedSet<T>(), limited: new RankedSet<T>(), open: new RankedSet<T>() }
  private readonly byExpiry = new RankedSet<T>()
  private readonly assess: (item: T, now: number) => EvictionCost

  constructor(assess: (item: T, now: number) => EvictionCost) {
    this.assess = assess
  }

  /** Adds an item, or discards the assessment of an item that is already here. */
  add(item: T): void {
    this.remove(item)
    item.idlePosition = this.unassessed.append(item)
  }

  remove(item: T): void {
    const position = item.idlePosition
    item.idlePosition = undefined
    if (typeof position === "object") this.unassessed.remove(position)
    else if (position !== undefined) {
      this.byLoss[position].remove(item)
      this.byExpiry.remove(item)
    }
  }

  /** Removes the item whose eviction loses least. */
  take(now: number): { readonly item: T; readonly loss: EvictionLoss } | undefined {
    const next = () => this.byExpiry.first(now + EPSILON) ?? this.unassessed.first?.value
    for (let item = next(); item !== undefined; item = next()) {
      this.remove(item)
      const { loss, cost, until } = this.assess(item, now)
      if (loss === "rested") return { item, loss }
      item.idlePosition = loss
      this.byLoss[loss].add(item, cost)
      if (until !== Infinity) this.byExpiry.add(item, until)
    }
    for (const loss of ["failing", "limited", "open"] as const) {
      const item = this.byLoss[loss].first()
      if (item === undefined) continue
      this.remove(item)
      return { item, loss }
    }
    return undefined
  }
}
