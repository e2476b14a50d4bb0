/** The worker under a driver that has no `reduce` or `step`: a run is a generator, replayed over its actions' results. */
import { describe, expect, it } from "@effect/vitest"
import { Runs, RunStoreError } from "@seawall/kernel"
import { Clock, Effect, Exit, Scope } from "effect"
import { CommitBus } from "../../../src/internal/run/log/commitBus.ts"
import { soleOperation } from "../../../src/internal/run/log/controlState.ts"
import { replayTo } from "../../../src/internal/run/log/replay.ts"
import { RunState } from "../../../src/internal/run/log/runState.ts"
import { soleOwnership } from "../../../src/internal/run/worker/ownership.ts"
import { startWorker } from "../../../src/internal/run/worker/start.ts"
import { advance, inWorld, settle } from "../support.ts"

function* checkout() {
  const receipt = yield { action: "pay" }
  yield { sleep: 60_000 }
  return [receipt, yield { action: "ship" }]
}

const generatorDriver = (stores, handle) => {
  const remember = (results, event) => {
    if (event.type === "ActionSucceeded" || event.type === "SleepEnded") results.push(event.value)
  }
  const nextEvent = (run, { now, recoverAttempt }) => {
    const operation = soleOperation(run.control)
    if (operation?.kind === "action") return recoverAttempt(operation)
    if (operation?.kind === "sleep") return now >= operation.until ? { type: "SleepEnded" } : undefined
    const body = checkout()
    const { done, value } = run.state.reduce((_, result) => body.next(result), body.next())
    if (done) return { type: "Completed", result: value }
    if (value.sleep) return { type: "SleepStarted", millis: value.sleep }
    return { type: "ActionRequested", action: value.action, input: null, key: run.head.hash }
  }
  return {
    kernel: "generator",
    canReuse: () => false,
    isAtMostOnce: () => false,
    load: (record) => {
      const results = []
      const replay = replayTo(stores, record, record.seq, { onEvent: (event) => remember(results, event) })
      return Effect.map(replay, (run) => Object.assign(run, { state: results }))
    },
    activate: (run, activation) =>
      Effect.sync(() => {
        const stage = (event) => (run.stage(event, activation.now), remember(run.state, event))
        const batch = (next) => ({ next, logs: [], afterCommit: Effect.void })
        activation.outcomes.forEach(stage)
        while (activation.mode === "run" && run.control.end === undefined) {
          const event = nextEvent(run, activation)
          if (event === undefined) break
          stage(event)
          if (["ActionRequested", "AttemptStarted"].includes(event.type)) return batch(soleOperation(run.control))
        }
        return batch("stop")
      }),
    attempt: (_, { action }, beforeStart) =>
      Effect.map(Effect.andThen(beforeStart, handle(action)), (value) => ({ type: "ActionSucceeded", action, value }))
  }
}

const test = (name, body) =>
  it.effect(name, () =>
    inWorld(function* (world) {
      const handled = []
      /** Starts a worker as if in its own process. After `crash`, nothing that it appends is stored. */
      const boot = Effect.fnUntraced(function* ({ handle = Effect.succeed, append, ...options } = {}) {
        let dead = false
        const events = {
          ...world.events,
          append: (batch) => (dead ? Effect.void : (append ?? world.events.append)(batch))
        }
        const stores = { events, snapshots: world.snapshots, bus: new CommitBus(events) }
        const driver = generatorDriver(stores, (action) => Effect.suspend(() => (handled.push(action), handle(action))))
        const scope = yield* Scope.fork(yield* Effect.scope)
        yield* Effect.andThen(Scope.provide(startWorker(stores, driver, soleOwnership(), options), scope), settle)
        const start = Effect.fnUntraced(function* (id) {
          const run = new RunState(id, "generator", undefined)
          run.stage({ type: "Started", kernel: "generator", version: 1, input: null }, yield* Clock.currentTimeMillis)
          yield* Effect.andThen(stores.bus.commit(run), settle)
        })
        const stop = Scope.close(scope, Exit.void)
        return { start, stop, crash: Effect.suspend(() => ((dead = true), stop)) }
      })
      yield* Effect.fnUntraced(body)({ ...world, boot, handled, status: (id) => world.provide(Runs.status(id)) })
    })
  )

describe("a driver other than reduce and step", () => {
  test("has its runs found, woken and committed by the worker, across a restart", function* ({
    boot,
    status,
    handled
  }) {
    const first = yield* boot()
    yield* first.start("r")
    expect(yield* status("r")).toEqual({ _tag: "Blocked", on: { _tag: "Sleep", until: 60_000 } })
    yield* Effect.all([first.stop, boot(), advance(60_000)])
    expect([yield* status("r"), handled]).toEqual([{ _tag: "Completed", result: ["pay", "ship"] }, ["pay", "ship"]])
  })

  test("stays within the worker's concurrency", function* ({ boot, handled }) {
    const worker = yield* boot({ concurrency: 2, handle: (action) => Effect.delay(Effect.succeed(action), 1000) })
    yield* Effect.forEach(["a", "b", "c"], worker.start)
    expect(handled).toHaveLength(2)
    yield* advance(1000)
    expect(handled).toHaveLength(3)
  })

  test("does not repeat an action whose outcome the store failed to take", function* ({
    boot,
    events,
    handled,
    types
  }) {
    let failures = 1
    const down = new RunStoreError({ reason: "unavailable", message: "The connection was lost." })
    const append = (batch) =>
      batch.events[0].type === "ActionSucceeded" && failures-- > 0 ? Effect.fail(down) : events.append(batch)
    yield* (yield* boot({ append })).start("r")
    expect(yield* types("r")).toEqual(["Started", "ActionRequested"])
    yield* advance(1000)
    expect([(yield* types("r")).slice(2), handled]).toEqual([["ActionSucceeded", "SleepStarted"], ["pay"]])
  })

  test("has its attempt released by a closing worker, and continued by the next", function* ({ boot, types }) {
    const old = yield* boot({ handle: () => Effect.never })
    yield* Effect.all([old.start("r"), old.stop, boot()])
    expect((yield* types("r")).slice(2)).toEqual([
      "AttemptReleased",
      "AttemptStarted",
      "ActionSucceeded",
      "SleepStarted"
    ])
  })

  test("has its orphans recovered, up to the crash limit", function* ({ boot, status, handled }) {
    const options = { maxCrashes: 2, handle: () => Effect.never }
    const first = yield* boot(options)
    yield* Effect.andThen(first.start("r"), first.crash)
    const second = yield* boot(options)
    yield* Effect.all([advance(1000), second.crash, boot(options), advance(1000)])
    expect([yield* status("r"), handled]).toMatchObject([{ _tag: "Failed", cause: "crashes" }, ["pay", "pay"]])
  })

  test("has its attempt interrupted when another process cancels the run", function* ({ boot, events, provide }) {
    let interrupted = false
    Object.assign(events, { pollMillis: 1000 })
    const worker = yield* boot({
      handle: () => Effect.onInterrupt(Effect.never, () => Effect.sync(() => (interrupted = true)))
    })
    yield* Effect.all([worker.start("r"), provide(Runs.cancel("r")), settle])
    expect(interrupted).toBe(false)
    yield* advance(1000)
    expect(interrupted).toBe(true)
  })
})
