import { describe, expect, it } from "@effect/vitest"
import { Bulkhead, Deadline, Reconnect, Telemetry } from "@seawall/core"
import { Cause, Context, Deferred, Duration, Effect, Exit, Fiber, Logger, Metric, Scope } from "effect"
import { once } from "node:events"
import * as net from "node:net"
import {
  advance,
  after,
  collect,
  defectOf,
  errorOf,
  finish,
  pendingSleeps,
  script,
  settle,
  start,
  sweepInterruptions
} from "../support/index.ts"

const test = (name, body) => it.effect(name, () => Effect.gen(body))

const up = Effect.void
const refused = Effect.fail("refused")
const reset = Effect.fail("reset")
const isConnectionError = (error) => error === "reset"

/** A policy whose attempts to connect play `attempts`. Its connections are numbered from 1, and `log` records them. */
const setUp = Effect.fnUntraced(function* (options, ...attempts) {
  const { call, startedAt } = script(...(attempts.length > 0 ? attempts : [up]))
  const log = []
  let made = 0
  const open = Effect.sync(() => (log.push(`open ${++made}`), made))
  const connect = Effect.andThen(
    call,
    Effect.acquireRelease(open, (number) => Effect.sync(() => log.push(`close ${number}`)))
  )
  const db = yield* Reconnect.make({ name: "db", connect, isConnectionError, jitter: "none", ...options })
  const which = db.use(Effect.succeed)
  const breakIt = Effect.flip(db.use(() => reset))
  return { db, log, startedAt, which, breakIt }
})

const resetsOn = (broken) => (connection) => (connection === broken ? reset : Effect.succeed(connection))

describe("connecting", () => {
  test("happens at the first call, once for all concurrent callers", function* () {
    const { db, log, which } = yield* setUp({}, Effect.sleep(50))
    yield* advance(100)
    expect([yield* db.state, log]).toEqual(["idle", []])
    const calls = yield* start(Effect.all(Array(100).fill(which), { concurrency: "unbounded" }))
    yield* settle
    expect(yield* db.stats).toMatchObject({ state: "connecting", waiting: 100 })
    yield* advance(50)
    expect([yield* Fiber.join(calls), yield* which, log]).toEqual([Array(100).fill(1), 1, ["open 1"]])
  })

  test("backs off between attempts", function* () {
    const { which, startedAt } = yield* setUp({ maxDelay: 300 }, refused, refused, refused, refused, up)
    expect((yield* finish(which)).value).toBe(1)
    expect(startedAt).toEqual([0, 100, 300, 600, 900])
  })

  test("when attempts run out, all callers get the last error, and a later call starts afresh", function* () {
    const errors = ["one", "two", "three", "four"].map((error) => Effect.fail(error))
    const { db, which, startedAt } = yield* setUp({ maxAttempts: 3 }, ...errors, up)
    const both = yield* finish(Effect.all([Effect.flip(which), Effect.flip(which)], { concurrency: 2 }), 1000)
    expect([both.value, yield* db.state, yield* pendingSleeps]).toEqual([["three", "three"], "failed", 0])
    expect((yield* finish(which)).value).toBe(1)
    expect(startedAt).toEqual([0, 100, 300, 1000, 1100])
  })

  test("a caller that calls again as soon as the attempts run out gets new attempts, not the old error", function* () {
    const { which } = yield* setUp({ maxAttempts: 1 }, after(10, refused), after(10, up))
    const again = Effect.catch(which, () => which)
    const { value } = yield* finish(Effect.all([again, Effect.flip(which), again], { concurrency: 3 }))
    expect(value).toEqual([1, "refused", 1])
  })

  test("an attempt that hangs is retried once its own timeout ends it", function* () {
    const hanging = Effect.acquireRelease(Effect.timeout(Effect.never, 500), () => Effect.void)
    expect(yield* finish((yield* setUp({}, hanging, up)).which)).toMatchObject({ value: 1, took: 600 })
  })

  test("an error that shouldRetryConnect declines ends the attempts at once", function* () {
    const shouldRetryConnect = (error) => error !== "bad password"
    const { which } = yield* setUp({ shouldRetryConnect }, refused, Effect.fail("bad password"), up)
    expect(yield* finish(which)).toMatchObject({ error: "bad password", took: 100 })
  })

  for (const [what, options, attempt, defect] of [
    ["a defect of connect", {}, Effect.die(new Error("bug")), /bug/],
    ["a connect that interrupts itself", {}, Effect.interrupt, /"db" interrupted itself/],
    ["a shouldRetryConnect that throws", { shouldRetryConnect: () => JSON.parse("{") }, refused, /JSON/]
  ]) {
    test(`${what} reaches the caller as a defect, is not retried, and wedges nothing`, function* () {
      const { which, startedAt } = yield* setUp(options, attempt, up)
      expect(defectOf((yield* finish(which)).exit).message).toMatch(defect)
      expect([startedAt.length, yield* which]).toEqual([1, 1])
    })
  }

  test("what a failed attempt had acquired is released before the next", function* () {
    const log = []
    const note = (step) => Effect.sync(() => log.push(step))
    const halfWay = Effect.andThen(
      Effect.acquireRelease(note("socket"), () => note("release")),
      refused
    )
    const { which } = yield* setUp({}, halfWay, note("again"))
    yield* finish(which)
    expect(log).toEqual(["socket", "release", "again"])
  })

  test("connect has the maker's services, and no deadline or permit of the maker or a caller", function* () {
    const Url = Context.Service("Url")
    const bulkhead = yield* Bulkhead.make({ name: "b", maxConcurrent: 1 })
    const connect = Effect.all([Url, Effect.map(Deadline.remaining, Duration.toMillis), Bulkhead.retain])
    const db = yield* Reconnect.make({ name: "db", connect, isConnectionError }).pipe(
      Effect.provideService(Url, "maker's"),
      Deadline.within(10)
    )
    const seen = yield* db
      .use(Effect.succeed)
      .pipe(Effect.provideService(Url, "caller's"), bulkhead.execute, Deadline.within(10))
    expect([seen, (yield* bulkhead.stats).active]).toEqual([["maker's", Infinity, undefined], 0])
  })
})

describe("losing the connection", () => {
  test("a connection error closes it and makes another at once, unprompted", function* () {
    const { db, log, which, breakIt } = yield* setUp({})
    yield* which
    expect(yield* breakIt).toBe("reset")
    yield* settle
    expect([log, yield* db.state, yield* which]).toEqual([["open 1", "close 1", "open 2"], "connected", 2])
  })

  test("each loss has all of the attempts, from the shortest delay", function* () {
    const { which, breakIt, startedAt } = yield* setUp({ maxAttempts: 2 }, refused, up, refused, up)
    expect((yield* finish(Effect.all([which, breakIt, which]))).value).toEqual([1, "reset", 2])
    expect(startedAt).toEqual([0, 100, 100, 200])
  })

  test("other errors, defects and cancellations leave it alone", function* () {
    const { db, log } = yield* setUp({ rerun: true })
    expect(yield* Effect.flip(db.use(() => Effect.fail("no such row")))).toBe("no such row")
    expect(defectOf(yield* Effect.exit(db.use(() => Effect.die("reset"))))).toBe("reset")
    yield* Fiber.interrupt(yield* start(db.use(() => Effect.never)))
    yield* advance(1000)
    expect([log, (yield* db.stats).reruns]).toEqual([["open 1"], 0])
  })

  test("50 calls that fail together cause one reconnection", function* () {
    const { db, log } = yield* setUp({})
    yield* finish(Effect.all(Array(50).fill(Effect.flip(db.use(() => after(10, reset)))), { concurrency: 50 }))
    expect(log).toEqual(["open 1", "close 1", "open 2"])
  })

  test("a late failure on the old connection leaves the new one alone, even if the two are equal", function* () {
    const connect = Effect.succeed("the same client")
    const db = yield* Reconnect.make({ name: "db", connect, isConnectionError })
    yield* db.use(Effect.succeed)
    const late = yield* start(db.use(() => after(500, reset)))
    yield* Effect.flip(db.use(() => reset))
    yield* advance(1000)
    expect(errorOf(late.pollUnsafe())).toBe("reset")
    expect(yield* db.stats).toMatchObject({ state: "connected", connects: 2, lost: 1 })
  })

  test("invalidate remakes the current connection, and ignores an old one", function* () {
    const { db, which } = yield* setUp({})
    yield* db.invalidate(yield* which)
    expect((yield* finish(which)).value).toBe(2)
    yield* db.invalidate(1)
    expect(yield* db.state).toBe("connected")
  })

  test("a server that accepts and drops is met with backoff, until a connection lasts", function* () {
    const { call: lifetime, startedAt } = script(...[1, 1, 1, 10_000, 1, "1 day"].map((time) => Effect.sleep(time)))
    const connect = Effect.gen(function* () {
      const socket = {}
      yield* Effect.forkScoped(
        Effect.flatMap(lifetime, () => db.invalidate(socket)),
        { startImmediately: true }
      )
      return socket
    })
    const db = yield* Reconnect.make({ name: "db", connect, isConnectionError, jitter: "none" })
    yield* Effect.exit(db.use(() => Effect.interrupt))
    for (const gap of [1, 100, 1, 200, 1, 400, 10_000, 1, 100]) yield* advance(gap)
    expect(startedAt).toEqual([0, 101, 302, 703, 10_703, 10_804])
  })

  test("fibers that connect forked end with their connection", function* () {
    let running = 0
    const reader = Effect.ensuring(
      Effect.suspend(() => (running++, Effect.never)),
      Effect.sync(() => running--)
    )
    const { which, breakIt } = yield* setUp({}, Effect.forkChild(reader, { startImmediately: true }))
    for (let round = 0; round < 5; round++) yield* Effect.all([which, breakIt, settle])
    expect(running).toBe(1)
  })

  test("a connection that fails to close is logged, and replaced all the same", function* () {
    const logs = []
    const logger = Logger.make(({ message, cause }) => logs.push(`${message} ${Cause.pretty(cause)}`))
    const badClose = Effect.addFinalizer(() => Effect.die("EPIPE"))
    const { which, breakIt } = yield* Effect.provide(setUp({}, badClose, up), Logger.layer([logger]))
    yield* breakIt
    expect((yield* finish(which)).value).toBe(2)
    expect(logs).toEqual([expect.stringMatching(/"db" could not close a connection.*EPIPE/s)])
  })

  test("an isConnectionError that throws is a defect of that call alone", function* () {
    const { db, which } = yield* setUp({ isConnectionError: () => JSON.parse("{") })
    const { cause } = yield* Effect.exit(db.use(() => reset))
    expect(cause.reasons.map(({ defect }) => defect)).toContainEqual(expect.any(SyntaxError))
    expect(yield* which).toBe(1)
  })
})

describe("running a call again", () => {
  test("is off by default", function* () {
    const { db } = yield* setUp({})
    const { call, startedAt } = script(reset, up)
    expect((yield* finish(db.use(() => call))).error).toBe("reset")
    expect(startedAt).toHaveLength(1)
  })

  test("uses the new connection, when the policy or the call asks for it", function* () {
    expect((yield* finish((yield* setUp({ rerun: true })).db.use(resetsOn(1)))).value).toBe(2)
    expect((yield* finish((yield* setUp({})).db.use(resetsOn(1), { rerun: true }))).value).toBe(2)
    expect((yield* finish((yield* setUp({ rerun: true })).db.use(resetsOn(1), { rerun: false }))).error).toBe("reset")
  })

  for (const [maxReruns, runs] of [
    [undefined, [1, 2]],
    [3, [1, 2, 3, 4]]
  ]) {
    test(`stops after ${runs.length} runs with maxReruns ${maxReruns}, and fails with the call's error`, function* () {
      const { db } = yield* setUp({ rerun: true, maxReruns })
      const seen = []
      expect((yield* finish(db.use((connection) => (seen.push(connection), reset)))).error).toBe("reset")
      expect(seen).toEqual(runs)
    })
  }

  test("after a stale failure goes to the connection that is already there", function* () {
    const { db, log, breakIt } = yield* setUp({})
    const late = yield* start(db.use((connection) => after(500, resetsOn(1)(connection)), { rerun: true }))
    yield* Effect.andThen(breakIt, advance(1000))
    expect([late.pollUnsafe(), log]).toEqual([Exit.succeed(2), ["open 1", "close 1", "open 2"]])
  })

  test("fails with the error of connect if no connection can be made", function* () {
    const { db } = yield* setUp({ rerun: true, maxAttempts: 2 }, up, refused)
    expect((yield* finish(db.use(() => reset))).error).toBe("refused")
    expect(yield* db.stats).toMatchObject({ reruns: 0, gaveUp: 1 })
  })

  test("can be turned on in place, keeping the connection", function* () {
    const { db, which } = yield* setUp({})
    yield* which
    yield* db.reconfigure({ rerun: true })
    expect((yield* finish(db.use(resetsOn(1)))).value).toBe(2)
    expect((yield* db.stats).reruns).toBe(1)
  })
})

describe("callers that leave", () => {
  test("neither a cancellation nor a deadline stops the connecting, even of the caller that began it", function* () {
    const { db, which, startedAt } = yield* setUp({}, Effect.sleep(100))
    const [first, hurried] = [yield* start(which), yield* start(Deadline.within(which, 20))]
    yield* Effect.andThen(Fiber.interrupt(first), advance(20))
    expect([errorOf(hurried.pollUnsafe())._tag, (yield* db.stats).waiting]).toEqual(["DeadlineExceeded", 0])
    expect(yield* finish(which)).toMatchObject({ value: 1, took: 80 })
    expect(startedAt).toEqual([0])
  })

  test("one whose deadline comes before the next attempt gets the last error at once", function* () {
    const { which } = yield* setUp({ initialDelay: 1000 }, after(10, refused), up)
    const patient = yield* start(Deadline.within(which, 2000))
    expect(yield* finish(Deadline.within(which, 500), 10)).toMatchObject({ error: "refused", took: 10 })
    expect(yield* finish(Deadline.within(which, 500))).toMatchObject({ error: "refused", took: 0 })
    yield* advance(1000)
    expect(patient.pollUnsafe()).toEqual(Exit.succeed(1))
  })

  test("a fork that outlives its parent stops waiting at the deadline, and starts no call after it", function* () {
    const { db, which } = yield* setUp({}, Effect.sleep(100))
    const fork = (effect) => Deadline.within(Effect.forkDetach(effect, { startImmediately: true }), 50)
    const waiting = yield* fork(which)
    const late = yield* fork(
      after(
        200,
        db.use(() => Effect.die("ran"))
      ).pipe(Effect.provide(Logger.layer([])))
    )
    yield* advance(50)
    expect(Exit.hasInterrupts(waiting.pollUnsafe())).toBe(true)
    yield* advance(150)
    expect([yield* db.state, Cause.hasInterruptsOnly(late.pollUnsafe().cause)]).toEqual(["connected", true])
  })

  test("a caller interrupted at every possible step leaves no waiter, and costs the others nothing", function* () {
    yield* sweepInterruptions(
      Effect.gen(function* () {
        const { db, log, which } = yield* setUp({ rerun: true, initialDelay: 10 }, Effect.sleep(10))
        const check = Effect.fnUntraced(function* (where) {
          expect((yield* db.stats).waiting, where).toBe(0)
          const { value } = yield* finish(which, 100)
          expect(log, where).toEqual(value === 1 ? ["open 1"] : ["open 1", "close 1", "open 2"])
        })
        return { call: Deadline.within(db.use(resetsOn(1)), 1000), check }
      })
    )
  })

  test("an owner interrupted at every possible step closes every connection that it opened", function* () {
    yield* sweepInterruptions(
      Effect.sync(() => {
        let open = 0
        const opened = Effect.acquireRelease(
          Effect.sync(() => open++),
          () => Effect.sync(() => open--)
        )
        const connect = script(Effect.andThen(opened, refused), opened).call
        const made = Reconnect.make({ name: "db", connect, isConnectionError, rerun: true, initialDelay: 0 })
        const call = Effect.scoped(Effect.flatMap(made, (db) => db.use(() => reset)))
        return { call, check: (where) => Effect.sync(() => expect(open, where).toBe(0)) }
      })
    )
  })
})

describe("closing", () => {
  const closable = Effect.fnUntraced(function* (...args) {
    const scope = yield* Scope.make()
    return { ...(yield* Scope.provide(setUp(...args), scope)), close: Scope.close(scope, Exit.void) }
  })

  test("closes the connection, and later calls die with a clear message", function* () {
    const { db, log, which, close } = yield* closable({})
    yield* Effect.andThen(which, close)
    expect(defectOf(yield* Effect.exit(which)).message).toMatch(/Reconnect "db" is closed/)
    expect([log, yield* db.state]).toEqual([["open 1", "close 1"], "closed"])
  })

  for (const [when, attempt] of [
    ["an attempt", Effect.sleep(50)],
    ["a backoff", refused]
  ]) {
    test(`during ${when} fails the waiters and leaves no timer`, function* () {
      const { which, close, startedAt } = yield* closable({}, attempt)
      const waiter = yield* start(which)
      yield* Effect.andThen(settle, close)
      expect(defectOf(waiter.pollUnsafe()).message).toMatch(/is closed/)
      expect([yield* pendingSleeps, startedAt]).toEqual([0, [0]])
    })
  }

  test("waits for a connection that cannot be stopped half-made, and closes it", function* () {
    const closed = yield* Deferred.make()
    const slow = Effect.acquireRelease(Effect.sleep(50), () => Deferred.succeed(closed, true))
    const { which, close } = yield* closable({}, slow)
    yield* start(which)
    expect((yield* finish(close)).took).toBe(50)
    expect(yield* Deferred.isDone(closed)).toBe(true)
  })

  test("a call that fails because of it keeps its own error, and is not run again", function* () {
    const { db, close, log } = yield* closable({ rerun: true })
    expect(yield* Effect.flip(db.use(() => Effect.andThen(close, reset)))).toBe("reset")
    expect(log).toEqual(["open 1", "close 1"])
  })
})

test("events, metrics and the snapshot show what happened", function* () {
  yield* Effect.gen(function* () {
    const { db } = yield* setUp({ rerun: true }, up, refused, up)
    const events = yield* collect(db.events)
    yield* finish(db.use(resetsOn(1)))
    expect(events).toMatchObject([
      { _tag: "ConnectionStateChanged", from: "idle", to: "connecting", policy: "db" },
      { to: "connected" },
      { to: "reconnecting" },
      { _tag: "ConnectFailed", attempt: 1, cause: Cause.fail("refused"), delay: Duration.millis(100), time: 100 },
      { to: "connected", time: 200 },
      { _tag: "CallRerun", rerun: 1 }
    ])
    const values = (yield* Metric.snapshot).map(
      ({ id, attributes, state }) =>
        `${id} ${attributes.state ?? attributes.outcome ?? "-"} ${state.value ?? state.count}`
    )
    expect(values.filter((client) => !client.endsWith(" 0")).sort()).toEqual([
      "seawall_reconnect_attempts_total failure 1",
      "seawall_reconnect_attempts_total success 2",
      "seawall_reconnect_lost_total - 1",
      "seawall_reconnect_reruns_total - 1",
      "seawall_reconnect_state connected 1"
    ])
    expect(yield* Telemetry.snapshot).toMatchObject([{ kind: "reconnect", name: "db", stats: { connects: 2 } }])
  }).pipe(Effect.provide(Telemetry.layerIsolated), Effect.provideService(Metric.MetricRegistry, new Map()))
})

test("invalid options are rejected, and each is named", function* () {
  const error = yield* Effect.flip(Reconnect.make({ name: "db", connect: () => up, maxAttempts: 0, reRun: true }))
  expect(error.problems.map(({ option, message }) => `${option} ${message}`).sort()).toEqual([
    "connect must be an Effect, not a function",
    "isConnectionError is required",
    "maxAttempts must be a whole number of at least 1, not 0",
    "reRun is not an option; did you mean rerun?"
  ])
})

it.live("follows a real server that drops its sockets, and leaves none open", () =>
  Effect.gen(function* () {
    const accepted = []
    const server = net.createServer((socket) => {
      const number = accepted.push({ socket, closed: new Promise((done) => socket.on("close", done)) })
      socket.on("error", () => {}).on("data", () => socket.write(String(number)))
    })
    yield* Effect.addFinalizer(() => Effect.sync(() => server.close()))
    yield* Effect.promise(() => once(server.listen(0, "127.0.0.1"), "listening"))

    const connect = Effect.acquireRelease(
      Effect.tryPromise(async () => {
        const socket = net.connect(server.address().port, "127.0.0.1").on("error", () => {})
        await once(socket, "connect")
        return socket
      }),
      (socket) => Effect.sync(() => socket.destroy())
    )
    const request = (socket) =>
      Effect.callback((resume) => {
        socket.once("data", (data) => resume(Effect.succeed(String(data)))).once("close", () => resume(reset))
        socket.write("?", (error) => error && resume(reset))
      })

    yield* Effect.scoped(
      Effect.gen(function* () {
        const client = yield* Reconnect.make({ name: "line", connect, isConnectionError, rerun: true })
        expect([yield* client.use(request), yield* client.use(request)]).toEqual(["1", "1"])
        accepted[0].socket.destroy()
        expect(yield* client.use(request)).toBe("2")
      })
    )
    yield* Effect.promise(() => Promise.all(accepted.map(({ closed }) => closed)))
    expect(accepted).toHaveLength(2)
  })
)
