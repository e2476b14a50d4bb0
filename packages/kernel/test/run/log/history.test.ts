import { describe, expect, it } from "@effect/vitest"
import { Kernel, KernelMode, Runs } from "@seawall/kernel"
import { Clock, Effect, Option, Random, Schema } from "effect"
import { TestConsole } from "effect/testing"
import childProcess from "node:child_process"
import { chainHash } from "../../../src/internal/run/log/runState.ts"
import { advance, makeWorld, note, reduce, scripted, settle, step } from "../support.ts"

const test = (name, body) => it.effect(name, () => Effect.flatMap(makeWorld, Effect.fnUntraced(body)))
const plan = [note("a"), ["do", "work", 1], note("b"), ["do", "work", 2]]

/** A completed run "r" of eight events. */
const completed = Effect.fnUntraced(function* (boot, options) {
  const kernel = yield* boot(options)
  yield* Effect.all([kernel.start("r", plan), kernel.result("r"), settle])
  return kernel
})

const faultOf = (effect) => Effect.map(Effect.flip(effect), ({ reason, seq }) => `${reason} ${seq}`)

describe("replay", () => {
  test("returns the state at any event, and runs no handler", function* ({ boot, calls }) {
    const kernel = yield* completed(boot, { kernel: scripted({ snapshotEvery: 2 }) })
    const seen = yield* Effect.forEach([1, 2, 3, 4, 8], (seq) =>
      Effect.map(
        kernel.stateAt("r", seq),
        ({ state, status }) => `${state.seen.length} ${status.action ?? status._tag}`
      )
    )
    expect(seen).toEqual(["0 Running", "1 Running", "1 work", "2 Running", "4 Completed"])
    expect(yield* kernel.replayFromSnapshot("r")).toEqual(yield* kernel.replay("r"))
    for (const seq of [0, 9, 1.5])
      expect((yield* Effect.flip(kernel.stateAt("r", seq))).message).toContain("Its events are 1 to 8")
    expect(calls).toHaveLength(2)
  })

  test("of a run of 100,000 events reads only what follows its snapshot", function* ({ boot, events }) {
    const counter = Kernel.Service()("counter", {
      ...scripted().definition,
      state: Schema.Int,
      maxIdleSteps: 200_000,
      initial: () => 0,
      reduce: (count) => count + 1,
      step: (count, next) =>
        count < 100_000
          ? next.emit({ _tag: "note", text: "" })
          : count === 100_000
            ? next.waitSignal("go")
            : next.complete([count])
    })
    const first = yield* boot({ kernel: counter })
    yield* Effect.all([first.start("r", []), first.runUntilBlocked("r"), first.stop])
    let read = 0
    const counting = (...args) => Effect.tap(events.read(...args), (page) => Effect.sync(() => (read += page.length)))
    const second = yield* boot({ kernel: counter, store: { read: counting } })
    yield* second.signal("r", "go", "x")
    expect([yield* second.result("r"), read < 400]).toEqual([[100_001], true])
  })

  test("reads a log of large events a few MiB at a time", function* ({ boot, events }) {
    const text = "x".repeat(100_000)
    const kernel = scripted({
      state: Schema.Int,
      initial: () => 0,
      reduce: (count) => count + 1,
      step: (count, next) => (count < 300 ? next.emit({ _tag: "note", text }) : next.complete([]))
    })
    const pages = []
    const read = (...args) => Effect.tap(events.read(...args), (page) => Effect.sync(() => pages.push(page.length)))
    const { start, result, replay } = yield* boot({ kernel, store: { read } })
    yield* Effect.andThen(start("r", []), result("r"))
    expect([(yield* replay("r")).state, pages]).toEqual([300, [128, 85, 84, 5]])
  })

  test("rebuilds from the log, with a warning, when a byte of a snapshot is changed", function* ({ boot, snapshots }) {
    const kernel = yield* completed(boot, { kernel: scripted({ snapshotEvery: 8 }) })
    const { seq, bytes } = Option.getOrThrow(yield* snapshots.latest("r", Infinity))
    const whole = yield* kernel.replay("r")
    for (let index = 0; index < bytes.length; index += 7) {
      yield* snapshots.save("r", { seq, bytes: Uint8Array.from(bytes).with(index, bytes[index] ^ 1) })
      expect(yield* kernel.replayFromSnapshot("r")).toEqual(whole)
    }
    expect(String(yield* TestConsole.logLines)).toContain("its state is rebuilt from the log")
  })

  test("does not trust another run's snapshot, or save one that would lose part of the state", function* ({
    boot,
    snapshots
  }) {
    const kernel = yield* completed(boot, { kernel: scripted({ snapshotEvery: 8 }) })
    yield* Effect.all([kernel.start("other", plan.toReversed()), kernel.result("other"), settle])
    yield* snapshots.save("r", Option.getOrThrow(yield* snapshots.latest("other", Infinity)))
    expect(yield* kernel.replayFromSnapshot("r")).toEqual(yield* kernel.replay("r"))

    const lossy = yield* boot({
      kernel: scripted({ snapshotEvery: 1, reduce: (state, event) => ({ ...reduce(state, event), extra: 1 }) })
    })
    yield* Effect.all([lossy.start("lossy", [note("a")]), lossy.result("lossy"), settle])
    expect((yield* lossy.replayFromSnapshot("lossy")).state.extra).toBe(1)
  })
})

describe("verify", () => {
  const rehashed = (all) =>
    all.reduce((done, event) => [...done, { ...event, hash: chainHash("r", done.at(-1)?.hash ?? "", event) }], [])

  for (const [change, tamper, expected] of [
    ["a changed payload", (all) => all.with(3, { ...all[3], data: all[3].data.replace("1", "9") }), "changed 4"],
    ["a changed time", (all) => all.with(1, { ...all[1], time: 5 }), "changed 2"],
    ["a dropped event", (all) => all.toSpliced(4, 1), "dropped 5"],
    ["a dropped tail", (all) => all.slice(0, 6), "dropped 7"],
    ["a log that was hashed afresh", (all) => rehashed(all.with(1, { ...all[1], time: 5 })), "changed 8"]
  ]) {
    test(`names the first event of ${change}`, function* ({ boot, log }) {
      yield* completed(boot)
      const tampered = tamper(yield* log("r"))
      const read = (_, after, limit) => Effect.succeed(tampered.filter(({ seq }) => seq > after).slice(0, limit))
      expect(yield* faultOf((yield* boot({ client: true, store: { read } })).verify("r"))).toBe(expected)
    })
  }

  test("names the first step that the current code decides differently", function* ({ boot }) {
    yield* completed(boot)
    const changed = (state, next) => (state.seen.length === 3 ? next.do("work", 3) : step(state, next))
    const deploy = yield* boot({ client: true, kernel: scripted({ step: changed }) })
    expect(yield* Effect.flip(deploy.verify("r"))).toMatchObject({
      reason: "diverged",
      seq: 6,
      message: expect.stringMatching(/"input":2.*"input":3/)
    })
    expect((yield* deploy.replay("r")).status._tag).toBe("Completed")
  })

  test("names the first state that differs from one logged in record mode", function* ({ boot }) {
    yield* (yield* completed(boot, { layers: KernelMode.layer("record") })).verify("r")
    const changed = (state, event) => reduce(state, event.text === "b" ? { ...event, text: "c" } : event)
    expect(yield* faultOf((yield* boot({ client: true, kernel: scripted({ reduce: changed }) })).verify("r"))).toBe(
      "diverged 5"
    )
  })
})

describe.each(["replay", "verify"])("in %s mode", (mode) => {
  test("no handler runs, and nothing is appended", function* ({ boot, calls, log }) {
    const crashed = yield* boot({ handle: () => Effect.never })
    yield* Effect.all([crashed.start("r", plan), settle, crashed.crash])
    const before = yield* log("r")
    const kernel = yield* boot({ layers: KernelMode.layer(mode) })
    expect(yield* kernel.runUntilBlocked("r")).toEqual({ _tag: "Running", action: "work" })
    for (const write of [
      kernel.start("s", []),
      kernel.signal("r", "go", ""),
      kernel.resume("r", ""),
      kernel.cancel("r"),
      kernel.retry("r"),
      kernel.fork("r", 1, "s")
    ]) {
      expect((yield* Effect.flip(write)).reason).toBe("readOnly")
    }
    expect([yield* log("r"), calls.length]).toEqual([before, 1])
  })

  const sins = [
    ["Date.now()", () => Date.now()],
    ["new Date()", () => new Date()],
    ["Math.random()", () => Math.random()],
    ["performance.now()", () => performance.now()],
    ["crypto.randomUUID()", () => crypto.randomUUID()],
    ["setTimeout()", () => setTimeout(() => {})],
    ["child_process.spawn()", () => childProcess.spawn(process.execPath, ["--version"])],
    ["Date.now()", () => Effect.runSync(Clock.currentTimeMillis)],
    ["Math.random()", () => Effect.runSyncExit(Random.next)]
  ]

  test("the guard names the culprit in step or reduce, even if it is caught, and leaves the globals as they were", function* ({
    boot
  }) {
    yield* completed(boot)
    const globals = () => [
      Date,
      Date.now,
      Math.random,
      setTimeout,
      performance.now,
      crypto.randomUUID,
      process.hrtime,
      childProcess.spawn,
      fetch
    ]
    const before = globals()
    for (const [culprit, sin] of sins) {
      for (const [name, original] of Object.entries({ step, reduce })) {
        const kernel = yield* boot({
          kernel: scripted({ [name]: (...args) => (sin(), original(...args)) }),
          layers: KernelMode.layer(mode)
        })
        expect(yield* Effect.flip(kernel.runUntilBlocked("r"))).toMatchObject({
          _tag: "ReplayFailed",
          reason: "nondeterministic",
          culprit,
          message: expect.stringContaining(`${name} used ${culprit}`)
        })
      }
    }
    globals().forEach((value, index) => expect(value).toBe(before[index]))
  })

  test("the guard allows dates that are given", function* ({ boot }) {
    yield* completed(boot)
    const dated = (state, event) => (expect(new Date(event.time ?? 0)).toBeInstanceOf(Date), reduce(state, event))
    const kernel = yield* boot({ kernel: scripted({ reduce: dated }), layers: KernelMode.layer(mode) })
    expect((yield* kernel.runUntilBlocked("r"))._tag).toBe("Completed")
  })
})

test("a timeline is plain JSON, with times and the true final status", function* ({ boot, provide }) {
  const kernel = yield* boot()
  yield* Effect.all([
    kernel.start("r", [
      ["sleep", 500],
      ["fail", "No."]
    ]),
    settle,
    advance(500)
  ])
  const timeline = yield* kernel.timeline("r")
  expect(JSON.parse(JSON.stringify(timeline))).toStrictEqual(yield* provide(Runs.timeline("r")))
  expect(timeline.status).toEqual({ _tag: "Failed", cause: "kernel", message: "No.", recoverable: false })
  expect(timeline.events.map(({ seq, time, type }) => `${seq} ${time} ${type}`)).toEqual([
    "1 0 Started",
    "2 0 SleepStarted",
    "3 500 SleepEnded",
    "4 500 Failed"
  ])
})

test("a fork continues from its event with keys of its own, and leaves the original alone", function* ({
  boot,
  calls,
  log
}) {
  const kernel = yield* completed(boot, { handle: (_, { runId }) => Effect.succeed(runId) })
  const original = yield* log("r")
  yield* kernel.fork("r", 3, "f")
  expect((yield* kernel.result("f")).map(([, detail]) => detail)).toEqual(["a", "f", "b", "f"])
  // The action that was in progress at the fork is the original's own, so it keeps its key.
  expect([
    calls[2].idempotencyKey === calls[0].idempotencyKey,
    calls[3].idempotencyKey === calls[1].idempotencyKey
  ]).toEqual([true, false])
  expect([(yield* kernel.verify("f")).status._tag, yield* log("r")]).toEqual(["Completed", original])
  expect([
    (yield* Effect.flip(kernel.fork("r", 3, "f"))).reason,
    (yield* Effect.flip(kernel.fork("r", 99, "g"))).reason
  ]).toEqual(["exists", "invalid"])
})

describe("a run of an older version", () => {
  const oldRun = Effect.fnUntraced(function* (boot) {
    const old = yield* boot({ kernel: scripted({ snapshotEvery: 1 }), layers: KernelMode.layer("record") })
    yield* old.start("r", [
      ["waitSignal", "go"],
      ["sleep", 10],
      ["waitSignal", "go"],
      ["waitSignal", "go"]
    ])
    yield* Effect.all([old.signal("r", "go", "1"), old.signal("r", "go", "2"), settle, old.stop])
  })
  const numeric = { signals: { go: Schema.Int } }
  const mapPayload = (change) => (event) => ("payload" in event ? { ...event, payload: change(event.payload) } : event)

  test("goes through each declared migration, once", function* ({ boot }) {
    yield* oldRun(boot)
    const migrations = { 1: mapPayload(Number), 2: mapPayload((payload) => payload * 10) }
    const kernel = yield* boot({ kernel: scripted({ ...numeric, version: 3, migrations, snapshotEvery: 1 }) })
    yield* Effect.andThen(kernel.signal("r", "go", 30), advance(10))
    const seen = [["go.received", 10], "slept", ["go.received", 20], ["go.received", 30]]
    expect([
      yield* kernel.result("r"),
      (yield* kernel.verify("r")).state.seen,
      (yield* kernel.timeline("r")).version
    ]).toEqual([seen, seen, 3])
  })

  test("with no migration stops with a clear error and an unchanged log, and holds up no other run", function* ({
    boot,
    log
  }) {
    yield* oldRun(boot)
    const before = yield* log("r")
    const kernel = yield* boot({ kernel: scripted({ ...numeric, version: 2 }), concurrency: 1 })
    yield* Effect.all([kernel.start("new", [["sleep", 20]]), advance("1 day"), kernel.result("new")])
    expect(yield* Effect.flip(kernel.runUntilBlocked("r"))).toMatchObject({
      reason: "version",
      message: expect.stringContaining("no entry for 1")
    })
    expect(yield* log("r")).toEqual(before)
    expect((yield* TestConsole.logLines).filter((line) => String(line).includes("cannot go on"))).toHaveLength(1)
    yield* kernel.cancel("r")
    expect((yield* Effect.flip((yield* boot({ client: true })).status("new"))).message).toContain(
      "this code is only version 1"
    )
  })
})
