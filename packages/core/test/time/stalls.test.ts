/** A stall of this process, on the real clock. Each test holds the thread for longer than its time limits. */
import { describe, expect, it } from "@effect/vitest"
import { Deadline, Health, Policy, Timeout } from "@seawall/core"
import { PolicyMiddleware } from "@seawall/core/http"
import { Effect, Exit, Fiber, Result } from "effect"
import { HttpServerRequest, HttpServerResponse } from "effect/http"
import { once } from "node:events"
import net from "node:net"
import { eventually, serve } from "../../../../test/support/http.ts"
import { collect, errorOf, finish, script, start } from "../support/index.ts"

const LIMIT = 200
const STALL = 300

const hold = (millis = STALL) => Effect.sync(() => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, millis))

/** Goes on in the last phase of the event loop, which timers follow before any read. */
const afterReads = Effect.callback((resume) => void setImmediate(resume, Effect.void))

/** A dependency on a real socket. `respond` puts its response where the next read will find it. */
const connect = Effect.promise(async () => {
  const { port, server } = await serve(net.createServer({ noDelay: true }))
  const client = net.connect(port, "127.0.0.1").on("error", () => {})
  const [[peer]] = await Promise.all([once(server, "connection"), once(client, "connect")])
  const dependency = {
    calls: 0,
    call: Effect.callback((resume) => {
      dependency.calls++
      client.once("data", () => resume(Effect.as(Effect.yieldNow, "response")))
    }),
    respond: Effect.sync(() => peer.write("x"))
  }
  return dependency
})

/** Starts an effect, and stalls straight after `meanwhile`. */
const acrossStall = Effect.fnUntraced(function* (effect, meanwhile = Effect.void, millis = STALL) {
  yield* afterReads
  const fiber = yield* start(effect)
  yield* meanwhile
  yield* hold(millis)
  return yield* Fiber.await(fiber)
})

describe("a response that came during a stall", () => {
  it.live.each([
    ["a timeout", { timeout: LIMIT }],
    ["a deadline", { deadline: LIMIT }],
    ["a hedge", { hedge: { delay: LIMIT } }],
    ["a slow-call rate", { circuitBreaker: { slowCallRate: 1, slowCallDuration: LIMIT * 4, minimumCalls: 1 } }, 900]
  ])("comes before %s", ([, policies, millis]) =>
    Effect.gen(function* () {
      const dependency = yield* connect
      const stack = yield* Policy.make({ name: "s", circuitBreaker: { failureThreshold: 1 }, ...policies })
      const exit = yield* acrossStall(stack.execute(dependency.call), dependency.respond, millis)
      expect([exit, dependency.calls]).toEqual([Exit.succeed("response"), 1])
      expect(yield* stack.circuitBreaker.stats).toMatchObject({ state: "closed", successes: 1, slowCalls: 0 })
    })
  )

  it.live("comes before a timer that a short stall has made late", () =>
    Effect.gen(function* () {
      const { call, respond } = yield* connect
      expect(yield* acrossStall(Deadline.within(call, 10), respond, 40)).toEqual(Exit.succeed("response"))
    })
  )

  it.live("moves neither an adaptive limit nor a hedge's quantile", () =>
    Effect.gen(function* () {
      const { call, respond } = yield* connect
      const adaptive = { algorithm: "aimd", initialLimit: 200, latencyThreshold: LIMIT }
      const stack = yield* Policy.make({ name: "s", adaptive, hedge: { quantile: 0.5 } })
      const calls = Effect.all(Array(100).fill(stack.execute(Effect.void)), { concurrency: "unbounded" })
      const response = yield* Effect.cached(call)
      const slow = Effect.all(Array(100).fill(stack.execute(response)), { concurrency: "unbounded" })
      expect(Exit.isSuccess(yield* acrossStall(slow, respond))).toBe(true)
      expect(yield* stack.stats).toMatchObject({ adaptive: { limit: 200 }, hedge: { delayMillis: undefined } })
      yield* calls
      expect((yield* stack.hedge.stats).delayMillis).toBeDefined()
    })
  )
})

describe("a time limit that a stall has used up", () => {
  it.live.each([
    ["timeout", "TimedOut"],
    ["deadline", "DeadlineExceeded"]
  ])("ends the call, as a %s, and opens no breaker", ([key, tag]) =>
    Effect.gen(function* () {
      const stack = yield* Policy.make({ name: "s", circuitBreaker: { failureThreshold: 1 }, [key]: LIMIT })
      expect(errorOf(yield* acrossStall(stack.execute(Effect.never)))._tag).toBe(tag)
      expect(yield* stack.circuitBreaker.stats).toMatchObject({ state: "closed", failures: 0 })
    })
  )

  it.live.each(["timeout", "deadline"])("counts as a %s the second time in a row, so a breaker still opens", (key) =>
    Effect.gen(function* () {
      const stack = yield* Policy.make({ name: "s", circuitBreaker: { failureThreshold: 1 }, [key]: LIMIT })
      const stateAfterStall = Effect.andThen(acrossStall(stack.execute(Effect.never)), stack.circuitBreaker.state)
      expect(yield* stateAfterStall).toBe("closed")
      yield* stack.execute(Effect.void)
      expect([yield* stateAfterStall, yield* stateAfterStall]).toEqual(["closed", "open"])
    })
  )

  it.live("counts for none of the calls that were in flight together", () =>
    Effect.gen(function* () {
      const stack = yield* Policy.make({ name: "s", circuitBreaker: { failureThreshold: 1 }, timeout: LIMIT })
      yield* acrossStall(Effect.all(Array(5).fill(Effect.exit(stack.execute(Effect.never))), { concurrency: 5 }))
      expect(yield* stack.stats).toMatchObject({ circuitBreaker: { failures: 0 }, timeout: { timedOut: 5 } })
    })
  )

  it.live("is retried", () =>
    Effect.gen(function* () {
      const stack = yield* Policy.make({
        name: "s",
        retry: {},
        circuitBreaker: { failureThreshold: 1 },
        timeout: LIMIT
      })
      const { call } = script(Effect.never, Effect.succeed("second"))
      expect(yield* acrossStall(stack.execute(call))).toEqual(Exit.succeed("second"))
    })
  )

  it.live("fails no health check", () =>
    Effect.gen(function* () {
      const board = yield* Health.make
      const events = yield* collect(board.events)
      const { call: check, startedAt } = script(Effect.never, Effect.void)
      yield* afterReads
      yield* board.addCheck({ name: "db", check, interval: 1, timeout: LIMIT, failureThreshold: 1 })
      yield* hold()
      yield* Effect.promise(() => eventually(() => expect(startedAt.length).toBeGreaterThan(2)))
      expect(JSON.stringify(events)).toContain('"healthy"')
      expect(JSON.stringify(events)).not.toContain("timed out")
    })
  )
})

describe("a thread that the dependency holds", () => {
  const circuitBreaker = { slowCallRate: 1, slowCallDuration: LIMIT, minimumCalls: 1 }

  it.live("is a slow call if the attempt is synchronous", () =>
    Effect.gen(function* () {
      const stack = yield* Policy.make({ name: "s", circuitBreaker })
      yield* stack.execute(hold())
      expect(yield* stack.circuitBreaker.state).toBe("open")
    })
  )

  it.live("is a slow call behind the middleware", () =>
    Effect.gen(function* () {
      const policy = yield* Policy.make({ name: "s", circuitBreaker })
      const handler = afterReads.pipe(Effect.andThen(hold()), Effect.as(HttpServerResponse.empty()))
      const request = HttpServerRequest.fromWeb(new Request("http://localhost/"))
      yield* Effect.provideService(
        PolicyMiddleware.make({ policy })(handler),
        HttpServerRequest.HttpServerRequest,
        request
      )
      expect(yield* policy.circuitBreaker.state).toBe("open")
    })
  )
})

it.live("a rate limiter's admission does not wait for reads in a process whose every timer is late", () =>
  Effect.gen(function* () {
    const stack = yield* Policy.make({ name: "s", rateLimiter: { capacity: 1, refillRate: 1000, maxWait: "1 hour" } })
    let turns = 0
    const busy = Effect.forever(
      Effect.andThen(
        Effect.map(hold(10), () => turns++),
        afterReads
      )
    )
    yield* Effect.raceFirst(Effect.all(Array(20).fill(stack.execute(Effect.void)), { concurrency: 20 }), busy)
    expect(turns).toBeLessThan(45)
  })
)

describe("Timeout.sleep", () => {
  it.live("gives work the time that a stall took from it", () =>
    Effect.gen(function* () {
      const work = Effect.as(Effect.andThen(Effect.sleep(1), Effect.sleep(100)), "done")
      expect(yield* acrossStall(Effect.raceFirst(work, Timeout.sleep(600)), Effect.void, 700)).toEqual(
        Exit.succeed("done")
      )
    })
  )

  it.live("ends in a process that keeps stalling", () =>
    Effect.gen(function* () {
      const stalling = Effect.forever(Effect.andThen(hold(260), afterReads))
      expect(yield* Effect.raceFirst(Effect.as(Timeout.sleep(10), "slept"), stalling)).toBe("slept")
    })
  )

  it.effect("is exact on a test clock, whatever the process does", () =>
    Effect.gen(function* () {
      expect((yield* finish(Effect.all([Timeout.sleep("2s"), hold()], { concurrency: 2 }))).took).toBe(2000)
      expect(Result.getOrThrow(Exit.findDefect(yield* Effect.exit(Timeout.sleep("soon")))).message).toContain(
        "duration"
      )
    })
  )
})
