import { Deadline, InvalidOptions, Priority } from "@seawall/core"
import { Actor } from "@seawall/kernel"
import { Clock, Duration, Effect, Fiber, Latch, Layer, Ref, Schema } from "effect"
import { describe, expect } from "vitest"
import {
  advance,
  after,
  arrayBank,
  banks,
  begin,
  crash,
  errorIn,
  outcome,
  quiet,
  Rate,
  schemaBank,
  spawn,
  start,
  sweepInterruptions,
  test
} from "./support.ts"

const noting = (seen, value) => Effect.sync(() => void seen.push(value))

/** Keeps an actor busy until the latch opens. */
const occupy = Effect.fnUntraced(function* (actor) {
  const latch = yield* Latch.make()
  yield* begin(actor.call("run", latch.await))
  return Effect.andThen(latch.open, quiet)
})

describe("messages", () => {
  test("an actor is a service whose handlers use the services of its layer, not the caller's", function* () {
    class Till extends Actor.Service()("till", {
      state: Actor.schemaState({ schema: Schema.Int, initial: 0 }),
      handlers: (total) => ({ add: (amount) => Rate.use((rate) => Ref.updateAndGet(total, (n) => n + amount * rate)) })
    }) {}
    const program = Effect.andThen(Till.call("add", 1), Till.callDurable("add", 2)).pipe(Effect.provideService(Rate, 7))
    const layer = Layer.provide(Till.layer, Layer.succeed(Rate, 10))
    expect(yield* Effect.provide(Effect.all([program, Till.stats]), layer)).toMatchObject([30, { handled: 2 }])
  })

  test("a handler that is written as a method can use the others through this", function* () {
    const handlers = (state) => ({
      ...schemaBank.handlers(state),
      moveTwice() {
        return Effect.andThen(this.move(1), this.move(1))
      }
    })
    const actor = yield* spawn({ ...schemaBank, handlers })
    expect(yield* actor.call("moveTwice")).toEqual([98, 2])
  })

  test("handlers run one at a time, in the order sent", function* () {
    const actor = yield* spawn(schemaBank)
    const seen = []
    const task = (n) => Effect.andThen(noting(seen, `start ${n}`), after(10 - n, noting(seen, `end ${n}`)))
    for (const n of [1, 2, 3]) yield* start(actor.call("run", task(n)))
    yield* quiet
    for (let tick = 0; tick < 3; tick++) yield* advance(10)
    expect(seen).toEqual(["start 1", "end 1", "start 2", "end 2", "start 3", "end 3"])
  })

  test("a typed error is a result: the actor neither restarts nor loses its earlier work", function* () {
    const actor = yield* spawn(schemaBank)
    yield* actor.call("move", 5)
    expect(yield* Effect.flip(actor.call("move", 9, Effect.fail("declined")))).toBe("declined")
    expect(yield* actor.call("read")).toEqual([95, 5])
    expect(yield* actor.stats).toMatchObject({ status: "running", failures: 0, handled: 3, unsaved: 1 })
  })

  test("what a handler changed in place before its typed error is kept, and checkpointed", function* () {
    const actor = yield* spawn(arrayBank)
    yield* actor.checkpoint
    yield* Effect.flip(actor.call("move", 9, Effect.fail("declined")))
    yield* actor.stop
    expect(yield* (yield* spawn(arrayBank)).call("read")).toEqual([91, 0])
  })

  test("an unknown message from untyped code is the caller's defect, and no crash", function* () {
    const actor = yield* spawn(schemaBank)
    for (const name of ["mvoe", "constructor"]) {
      expect(outcome(yield* begin(actor.call(name))).message).toBe(
        `Actor "bank" has no message "${name}". It has: move, read, run.`
      )
    }
    expect(yield* actor.stats).toMatchObject({ status: "running", failures: 0 })
  })

  test("what a handler acquires is released when its message ends", function* () {
    const actor = yield* spawn(schemaBank)
    const seen = []
    yield* actor.call(
      "run",
      Effect.addFinalizer(() => noting(seen, "released"))
    )
    expect(seen).toEqual(["released"])
  })

  test("a full mailbox rejects, and sheds a message for one of higher priority", function* () {
    const actor = yield* spawn({ ...schemaBank, maxQueue: 2 })
    const release = yield* occupy(actor)
    const seen = []
    const calls = []
    for (const [name, priority] of Object.entries({ a: "normal", b: "normal", c: "normal", d: "high" })) {
      calls.push(yield* begin(Priority.at(actor.call("run", Effect.as(noting(seen, name), name)), priority)))
    }
    expect(yield* actor.stats).toMatchObject({ queued: 2, rejected: 2 })
    yield* release
    expect(calls.map(outcome)).toEqual(["a", "ActorUnavailable shed", "ActorUnavailable mailboxFull", "d"])
    expect(seen).toEqual(["d", "a"])
    expect(Actor.neverStarted(errorIn(calls[1]))).toBe(true)
  })

  test("the event loop turns between messages, even if no handler waits", function* () {
    const actor = yield* spawn(schemaBank)
    const seen = []
    const first = Effect.sync(() => void setImmediate(() => seen.push("event loop")))
    yield* Effect.all([actor.call("run", first), actor.call("run", noting(seen, "second"))], { concurrency: 2 })
    expect(seen).toEqual(["event loop", "second"])
  })

  test("thousands of instant messages neither overflow the stack nor get lost", function* () {
    const actor = yield* spawn({ ...arrayBank, maxQueue: 5000 })
    yield* Effect.forEach(Array(5000), () => actor.call("move", 1), { concurrency: "unbounded" })
    for (let sent = 0; sent < 5000; sent++) yield* actor.call("move", 1)
    expect(yield* actor.call("read")).toEqual([-9900, 10_000])
  })
})

describe("deadlines and callers that leave", () => {
  test("the caller's deadline, priority and span reach the handler and the actors that it calls", function* () {
    const [outer, inner] = [yield* spawn(schemaBank), yield* spawn({ ...schemaBank, name: "inner" })]
    const look = Effect.all([
      Effect.map(Deadline.remaining, Duration.toMillis),
      Priority.Current,
      Effect.map(Effect.currentParentSpan, (span) => span.name)
    ])
    const call = yield* begin(
      outer
        .call("run", after(300, inner.call("run", look)))
        .pipe(Deadline.within(1000), Priority.at("high"), Effect.withSpan("request"))
    )
    yield* advance(300)
    yield* quiet
    expect(outcome(call)).toEqual([700, "high", "request"])
  })

  test("the deadline and priority of whoever made the actor do not bind its handlers", function* () {
    const actor = yield* spawn(schemaBank).pipe(Deadline.within(10), Priority.at("low"))
    yield* advance(20)
    const [left, priority] = yield* actor.call("run", Effect.all([Deadline.remaining, Priority.Current]))
    expect([Duration.toMillis(left), priority]).toEqual([Infinity, "normal"])
  })

  test("a message whose caller is interrupted or expired is not started, and leaves the mailbox", function* () {
    const actor = yield* spawn({ ...schemaBank, policy: { timeout: 200 } })
    const release = yield* occupy(actor)
    const left = yield* begin(actor.call("move", 1))
    const late = yield* begin(Deadline.within(actor.call("move", 2), 100))
    const timedOut = yield* begin(actor.call("move", 4))
    yield* Fiber.interrupt(left)
    yield* advance(200)
    expect([outcome(late), outcome(timedOut), (yield* actor.stats).queued]).toEqual(["DeadlineExceeded", "TimedOut", 0])
    expect(Actor.neverStarted(errorIn(timedOut))).toBe(true)
    yield* release
    expect(yield* actor.call("read")).toEqual([100, 0])
  })

  test("a message is not started if its deadline passed while a handler blocked the thread", function* () {
    const real = yield* Clock.Clock
    let blocked = 0n
    // Time passes on this clock without any timer firing.
    const clock = Object.assign(Object.create(real), {
      monotonicTimeNanosUnsafe: () => real.monotonicTimeNanosUnsafe() + blocked
    })
    const onClock = Effect.provideService(Clock.Clock, clock)
    const actor = yield* onClock(spawn(schemaBank))
    const release = yield* occupy(actor)
    const late = yield* begin(onClock(Deadline.within(actor.call("move", 1), 100)))
    blocked = 200_000_000n
    yield* release
    yield* advance(100)
    expect([outcome(late), yield* actor.call("read")]).toEqual(["DeadlineExceeded", [100, 0]])
  })

  test("a handler that outlives its deadline gets a typed error from its calls, queued or new", function* () {
    const [outer, inner] = [yield* spawn(schemaBank), yield* spawn({ ...schemaBank, name: "inner" })]
    const release = yield* occupy(inner)
    const seen = []
    const attempt = Effect.flatMap(Effect.flip(inner.call("move", 1)), (error) =>
      noting(seen, [error._tag, Actor.neverStarted(error)])
    )
    yield* begin(Deadline.within(outer.call("run", Effect.andThen(attempt, attempt)), 100))
    yield* advance(100)
    yield* release
    expect(seen).toEqual(Array(2).fill(["DeadlineExceeded", true]))
    expect(yield* inner.call("read")).toEqual([100, 0])
  })

  describe.each(banks)("with %s", (_, bank) => {
    test("a handler runs to its end when its caller leaves or times out half-way", function* () {
      const actor = yield* spawn({ ...bank, policy: { timeout: 50 } })
      yield* Fiber.interrupt(yield* begin(actor.call("move", 1, Effect.sleep(80))))
      yield* advance(80)
      const timedOut = yield* begin(actor.call("move", 2, Effect.sleep(80)))
      yield* advance(50)
      expect([outcome(timedOut), Actor.neverStarted(errorIn(timedOut))]).toEqual(["TimedOut", false])
      yield* advance(30)
      expect(yield* actor.call("read")).toEqual([97, 3])
      expect((yield* actor.stats).failures).toBe(0)
    })
  })

  test("a caller that is interrupted at any step leaves the state whole and the mailbox empty", function* () {
    const actor = yield* spawn({ ...arrayBank, policy: { deadline: "1 hour" }, checkpointInterval: "1000 days" })
    yield* quiet
    let moved = 0
    const check = Effect.fnUntraced(function* (where, exit) {
      const [from, to] = yield* actor.call("read")
      expect([from + to, (yield* actor.stats).queued], where).toEqual([100, 0])
      expect(exit._tag === "Success" ? [1] : [0, 1], where).toContain(to - moved)
      moved = to
    })
    yield* sweepInterruptions(Effect.succeed({ call: actor.call("move", 1, Effect.yieldNow), check }))
  })
})

describe("cycles", () => {
  test("an actor that calls itself, or asks for its own checkpoint, gets an error", function* () {
    const actor = yield* spawn(schemaBank)
    for (const inner of [actor.call("read"), actor.checkpoint, actor.recover]) {
      const error = yield* Effect.flip(actor.call("run", inner))
      expect(error).toMatchObject({ _tag: "ActorCycle", path: ["bank", "bank"] })
      expect(Actor.neverStarted(error)).toBe(false)
    }
  })

  test("a cycle of three is named", function* () {
    const [a, b, c] = yield* Effect.forEach(["a", "b", "c"], (name) => spawn({ ...schemaBank, name }))
    const error = yield* Effect.flip(a.call("run", b.call("run", c.call("run", a.call("read")))))
    expect(error.message).toContain("c -> a -> b -> c")
  })

  test("two callers that each make half of a cycle do not hang", function* () {
    const [a, b] = yield* Effect.forEach(["a", "b"], (name) => spawn({ ...schemaBank, name }))
    const first = yield* begin(a.call("run", after(10, b.call("read"))))
    const second = yield* begin(b.call("run", after(20, a.call("read"))))
    yield* advance(10)
    yield* advance(10)
    yield* quiet
    expect([outcome(first), outcome(second)]).toEqual([[100, 0], "ActorCycle"])
  })

  test("calls that have had their reply, and forks that outlive their handler, make no cycle", function* () {
    const [a, b] = yield* Effect.forEach(["a", "b"], (name) => spawn({ ...schemaBank, name }))
    yield* begin(a.call("run", Effect.andThen(b.call("read"), Effect.sleep(10))))
    const back = yield* begin(b.call("run", a.call("read")))
    yield* advance(10)
    const fork = yield* a.call("run", Effect.forkDetach(after(10, a.call("read"))))
    yield* quiet
    yield* advance(10)
    expect([outcome(back), yield* Fiber.join(fork)]).toEqual(Array(2).fill([100, 0]))
  })
})

describe("the policy stack", () => {
  const retry = { maxAttempts: 3, initialDelay: 10, jitter: "none", backoff: "fixed" }

  test("a retry sends a declined message again, and the declined attempts leave no trace", function* () {
    const actor = yield* spawn({ ...schemaBank, policy: { retry } })
    let attempts = 0
    const midway = Effect.suspend(() => (++attempts < 3 ? Effect.fail("busy") : Effect.void))
    const call = yield* begin(actor.call("move", 5, midway))
    for (let tick = 0; tick < 3; tick++) yield* advance(10)
    expect([outcome(call), attempts, (yield* actor.policy.stats).retry.retries]).toEqual([[95, 5], 3, 2])
  })

  test("a message that crashed or timed out after it started is never sent again", function* () {
    const actor = yield* spawn({ ...schemaBank, policy: { retry, timeout: 500, shouldRetryError: () => true } })
    const seen = []
    const slow = yield* begin(actor.call("run", Effect.andThen(noting(seen, "slow"), Effect.sleep(600))))
    yield* advance(600)
    const fatal = yield* begin(actor.call("run", Effect.andThen(noting(seen, "fatal"), Effect.die("boom"))))
    for (let tick = 0; tick < 5; tick++) yield* advance(1000)
    expect([seen, outcome(slow), outcome(fatal)]).toEqual([["slow", "fatal"], "TimedOut", "ActorFailed crashed"])
  })

  test("a message that succeeded is never sent again, even if its value counts as a failure", function* () {
    const policy = {
      retry: { initialDelay: 0 },
      circuitBreaker: { failureThreshold: 2 },
      classifyResult: () => "failure"
    }
    const actor = yield* spawn({ ...schemaBank, policy })
    const calls = [yield* begin(actor.call("move", 1)), yield* begin(actor.callDurable("move", 1))]
    calls.push(yield* begin(actor.call("move", 1)))
    expect(calls.map(outcome)).toEqual([[99, 1], [98, 2], "CircuitOpen"])
  })

  test("reconfigure cannot turn timeout.runOn on, so a message that timed out waiting never runs", function* () {
    const actor = yield* spawn({ ...schemaBank, policy: { timeout: 1000 } })
    const { policy } = actor
    for (const change of [
      policy.reconfigure({ timeout: { runOn: true } }),
      policy.timeout.reconfigure({ runOn: true })
    ]) {
      const error = yield* Effect.flip(change)
      expect(error).toBeInstanceOf(InvalidOptions)
      expect(error.message).toContain("policy cannot have timeout.runOn")
    }
    yield* policy.timeout.reconfigure({ duration: 10, runOn: false })
    yield* begin(actor.call("run", Effect.sleep(50)))
    const waiting = yield* begin(actor.call("move", 1))
    yield* advance(10)
    yield* quiet
    expect([outcome(waiting), Actor.neverStarted(errorIn(waiting))]).toEqual(["TimedOut", true])
    yield* advance(40)
    expect(outcome(yield* begin(actor.call("read")))).toEqual([100, 0])
  })

  test("a rejected retry does not hide that an earlier attempt ran", function* () {
    const actor = yield* spawn({ ...arrayBank, recovery: [], policy: { retry } })
    const call = yield* begin(actor.call("move", 1, Effect.fail({ _tag: "Declined" })))
    yield* crash(actor)
    yield* advance(10)
    expect([outcome(call), Actor.neverStarted(errorIn(call))]).toEqual(["Declined", false])
  })

  test("crashes open the breaker, and a full mailbox does not", function* () {
    const policy = { circuitBreaker: { failureThreshold: 2 } }
    const actor = yield* spawn({
      ...schemaBank,
      maxQueue: 1,
      policy,
      recovery: [{ strategy: "restart", restartDelay: 0 }]
    })
    const release = yield* occupy(actor)
    yield* begin(actor.call("read"))
    for (let n = 0; n < 5; n++) expect((yield* Effect.flip(actor.call("read"))).reason).toBe("mailboxFull")
    yield* release
    yield* crash(actor)
    yield* crash(actor)
    const error = yield* Effect.flip(actor.call("read"))
    expect([error._tag, Actor.neverStarted(error)]).toEqual(["CircuitOpen", true])
  })

  test("a rejection that a handler fails with does not say that the outer message never started", function* () {
    const [outer, inner] = [yield* spawn(schemaBank), yield* spawn({ ...schemaBank, name: "inner" })]
    yield* inner.stop
    const error = yield* Effect.flip(outer.call("run", inner.call("read")))
    expect([error._tag, error.actor, Actor.neverStarted(error)]).toEqual(["ActorUnavailable", "inner", false])
  })
})

describe("options", () => {
  const cases = [
    [{ maxQueue: 0 }, "maxQueue must be a whole number of at least 1"],
    [{ stuckAftr: 5 }, "did you mean stuckAfter?"],
    [{ state: Schema.Int }, "state must be made by Actor.schemaState or Actor.customState"],
    [{ state: Actor.schemaState({ schema: Schema.Int, initial: 0, version: 0 }) }, "state must have a version"],
    [{ state: Actor.customState({ initial: () => 0 }) }, "state must have a function as its checkpoint"],
    [{ recovery: [{ strategy: "reboot" }] }, "must be one of restart, replica, failover, degrade, notify"],
    [{ recovery: [{ strategy: "restart", restartDelay: -1 }] }, "must be a duration of zero or more, or a Schedule"],
    [{ recovery: [{ strategy: "failover" }] }, "backup is needed by the failover strategy"],
    [{ degraded: () => ({}) }, "degraded is never used: add degrade to recovery"],
    [{ policy: { hedge: { delay: 5 } } }, "policy cannot have hedge"],
    [{ policy: { timeout: { duration: 5, runOn: true } } }, "policy cannot have timeout.runOn"],
    [{ policy: { retry: {}, shouldRetryResult: () => true } }, "policy cannot have shouldRetryResult"],
    [{ policy: { timeout: -1 } }, "timeout must be"]
  ]
  for (const [options, message] of cases) {
    test(`are rejected: ${message}`, function* () {
      const error = yield* Effect.flip(spawn({ ...schemaBank, ...options }))
      expect(error).toBeInstanceOf(InvalidOptions)
      expect(error.message).toContain(message)
    })
  }

  test("two actors cannot share a name, and so their checkpoints", function* () {
    const first = yield* spawn(schemaBank)
    expect(yield* Effect.flip(spawn(schemaBank))).toMatchObject({ reason: "duplicate" })
    expect(yield* first.call("read")).toEqual([100, 0])
  })
})
