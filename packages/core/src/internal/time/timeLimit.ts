import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { defectsOf, stopAttempts } from "../concurrency/stop.ts"
import type { AnyEffect, AnyExit, Call, Handler } from "../pipeline/call.ts"
import { isLocalError } from "../pipeline/classify.ts"
import { CurrentFrame, Frame, remainingMillis } from "./deadline.ts"
import type { Timer } from "./timerHeap.ts"
import { type AnyFiber, EPSILON, timersOf } from "./timers.ts"

/** What tells a deadline from a timeout. */
export interface Limit {
  /** The outcome when this limit's own time ran out. */
  readonly expired: (millis: number, fiber: AnyFiber) => AnyEffect
  /** The outcome when an earlier, inherited deadline ran out. It must expire that deadline's frame. */
  readonly inheritedExpired: (fiber: AnyFiber, started: boolean) => AnyEffect
  /** Offered the work when its time is up. If it takes it, the work is not interrupted. */
  readonly adopt?: ((work: AnyFiber, caller: AnyFiber) => boolean) | undefined
}

/**
 * The error of work that ended by itself after it was cut off, as uninterruptible work does. Effect puts such an error
 * before the interruption, and that of a finalizer after it. A value is not so lucky: Effect drops it.
 */
const ownFailure = ({ reasons }: Cause.Cause<unknown>): AnyEffect | undefined => {
  const [first] = reasons
  if (first === undefined || !Cause.isFailReason(first) || isLocalError(first.error)) return undefined
  return Effect.failCause(Cause.fromReasons(reasons.filter(Cause.isFailReason)))
}

/**
 * Runs `next` in a fiber of its own for at most `millis`, or until the inherited deadline if that comes first. On
 * expiry and on interruption alike, it returns only once that fiber has stopped or been adopted.
 */
export const withTimeLimit = (limit: Limit, millis: number, next: Handler, call: Call, fiber: AnyFiber): AnyEffect =>
  Effect.callback((resume) => {
    const inherited = fiber.getRef(CurrentFrame)
    const left = remainingMillis(fiber)
    const own = millis < left - EPSILON
    const allowed = own ? millis : left
    const expired = (started: boolean): AnyEffect =>
      Effect.suspend(() => (own ? limit.expired(millis, fiber) : limit.inheritedExpired(fiber, started)))

    if (allowed <= EPSILON) {
      call.waiting = true
      return resume(expired(false))
    }

    const timers = timersOf(fiber)
    const at = timers.now() + allowed
    let work: AnyFiber | undefined
    let timer: Timer | undefined
    let cut = false

    const cutOff = (): void => {
      cut = true
      if (own && work !== undefined && limit.adopt?.(work, fiber) === true) resume(expired(true))
      else work?.interruptUnsafe(fiber.id)
    }
    // Work that may run on must not see this limit as its deadline, or its own calls would be refused.
    const frame = own && limit.adopt === undefined ? new Frame(at, timers, call.root, cutOff) : undefined
    const stopTiming = (): void => {
      timers.cancel(timer)
      frame?.close()
    }
    const finish = (exit: AnyExit): void => {
      stopTiming()
      resume(!cut || Exit.isSuccess(exit) ? exit : (defectsOf([exit]) ?? ownFailure(exit.cause) ?? expired(true)))
    }

    const context = frame === undefined ? fiber.context : Context.add(fiber.context, CurrentFrame, frame)
    // `work` is set from inside, because a nested policy can expire the frame before the fork returns.
    const child = Effect.runForkWith(context)(Effect.withFiber((self) => next(call, (work = self))))
    const exit = child.pollUnsafe()
    if (exit !== undefined) return finish(exit)

    work = child
    child.addObserver(finish)
    if (at !== Infinity) {
      timer = timers.add(at, fiber, () => {
        if (frame !== undefined) return void frame.expire()
        if (!own) inherited?.expire()
        cutOff()
      })
    }
    return Effect.suspend(() => {
      stopTiming()
      return child.pollUnsafe() === undefined ? stopAttempts([child]) : Effect.void
    })
  })
