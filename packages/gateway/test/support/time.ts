import { Clock, Effect, Exit, Scope } from "effect"
import { TestClock } from "effect/testing"
import { setImmediate as turn } from "node:timers/promises"
import { onTestFinished } from "vitest"
import { IoTimers } from "../../src/internal/system/timers.ts"

/** The listener checks its connections this often. */
const STEP = 250

/**
 * Time that passes only when the test moves it, for a gateway's policies, listener and streamed bodies. Pass it to
 * `gateway` as `time`. It does not drive `headersTimeout` or `keepAliveTimeout`, which are Node's own timers.
 */
export const manualTime = async () => {
  const scope = Scope.makeUnsafe()
  onTestFinished(() => Effect.runPromise(Scope.close(scope, Exit.void)))
  const clock = await Effect.runPromise(Scope.provide(TestClock.make(), scope))
  // A clock that has been moved does not warn that it stands still.
  await Effect.runPromise(clock.adjust(0))
  let now = 0
  const pending = new Set()

  /** Fires the I/O timers that are due after `millis`, with no turn of the event loop: a stall of the process. */
  const jump = (millis) => {
    now += millis
    for (const timer of Array.from(pending)) if (pending.has(timer) && timer.at <= now) timer.fire()
  }

  const start = (millis, callback, repeats) => {
    let closed = false
    const timer = {
      refresh: () => closed || pending.add(Object.assign(timer, { at: now + millis })),
      close: () => ((closed = true), pending.delete(timer)),
      fire: () => (repeats ? timer.refresh() : pending.delete(timer), callback())
    }
    timer.refresh()
    if (millis <= 0) setImmediate(jump, 0)
    return timer
  }
  const timers = { now: () => now, after: start, every: (millis, callback) => start(millis, callback, true) }

  /** Lets `millis` pass in steps. After each, the gateway reads its sockets and acts on the timers that fired. */
  const advance = async (millis) => {
    for (let left = millis; left > 0; left -= STEP) {
      await Effect.runPromise(clock.adjust(Math.min(left, STEP)))
      jump(Math.min(left, STEP))
      await turn()
      await turn()
    }
  }

  return {
    jump,
    advance,
    provide: (effect) => Effect.provideService(Effect.provideService(effect, IoTimers, timers), Clock.Clock, clock)
  }
}
