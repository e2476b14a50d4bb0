import { describe, expect, it } from "@effect/vitest"
import { Deadline } from "@seawall/core"
import { Kernel, Runs, RunStoreError } from "@seawall/kernel"
import { Deferred, Effect, Fiber, Latch, Schema, Supervisor } from "effect"
import { advance, finish, makeWorld, note, pendingSleeps, reduce, scripted, settle, start, step } from "../support.ts"

const test = (name, body) => it.effect(name, () => Effect.flatMap(makeWorld, Effect.fnUntraced(body)))
const refusal = (effect) => Effect.map(Effect.flip(effect), (error) => error.reason ?? error._tag)
const waitForGo = ["waitSignal", "go"]

describe("start", () => {
  test("is idempotent by run id, whatever the order of keys, and other input is an error", function* ({ boot, calls }) {
    const kernel = yield* boot()
    const starts = [
      { a: 1, b: 2 },
      { b: 2, a: 1 }
    ].map((input) => kernel.start("r", [["do", "work", input]]))
    expect(yield* Effect.all(starts, { concurrency: 2 })).toEqual([true, false])
    expect(yield* kernel.result("r")).toEqual([["work.succeeded", { a: 1, b: 2 }]])
    expect([yield* starts[0], calls.length]).toEqual([false, 1])
    expect(yield* refusal(kernel.start("r", []))).toBe("exists")
  })

  test("refuses a bad id, input that does not fit or is too large, and a bad deadline", function* ({ boot, events }) {
    const kernel = yield* boot()
    for (const id of ["", "a\nb", "x".repeat(257), "\ud800", 7])
      expect(yield* refusal(kernel.start(id, []))).toBe("invalid")
    expect((yield* Effect.flip(kernel.start("r", "plan"))).message).toContain("The input does not fit its schema")
    expect(yield* refusal(kernel.start("r", [["é".repeat(600_000)]]))).toBe("tooLarge")
    expect(yield* refusal(kernel.start("r", [], { deadline: NaN }))).toBe("invalid")
    expect((yield* events.list()).runs).toEqual([])
  })

  test("keeps one kernel from another's runs", function* ({ boot }) {
    yield* (yield* boot()).start("r", [waitForGo])
    const other = yield* boot({ kernel: Kernel.Service()("other", scripted().definition) })
    expect(yield* refusal(other.start("r", [waitForGo]))).toBe("exists")
    for (const request of [
      other.status("r"),
      other.cancel("r"),
      other.signal("r", "go", "x"),
      other.runUntilBlocked("none")
    ]) {
      expect(yield* refusal(request)).toBe("RunNotFound")
    }
  })

  test("and result read no log of a run that this process drives", function* ({ boot, events, snapshots }) {
    const reads = []
    const counted =
      (read) =>
      (runId, ...rest) => (reads.push(runId), read(runId, ...rest))
    const kernel = yield* boot({
      store: { read: counted(events.read) },
      snapshotStore: { latest: counted(snapshots.latest) }
    })
    yield* kernel.start("r", [["do", "work", 1]])
    expect([yield* kernel.result("r"), reads]).toEqual([[["work.succeeded", 1]], []])
  })

  test("runs no action of a run that another process cancels before its first step", function* (world) {
    const other = yield* world.boot({ client: true })
    const append = (given) =>
      Effect.tap(world.events.append(given), given.expected === 0 ? other.cancel("r") : Effect.void)
    const kernel = yield* world.boot({ store: { append } })
    yield* kernel.start("r", [["do", "work", 1]])
    yield* settle
    expect([yield* world.types("r"), world.calls]).toEqual([["Started", "Cancelled"], []])
  })

  test("does not pass its caller's deadline on to the run", function* ({ boot }) {
    const kernel = yield* boot({ handle: () => Effect.map(Deadline.remaining, String) })
    yield* Deadline.within(kernel.start("r", [["do", "work", 1]]), 10)
    expect(yield* kernel.result("r")).toEqual([["work.succeeded", "Infinity"]])
  })
})

describe("a signal", () => {
  test("that comes early is kept, in order, and apart from other names", function* ({ boot }) {
    const kernel = yield* boot({ worker: false })
    yield* kernel.start("r", [waitForGo, waitForGo, ["waitSignal", ["go", "other"]]])
    yield* Effect.all([kernel.signal("r", "other", "x"), kernel.signal("r", "go", "1"), kernel.signal("r", "go", "2")])
    expect((yield* kernel.runUntilBlocked("r")).result).toEqual([
      ["go.received", "1"],
      ["go.received", "2"],
      ["other.received", "x"]
    ])
  })

  test("with a key is taken once, across a restart and after the end", function* ({ boot }) {
    const first = yield* boot()
    yield* first.start("r", [waitForGo, waitForGo])
    expect(yield* first.signal("r", "go", "1", { key: "a" })).toBe(true)
    const second = yield* Effect.andThen(first.stop, boot())
    expect(yield* second.signal("r", "go", "again", { key: "a" })).toBe(false)
    yield* second.signal("r", "go", "2", { key: "b" })
    expect(yield* second.result("r")).toEqual([
      ["go.received", "1"],
      ["go.received", "2"]
    ])
    expect(yield* second.signal("r", "go", "2", { key: "b" })).toBe(false)
  })

  for (const [from, sameProcess] of [
    ["this process", true],
    ["another", false]
  ]) {
    test(`from ${from}, while the wait is being committed, makes the run continue once, unprompted`, function* ({
      boot,
      events,
      types
    }) {
      const committing = yield* Latch.make()
      const append = (batch) =>
        batch.events.at(-1).type === "WaitStarted"
          ? Effect.andThen(committing.await, events.append(batch))
          : events.append(batch)
      const kernel = yield* boot({ store: { append } })
      const sender = sameProcess ? kernel : yield* boot({ client: true })
      yield* Effect.andThen(kernel.start("r", [waitForGo]), settle)
      yield* start(sender.signal("r", "go", "now"))
      yield* Effect.andThen(settle, committing.open)
      expect(yield* kernel.result("r")).toEqual([["go.received", "now"]])
      expect((yield* types("r")).filter((type) => type === "SignalTaken" || type === "WaitStarted")).toHaveLength(2)
    })
  }

  test("from another process during an action does not make the action run again", function* ({ boot, calls }) {
    const kernel = yield* boot({ handle: (input) => Effect.delay(Effect.succeed(input), 100) })
    yield* Effect.andThen(kernel.start("r", [["do", "work", 1], waitForGo]), settle)
    yield* (yield* boot({ client: true })).signal("r", "go", "early")
    expect([(yield* finish(kernel.result("r"))).value.length, calls.length]).toEqual([2, 1])
  })

  test("from another process is found by polling, and its sender hears the result", function* ({ boot }) {
    yield* boot({ store: { pollMillis: 1000 } })
    const client = yield* boot({ client: true, store: { pollMillis: 1000 } })
    yield* client.start("r", [waitForGo])
    expect((yield* finish(client.runUntilBlocked("r"), 2000)).value).toEqual({
      _tag: "Blocked",
      on: { _tag: "Signal", signals: ["go"] }
    })
    yield* client.signal("r", "go", "x")
    expect((yield* finish(client.result("r"), 2000)).value).toEqual([["go.received", "x"]])
  })

  test("at 1 s beats a 10 s timer, live and on replay, even if no worker polls until later; one at 11 s does not", function* ({
    boot
  }) {
    const kernel = yield* boot({ worker: false })
    for (const id of ["early", "late"]) {
      yield* Effect.andThen(
        kernel.start(id, [["waitSignal", "go", { timeout: "10 seconds" }]]),
        kernel.runUntilBlocked(id)
      )
    }
    yield* Effect.all([
      advance(1000),
      kernel.signal("early", "go", "yes"),
      advance(10_000),
      kernel.signal("late", "go", "yes")
    ])
    for (const [id, seen] of [
      ["early", [["go.received", "yes"]]],
      ["late", ["timedOut"]]
    ]) {
      expect([(yield* kernel.runUntilBlocked(id)).result, (yield* kernel.verify(id)).state.seen]).toEqual([seen, seen])
    }
  })

  test("is refused, with the log unchanged, if it is undeclared, does not fit, or has no room", function* ({
    boot,
    log
  }) {
    const kernel = yield* boot()
    yield* Effect.all([kernel.start("r", [["sleep", "1 day"]]), kernel.start("done", []), settle])
    const before = yield* log("r")
    expect((yield* Effect.flip(kernel.signal("r", "goo", "x"))).message).toContain('no signal "goo"; did you mean go?')
    const refused = [
      kernel.signal("r", "constructor", "x"),
      kernel.signal("r", "go", 1),
      kernel.resume("r", "x"),
      kernel.retry("r"),
      kernel.signal("done", "go", "x")
    ]
    expect(yield* Effect.forEach(refused, refusal)).toEqual(["invalid", "invalid", "state", "state", "state"])
    expect(yield* log("r")).toEqual(before)
    yield* Effect.replicateEffect(kernel.signal("r", "go", "x"), 1000)
    expect(yield* refusal(kernel.signal("r", "go", "x"))).toBe("inboxFull")
  })
})

test("an interrupt waits for one resume, whose value reaches the reducer", function* ({ boot }) {
  const kernel = yield* boot({ worker: false })
  yield* kernel.start("r", [["interrupt", "May I?"]])
  expect(yield* kernel.runUntilBlocked("r")).toEqual({ _tag: "Blocked", on: { _tag: "Interrupt", reason: "May I?" } })
  yield* kernel.resume("r", "yes")
  expect([yield* refusal(kernel.resume("r", "no")), yield* kernel.status("r")]).toEqual(["state", { _tag: "Running" }])
  expect((yield* kernel.runUntilBlocked("r")).result).toEqual([["resumed", "yes"]])
})

describe("time", () => {
  test("a one-hour timer lets the worker stop at once, and fires at its first-set time after a restart", function* ({
    boot
  }) {
    const first = yield* boot()
    yield* Effect.andThen(first.start("r", [["sleep", "1 hour"]]), advance("20 minutes"))
    expect((yield* finish(first.stop, 0)).took).toBe(0)
    const second = yield* Effect.andThen(advance("10 minutes"), boot())
    expect(yield* second.status("r")).toEqual({ _tag: "Blocked", on: { _tag: "Sleep", until: 3_600_000 } })
    expect(yield* finish(second.result("r"))).toMatchObject({ value: ["slept"], took: 1_800_000 })
  })

  test("a run's deadline survives a restart, and bounds its actions", function* ({ boot }) {
    const first = yield* boot()
    yield* first.start("waiting", [waitForGo], { deadline: "1 hour" })
    yield* first.start(
      "acting",
      [
        ["sleep", "30 minutes"],
        ["do", "work", 1]
      ],
      { deadline: "1 hour" }
    )
    const second = yield* Effect.all([settle, first.stop, advance("10 minutes")]).pipe(
      Effect.andThen(boot({ handle: () => Effect.never }))
    )
    expect(yield* finish(second.result("waiting"))).toMatchObject({
      error: { _tag: "RunFailed", recoverable: false },
      took: 3_000_000
    })
    expect((yield* second.status("waiting")).cause).toBe("deadline")
    expect((yield* second.result("acting"))[1][1]._tag).toBe("Exhausted")
  })

  it.effect("1,000 waiting runs have no fiber and no timer of their own", () => {
    const live = new Set()
    const supervisor = {
      onStart: (fiber) => live.add(fiber),
      onEnd: (fiber) => live.delete(fiber),
      onBlock() {},
      onUnblock() {}
    }
    return Effect.gen(function* () {
      const kernel = yield* (yield* makeWorld).boot()
      for (let id = 0; id < 1000; id++)
        yield* Effect.andThen(kernel.start(`r${id}`, [["sleep", 1000 + id]]), kernel.runUntilBlocked(`r${id}`))
      yield* settle
      expect([live.size < 5, yield* pendingSleeps]).toEqual([true, 1])
      expect((yield* finish(kernel.result("r999"))).took).toBe(1999)
    }).pipe(Effect.provideService(Supervisor.Supervisor, supervisor))
  })
})

describe("the worker", () => {
  test("recovers unfinished runs at start-up, no more at once than its concurrency", function* ({ boot }) {
    const first = yield* boot({ handle: () => Effect.never, concurrency: 10 })
    const ids = Array.from({ length: 30 }, (_, index) => `r${index}`)
    yield* Effect.all([Effect.forEach(ids, (id) => first.start(id, [["do", "work", 1]])), settle, first.crash])
    let [running, most] = [0, 0]
    const handle = () =>
      Effect.andThen(
        Effect.sync(() => (most = Math.max(most, ++running))),
        Effect.delay(
          Effect.sync(() => running--),
          10
        )
      )
    const second = yield* boot({ handle, concurrency: 3 })
    expect((yield* finish(Effect.forEach(ids, second.result, { concurrency: 30 }))).value).toHaveLength(30)
    expect(most).toBe(3)
  })

  test("that froze is refused when it resumes, and starts no action", function* ({ boot, calls, types }) {
    const thaw = yield* Deferred.make()
    const a = yield* boot({ worker: false, handle: () => Deferred.await(thaw) })
    yield* a.start("r", [["do", "work", 1], waitForGo, ["do", "work", 2]])
    yield* a.signal("r", "other", "unrelated")
    const frozen = yield* start(Effect.flip(a.runUntilBlocked("r")))
    yield* settle
    const b = yield* boot()
    yield* Effect.andThen(b.signal("r", "go", "x"), b.result("r"))
    const before = yield* types("r")
    yield* Deferred.succeed(thaw, "late")
    expect((yield* Fiber.join(frozen))._tag).toBe("AppendRefused")
    expect([yield* types("r"), calls.map(({ input, attempt }) => [input, attempt])]).toEqual([
      before,
      [
        [1, 1],
        [1, 2],
        [2, 1]
      ]
    ])
  })

  test("starts no action until its request is committed, and commits an outcome with the next request", function* ({
    boot,
    events,
    calls
  }) {
    const batches = []
    const append = (batch) =>
      Effect.tap(Effect.delay(events.append(batch), 5), () =>
        Effect.sync(() => batches.push([calls.length, ...batch.events.map(({ type }) => type)]))
      )
    const kernel = yield* boot({ store: { append } })
    yield* finish(
      Effect.andThen(kernel.start("r", [["do", "work", 1], note("n"), ["do", "work", 2]]), kernel.result("r"))
    )
    expect(batches).toEqual([
      [0, "Started"],
      [0, "ActionRequested"],
      [1, "ActionSucceeded", "Emitted", "ActionRequested"],
      [2, "ActionSucceeded", "Completed"]
    ])
  })

  test("keeps an outcome through a failure of the store, and commits it without acting again", function* ({
    boot,
    events,
    calls
  }) {
    let full = false
    const append = (batch) =>
      Effect.suspend(() =>
        full ? new RunStoreError({ reason: "full", message: "The disk is full." }) : events.append(batch)
      )
    const kernel = yield* boot({
      store: { append },
      handle: () =>
        Effect.delay(
          Effect.sync(() => (full = true)),
          10
        )
    })
    yield* kernel.start("r", [["do", "once", 1]])
    expect((yield* finish(kernel.runUntilBlocked("r"), "5 minutes")).error.reason).toBe("full")
    full = false
    expect([(yield* finish(kernel.result("r"))).value, calls.length]).toEqual([[["once.succeeded", true]], 1])
  })

  test("continues with a run whose caller has left", function* ({ boot }) {
    const kernel = yield* boot({ worker: false, handle: (input) => Effect.delay(Effect.succeed(input), 10) })
    yield* kernel.start("r", [["do", "work", 1]])
    yield* Effect.flatMap(start(kernel.runUntilBlocked("r")), Fiber.interrupt)
    expect((yield* finish(kernel.result("r"))).value).toHaveLength(1)
  })
})

describe("cancel", () => {
  test("interrupts the attempt in progress, is idempotent, and ends the run permanently", function* ({ boot }) {
    const stopped = yield* Deferred.make()
    const kernel = yield* boot({
      handle: () => Effect.onInterrupt(Effect.never, () => Deferred.succeed(stopped, true))
    })
    yield* Effect.all([
      kernel.start("r", [["do", "work", 1]]),
      settle,
      kernel.cancel("r", "No longer wanted."),
      kernel.cancel("r")
    ])
    expect(yield* Deferred.await(stopped)).toBe(true)
    expect(yield* kernel.runUntilBlocked("r")).toEqual({
      _tag: "Cancelled",
      reason: "No longer wanted.",
      action: "work"
    })
    expect([yield* refusal(kernel.result("r")), yield* refusal(kernel.retry("r"))]).toEqual(["cancelled", "state"])
  })

  test("from another process still lets the outcome be logged, and nothing more run", function* ({
    boot,
    types,
    calls,
    provide
  }) {
    const kernel = yield* boot({ handle: (input) => Effect.delay(Effect.succeed(input), 10) })
    yield* Effect.all([
      kernel.start("r", [
        ["do", "work", 1],
        ["do", "work", 2]
      ]),
      settle,
      provide(Runs.cancel("r")),
      advance(10)
    ])
    expect([yield* types("r"), calls.length]).toEqual([
      ["Started", "ActionRequested", "Cancelled", "ActionSucceeded"],
      1
    ])
    expect((yield* kernel.verify("r")).status).toEqual({ _tag: "Cancelled", reason: "" })
  })
})

describe("a kernel at fault", () => {
  test("whose reducer throws fails visibly without that event, and a retry delivers it without acting again", function* ({
    boot,
    types,
    calls
  }) {
    const throwing = (state, event) => (event.value === "poison" ? JSON.parse("{") : reduce(state, event))
    const broken = yield* boot({ kernel: scripted({ reduce: throwing }) })
    yield* Effect.all([
      broken.start("bad", [["do", "once", "poison"]]),
      broken.start("good", [["do", "work", 1]]),
      broken.result("good")
    ])
    expect(yield* broken.runUntilBlocked("bad")).toMatchObject({ _tag: "Failed", cause: "defect", recoverable: true })
    expect(yield* types("bad")).toEqual(["Started", "ActionRequested", "Failed"])

    const mended = yield* Effect.andThen(
      broken.stop,
      boot({
        kernel: scripted({ reduce: (state, event) => (event._tag === "retried" ? state : reduce(state, event)) })
      })
    )
    yield* mended.retry("bad")
    expect([yield* mended.result("bad"), calls.length]).toEqual([[["once.succeeded", "poison"]], 2])
    yield* mended.verify("bad")
  })

  for (const [fault, overrides, message] of [
    ["emits nothing", { step: (_, next) => next.emit() }, "emitted no event"],
    [
      "emits for ever",
      { step: (_, next) => next.emit({ _tag: "note", text: "" }), reduce: (state) => state },
      "10000 steps without"
    ],
    ["returns nothing from step", { step: () => {} }, "step must return"],
    ["returns nothing from reduce", { reduce: () => {} }, "reduce returned nothing"],
    ["is async", { step: async (state, next) => step(state, next) }, "step used a promise"],
    ["names an unknown action", { step: (_, next) => next.do("wrok") }, "did you mean work?"],
    ["sleeps for NaN", { step: (_, next) => next.sleep(NaN) }, "must be a duration"],
    ["gives a result that does not fit", { step: (_, next) => next.complete(1) }, "The result does not fit its schema"],
    [
      "gives a result that is too large",
      { step: (_, next) => next.complete(["x".repeat(200)]), maxEventBytes: 150 },
      "maxEventBytes is 150"
    ]
  ]) {
    test(`that ${fault} fails with a clear error`, function* ({ boot }) {
      const kernel = yield* boot({ kernel: scripted(overrides) })
      yield* kernel.start("r", [note("n")])
      expect(yield* kernel.runUntilBlocked("r")).toMatchObject({
        _tag: "Failed",
        message: expect.stringContaining(message)
      })
    })
  }

  test("that loops leaves other runs their turn", function* ({ boot }) {
    const looping = (state, next) =>
      state.plan.length === 0 ? next.complete([]) : next.emit({ _tag: "note", text: "" })
    const kernel = yield* boot({ kernel: scripted({ step: looping, reduce: (state) => state, maxIdleSteps: 1e9 }) })
    yield* Effect.all([
      kernel.start("loop", [[]]),
      kernel.start("other", []),
      kernel.result("other"),
      kernel.cancel("loop")
    ])
    expect((yield* kernel.runUntilBlocked("loop"))._tag).toBe("Cancelled")
  })

  test("in its definition or its handlers dies when its layer is built, naming the cause", function* ({ boot }) {
    const defect = (overrides) =>
      Effect.map(Effect.exit(boot({ kernel: scripted(overrides) })), (exit) => exit.cause.reasons[0].defect.message)
    expect(yield* defect({ version: 0 })).toContain('"scripted": version must be')
    expect(yield* defect({ actions: { work: { policy: { retry: {} } } } })).toContain(
      "actions.work.policy.retry is not an option"
    )
    expect(yield* defect({ actions: { unhandled: { input: Schema.Void } } })).toContain("no handler for unhandled")
  })
})

test("a run that failed recoverably continues after retry, and one that failed permanently does not", function* ({
  boot
}) {
  const kernel = yield* boot()
  yield* Effect.all([
    kernel.start("soft", [["fail", "Later.", { recoverable: true }]]),
    kernel.start("hard", [["fail", "Never."]])
  ])
  expect(yield* Effect.flip(kernel.result("soft"))).toMatchObject({
    reason: "failed",
    recoverable: true,
    message: 'Run "soft" failed. Later.'
  })
  yield* kernel.retry("soft")
  expect([yield* kernel.result("soft"), yield* refusal(kernel.retry("hard"))]).toEqual([["retried"], "state"])
})

test("pruning removes only the finished runs that are old enough, with their snapshots", function* ({
  boot,
  provide,
  snapshots
}) {
  const kernel = yield* boot({ kernel: scripted({ snapshotEvery: 1 }) })
  const plans = {
    done: [],
    waiting: [waitForGo],
    soft: [["fail", "", { recoverable: true }]],
    recent: [["sleep", "2 days"]]
  }
  yield* Effect.andThen(
    Effect.forEach(Object.entries(plans), ([id, plan]) => kernel.start(id, plan)),
    settle
  )
  yield* advance("2 days")
  for (const options of [{ olderThan: "-30 days" }, { olderThan: NaN }, { olderThan: 0, kernal: "other" }]) {
    expect(yield* refusal(provide(Runs.prune(options)))).toBe("InvalidOptions")
  }
  expect(yield* provide(Runs.prune({ olderThan: "1 day" }))).toBe(1)
  expect((yield* provide(Runs.list())).runs.map(({ id, status }) => `${id} ${status}`)).toEqual([
    "recent completed",
    "soft failed",
    "waiting blocked"
  ])
  expect([
    (yield* snapshots.latest("done", Infinity))._tag,
    (yield* snapshots.latest("recent", Infinity))._tag
  ]).toEqual(["None", "Some"])
})
