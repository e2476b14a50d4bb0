import { describe, expect, it } from "@effect/vitest"
import { Bulkhead, Deadline, Fallback, isRejection, Policy, ResultCache, Telemetry } from "@seawall/core"
import { Cause, Context, Effect, Exit, Fiber, References } from "effect"
import { advance, after, collect, defectOf, finish, script, start, sweepInterruptions } from "../support/index.ts"
import { attributesOf, seriesOf } from "../support/lookups.ts"

const test = (name, body) => it.effect(name, () => Effect.gen(body))
const notFound = { _tag: "NotFound", id: 7 }
const missing = Effect.fail(notFound)

describe("a fallback", () => {
  test("returns a value, a function of the error, or a backup's result", function* () {
    expect(yield* missing.pipe(Fallback.value("none"))).toBe("none")
    expect(yield* missing.pipe(Fallback.compute((error) => error.id))).toBe(7)
    expect(yield* missing.pipe(Fallback.effect(Effect.succeed("replica")))).toBe("replica")
    expect(yield* missing.pipe(Fallback.effect((error) => Effect.succeed(error.id + 1)))).toBe(8)
  })

  test("returns undefined, a function or an effect as the plain value that it is", function* () {
    for (const value of [undefined, () => 1, Effect.succeed(1)]) {
      expect(yield* missing.pipe(Fallback.value(value))).toBe(value)
      expect(yield* missing.pipe(Fallback.when("NotFound", { value }))).toBe(value)
    }
  })

  test("takes a service's key as a backup effect", function* () {
    class Defaults extends Context.Service()("Defaults") {}
    expect(yield* missing.pipe(Fallback.effect(Defaults), Effect.provideService(Defaults, "default"))).toBe("default")
  })

  test("is not touched by a success, a defect or an interruption", function* () {
    const { call, startedAt } = script(Effect.succeed("backup"))
    const step = Fallback.effect(call)
    expect(yield* step(Effect.succeed("real"))).toBe("real")
    expect(defectOf(yield* Effect.exit(step(Effect.die("bug"))))).toBe("bug")
    const failsThenDies = Effect.failCause(Cause.combine(Cause.fail("down"), Cause.die("bug")))
    expect((yield* Effect.exit(step(failsThenDies))).cause.reasons).toContainEqual(
      expect.objectContaining({ defect: "bug" })
    )
    const caller = yield* start(step(Effect.never))
    yield* Fiber.interrupt(caller)
    expect([Exit.hasInterrupts(caller.pollUnsafe()), startedAt]).toEqual([true, []])
  })

  test("that fails raises its own error, and one that throws is a defect", function* () {
    expect(yield* missing.pipe(Fallback.effect(Effect.fail("replica down")), Effect.flip)).toBe("replica down")
    const broken = () => JSON.parse("{")
    for (const step of [Fallback.compute(broken), Fallback.effect(broken), Fallback.when(broken, { value: 0 })]) {
      expect(defectOf(yield* Effect.exit(step(missing)))).toBeInstanceOf(SyntaxError)
    }
  })

  test("outside a stack comes after the last retry, and hides no failure from the breaker", function* () {
    const stack = yield* Policy.make({ name: "s", retry: { maxAttempts: 3 }, circuitBreaker: { failureThreshold: 3 } })
    const { call, startedAt } = script(missing)
    expect((yield* finish(call.pipe(stack.execute, Fallback.value(0)), "10 seconds")).value).toBe(0)
    expect([startedAt.length, yield* stack.circuitBreaker.state]).toEqual([3, "open"])
  })

  test("outside a cache is never stored", function* () {
    const cache = yield* ResultCache.make({ name: "c", maxSize: 1 })
    const call = script(missing, Effect.succeed("real")).call.pipe(cache.through("k"), Fallback.value("default"))
    expect([yield* call, yield* call]).toEqual(["default", "real"])
  })
})

describe("a condition", () => {
  const errors = [notFound, { _tag: "Forbidden" }, "NotFound", null]
  const handled = (condition) =>
    Effect.forEach(errors, (error) =>
      Effect.fail(error).pipe(Fallback.when(condition, { value: "handled" }), Effect.catch(Effect.succeed))
    )

  test("picks errors by tag, by tags or by a test, and lets the others through unchanged", function* () {
    expect(yield* handled("NotFound")).toEqual(["handled", ...errors.slice(1)])
    expect(yield* handled(["Forbidden", "NotFound"])).toEqual(["handled", "handled", "NotFound", null])
    expect(yield* handled((error) => error === null)).toEqual([...errors.slice(0, 3), "handled"])
    expect(yield* handled([])).toEqual(errors)
  })

  test("can distinguish local rejections from the dependency's errors", function* () {
    const bulkhead = yield* Bulkhead.make({ name: "b", maxConcurrent: 1 })
    const call = missing.pipe(bulkhead.execute, Fallback.when(isRejection, { compute: (error) => error.reason }))
    expect(yield* Effect.flip(call)).toBe(notFound)
    yield* bulkhead.acquire
    expect(yield* call).toBe("full")
  })

  test("or a fallback that makes no sense is a defect on every call, not only in an outage", function* () {
    const mistakes = [
      [Fallback.when(404, { value: 0 }), "condition must be an error's tag"],
      [Fallback.when("NotFound", 0), "fallback must be exactly one of"],
      [Fallback.when("NotFound", { vaule: 0 }), "fallback must be exactly one of"],
      [Fallback.when("NotFound", { value: 0, effect: Effect.void }), "fallback must be exactly one of"],
      [Fallback.compute(0), "fallback must be exactly one of"],
      [Fallback.effect(0), "fallback must be exactly one of"]
    ]
    for (const [step, message] of mistakes) {
      expect(defectOf(yield* Effect.exit(step(Effect.void))).message).toContain(message)
    }
  })
})

describe("under a deadline", () => {
  test("a backup runs after the stack's own deadline, in what is left of the caller's", function* () {
    const stack = yield* Policy.make({ name: "s", deadline: 100 })
    const call = (backup) => Effect.never.pipe(stack.execute, Fallback.effect(backup), Deadline.within(300))
    expect(yield* finish(call(after(50, Effect.succeed("backup"))))).toMatchObject({ value: "backup", took: 150 })
    expect(yield* finish(call(Effect.never))).toMatchObject({ error: { _tag: "DeadlineExceeded" }, took: 300 })
  })

  test("that has passed no backup starts, though a value is still returned", function* () {
    const { call, startedAt } = script(Effect.void)
    const late = (step) => Deadline.within(Effect.forkDetach(step(after(20, missing))), 10)
    const backed = yield* Effect.provideService(late(Fallback.effect(call)), References.MinimumLogLevel, "None")
    const valued = yield* late(Fallback.value(0))
    yield* advance(20)
    expect([Exit.hasInterrupts(backed.pollUnsafe()), startedAt, yield* Fiber.join(valued)]).toEqual([true, [], 0])
  })
})

test("a named fallback shows in stats, events, metrics, spans and the registry", function* () {
  const fallback = yield* Fallback.make({ name: "stock" })
  const events = yield* collect(fallback.events)
  expect(yield* attributesOf(Effect.void.pipe(fallback.value(0)))).toEqual({})
  expect(yield* attributesOf(missing.pipe(fallback.when("Other", { value: 0 })))).toEqual({})
  expect(yield* attributesOf(missing.pipe(fallback.value(0)))).toEqual({
    "seawall.fallback": "stock",
    "seawall.fallback.error": "NotFound"
  })
  yield* Effect.exit(Effect.fail("down").pipe(fallback.effect(missing)))
  yield* advance(0)

  expect(events.map(({ _tag, error }) => [_tag, error])).toEqual([
    ["FallbackUsed", notFound],
    ["FallbackUsed", "down"],
    ["FallbackFailed", "down"]
  ])
  expect(yield* Telemetry.snapshot).toEqual([{ kind: "fallback", name: "stock", stats: { used: 2, failed: 1 } }])
  expect(yield* seriesOf("seawall_fallback_used_total")).toEqual([[{ policy: "stock" }, 2]])
  expect((yield* Effect.flip(Fallback.make({ name: "" }))).message).toContain("name must be a name")
})

it.effect("a caller interrupted at any step leaves no backup running, and counts no failure", () =>
  sweepInterruptions(
    Effect.gen(function* () {
      const fallback = yield* Fallback.make({ name: "f" })
      const bulkhead = yield* Bulkhead.make({ name: "b", maxConcurrent: 1 })
      const call = after(10, missing).pipe(bulkhead.execute, fallback.effect(bulkhead.execute(Effect.sleep(10))))
      const check = Effect.fnUntraced(function* (where) {
        expect([(yield* bulkhead.stats).active, (yield* fallback.stats).failed], where).toEqual([0, 0])
      })
      return { call, check }
    })
  )
)
