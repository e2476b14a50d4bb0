import { type ListNode, LinkedList } from "../../collections/linkedList.ts"
import { type Grant, isGrant, type RejectReason } from "../../rateLimiter/limiter.ts"
import { remainingMillis } from "../../deadline/context.ts"
import type { Timer } from "../../time/timerHeap.ts"
import { type AnyFiber, EPSILON, type Timers } from "../../time/timers.ts"
import type { Batcher } from "./batcher.ts"
import type { Question } from "./rateScript.ts"

export type Verdict = RejectReason | Grant | "expired"

/** What the calls wait at. */
export interface Counter {
  readonly maxQueue: number
  pausedFor(now: number): number
  /** The least wait for permits, which is 0 if only asking can tell. */
  knownWait(now: number, permits: number): number
  /** The reason that no wait would help a call. */
  rejectReason(permits: number): RejectReason | undefined
  ask(): void
  /** Told when the first call, or its wait, may have changed. */
  plan(now: number): void
}

interface Caller {
  readonly permits: number
  readonly fiber: AnyFiber
  /** The latest time at which its turn may come. */
  readonly until: number
  readonly settle: (verdict: Verdict) => void
  readonly onQueued: (() => void) | undefined
  /** It is `asking` until it is known that it must wait for a turn. */
  state: "asking" | "queued" | "gone"
  deadline: Timer | undefined
}

/** The most runs of equal weight in one question. The rest are asked about next. */
const MAX_RUNS = 256

/** The calls at a shared limiter, first in, first out. */
export class WaitQueue {
  queued = 0
  private permits = 0
  private readonly list = new LinkedList<Caller>()
  private readonly counter: Counter
  private readonly exchange: Batcher
  private readonly timers: Timers

  constructor(counter: Counter, exchange: Batcher, timers: Timers) {
    this.counter = counter
    this.exchange = exchange
    this.timers = timers
  }

  get first(): ListNode<Caller> | undefined {
    return this.list.first
  }

  /** Refuses a call at once, or takes it in and returns what takes it out again if it gives up. */
  enter(
    permits: number,
    fiber: AnyFiber,
    maxWait: number,
    resume: (verdict: Verdict) => void,
    onQueued: (() => void) | undefined
  ): (() => void) | undefined {
    const { counter, exchange, timers } = this
    const now = timers.now()
    const settle = (verdict: Verdict) => fiber.currentDispatcher.scheduleTask(() => resume(verdict), 0)
    const caller: Caller = {
      permits,
      fiber,
      until: now + maxWait,
      settle,
      onQueued,
      state: "asking",
      deadline: undefined
    }
    const wait = counter.knownWait(now, this.permits + permits)
    const refusal =
      counter.rejectReason(permits) ??
      this.judge(caller, now, wait) ??
      (wait === 0 && exchange.full ? "backlog" : undefined)
    if (refusal !== undefined) return void resume(this.counted(refusal))

    exchange.backlog++
    this.permits += permits
    const link = this.list.append(caller)
    if (wait > 0) this.queue(caller)
    const leave = (): boolean => {
      const wasFirst = link === this.first
      if (!this.remove(link)) return false
      if (wasFirst) counter.plan(timers.now())
      return true
    }
    const left = remainingMillis(fiber)
    if (left !== Infinity) caller.deadline = timers.add(now + left, fiber, () => leave() && resume("expired"))
    // The first to wait asks even so, which takes a place in the line of nodes.
    if (wait === 0 || link === this.first) counter.ask()
    return leave
  }

  /** Goes down the queue: admits calls for as long as `pay` covers them, and refuses those that cannot wait. */
  review(now: number, pay: (permits: number) => Grant | undefined): void {
    const { counter } = this
    let blocked = counter.pausedFor(now) > 0
    let ahead = 0
    for (let link = this.first, next = link?.next; link !== undefined; link = next, next = link?.next) {
      const caller = link.value
      let verdict: Verdict | undefined =
        counter.rejectReason(caller.permits) ?? (blocked ? undefined : pay(caller.permits))
      const wait = verdict === undefined ? counter.knownWait(now, ahead + caller.permits) : 0
      verdict ??= this.judge(caller, now, wait)
      if (verdict === undefined) {
        blocked = true
        ahead += caller.permits
        if (wait > 0) this.queue(caller)
      } else {
        this.remove(link)
        caller.settle(this.counted(verdict))
      }
    }
    counter.plan(now)
  }

  /** The calls up to the first that `capacity` could not cover, and the longest that any of those will wait. */
  summary(now: number, capacity: number): Pick<Question, "calls" | "patience"> {
    const calls: Array<[permits: number, count: number]> = []
    let patience = 0
    for (let link = this.list.first, total = 0; link !== undefined && total <= capacity; link = link.next) {
      const { permits, until } = link.value
      const run = calls.at(-1)
      if (run?.[0] === permits) run[1]++
      else if (calls.length === MAX_RUNS) break
      else calls.push([permits, 1])
      total += permits
      patience = Math.max(patience, until - now)
    }
    return { calls, patience }
  }

  /** Refuses a call that cannot wait for as long as it is known to need. */
  private judge(caller: Caller, now: number, wait: number): Verdict | undefined {
    if (wait === 0) return undefined
    const hasPlace = caller.state === "queued" || this.queued < this.counter.maxQueue
    return hasPlace && now + wait <= caller.until && wait < remainingMillis(caller.fiber) - EPSILON ? undefined : wait
  }

  private counted(verdict: Verdict): Verdict {
    const { available, totals } = this.exchange
    if (!available) totals[isGrant(verdict) ? "admittedLocally" : "rejectedLocally"]++
    return verdict
  }

  private queue(caller: Caller): void {
    if (caller.state !== "asking") return
    caller.state = "queued"
    this.exchange.backlog--
    this.queued++
    caller.onQueued?.()
  }

  /** Takes a call out, and returns false if it had already been settled. */
  private remove(link: ListNode<Caller>): boolean {
    const caller = link.value
    if (caller.state === "gone") return false
    if (caller.state === "queued") this.queued--
    else this.exchange.backlog--
    caller.state = "gone"
    this.list.remove(link)
    this.permits = this.list.size === 0 ? 0 : this.permits - caller.permits
    this.timers.cancel(caller.deadline)
    return true
  }
}
