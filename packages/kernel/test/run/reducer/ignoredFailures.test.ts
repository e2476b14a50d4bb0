import { describe, expect, it } from "@effect/vitest"
import { Authorizer, Kernel, KernelMode } from "@seawall/kernel"
import { Effect, Layer, Schema } from "effect"
import { advance, defectOf, finish, inWorld, now, scripted, settle } from "../support.ts"

const test = (name, body) => it.effect(name, () => inWorld(body))
const declined = () => Effect.fail("declined")

/** It asks for `work` until the reducer sets a result. */
const forgetful = (overrides = {}) =>
  scripted({
    state: Schema.Struct({ result: Schema.NullOr(Schema.String) }),
    initial: () => ({ result: null }),
    reduce: (state, { _tag }) => (_tag === "work.succeeded" ? { result: "paid" } : state),
    step: ({ result }, next) => (result === null ? next.do("work", 1) : next.complete([result])),
    ...overrides
  })

const handlingFailure = (state, { _tag }) => (_tag === "work.failed" ? { result: "refused" } : state)

describe("a failure that reduce ignores", () => {
  const ways = {
    "returns the state": (state) => state,
    "returns a copy of it": (state) => ({ ...state })
  }
  for (const [how, reduce] of Object.entries(ways)) {
    test(`is repeated after longer and longer waits, with one warning, when it ${how}`, function* ({ boot, logs }) {
      const seconds = []
      const handle = () => Effect.flatMap(now, (time) => (seconds.push(time / 1000), declined()))
      const kernel = yield* boot({ kernel: forgetful({ reduce }), handle })
      yield* Effect.all([kernel.start("r", []), settle, advance("20 minutes")])
      expect(seconds).toEqual([0, 1, 3, 7, 15, 31, 63, 127, 255, 511, 811, 1111])
      expect(logs).toEqual([expect.stringMatching(/^Warn: Run "r": .* Give reduce a case for "work\.failed"/)])
      const on = { _tag: "Retry", action: "work", attempts: 12, until: 1_411_000 }
      expect((yield* kernel.verify("r")).status).toEqual({ _tag: "Blocked", on })
    })
  }

  test("keeps its wait across a restart and a signal, and ends with a success", function* ({ boot, calls }) {
    const kernel = forgetful({ snapshotEvery: 1 })
    const layers = Layer.succeed(KernelMode.KernelMode, "record")
    const old = yield* boot({ kernel, handle: declined, layers })
    yield* Effect.all([old.start("r", []), settle, advance(3000), old.crash])
    const next = yield* boot({ kernel, layers })
    yield* next.signal("r", "go", "x")
    expect(yield* finish(next.result("r"))).toMatchObject({ value: ["paid"], took: 4000 })
    expect([calls.length, (yield* next.verify("r")).status._tag]).toEqual([4, "Completed"])
  })

  test("is not repeated once reduce has been given its case", function* ({ boot, calls }) {
    const old = yield* boot({ kernel: forgetful(), handle: declined })
    yield* Effect.all([old.start("r", []), settle, old.stop])
    const fixed = yield* boot({ kernel: forgetful({ reduce: handlingFailure }) })
    expect([(yield* finish(fixed.result("r"))).value, calls.length]).toEqual([["refused"], 1])
  })

  test("backs off when attempts have run out too", function* ({ boot, calls }) {
    const actions = { work: { input: Schema.Json, retry: { maxAttempts: 1 } } }
    const kernel = yield* boot({ kernel: forgetful({ actions }), handle: () => Kernel.transient("down") })
    yield* Effect.all([kernel.start("r", []), settle, advance(2000)])
    expect(calls).toHaveLength(2)
  })

  test("does not outlast the run's deadline", function* ({ boot }) {
    const kernel = yield* boot({ kernel: forgetful(), handle: declined })
    yield* kernel.start("r", [], { deadline: "5 seconds" })
    expect(yield* finish(kernel.result("r"))).toMatchObject({ took: 5000, error: { recoverable: false } })
  })

  test("is distinguished from one that it counts, even in place", function* ({ boot, logs }) {
    const counting = scripted({
      state: Schema.Struct({ tries: Schema.Int }),
      initial: () => ({ tries: 0 }),
      reduce: (state) => (state.tries++, state),
      step: ({ tries }, next) => (tries < 5 ? next.do("work", 1) : next.complete([tries])),
      onIgnoredFailure: "fail"
    })
    const kernel = yield* boot({ kernel: counting, handle: declined })
    yield* kernel.start("r", [])
    expect([yield* finish(kernel.result("r")), logs]).toMatchObject([{ value: [5], took: 0 }, []])
  })

  test("names the missing case when it is a denial that loops", function* ({ boot }) {
    const kernel = yield* boot({ kernel: forgetful({ maxIdleSteps: 5 }), layers: Authorizer.layer({ allow: [] }) })
    yield* kernel.start("r", [])
    expect((yield* kernel.runUntilBlocked("r")).message).toMatch(/in a loop.*"work\.failed"/)
  })
})

describe('with onIgnoredFailure: "fail"', () => {
  const strict = (overrides) => forgetful({ onIgnoredFailure: "fail", ...overrides })
  const failed = {
    _tag: "Failed",
    cause: "defect",
    recoverable: true,
    message: expect.stringContaining('"work.failed"')
  }

  test("the run fails, and a retry delivers the same failure to the fixed reducer", function* ({ boot, calls }) {
    const old = yield* boot({ kernel: strict(), handle: declined })
    expect(yield* Effect.andThen(old.start("r", []), old.runUntilBlocked("r"))).toEqual(failed)
    expect(yield* Effect.andThen(old.retry("r"), old.runUntilBlocked("r"))).toEqual(failed)
    yield* old.stop
    const fixed = yield* boot({ kernel: strict({ reduce: handlingFailure }) })
    yield* fixed.retry("r")
    expect([yield* fixed.result("r"), calls.length]).toEqual([["refused"], 1])
    expect((yield* fixed.verify("r")).status._tag).toBe("Completed")
  })

  test("an ignored denial fails it at once", function* ({ boot, types }) {
    const kernel = yield* boot({ kernel: strict(), layers: Authorizer.layer({ allow: [] }) })
    expect(yield* Effect.andThen(kernel.start("r", []), kernel.runUntilBlocked("r"))).toEqual(failed)
    expect(yield* types("r")).toEqual(["Started", "Failed"])
  })

  test("a log that has repeats still verifies", function* ({ boot }) {
    const handle = () => Effect.flatMap(now, (time) => (time < 3000 ? declined() : Effect.succeed(1)))
    const old = yield* boot({ kernel: forgetful(), handle })
    yield* Effect.all([old.start("r", []), finish(old.result("r")), old.stop])
    expect((yield* (yield* boot({ kernel: strict() })).verify("r")).status.result).toEqual(["paid"])
  })

  test("another value is refused", function* ({ boot }) {
    const exit = yield* Effect.exit(boot({ kernel: forgetful({ onIgnoredFailure: "stop" }) }))
    expect(defectOf(exit).message).toMatch(/onIgnoredFailure.*repeat, fail/)
  })
})
