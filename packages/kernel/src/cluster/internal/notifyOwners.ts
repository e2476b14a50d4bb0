/** Notifies each run's owner of commits in this process. If a notification is lost, the owner's next poll finds the run. */
import { Deadline, Timeout } from "@seawall/core"
import * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as FiberSet from "effect/FiberSet"
import type * as Scope from "effect/Scope"
import type { ShardedKernel } from "./shardedKernel.ts"

const MAX_IN_FLIGHT = 1000

/** Longer than a failover takes, so that a failover causes no warning. */
const NOTIFY_TIMEOUT = 15_000

const WARN_INTERVAL = 60_000

/** How long closing waits for notifications in flight, so that a process can start a run and exit. */
const CLOSE_TIMEOUT = 1000

export const notifyOwners = Effect.fnUntraced(function* (
  sharded: ShardedKernel
): Effect.fn.Return<void, never, Scope.Scope> {
  const { kernel, stores, client, sharding, isHere } = sharded
  const clock = yield* Clock.Clock
  const sending = yield* FiberSet.make<void, never>()
  const fork = yield* Deadline.detach(FiberSet.runtime(sending)<never>())
  let inFlight = 0
  let warnedAt = -Infinity

  const send = Effect.fnUntraced(function* (runId: string) {
    const timeout = Effect.andThen(Timeout.sleep(NOTIFY_TIMEOUT), Effect.fail(new Cause.TimeoutError()))
    const exit = yield* Effect.exit(Effect.raceFirst(client(runId).Wake(undefined, { discard: true }), timeout))
    inFlight--
    const now = clock.currentTimeMillisUnsafe()
    if (Exit.isSuccess(exit) || now - warnedAt < WARN_INTERVAL || (yield* sharding.isShutdown)) return
    warnedAt = now
    yield* Effect.logWarning(
      `No runner took the news of run ${JSON.stringify(runId)}. It is stored, and goes on when its owner finds it. ` +
        `Check that runners with the kernel ${JSON.stringify(kernel)} are up, and that their addresses can be reached.`
    )
  })

  const stopListening = stores.bus.listen("kernel", kernel, ({ id, status, wakeAt = Infinity }) => {
    // A run that is due later needs no notification, because the owner polls before then.
    const soon = wakeAt < clock.currentTimeMillisUnsafe() + 2 * stores.events.pollMillis
    if (!(soon || status === "cancelled") || inFlight >= MAX_IN_FLIGHT || isHere(id)) return
    inFlight++
    fork(Effect.andThen(Effect.yieldNow, send(id)))
  })
  yield* Effect.addFinalizer(() => {
    stopListening()
    return Effect.interruptible(Effect.timeoutOption(FiberSet.awaitEmpty(sending), CLOSE_TIMEOUT))
  })
})
