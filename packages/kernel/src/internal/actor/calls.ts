/** The caller's side: the policy stack around the mailbox, and the caller's deadline on its way to the handler. */
import { Deadline, type Policy, Priority } from "@seawall/core"
import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import { constFalse } from "effect/Function"
import * as Predicate from "effect/Predicate"
import * as Tracer from "effect/Tracer"
import type { Delivery } from "./mailbox.ts"
import type { AnyEffect } from "./options.ts"
import type { ActorRuntime } from "./runtime.ts"

// An error's tag cannot say this: a timeout may come before the start or after, and a handler may pass on a refusal.
const neverStartedErrors = new WeakSet<object>()

export const neverStarted = (error: unknown): boolean =>
  Predicate.isObjectKeyword(error) && neverStartedErrors.has(error)

/** Ends a wait at the deadline even if whoever set it has gone, as the caller of a running handler may have. */
export const withDeadlineTimer = (self: AnyEffect): AnyEffect =>
  Effect.flatMap(Deadline.remaining, (left) =>
    Duration.isFinite(left) ? Deadline.within(self, Duration.infinity) : self
  )

const pickCallerContext = Context.pick(Priority.Current, Tracer.ParentSpan)

/** `within` returns at once here, so the context has the caller's deadline and nothing that would interrupt at it. */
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
  (runtime: ActorRuntime, stack: Policy.Tunable<unknown>, durable: boolean) =>
  (name: string, ...payload: ReadonlyArray<unknown>): AnyEffect =>
    Effect.suspend(() => {
      const { mailbox, context: services, options } = runtime.deps
      let delivery: Delivery = { progress: "waiting" }
      /** The handler's error from an earlier attempt. A refusal after it would wrongly say that nothing had run. */
      let handlerError: Cause.Cause<unknown> | undefined

      const attempt = Effect.flatMap(contextFor(services), (context) => {
        delivery = { progress: "waiting" }
        return Effect.tapCause(
          mailbox.send({ _tag: "Message", name, payload, durable, context }, delivery),
          (cause) => {
            if (delivery.progress === "failed") handlerError = cause
            return Effect.void
          }
        )
      })
      const hooks: Policy.CallOptions = {
        classifyError: (error) =>
          delivery.progress === "rejected" ? "neutral" : options.policy?.classifyError?.(error),
        // A message that started and gave no error of its own has had its effect, or still may: never send it again.
        shouldRetryError: (error) => delivery.progress !== "started" && options.policy?.shouldRetryError?.(error),
        shouldRetryResult: constFalse
      }

      return Effect.catchCause(withDeadlineTimer(stack.executeWith(attempt, hooks)), (last) => {
        const cause = delivery.progress === "rejected" ? (handlerError ?? last) : last
        const ran = handlerError !== undefined || delivery.progress === "started" || delivery.progress === "failed"
        for (const reason of cause.reasons) {
          if (!Cause.isFailReason(reason) || !Predicate.isObjectKeyword(reason.error)) continue
          if (ran) neverStartedErrors.delete(reason.error)
          else neverStartedErrors.add(reason.error)
        }
        return Effect.failCause(cause)
      })
    })
