/** The permits and the queue behind a bulkhead, an adaptive limit and an executor. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"
import * as Priority from "../../Priority.ts"
import { LinkedList, type ListNode } from "../collections/linkedList.ts"
import { interruptExpired, interruptBeforeStart, remainingMillis } from "../deadline/context.ts"
import type { AnyEffect, Call, Handler } from "../pipeline/call.ts"
import { afterWait, beforeWait, needsRecheck } from "../pipeline/decisions.ts"
import type { AnyFiber } from "../runtime/fibers.ts"
import { CurrentPermit, Permit } from "../runtime/permits.ts"
import type { Timer } from "../time/timerHeap.ts"
import type { Timers } from "../time/timers.ts"

export type RejectReason = "full" | "maxWait" | "shed" | "closed"

export interface QueueLimits {
  readonly capacity: number
  readonly maxQueue: number
  /** In milliseconds; Infinity for none. */
  readonly maxWait: number
}

/** How the policy that owns a `PermitQueue` reports admissions, releases and rejections. */
interface PermitQueueListener<E> {
  readonly admitted: (fiber: AnyFiber, waitedMillis: number) => void
  readonly released: () => void
  readonly rejected: (fiber: AnyFiber, reason: RejectReason) => E
}

type WaitResult = RejectReason | "admitted" | "expired"

/** A queued call. It is plain data, because closures would make a long queue take more memory. */
interface Waiter {
  readonly permit: QueuedPermit
  readonly queue: LinkedList<Waiter>
  readonly fiber: AnyFiber
  readonly since: number
  readonly resume: (effect: Effect.Effect<void, unknown>) => void
  timer: Timer | undefined
}

/** One call's permit, granted or not. Releasing it while the call is queued removes the call from the queue. */
class QueuedPermit extends Permit {
  private readonly owner: PermitQueue<unknown>
  node: ListNode<Waiter> | undefined = undefined

  constructor(owner: PermitQueue<unknown>, outer: Permit | undefined) {
    super(outer, 0)
    this.owner = owner
  }

  override release(): void {
    if (this.node === undefined) super.release()
    else this.owner.dequeue(this.node)
  }

  protected onRelease(): void {
    this.owner.returnPermit()
  }
}

const proceed = (next: Handler, permit: QueuedPermit, call: Call, fiber: AnyFiber, waited: boolean): AnyEffect => {
  fiber.setContext(Context.addUnsafe(fiber.context, CurrentPermit.key, permit))
  return waited || needsRecheck(call) ? afterWait(next, call, fiber) : next(call, fiber)
}

/** A concurrency limit with a bounded queue: by priority, and first in, first out within a priority. */
export class PermitQueue<out E> {
  active = 0
  queued = 0
  private limits: QueueLimits
  private closed = false
  private readonly timers: Timers
  private readonly listener: PermitQueueListener<E>
  /** Highest priority first. */
  private readonly queues = Priority.levels.map(() => new LinkedList<Waiter>())

  constructor(limits: QueueLimits, timers: Timers, listener: PermitQueueListener<E>) {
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

  /** Applies new limits. No permit is revoked, and no waiter is dropped. */
  resize(limits: QueueLimits): void {
    this.limits = limits
    this.admitWaiters()
  }

  /** Rejects the waiters, and all later calls. */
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
      const permit = new QueuedPermit(this, fiber.getRef(CurrentPermit))
      return Effect.onExitPrimitive(
        Effect.suspend(() =>
          this.tryAdmit(permit, fiber)
            ? proceed(next, permit, call, fiber, false)
            : this.queue(next, permit, call, fiber)
        ),
        (exit) => {
          fiber.setContext(context)
          permit.end(exit, call)
          return undefined
        }
      )
    }
  }

  /** Acquires a permit, which is held until the scope closes. */
  readonly acquire: Effect.Effect<void, E, Scope.Scope> = Effect.flatMap(Effect.scope, (scope) => {
    const permit = new QueuedPermit(this, undefined)
    const release = Effect.sync(() => permit.release())
    return Effect.onExit(
      Effect.withFiber((fiber) => (this.tryAdmit(permit, fiber) ? Effect.void : this.wait(permit, fiber))),
      (exit) => (Exit.isSuccess(exit) ? Scope.addFinalizer(scope, release) : release)
    )
  })

  dequeue(node: ListNode<Waiter>): Waiter {
    const waiter = node.value
    waiter.queue.remove(node)
    waiter.permit.node = undefined
    this.queued--
    this.timers.cancel(waiter.timer)
    return waiter
  }

  returnPermit(): void {
    this.active--
    this.listener.released()
    this.admitWaiters()
  }

  /** A released permit goes straight to a waiter, so a new call that finds one free overtakes nobody. */
  private tryAdmit(permit: QueuedPermit, fiber: AnyFiber): boolean {
    if (this.active >= this.limits.capacity || this.closed) return false
    this.active++
    permit.refCount = 1
    this.listener.admitted(fiber, 0)
    return true
  }

  private admitWaiters(): void {
    if (this.queued === 0) return
    for (const queue of this.queues) {
      while (queue.first !== undefined && this.active < this.limits.capacity) {
        const waiter = this.dequeue(queue.first)
        this.active++
        waiter.permit.refCount = 1
        this.wake(waiter, "admitted")
      }
    }
  }

  /** Whether a call of priority `rank` can queue. A full queue sheds its newest waiter of the lowest rank below it. */
  private reserveQueueSpace(rank: number): boolean {
    if (this.limits.maxWait === 0) return false
    if (this.queued < this.limits.maxQueue) return true
    const lowest = this.queues.findLast((queue, index) => index > rank && queue.size > 0)?.last
    if (lowest !== undefined) this.wake(this.dequeue(lowest), "shed")
    return lowest !== undefined
  }

  private queue(next: Handler, permit: QueuedPermit, call: Call, fiber: AnyFiber): AnyEffect {
    call.waiting = true
    beforeWait(call)
    return Effect.flatMap(this.wait(permit, fiber), () => {
      call.waitedUntil = this.timers.now()
      return proceed(next, permit, call, fiber, true)
    })
  }

  private wait(permit: QueuedPermit, fiber: AnyFiber): Effect.Effect<void, E> {
    // A waiter is resumed only with an effect from `effectFor`, whose error is `E`.
    return Effect.callback<void, unknown>((resume) => this.enqueue(permit, fiber, resume)) as Effect.Effect<void, E>
  }

  private enqueue(permit: QueuedPermit, fiber: AnyFiber, resume: Waiter["resume"]): void {
    // The fiber may have yielded since it found no free permit.
    if (this.tryAdmit(permit, fiber)) return resume(Effect.void)
    if (this.closed) return resume(this.reject(fiber, "closed"))
    const left = remainingMillis(fiber)
    if (left === 0) return resume(interruptBeforeStart(fiber))
    const rank = Priority.levels.indexOf(fiber.getRef(Priority.Current))
    const queue = this.queues[rank]
    if (queue === undefined || !this.reserveQueueSpace(rank)) return resume(this.reject(fiber, "full"))

    const waiter: Waiter = { permit, queue, fiber, since: this.timers.now(), resume, timer: undefined }
    const node = (permit.node = queue.append(waiter))
    this.queued++

    const { maxWait } = this.limits
    const waitMillis = Math.min(maxWait, left)
    if (waitMillis === Infinity) return
    const result = maxWait < left ? "maxWait" : "expired"
    waiter.timer = this.timers.add(waiter.since + waitMillis, fiber, () =>
      resume(this.effectFor(this.dequeue(node), result))
    )
  }

  /** Resumes a waiter on the next tick, so that a long queue does not run on the releasing call's stack. */
  private wake(waiter: Waiter, result: WaitResult): void {
    waiter.fiber.currentDispatcher.scheduleTask(() => waiter.resume(this.effectFor(waiter, result)), 0)
  }

  private effectFor({ fiber, since }: Waiter, result: WaitResult): Effect.Effect<void, E> {
    if (result === "expired") return Effect.suspend(() => interruptExpired(fiber))
    if (result !== "admitted") return this.reject(fiber, result)
    return Effect.sync(() => this.listener.admitted(fiber, this.timers.now() - since))
  }

  private reject(fiber: AnyFiber, reason: RejectReason): Effect.Effect<never, E> {
    return Effect.failSync(() => this.listener.rejected(fiber, reason))
  }
}
