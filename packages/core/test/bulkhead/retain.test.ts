/** `Bulkhead.retain` keeps permits for a result that the caller gets, and for no other. */
import { describe, expect, it } from "@effect/vitest"
import { Balancer, Bulkhead, KeyedPolicy, Policy } from "@seawall/core"
import { Effect, Exit, Scope } from "effect"
import { after, finish, script } from "../support/index.ts"

const bulkhead = { maxConcurrent: 1 }
const retry = { maxAttempts: 2, initialDelay: 10 }
const classifyResult = (value) => (value === 503 ? "failure" : "success")
const retaining = (...attempts) => Effect.andThen(Bulkhead.retain, script(...attempts).call)

/** Runs a call in a scope, and returns its value and the permits that were held before and after that closed. */
const held = Effect.fnUntraced(function* (call, active) {
  const scope = yield* Scope.make()
  const { value } = yield* finish(Scope.provide(call, scope))
  const open = yield* active
  yield* Scope.close(scope, Exit.void)
  return { value, open, closed: yield* active }
})

const through = Effect.fnUntraced(function* (policies, work) {
  const stack = yield* Policy.make({ name: "s", classifyResult, ...policies })
  return yield* held(
    stack.execute(work),
    Effect.map((stack.bulkhead ?? stack.adaptive).stats, ({ active }) => active)
  )
})

describe("an attempt that has retained the only permit", () => {
  const ok = Effect.succeed(200)
  const adaptive = { initialLimit: 1, minLimit: 1, maxLimit: 1, maxQueue: 0 }

  it.effect.each([
    ["fails, and is retried", { retry, bulkhead }, Effect.fail("down")],
    ["fails under an adaptive limit", { retry, adaptive }, Effect.fail("down")],
    ["times out, and is retried", { retry, bulkhead, timeout: 100 }, Effect.never],
    ["returns a value that is retried", { retry, bulkhead }, Effect.succeed(503)],
    ["fails, and is hedged", { hedge: { delay: 100 }, bulkhead }, Effect.fail("down")],
    ["returns a value that is hedged", { hedge: { delay: 100 }, bulkhead }, Effect.succeed(503)]
  ])("leaves it to the next when it %s", ([, policies, first]) =>
    Effect.gen(function* () {
      expect(yield* through(policies, retaining(first, ok))).toEqual({ value: 200, open: 1, closed: 0 })
    })
  )

  it.effect("leaves it to a retry around a hedge", () =>
    Effect.gen(function* () {
      const work = retaining(Effect.succeed(503), Effect.succeed(503), ok)
      expect(yield* through({ retry, hedge: { delay: 100 }, bulkhead }, work)).toEqual({
        value: 200,
        open: 1,
        closed: 0
      })
    })
  )

  it.effect.each([
    ["retry", { retry }],
    ["hedge", { hedge: { delay: 100 } }]
  ])("leaves it to a %s that is piped around the bulkhead, and drops its value", ([, policies]) =>
    Effect.gen(function* () {
      const outer = yield* Policy.make({ name: "s", classifyResult, ...policies })
      const pool = yield* Bulkhead.make({ name: "s", ...bulkhead })
      const call = retaining(Effect.succeed(503), ok).pipe(pool.execute, outer.execute)
      const active = Effect.map(pool.stats, (stats) => stats.active)
      expect(yield* held(call, active)).toEqual({ value: 200, open: 1, closed: 0 })
    })
  )

  it.effect.each([
    ["dies", Effect.die("bug")],
    ["is interrupted", Effect.interrupt]
  ])("keeps none if it %s", ([, work]) =>
    Effect.gen(function* () {
      expect(yield* through({ bulkhead }, retaining(work))).toMatchObject({ open: 0, closed: 0 })
    })
  )

  it.effect("keeps it for a failing value that the caller does get", () =>
    Effect.gen(function* () {
      expect(yield* through({ retry, bulkhead }, retaining(Effect.succeed(503)))).toEqual({
        value: 503,
        open: 1,
        closed: 0
      })
    })
  )
})

it.effect("a hedge's loser keeps no permit", () =>
  Effect.gen(function* () {
    const work = retaining(Effect.never, Effect.succeed(200))
    const policies = { hedge: { delay: 100 }, bulkhead: { maxConcurrent: 2 } }
    expect(yield* through(policies, Effect.tap(work, Effect.yieldNow))).toEqual({ value: 200, open: 1, closed: 0 })
  })
)

it.effect("timed-out work that runs on keeps its permit until it ends, and no longer", () =>
  Effect.gen(function* () {
    const policies = { bulkhead, timeout: { duration: 100, runOn: true } }
    expect(yield* through(policies, after(200, Bulkhead.retain))).toMatchObject({ open: 0, closed: 0 })
  })
)

it.effect.each([
  ["fails", Effect.fail("down")],
  ["returns a value that is retried", Effect.succeed(503)]
])("an attempt that %s leaves no load on its target", ([, first]) =>
  Effect.gen(function* () {
    const balancer = yield* Balancer.make({ name: "s", targets: [{ id: "a", value: "a" }] })
    const stack = yield* Policy.make({ name: "s", retry, classifyResult })
    const work = retaining(first, Effect.succeed(200))
    const active = Effect.map(balancer.stats, (stats) => stats.active)
    expect(
      yield* held(
        balancer.through(stack).execute(() => work),
        active
      )
    ).toEqual({ value: 200, open: 1, closed: 0 })
  })
)

it.effect("a call that fails leaves its key idle", () =>
  Effect.gen(function* () {
    const keyed = yield* KeyedPolicy.make({ name: "s", maxKeys: 10, retry })
    const busy = Effect.map(keyed.stats, (stats) => stats.busy)
    expect(yield* held(keyed.forKey("a").execute(retaining(Effect.fail("down"))), busy)).toMatchObject({ open: 0 })
  })
)
