/** The calls that wait at one shared limiter on this node, first in, first out. */
import { LinkedList, type ListNode } from "../../collections/linkedList.ts"
import { remainingMillis } from "../../deadline/context.ts"
import { type Grant, isGrant, type RejectReason } from "../../rateLimiter/limiter.ts"
import type { AnyFiber } from "../../runtime/fibers.ts"
import type { Timer } from "../../time/timerHeap.ts"
import { EPSILON, type Timers } from "../../time/timers.ts"
import type { Batcher } from "./batcher.ts"
import type { PermitRequest } from "./rateScript.ts"

export type WaitOutcome = RejectReason | Grant | "expired"

/** What a queue needs from its limiter. */
export interface WaitQueueOwner {
  readonly maxQueue: number
  pausedFor(now: number): number
  /** The least wait for permits, or 0 if only Redis can tell. */
  knownWait(now: number, permits: number): number
  /** Why a call must be rejected however long it could wait, if it must. */
  rejectReason(permits: number): RejectReason | undefined
  requestPermits(): void
  /** Called when the first call, or its wait, may have changed. */
  scheduleRequest(now: number): void
}

interface Waiter {
  readonly permits: number
  readonly fiber: AnyFiber
  /** When the call's `maxWait` expires. */
  readonly until: number
  readonly settle: (outcome: WaitOutcome) => void
  readonly onQueued: (() => void) | undefined
  /** `pending`: waiting for a reply. `queued`: known to be waiting for permits, and counted against `maxQueue`. */
  state: "pending" | "queued" | "gone"
  deadline: Timer | undefined
}

/** The most groups of calls with equal weight in one request. The rest go in the next request. */
const MAX_GROUPS = 256

export class WaitQueue {
  queued = 0
  private permits = 0
  private readonly list = new LinkedList<Waiter>()
  private readonly owner: WaitQueueOwner
  private readonly batcher: Batcher
  private readonly timers: Timers

  constructor(owner: WaitQueueOwner, batcher: Batcher, timers: Timers) {
    this.owner = owner
    this.batcher = batcher
    this.timers = timers
  }

  get first(): ListNode<Waiter> | undefined {
    return this.list.first
  }

  /** Rejects a call at once, or adds it and returns a function that removes it if it is interrupted. */
  add(
    permits: number,
    fiber: AnyFiber,
    maxWait: number,
    resume: (outcome: WaitOutcome) => void,
    onQueued: (() => void) | undefined
  ): (() => void) | undefined {
    const { owner, batcher, timers } = this
    const now = timers.now()
    const settle = (outcome: WaitOutcome) => fiber.currentDispatcher.scheduleTask(() => resume(outcome), 0)
    const waiter: Waiter = {
      permits,
      fiber,
      until: now + maxWait,
      settle,
      onQueued,
      state: "pending",
      deadline: undefined
    }
    const wait = owner.knownWait(now, this.permits + permits)
    const rejection =
      owner.rejectReason(permits) ??
      this.rejectIfTooLong(waiter, now, wait) ??
      (wait === 0 && batcher.full ? "backlog" : undefined)
    if (rejection !== undefined) return void resume(this.countIfLocal(rejection))

    batcher.backlog++
    this.permits += permits
    const node = this.list.append(waiter)
    if (wait > 0) this.markQueued(waiter)
    const leave = (): boolean => {
      const wasFirst = node === this.first
      if (!this.remove(node)) return false
      if (wasFirst) owner.scheduleRequest(timers.now())
      return true
    }
    const left = remainingMillis(fiber)
    if (left !== Infinity) waiter.deadline = timers.add(now + left, fiber, () => leave() && resume("expired"))
    // The first waiter sends a request even when it must wait, to register this node in the node queue.
    if (wait === 0 || node === this.first) owner.requestPermits()
    return leave
  }

  /** Walks the queue: admits calls for as long as `tryGrant` covers them, and rejects those that cannot wait. */
  settleWaiters(now: number, tryGrant: (permits: number) => Grant | undefined): void {
    const { owner } = this
    let blocked = owner.pausedFor(now) > 0
    let ahead = 0
    for (let node = this.first, next = node?.next; node !== undefined; node = next, next = node?.next) {
      const waiter = node.value
      let outcome: WaitOutcome | undefined =
        owner.rejectReason(waiter.permits) ?? (blocked ? undefined : tryGrant(waiter.permits))
      const wait = outcome === undefined ? owner.knownWait(now, ahead + waiter.permits) : 0
      outcome ??= this.rejectIfTooLong(waiter, now, wait)
      if (outcome === undefined) {
        blocked = true
        ahead += waiter.permits
        if (wait > 0) this.markQueued(waiter)
      } else {
        this.remove(node)
        waiter.settle(this.countIfLocal(outcome))
      }
    }
    owner.scheduleRequest(now)
  }

  /** The calls for a request, up to the first that exceeds `capacity`, and the longest that any of them can wait. */
  summarize(now: number, capacity: number): Pick<PermitRequest, "calls" | "maxWait"> {
    const calls: Array<[permits: number, count: number]> = []
    let maxWait = 0
    for (let node = this.list.first, total = 0; node !== undefined && total <= capacity; node = node.next) {
      const { permits, until } = node.value
      const group = calls.at(-1)
      if (group?.[0] === permits) group[1]++
      else if (calls.length === MAX_GROUPS) break
      else calls.push([permits, 1])
      total += permits
      maxWait = Math.max(maxWait, until - now)
    }
    return { calls, maxWait }
  }

  /** Returns the wait, as the reason for a rejection, if the queue is full or the call cannot wait that long. */
  private rejectIfTooLong(waiter: Waiter, now: number, wait: number): WaitOutcome | undefined {
    if (wait === 0) return undefined
    const fitsInQueue = waiter.state === "queued" || this.queued < this.owner.maxQueue
    const isInTime = now + wait <= waiter.until && wait < remainingMillis(waiter.fiber) - EPSILON
    return fitsInQueue && isInTime ? undefined : wait
  }

  private countIfLocal(outcome: WaitOutcome): WaitOutcome {
    const { available, totals } = this.batcher
    if (!available) totals[isGrant(outcome) ? "admittedLocally" : "rejectedLocally"]++
    return outcome
  }

  private markQueued(waiter: Waiter): void {
    if (waiter.state !== "pending") return
    waiter.state = "queued"
    this.batcher.backlog--
    this.queued++
    waiter.onQueued?.()
  }

  /** Removes a call. Returns false if it had already been settled. */
  private remove(node: ListNode<Waiter>): boolean {
    const waiter = node.value
    if (waiter.state === "gone") return false
    if (waiter.state === "queued") this.queued--
    else this.batcher.backlog--
    waiter.state = "gone"
    this.list.remove(node)
    this.permits = this.list.size === 0 ? 0 : this.permits - waiter.permits
    this.timers.cancel(waiter.deadline)
    return true
  }
}
