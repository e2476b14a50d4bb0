/** The caller's side: the policy stack around the mailbox, and the caller's deadline on its way to the handler. */
import { Deadline, type Policy, Priority } from "@seawall/core"
import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import { constFalse } from "effect/Function"
import * as Predicate from "effect/Predicate"
import * as Tracer from "effect/Tracer"
import type { ActorRuntime } from "./runtime.ts"
import type { Receipt } from "./mailbox.ts"
import type { AnyEffect } from "./options.ts"

// An error's tag cannot say this: a timeout may come before the start or after, and a handler may pass on a refusal.
const unstarted = new WeakSet<object>()

export const neverStarted = (error: unknown): boolean => Predicate.isObjectKeyword(error) && unstarted.has(error)

/** Ends a wait at the deadline even if whoever set it has gone, as the caller of a running handler may have. */
export const untilDeadline = (self: AnyEffect): AnyEffect =>
  Effect.flatMap(Deadline.remaining, (left) =>
    Duration.isFinite(left) ? Deadline.within(self, Duration.infinity) : self
  )

const fromCaller = Context.pick(Priority.Current, Tracer.ParentSpan)

/** `within` returns at once here, so the context has the caller's deadline and nothing that would interrupt at it. */
const contextFor = (services: Context.Context<never>): Effect.Effect<Context.Context<never>, unknown> =>
  Effect.withFiber((fiber) => {
    const context = Context.merge(services, fromCaller(fiber.context))
    return Effect.flatMap(Deadline.remaining, (left) => {
      if (!Duration.isFinite(left)) return Effect.succeed(context)
      return Duration.isZero(left) ? Effect.never : Effect.setContext(Deadline.within(Effect.context(), left), context)
    })
  })

/** Sends one message through the stack. */
export const makeCall =
  (host: ActorRuntime, stack: Policy.Tunable<unknown>, durable: boolean) =>
  (name: string, ...payload: ReadonlyArray<unknown>): AnyEffect =>
    Effect.suspend(() => {
      const { inbox, context: services, options } = host.parts
      let receipt: Receipt = { progress: "waiting" }
      /** The handler's error from an earlier attempt. A refusal after it would wrongly say that nothing had run. */
      let declined: Cause.Cause<unknown> | undefined

      const attempt = Effect.flatMap(contextFor(services), (context) => {
        receipt = { progress: "waiting" }
        return Effect.tapCause(inbox.send({ _tag: "Message", name, payload, durable, context }, receipt), (cause) => {
          if (receipt.progress === "declined") declined = cause
          return Effect.void
        })
      })
      const hooks: Policy.CallOptions = {
        classifyError: (error) => (receipt.progress === "refused" ? "neutral" : options.policy?.classifyError?.(error)),
        // A message that started and gave no error of its own has had its effect, or still may: never send it again.
        shouldRetryError: (error) => receipt.progress !== "started" && options.policy?.shouldRetryError?.(error),
        shouldRetryResult: constFalse
      }

      return Effect.catchCause(untilDeadline(stack.executeWith(attempt, hooks)), (last) => {
        const cause = receipt.progress === "refused" ? (declined ?? last) : last
        const ran = declined !== undefined || receipt.progress === "started" || receipt.progress === "declined"
        for (const reason of cause.reasons) {
          if (!Cause.isFailReason(reason) || !Predicate.isObjectKeyword(reason.error)) continue
          if (ran) unstarted.delete(reason.error)
          else unstarted.add(reason.error)
        }
        return Effect.failCause(cause)
      })
    })
