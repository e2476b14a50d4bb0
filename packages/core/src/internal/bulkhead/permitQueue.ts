import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"
import * as Priority from "../../Priority.ts"
import { LinkedList, type ListNode } from "../collections/linkedList.ts"
import { interruptExpired, refuseExpired, remainingMillis } from "../deadline/context.ts"
import type { AnyEffect, Call, Handler } from "../pipeline/call.ts"
import { afterWait, beforeWait, isPending } from "../pipeline/decisions.ts"
import type { AnyFiber } from "../runtime/fibers.ts"
import { CurrentPermit, Permit } from "../runtime/permits.ts"
import type { Timer } from "../time/timerHeap.ts"
import type { Timers } from "../time/timers.ts"

export type RejectReason = "full" | "maxWait" | "shed" | "closed"

export interface GateLimits {
  readonly capacity: number
  readonly maxQueue: number
  /** In milliseconds; Infinity for none. */
  readonly maxWait: number
}

/** How the policy that owns a gate reports what happens at it. */
export interface GateListener<E> {
  readonly admitted: (fiber: AnyFiber, waitedMillis: number) => void
  readonly released: () => void
  readonly refused: (fiber: AnyFiber, reason: RejectReason) => E
}

type Verdict = RejectReason | "admitted" | "expired"

/** Plain data, since a long queue is mostly these, and closures would take more memory. */
interface Waiter {
  readonly ticket: QueuedPermit
  readonly queue: LinkedList<Waiter>
  readonly fiber: AnyFiber
  readonly since: number
  readonly resume: (outcome: Effect.Effect<void, unknown>) => void
  timer: Timer | undefined
}

/** One caller's dealings with a gate. Releasing it gives up whatever it has: a place in the queue, or a permit. */
class QueuedPermit extends Permit {
  private readonly gate: PermitQueue<unknown>
  place: ListNode<Waiter> | undefined = undefined

  constructor(gate: PermitQueue<unknown>, outer: Permit | undefined) {
    super(outer, 0)
    this.gate = gate
  }

  override release(): void {
    if (this.place === undefined) super.release()
    else this.gate.dequeue(this.place)
  }

  protected onRelease(): void {
    this.gate.returnPermit()
  }
}

const proceed = (next: Handler, ticket: QueuedPermit, call: Call, fiber: AnyFiber, waited: boolean): AnyEffect => {
  fiber.setContext(Context.addUnsafe(fiber.context, CurrentPermit.key, ticket))
  return waited || isPending(call) ? afterWait(next, call, fiber) : next(call, fiber)
}

/** A concurrency limit with a bounded queue: by priority, and first in, first out within a priority. */
export class PermitQueue<out E> {
  active = 0
  queued = 0
  private limits: GateLimits
  private closed = false
  private readonly timers: Timers
  private readonly listener: GateListener<E>
  /** Highest priority first. */
  private readonly queues = Priority.levels.map(() => new LinkedList<Waiter>())

  constructor(limits: GateLimits, timers: Timers, listener: GateListener<E>) {
    this.limits = limits
    this.timers = timers
    this.listener = listener
  }

  get capacity(): number {
    return this.limits.capacity
  }

  get available(): number {
    return Math.max(0, this.limits.capacity - this.active)
  }

  /** Applies new limits. Permits and places already given stay valid. */
  resize(limits: GateLimits): void {
    this.limits = limits
    this.admitWaiters()
  }

  /** Refuses those who wait, and all who come later. */
  close(): void {
    this.closed = true
    for (const queue of this.queues) {
      while (queue.first !== undefined) this.wake(this.dequeue(queue.first), "closed")
    }
  }

  /** Runs `next` under a permit. */
  wrap(next: Handler): Handler {
    return (call, fiber) => {
      const context = fiber.context
      const ticket = new QueuedPermit(this, fiber.getRef(CurrentPermit))
      return Effect.onExitPrimitive(
        Effect.suspend(() =>
          this.tryAdmit(ticket, fiber)
            ? proceed(next, ticket, call, fiber, false)
            : this.queue(next, ticket, call, fiber)
        ),
        (exit) => {
          fiber.setContext(context)
          ticket.end(exit, call)
          return undefined
        }
      )
    }
  }

  /** Takes a permit that is held until the scope closes. */
  readonly acquire: Effect.Effect<void, E, Scope.Scope> = Effect.flatMap(Effect.scope, (scope) => {
    const ticket = new QueuedPermit(this, undefined)
    const release = Effect.sync(() => ticket.release())
    return Effect.onExit(
      Effect.withFiber((fiber) => (this.tryAdmit(ticket, fiber) ? Effect.void : this.wait(ticket, fiber))),
      (exit) => (Exit.isSuccess(exit) ? Scope.addFinalizer(scope, release) : release)
    )
  })

  dequeue(place: ListNode<Waiter>): Waiter {
    const waiter = place.value
    waiter.queue.remove(place)
    waiter.ticket.place = undefined
    this.queued--
    this.timers.cancel(waiter.timer)
    return waiter
  }

  returnPermit(): void {
    this.active--
    this.listener.released()
    this.admitWaiters()
  }

  /** A free permit goes straight to a waiter, so a newcomer that finds one is passing nobody. */
  private tryAdmit(ticket: QueuedPermit, fiber: AnyFiber): boolean {
    if (this.active >= this.limits.capacity || this.closed) return false
    this.active++
    ticket.refCount = 1
    this.listener.admitted(fiber, 0)
    return true
  }

  private admitWaiters(): void {
    if (this.queued === 0) return
    for (const queue of this.queues) {
      while (queue.first !== undefined && this.active < this.limits.capacity) {
        const waiter = this.dequeue(queue.first)
        this.active++
        waiter.ticket.refCount = 1
        this.wake(waiter, "admitted")
      }
    }
  }

  /** Finds a place at `rank`, if need be by shedding the newest waiter of the lowest priority below it. */
  private makeRoom(rank: number): boolean {
    if (this.limits.maxWait === 0) return false
    if (this.queued < this.limits.maxQueue) return true
    const lowest = this.queues.findLast((queue, index) => index > rank && queue.size > 0)?.last
    if (lowest !== undefined) this.wake(this.dequeue(lowest), "shed")
    return lowest !== undefined
  }

  private queue(next: Handler, ticket: QueuedPermit, call: Call, fiber: AnyFiber): AnyEffect {
    call.waiting = true
    beforeWait(call)
    return Effect.flatMap(this.wait(ticket, fiber), () => {
      call.waitedUntil = this.timers.now()
      return proceed(next, ticket, call, fiber, true)
    })
  }

  private wait(ticket: QueuedPermit, fiber: AnyFiber): Effect.Effect<void, E> {
    // A waiter is resumed only with what `outcome` gives.
    return Effect.callback<void, unknown>((resume) => this.enqueue(ticket, fiber, resume)) as Effect.Effect<void, E>
  }

  private enqueue(ticket: QueuedPermit, fiber: AnyFiber, resume: Waiter["resume"]): void {
    // The fiber may have yielded since it found the gate full.
    if (this.tryAdmit(ticket, fiber)) return resume(Effect.void)
    if (this.closed) return resume(this.refuse(fiber, "closed"))
    const left = remainingMillis(fiber)
    if (left === 0) return resume(refuseExpired(fiber))
    const rank = Priority.levels.indexOf(fiber.getRef(Priority.Current))
    const queue = this.queues[rank]
    if (queue === undefined || !this.makeRoom(rank)) return resume(this.refuse(fiber, "full"))

    const waiter: Waiter = { ticket, queue, fiber, since: this.timers.now(), resume, timer: undefined }
    const place = (ticket.place = queue.append(waiter))
    this.queued++

    const { maxWait } = this.limits
    const waitMillis = Math.min(maxWait, left)
    if (waitMillis === Infinity) return
    const verdict = maxWait < left ? "maxWait" : "expired"
    waiter.timer = this.timers.add(waiter.since + waitMillis, fiber, () =>
      resume(this.outcome(this.dequeue(place), verdict))
    )
  }

  /** Resuming on the next tick keeps a long queue of instant calls off the stack of the caller that freed it. */
  private wake(waiter: Waiter, verdict: Verdict): void {
    waiter.fiber.currentDispatcher.scheduleTask(() => waiter.resume(this.outcome(waiter, verdict)), 0)
  }

  private outcome({ fiber, since }: Waiter, verdict: Verdict): Effect.Effect<void, E> {
    if (verdict === "expired") return Effect.suspend(() => interruptExpired(fiber))
    if (verdict !== "admitted") return this.refuse(fiber, verdict)
    return Effect.sync(() => this.listener.admitted(fiber, this.timers.now() - since))
  }

  private refuse(fiber: AnyFiber, reason: RejectReason): Effect.Effect<never, E> {
    return Effect.failSync(() => this.listener.refused(fiber, reason))
  }
}
