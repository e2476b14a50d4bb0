import { describe, expect, it } from "@effect/vitest"
import { Deadline, Policy } from "@seawall/core"
import { Effect, Exit, Fiber } from "effect"
import { after, finish, script, start } from "../support/index.ts"

describe("work that ends after its time limit has expired", () => {
  const payments = (options) =>
    Policy.make({ name: "pay", retry: { initialDelay: 0 }, timeout: 20, classifyError: () => "success", ...options })

  it.effect("keeps its own error if it was uninterruptible, and is not retried as a timeout", () =>
    Effect.gen(function* () {
      const stack = yield* payments({ circuitBreaker: {}, bulkhead: { maxConcurrent: 1 }, release: () => Effect.void })
      const { call, startedAt } = script(Effect.uninterruptible(after(40, Effect.fail("declined"))))
      const { exit } = yield* finish(stack.execute(call))
      expect([Exit.hasInterrupts(exit), exit.cause.reasons[0].error]).toEqual([false, "declined"])
      expect(startedAt).toEqual([0])
      expect((yield* finish(Deadline.within(call, 20))).error).toBe("declined")
    })
  )

  it.effect.each([
    ["a finalizer's error", Effect.onExit(Effect.never, () => Effect.fail("clean-up"))],
    ["an inner policy's word for the same expiry", Effect.uninterruptible(after(40, Deadline.check()))],
    ["a value that Effect drops", Effect.uninterruptible(after(40, Effect.succeed("receipt")))]
  ])("has timed out, whatever %s says", ([, work]) =>
    Effect.gen(function* () {
      const stack = yield* payments({ retry: undefined })
      expect((yield* finish(stack.execute(work))).error._tag).toBe("TimedOut")
    })
  )

  it.effect.each([Exit.succeed("receipt"), Exit.fail("declined")])(
    "keeps an outcome that was only waiting for its forks to stop: $_tag",
    (outcome) =>
      Effect.gen(function* () {
        const lingering = start(Effect.onInterrupt(Effect.never, () => Effect.sleep(50)))
        const { exit, took } = yield* finish((yield* payments()).execute(Effect.andThen(lingering, outcome)))
        expect([exit, took]).toEqual([outcome, 50])
      })
  )

  it.effect("is released with runOn, by a hook that is free of the expired deadline", () =>
    Effect.gen(function* () {
      const voided = []
      const refunds = yield* Policy.make({ name: "refunds", retry: {} })
      const release = (charge) => refunds.execute(Effect.sync(() => voided.push(charge)))
      const stack = yield* payments({ deadline: 30, timeout: { duration: 10, runOn: true }, release })
      const { error } = yield* finish(stack.executeWith(after(60, Effect.succeed("auth")), { retry: false }))
      expect([error._tag, voided]).toEqual(["TimedOut", ["auth"]])
    })
  )
})

it.effect("a fork that outlives a successful attempt keeps that attempt's timeout, unless it is detached", () =>
  Effect.gen(function* () {
    const mail = (yield* Policy.make({ name: "mail", timeout: 5000 })).execute(Effect.sleep(60))
    const stack = yield* Policy.make({ name: "api", timeout: 30 })
    const forked = (work) => finish(Effect.flatMap(stack.execute(Effect.forkDetach(work)), Fiber.await))
    expect(Exit.hasInterrupts((yield* forked(mail)).value)).toBe(true)
    expect((yield* forked(Deadline.detach(mail))).value).toEqual(Exit.void)
  })
)
