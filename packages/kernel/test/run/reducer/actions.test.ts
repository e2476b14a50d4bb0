import { describe, expect, it } from "@effect/vitest"
import { CircuitOpen } from "@seawall/core"
import { Authorizer, EffectSink, Kernel } from "@seawall/kernel"
import { Effect, Layer, Schema } from "effect"
import { advance, finish, makeWorld, note, now, scripted, settle } from "../support.ts"

const test = (name, body) => it.effect(name, () => Effect.flatMap(makeWorld, Effect.fnUntraced(body)))
const run = (kernel, plan, id = "r") =>
  Effect.andThen(
    kernel.start(id, plan),
    Effect.map(finish(kernel.result(id), "1 day"), ({ value, error }) => value ?? error)
  )
const work = ["do", "work", 1]
const once = ["do", "once", 1]

/** A handler that fails in each of some ways, one for each attempt, and then returns the time. */
const failing =
  (...errors) =>
  (_, { attempt }) =>
    errors[attempt - 1] ?? now

describe("an action", () => {
  test("is retried with backoff under one key, and every action has a key of its own", function* ({ boot, calls }) {
    const kernel = yield* boot({ handle: failing(Kernel.transient("down"), Kernel.transient("down")) })
    expect(yield* run(kernel, [work, work])).toEqual([
      ["work.succeeded", 3000],
      ["work.succeeded", 6000]
    ])
    yield* run(kernel, [work], "another")
    const keys = [...new Set(calls.map(({ idempotencyKey }) => idempotencyKey))]
    expect(calls.map(({ idempotencyKey, attempt }) => `${keys.indexOf(idempotencyKey)}.${attempt}`).join(" ")).toBe(
      "0.1 0.2 0.3 1.1 1.2 1.3 2.1 2.2 2.3"
    )
    expect(keys[0]).toMatch(/^[0-9a-f]{32}$/)
  })

  test("keeps its count of attempts and their due times through restarts, and then fails to the reducer", function* ({
    boot,
    calls
  }) {
    const handle = () => Kernel.transient("down")
    const first = yield* boot({ handle })
    yield* Effect.all([first.start("r", [work]), settle, advance(1500), first.stop])
    const second = yield* boot({ handle })
    expect((yield* second.status("r")).on).toEqual({ _tag: "Retry", action: "work", attempts: 2, until: 3000 })
    expect(yield* finish(second.result("r"))).toMatchObject({
      value: [["work.failed", { _tag: "Exhausted", attempts: 3, message: "down" }]],
      took: 1500
    })
    expect(calls).toHaveLength(3)
  })

  test("with a permanent error is not retried", function* ({ boot }) {
    const kernel = yield* boot({ handle: failing(Effect.fail("declined")) })
    expect(yield* run(kernel, [work])).toEqual([["work.failed", { _tag: "Permanent", error: "declined" }]])
  })

  test("that is rate-limited waits as asked, without using up its attempts", function* ({ boot }) {
    const kernel = yield* boot({ handle: failing(...Array(5).fill(Kernel.rateLimited("1 minute"))) })
    expect(yield* run(kernel, [work, once])).toEqual([
      ["work.succeeded", 300_000],
      ["once.succeeded", 600_000]
    ])
  })

  test("gives up early, in time to compensate, if its next attempt would come after the run's deadline", function* ({
    boot
  }) {
    const kernel = yield* boot({ handle: failing(Kernel.rateLimited("2 hours")) })
    yield* kernel.start("r", [work, note("compensated")], { deadline: "1 hour" })
    expect(yield* kernel.result("r")).toMatchObject([
      ["work.failed", { _tag: "Exhausted" }],
      ["note", "compensated"]
    ])
  })

  test("runs under its policy: a timeout is transient, a rejection waits, and a declared error opens no breaker", function* ({
    boot,
    log
  }) {
    const policy = { timeout: 100, circuitBreaker: { failureThreshold: 1, recoveryTimeout: "1 minute" } }
    const actions = { work: { ...scripted().definition.actions.work, policy } }
    const handle = (input, context) => (input === "decline" ? Effect.fail("no") : failing(Effect.never)(input, context))
    const kernel = yield* boot({ kernel: scripted({ actions }), handle })
    expect((yield* run(kernel, [["do", "work", "decline"], work]))[1]).toEqual(["work.succeeded", 60_100])
    expect(
      (yield* log("r")).filter(({ type }) => type === "AttemptFailed").map(({ data }) => JSON.parse(data).kind)
    ).toEqual(["transient", "rateLimited"])
  })

  test("that a crash orphaned runs again with the same key, and one whose outcome is logged does not", function* ({
    boot,
    calls
  }) {
    const first = yield* boot({ handle: (input) => (input === 1 ? Effect.succeed("first") : Effect.never) })
    yield* Effect.all([first.start("r", [work, ["do", "work", 2]]), settle, first.crash])
    expect(yield* (yield* boot()).result("r")).toEqual([
      ["work.succeeded", "first"],
      ["work.succeeded", 2]
    ])
    expect(calls.map(({ input, attempt }) => [input, attempt])).toEqual([
      [1, 1],
      [2, 1],
      [2, 2]
    ])
    expect(calls[2].idempotencyKey).toBe(calls[1].idempotencyKey)
  })

  test("that is at-most-once has an unknown outcome after a crash or a transient error, and never runs again", function* ({
    boot,
    calls
  }) {
    const first = yield* boot({ handle: () => Effect.never })
    yield* Effect.all([first.start("r", [once, once]), settle, first.crash])
    const seen = yield* (yield* boot({ handle: () => Kernel.transient("reset") })).result("r")
    expect([seen.map(([, failure]) => failure._tag), calls.length]).toEqual([["OutcomeUnknown", "OutcomeUnknown"], 2])
  })

  test("that is at-most-once waits out its own policy's rejection, but not one from inside its handler", function* ({
    boot,
    calls
  }) {
    const policy = { rateLimiter: { capacity: 1, window: "1 minute" } }
    const actions = { once: { ...scripted().definition.actions.once, policy } }
    const handle = () => new CircuitOpen({ policy: "ledger", message: "Open.", state: "open" })
    const seen = yield* run(yield* boot({ kernel: scripted({ actions }), handle }), [once, once])
    expect(seen.map(([, failure]) => failure._tag)).toEqual(["OutcomeUnknown", "OutcomeUnknown"])
    expect(calls.map(({ attempt }) => attempt)).toEqual([1, 2])
  })

  for (const [fault, outcome, message] of [
    ["dies", Effect.die(new Error("bug")), "died: bug"],
    ["fails with an undeclared error", Effect.fail(42), "The error of work does not fit"],
    ["gives a value that does not fit", Effect.succeed(() => {}), "The value of work does not fit"],
    ["gives a value that is too large", Effect.succeed("x".repeat(2_000_000)), "maxEventBytes"]
  ]) {
    test(`whose handler ${fault} fails the run recoverably, and a retry uses the same key`, function* ({
      boot,
      calls
    }) {
      const kernel = yield* boot({ handle: failing(outcome) })
      expect(yield* run(kernel, [work])).toMatchObject({ recoverable: true, message: expect.stringContaining(message) })
      yield* kernel.retry("r")
      expect((yield* kernel.result("r"))[1][0]).toBe("work.succeeded")
      expect(calls[1]).toMatchObject({ attempt: 2, idempotencyKey: calls[0].idempotencyKey })
    })
  }

  test("whose handler, authorizer or sink is async fails the run, or is logged, and never leaves it stuck", function* ({
    provide
  }) {
    const kernel = scripted()
    const outcome = (id, handler, layers = Layer.empty) =>
      kernel
        .use((service) => run(service, [work], id))
        .pipe(Effect.provide(Layer.provide(kernel.layer({ work: handler, once: handler }), layers)), provide)
    const authorizer = Layer.succeed(Authorizer.Authorizer, { authorize: async () => Authorizer.allow })
    expect((yield* outcome("a", () => Promise.reject(new Error("no")))).message).toContain(
      "A handler must return an Effect"
    )
    expect((yield* outcome("b", (input) => Effect.succeed(input), authorizer)).message).toContain(
      "authorize must return an Effect"
    )
    expect(
      yield* outcome(
        "c",
        (input) => Effect.succeed(input),
        EffectSink.layer(async () => {})
      )
    ).toEqual([["work.succeeded", 1]])
  })

  test("and the reducer see the stored form, live as on replay", function* ({ boot }) {
    const Stamp = Schema.Struct({ at: Schema.Date, big: Schema.BigInt })
    const kernel = yield* boot({
      kernel: Kernel.Service()("typed", {
        version: 1,
        input: Stamp,
        state: Schema.Struct({ stamp: Stamp, keys: Schema.optional(Schema.Array(Schema.String)) }),
        actions: { work: { input: Stamp, success: Stamp } },
        result: Stamp,
        initial: (stamp) => ({ stamp }),
        reduce: (_, { value }) => ({ stamp: value, keys: Object.keys(value) }),
        step: ({ stamp, keys }, next) => (keys ? next.complete(stamp) : next.do("work", stamp))
      }),
      handle: ({ at, big }) =>
        Effect.succeed({ at: new Date(at.getTime() + 1), big: big + 1n, secret: "not in the schema" })
    })
    const stamp = { at: new Date(6), big: 2n ** 70n + 1n }
    expect(yield* run(kernel, { at: new Date(5), big: 2n ** 70n })).toEqual(stamp)
    expect((yield* kernel.replay("r")).state).toEqual({ stamp, keys: ["at", "big"] })
  })
})

describe("the authorizer", () => {
  const tags = (seen) => seen.map(([tag, detail]) => detail._tag ?? tag)

  test("denies what is not on its allow-list, and the denial is logged", function* ({ boot, calls, types }) {
    const kernel = yield* boot({ layers: Authorizer.layer({ allow: ["work"] }) })
    expect(yield* run(kernel, [once, work])).toEqual([
      ["once.failed", { _tag: "Denied", message: "The action once is not on the allow-list." }],
      ["work.succeeded", 1]
    ])
    expect([calls.length, (yield* types("r"))[1]]).toEqual([1, "ActionDenied"])
    yield* kernel.verify("r")
  })

  test("holds each run to its calls, across a restart, except for exempt actions", function* ({ boot }) {
    const layers = Authorizer.layer({ maxCalls: 2, exempt: ["once"] })
    const first = yield* boot({ layers })
    yield* Effect.all([first.start("r", [work, work, ["sleep", 10], work, once]), settle, first.stop])
    const second = yield* boot({ layers })
    const seen = (yield* finish(second.result("r"))).value
    expect(tags(seen.slice(3))).toEqual(["Denied", "once.succeeded"])
    expect(tags(yield* run(second, [work], "another"))).toEqual(["work.succeeded"])
  })

  test("holds a run to its cost, counting that of failed attempts", function* ({ boot }) {
    const handle = (input, context) =>
      Effect.andThen(context.reportCost(25), failing(Kernel.transient("down"))(input, context))
    const kernel = yield* boot({ layers: Authorizer.layer({ maxCost: 100 }), handle })
    expect(tags(yield* run(kernel, [work, work, work]))).toEqual(["work.succeeded", "work.succeeded", "Denied"])
    expect(yield* kernel.timeline("r")).toMatchObject({ calls: 2, cost: 100 })
  })

  test("that dies allows nothing, and nonsense in its options is refused", function* ({ boot, calls }) {
    const kernel = yield* boot({ layers: Layer.succeed(Authorizer.Authorizer, { authorize: () => Effect.die("bug") }) })
    expect([(yield* run(kernel, [work])).message, calls]).toEqual([
      expect.stringContaining("The authorizer failed: bug"),
      []
    ])
    expect((yield* Effect.flip(Authorizer.make({ maxCost: NaN }))).message).toContain("maxCost must be")
  })
})

test("the effect sink gets every action call, state write and interrupt in order, and its failure harms no run", function* ({
  boot
}) {
  const heard = []
  const sink = (entry) =>
    Effect.andThen(
      Effect.sync(() => heard.push(entry)),
      Effect.die("bad sink")
    )
  const kernel = yield* boot({ layers: EffectSink.layer(sink), handle: failing(Kernel.transient("down")) })
  yield* Effect.all([
    kernel.start("r", [work, ["interrupt", "why"]]),
    settle,
    advance(1000),
    kernel.resume("r", "ok"),
    kernel.result("r"),
    settle
  ])
  expect(
    heard.map(({ _tag, seq, attempt, state, reason }) => [seq, _tag, attempt ?? reason ?? state.seen.length])
  ).toEqual([
    [1, "StateWrite", 0],
    [2, "ActionCall", 1],
    [4, "ActionCall", 2],
    [5, "StateWrite", 1],
    [6, "Interrupt", "why"],
    [8, "StateWrite", 2]
  ])
})
