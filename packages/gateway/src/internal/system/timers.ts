/** The timers that watch sockets for silence, and the batching of work until pending reads are done. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"

let pending: Array<() => void> = []

const runPending = (): void => {
  const steps = pending
  pending = []
  for (const step of steps) step()
}

/**
 * Runs `step`, which must not throw, once the event loop has read every socket that is ready.
 * Under load the process then parses many messages in a row and writes many in a row, which costs less for each
 * than taking them through one by one. With no load it adds no wait.
 */
export const afterReads = (step: () => void): void => {
  if (pending.push(step) === 1) setImmediate(runPending)
}

export const yieldToReads: Effect.Effect<void> = Effect.callback((resume) => afterReads(() => resume(Effect.void)))

export interface IoTimer {
  /** Starts the wait again. */
  readonly refresh: () => void
  readonly close: () => void
}

export interface IoTimers {
  /** Monotonic time, in milliseconds. */
  readonly now: () => number
  readonly after: (millis: number, fire: () => void) => IoTimer
  /** Does not keep the process alive. */
  readonly every: (millis: number, fire: () => void) => IoTimer
}

/**
 * The time of the listener and of streamed bodies, which tests replace. By default it is Node's, whose timers can be
 * restarted for each chunk at almost no cost. It is apart from Effect's `Clock`, so that an application's `TestClock`
 * does not stop real sockets from timing out or draining.
 */
export const IoTimers: Context.Reference<IoTimers> = Context.Reference<IoTimers>("seawall/gateway/IoTimers", {
  defaultValue: () => ({
    now: () => performance.now(),
    // Node's timers overflow after about 24 days.
    after: (millis, fire) => setTimeout(fire, Math.min(Math.max(0, millis), 2 ** 31 - 1)),
    every: (millis, fire) => setInterval(fire, millis).unref()
  })
})

/**
 * Calls back once `millis` have passed with no `refresh`. Pending reads go first, since after a stall of this process
 * the other side only seems to have been silent.
 */
export const idleTimer = (timers: IoTimers, millis: number, onIdle: () => void): IoTimer => {
  let due = false
  const timer = timers.after(millis, () => {
    due = true
    afterReads(() => due && onIdle())
  })
  return {
    refresh() {
      due = false
      timer.refresh()
    },
    close() {
      due = false
      timer.close()
    }
  }
}
