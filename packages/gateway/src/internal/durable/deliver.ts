/** The handler of the `deliver` action. One attempt sends the request one or more times, with backoff in between. */
import { Deadline, Retry } from "@seawall/core"
import { Kernel } from "@seawall/kernel"
import * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { Pools } from "../pool/pools.ts"
import { type DeliverInput, type DeliveryError, describeError, type StoredResponse } from "./deliveryKernel.ts"
import type { InFlightDeliveries } from "./inFlight.ts"
import { readDelivery } from "./readDelivery.ts"
import { makeRouteLimiters } from "./routeLimiter.ts"
import { retryable, sendOnce } from "./sendOnce.ts"
import type { RouteSettings } from "./settings.ts"
import type { Publish, Stores } from "./types.ts"

type DeliverHandler = (
  input: DeliverInput,
  context: Kernel.ActionContext
) => Effect.Effect<StoredResponse, DeliveryError | Kernel.TryAgain, Stores>

const SINGLE_SEND_ATTEMPTS = 8

/** The first attempts send once, and each later one twice as often as the last, so a long outage leaves a short log. */
export const maxSendsIn = (attempt: number): number => 2 ** Math.max(0, attempt - SINGLE_SEND_ATTEMPTS)

/** The sum of `maxSendsIn` over the earlier attempts. */
const sendsBefore = (attempt: number): number =>
  Math.min(attempt - 1, SINGLE_SEND_ATTEMPTS) + Math.max(0, maxSendsIn(attempt) - 2)

/** This many 409s in a row fail the delivery. With the default backoff they take a minute or two. */
const MAX_CONFLICTS = 10

export const makeDeliverHandler = Effect.fnUntraced(function* (
  pools: Pools,
  routes: RouteSettings,
  inFlight: InFlightDeliveries,
  publish: Publish
): Effect.fn.Return<DeliverHandler, never, Scope.Scope> {
  const clock = yield* Clock.Clock
  const limiterFor = yield* makeRouteLimiters(routes)
  const abortOnShutdown = Effect.andThen(
    inFlight.awaitAbort,
    Effect.fail(Kernel.transient("The gateway stopped.", 1000))
  )
  const timeLeft = ({ expiresAt }: DeliverInput): number => Math.max(0, expiresAt - clock.currentTimeMillisUnsafe())

  const readAndSend = Effect.fnUntraced(function* (input: DeliverInput, { runId, attempt }: Kernel.ActionContext) {
    const pool = pools.get(input.pool)
    if (pool === undefined) return retryable(`The gateway has no pool named ${JSON.stringify(input.pool)}.`)
    const delivery = yield* readDelivery(runId)
    // While this attempt was queued, another process may have cancelled the run or taken it over.
    if (delivery?.attempt !== attempt) {
      inFlight.remove(runId)
      return { _tag: "Superseded" } as const
    }
    if (inFlight.stopped) return yield* abortOnShutdown
    inFlight.sends.add(runId)
    return yield* Effect.raceFirst(abortOnShutdown, sendOnce(pool, delivery.request, routes.get(input.route)))
  })

  const sendWithPermit = Effect.fnUntraced(function* (
    input: DeliverInput,
    context: Kernel.ActionContext,
    first: boolean
  ) {
    const limiter = yield* limiterFor(input)
    // `maxAge` ends only the wait for a permit. A request that is in flight gets its response.
    const left = timeLeft(input)
    const acquired = left > 0 && (yield* Effect.isSuccess(Deadline.within(limiter.acquire(first), left)))
    if (!acquired || timeLeft(input) === 0) return { _tag: "Expired" } as const
    if (inFlight.stopped) return yield* abortOnShutdown
    const result = yield* Effect.catchTags(readAndSend(input, context), {
      RunStoreError: ({ reason }) =>
        Effect.succeed(retryable(`The request could not be read from the store: ${reason}.`)),
      ReplayFailed: Effect.die
    })
    if (result._tag !== "Superseded") yield* limiter.record(result._tag !== "Retryable" || !result.overloaded)
    return result
  }, Effect.scoped)

  const failDelivery = ({ pool, route }: DeliverInput, runId: string, error: DeliveryError) => {
    const message = `A request to ${route} has failed. ${describeError(error)}`
    publish({ _tag: "DeliveryFailed", message, pool })
    return Effect.andThen(Effect.logWarning(`${message} Its run is ${runId}.`), Effect.fail(error))
  }

  const deliver: DeliverHandler = Effect.fnUntraced(function* (input, context) {
    const { runId, attempt } = context
    let backoff = Duration.zero
    let conflicts = 0
    for (let sends = 1; ; sends++) {
      const result = yield* sendWithPermit(input, context, attempt === 1 && sends === 1)
      if (result._tag === "Delivered") return result.response
      if (result._tag === "Expired") return yield* failDelivery(input, runId, { _tag: "Expired" })
      if (result._tag === "Superseded") return yield* Kernel.transient("It was not sent, because the run had moved on.")

      backoff = yield* Retry.delayAfter(routes.get(input.route).backoff, sendsBefore(attempt) + sends, backoff)
      const left = timeLeft(input)
      const retryAfter = result._tag === "Retryable" ? result.retryAfterMillis : 0
      const delay = Math.min(Math.max(Duration.toMillis(backoff), retryAfter), left)
      conflicts = result._tag === "Conflict" ? conflicts + 1 : 0
      if (result._tag !== "Retryable" && (result._tag === "Rejected" || conflicts >= MAX_CONFLICTS || delay === left)) {
        return yield* failDelivery(input, runId, { _tag: "Refused", answer: result.response })
      }
      inFlight.sends.delete(runId)
      // When every slot is taken, end the attempt early to free its slot, so that failing requests cannot block the rest.
      if (result._tag === "Retryable" && (sends >= maxSendsIn(attempt) || delay === left || inFlight.full)) {
        return yield* Kernel.transient(sends === 1 ? result.message : `${result.message} (${sends} tries)`, delay)
      }
      yield* Effect.raceFirst(abortOnShutdown, Effect.sleep(delay))
    }
  })

  return (input, context) =>
    Effect.suspend(() => {
      inFlight.attempts.add(context.runId)
      return Effect.onInterrupt(deliver(input, context), () => Effect.sync(() => inFlight.remove(context.runId)))
    })
})
