import * as Effect from "effect/Effect"

let waiting: Array<() => void> = []

const runAll = (): void => {
  const steps = waiting
  waiting = []
  for (const step of steps) step()
}

/**
 * Runs `step`, which must not throw, once the event loop has read every socket that is ready.
 * Under load the process then parses many messages in a row and writes many in a row, which costs less for each
 * than taking them through one by one. With no load it adds no wait.
 */
export const afterReads = (step: () => void): void => {
  if (waiting.push(step) === 1) setImmediate(runAll)
}

/** Goes on at that same moment. */
export const yieldToReads: Effect.Effect<void> = Effect.callback((resume) => afterReads(() => resume(Effect.void)))

export interface IdleTimer {
  readonly refresh: () => void
  readonly clear: () => void
}

/**
 * Calls back once `millis` have passed with no `refresh`. Pending reads come first, since after a stall of this process
 * the other side only seems to have been silent. It is Node's own timer, which can be pushed back at almost no cost.
 */
export const idleTimer = (millis: number, onIdle: () => void): IdleTimer => {
  let due = false
  const timer = setTimeout(() => {
    due = true
    afterReads(() => due && onIdle())
  }, millis)
  return {
    refresh() {
      due = false
      timer.refresh()
    },
    clear() {
      due = false
      clearTimeout(timer)
    }
  }
}
