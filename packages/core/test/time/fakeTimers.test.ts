/** Policies on the default clock, where the timers are not Node's own. */
import { Effect } from "effect"
import { afterEach, beforeEach, expect, it, vi } from "vitest"

let Policy

// Each test starts as a new process would, with nothing being timed.
beforeEach(async () => {
  vi.resetModules()
  Policy = (await import("@seawall/core")).Policy
}, 60_000)

const succeed = (timeout) =>
  Policy.make({ name: "s", timeout, adaptive: {} }).pipe(
    Effect.flatMap((stack) => stack.execute(Effect.void)),
    Effect.scoped,
    Effect.runPromise
  )

afterEach(() => {
  vi.useRealTimers()
  vi.unstubAllGlobals()
})

it("leaves no timer running where a timer cannot be told to let the process exit", async () => {
  const running = new Set()
  vi.stubGlobal("setInterval", () => (running.add(1), 1))
  vi.stubGlobal("clearInterval", (id) => running.delete(id))
  await succeed("1 hour")
  expect(running.size).toBe(0)
})

it("leaves no fake timer behind a call, which running all timers would take for an endless loop", async () => {
  vi.useFakeTimers()
  await succeed("1 hour")
  expect(vi.getTimerCount()).toBe(0)
})
