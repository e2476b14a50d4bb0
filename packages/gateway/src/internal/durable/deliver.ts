/** The handler of the `deliver` action. */
import { Deadline, Retry } from "@seawall/core"
import { Kernel } from "@seawall/kernel"
import * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { Pools } from "../pool/pools.ts"
import type { Stores } from "../store/open.ts"
import { type Answer, type GaveUp, type DeliverInput, reasonFor } from "./deliveryKernel.ts"
import type { Notify } from "./storeClient.ts"
import { makeLanes } from "./routeLimiter.ts"
import { send, setback, type Tried } from "./sendOnce.ts"
import type { RouteSettings } from "./settings.ts"
import type { InFlight } from "./inFlight.ts"
import { readStored } from "./readDelivery.ts"

export type Deliver = (
  order: DeliverInput,
  context: Kernel.ActionContext
) => Effect.Effect<Answer, GaveUp | Kernel.TryAgain, Stores>

const SINGLE_TRIES = 8

/** The first attempts are one try each, and each later one has twice as many as the last. So a log stays short. */
export const triesIn = (attempt: number): number => 2 ** Math.max(0, attempt - SINGLE_TRIES)

const triesBefore = (attempt: number): number => Math.min(attempt - 1, SINGLE_TRIES) + Math.max(0, triesIn(attempt) - 2)

/** A 409 that is given this many times in a row is taken to be for good. By default that takes a minute or two. */
const CONFLICTS = 10

type Ending = Tried | { readonly _tag: "Expired" } | { readonly _tag: "Withdrawn" }

export const makeDeliverHandler = Effect.fnUntraced(function* (
  pools: Pools,
  routes: RouteSettings,
  shift: InFlight,
  notify: Notify
): Effect.fn.Return<Deliver, never, Scope.Scope> {
  const clock = yield* Clock.Clock
  const laneOf = yield* makeLanes(routes)
  const abortOnShutdown = Effect.andThen(shift.over, Effect.fail(Kernel.transient("The gateway stopped.", "1 second")))

  const sendStored = Effect.fnUntraced(function* (order: DeliverInput, { runId, attempt }: Kernel.ActionContext) {
    const pool = pools.get(order.pool)
    if (pool === undefined) return setback(`The gateway has no pool named ${JSON.stringify(order.pool)}.`)
    const stored = yield* readStored(runId)
    // While it waited, another process may have cancelled it, or taken it over.
    if (stored?.attempt !== attempt) {
      shift.forget(runId)
      return { _tag: "Withdrawn" } as const
    }
    if (shift.stopped) return yield* abortOnShutdown
    shift.sending.add(runId)
    return yield* Effect.raceFirst(abortOnShutdown, send(pool, stored.request, routes.get(order.route)))
  })

  const tryOnce = Effect.fnUntraced(function* (order: DeliverInput, context: Kernel.ActionContext, first: boolean) {
    const left = () => order.expiresAt - clock.currentTimeMillisUnsafe()
    const lane = yield* laneOf(order)
    // Only the wait is cut short. A request that is on its way gets its answer.
    const inTime = left() > 0 && (yield* Effect.isSuccess(Deadline.within(lane.enter(first), left())))
    if (!inTime || left() <= 0) return { _tag: "Expired" } as const
    if (shift.stopped) return yield* abortOnShutdown
    const ending = yield* Effect.catchTags(sendStored(order, context), {
      RunStoreError: ({ reason }) =>
        Effect.succeed(setback(`The request could not be read from the store: ${reason}.`)),
      ReplayFailed: Effect.die
    })
    if (ending._tag !== "Withdrawn") yield* lane.record(ending._tag !== "Setback" || !ending.overloaded)
    return ending
  }, Effect.scoped)

  const giveUp = ({ pool, route }: DeliverInput, runId: string, error: GaveUp): Effect.Effect<never, GaveUp> => {
    const message = `A request to ${route} has failed. ${reasonFor(error)}`
    notify({ _tag: "DeliveryFailed", message, pool, runId })
    return Effect.andThen(Effect.logWarning(`${message} Its run is ${runId}.`), Effect.fail(error))
  }

  const deliver: Deliver = Effect.fnUntraced(function* (order, context) {
    const { runId, attempt } = context
    let delay = Duration.zero
    let conflicts = 0
    for (let tries = 1; ; tries++) {
      const ending: Ending = yield* tryOnce(order, context, attempt === 1 && tries === 1)
      if (ending._tag === "Delivered") return ending.answer
      if (ending._tag === "Expired") return yield* giveUp(order, runId, { _tag: "Expired" })
      if (ending._tag === "Withdrawn") return yield* Kernel.transient("It was not sent, because the run had moved on.")

      delay = yield* Retry.delayAfter(routes.get(order.route).backoff, triesBefore(attempt) + tries, delay)
      const left = Math.max(0, order.expiresAt - clock.currentTimeMillisUnsafe())
      const least = ending._tag === "Setback" ? ending.retryAfterMillis : 0
      const wait = Math.min(Math.max(Duration.toMillis(delay), least), left)
      conflicts = ending._tag === "Conflict" ? conflicts + 1 : 0
      if (ending._tag !== "Setback") {
        const final = ending._tag === "Refused" || conflicts >= CONFLICTS || wait === left
        if (final) return yield* giveUp(order, runId, { _tag: "Refused", answer: ending.answer })
      }
      shift.sending.delete(runId)
      // When every place is taken, an attempt gives up its own, so that a few requests cannot keep the rest waiting.
      if (ending._tag === "Setback" && (tries >= triesIn(attempt) || wait === left || shift.full)) {
        return yield* Kernel.transient(tries === 1 ? ending.message : `${ending.message} (${tries} tries)`, wait)
      }
      yield* Effect.raceFirst(abortOnShutdown, Effect.sleep(wait))
    }
  })

  return (order, context) =>
    Effect.suspend(() => {
      shift.held.add(context.runId)
      return Effect.onInterrupt(deliver(order, context), () => Effect.sync(() => shift.forget(context.runId)))
    })
})
