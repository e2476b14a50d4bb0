/** The caller's side of a call: runs the stack around the mailbox, and passes the caller's deadline to the handler. */
import { Deadline, type Policy, Priority } from "@seawall/core"
import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import { constFalse } from "effect/Function"
import * as Predicate from "effect/Predicate"
import * as Tracer from "effect/Tracer"
import type { Receipt } from "./mailbox.ts"
import type { AnyEffect } from "./options.ts"
import type { ActorRuntime } from "./runtime.ts"

// An error's tag does not show whether the handler started: a timeout can come before or after the start, and a handler
// can fail with another actor's rejection.
const neverStartedErrors = new WeakSet<object>()

export const neverStarted = (error: unknown): boolean =>
  Predicate.isObjectKeyword(error) && neverStartedErrors.has(error)

/** Interrupts `self` at the current deadline, even if the fiber that set it is gone, as a handler's caller may be. */
export const withDeadlineTimer = (self: AnyEffect): AnyEffect =>
  Effect.flatMap(Deadline.remaining, (left) =>
    Duration.isFinite(left) ? Deadline.within(self, Duration.infinity) : self
  )

const pickCallerContext = Context.pick(Priority.Current, Tracer.ParentSpan)

/**
 * The actor's services, with the caller's deadline, priority and span. `within` returns at once here, so the context
 * carries the deadline but no timer that would interrupt the handler. An expired call waits for its timer to fail it.
 */
const contextFor = (services: Context.Context<never>): Effect.Effect<Context.Context<never>, unknown> =>
  Effect.withFiber((fiber) => {
    const context = Context.merge(services, pickCallerContext(fiber.context))
    return Effect.flatMap(Deadline.remaining, (left) => {
      if (!Duration.isFinite(left)) return Effect.succeed(context)
      return Duration.isZero(left) ? Effect.never : Effect.setContext(Deadline.within(Effect.context(), left), context)
    })
  })

/** Sends one message through the stack. */
export const makeCall =
  (actor: ActorRuntime, stack: Policy.Tunable<unknown>, durable: boolean) =>
  (name: string, ...payload: ReadonlyArray<unknown>): AnyEffect =>
    Effect.suspend(() => {
      const { mailbox, context: services, options } = actor.deps
      let receipt: Receipt = { progress: "waiting" }
      /** The handler's error from an earlier attempt. A later rejection would wrongly say that nothing ran. */
      let handlerError: Cause.Cause<unknown> | undefined

      const attempt = Effect.flatMap(contextFor(services), (context) => {
        receipt = { progress: "waiting" }
        const reply = mailbox.send({ _tag: "Message", name, payload, durable, context }, receipt)
        return Effect.tapCause(reply, (cause) => {
          if (receipt.progress === "failed") handlerError = cause
          return Effect.void
        })
      })
      const hooks: Policy.CallOptions = {
        classifyError: (error) =>
          receipt.progress === "rejected" ? "neutral" : options.policy?.classifyError?.(error),
        // A handler that started and did not fail by itself has had its effect, or still may, so never retry it.
        shouldRetryError: (error) => receipt.progress !== "started" && options.policy?.shouldRetryError?.(error),
        shouldRetryResult: constFalse
      }

      return Effect.catchCause(withDeadlineTimer(stack.executeWith(attempt, hooks)), (last) => {
        const cause = receipt.progress === "rejected" ? (handlerError ?? last) : last
        const ran = handlerError !== undefined || receipt.progress === "started" || receipt.progress === "failed"
        for (const reason of cause.reasons) {
          if (!Cause.isFailReason(reason) || !Predicate.isObjectKeyword(reason.error)) continue
          if (ran) neverStartedErrors.delete(reason.error)
          else neverStartedErrors.add(reason.error)
        }
        return Effect.failCause(cause)
      })
    })
