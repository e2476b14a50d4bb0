/** Tells each run's owner of what is committed in this process. News that is lost costs the wait for the owner's poll. */
import { Deadline, Timeout } from "@seawall/core"
import * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as FiberSet from "effect/FiberSet"
import type * as Scope from "effect/Scope"
import { commitBusOf } from "../../internal/run/log/commitBus.ts"
import type { ShardedKernel } from "./shardedKernel.ts"

const MAX_IN_FLIGHT = 1000

/** It is longer than a failover, so that one does not cause a warning. */
const NOTIFY_TIMEOUT = 15_000

const WARN_EVERY = 60_000

/** How long closing waits for the news that is on its way, so that a process can start a run and exit. */
const LAST_WAIT = 1000

export const notifyOwners = Effect.fnUntraced(function* (
  line: ShardedKernel
): Effect.fn.Return<void, never, Scope.Scope> {
  const { kernel, store, client, sharding } = line
  const clock = yield* Clock.Clock
  const sending = yield* FiberSet.make<void, never>()
  const fork = yield* Deadline.detach(FiberSet.runtime(sending)<never>())
  let inFlight = 0
  let warnedAt = -Infinity

  const send = Effect.fnUntraced(function* (runId: string) {
    const tooLate = Effect.andThen(Timeout.sleep(NOTIFY_TIMEOUT), Effect.fail(new Cause.TimeoutError()))
    const exit = yield* Effect.exit(Effect.raceFirst(client(runId).Wake(undefined, { discard: true }), tooLate))
    inFlight--
    const now = clock.currentTimeMillisUnsafe()
    if (Exit.isSuccess(exit) || now - warnedAt < WARN_EVERY || (yield* sharding.isShutdown)) return
    warnedAt = now
    yield* Effect.logWarning(
      `No runner took the news of run ${JSON.stringify(runId)}. It is stored, and goes on when its owner finds it. ` +
        `Check that runners with the kernel ${JSON.stringify(kernel)} are up, and that their addresses can be reached.`
    )
  })

  const stopListening = commitBusOf(store).listen("kernel", kernel, ({ id, status, wakeAt = Infinity }) => {
    // The owner's poll finds a later time before it comes.
    const soon = wakeAt < clock.currentTimeMillisUnsafe() + 2 * store.pollMillis
    if (!(soon || status === "cancelled") || inFlight >= MAX_IN_FLIGHT || line.isHere(id)) return
    inFlight++
    fork(Effect.andThen(Effect.yieldNow, send(id)))
  })
  yield* Effect.addFinalizer(() => {
    stopListening()
    return Effect.interruptible(Effect.timeoutOption(FiberSet.awaitEmpty(sending), LAST_WAIT))
  })
})
