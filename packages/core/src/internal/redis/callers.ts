import { type Link, LinkedList } from "../concurrency/linkedList.ts"
import type { Why } from "../rate/limiter.ts"
import type { Timer } from "../time/timerHeap.ts"
import type { AnyFiber, Timers } from "../time/timers.ts"
import type { Exchange } from "./exchange.ts"
import type { Question } from "./rateScript.ts"

export type Verdict = Why | "admitted" | "expired"

export interface Caller {
  readonly permits: number
  readonly fiber: AnyFiber
  /** The latest time at which its turn may come. */
  readonly until: number
  readonly settle: (verdict: Verdict) => void
  /** It is `asking` until it is known that it must wait for a turn. */
  state: "asking" | "queued" | "gone"
  deadline: Timer | undefined
}

/** The most runs of equal weight in one question. The rest are asked about next. */
const MAX_RUNS = 256

/** The calls at a shared limiter, first in, first out. */
export class Callers {
  queued = 0
  permits = 0
  private readonly list = new LinkedList<Caller>()
  private readonly exchange: Exchange
  private readonly timers: Timers

  constructor(exchange: Exchange, timers: Timers) {
    this.exchange = exchange
    this.timers = timers
  }

  get first(): Link<Caller> | undefined {
    return this.list.first
  }

  add(caller: Caller): Link<Caller> {
    this.exchange.backlog++
    this.permits += caller.permits
    return this.list.append(caller)
  }

  queue(caller: Caller): void {
    if (caller.state !== "asking") return
    caller.state = "queued"
    this.exchange.backlog--
    this.queued++
  }

  /** Takes a call out, and returns false if it had already been settled. */
  remove(link: Link<Caller>): boolean {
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
}
