import { describe, expect, it } from "@effect/vitest"
import { Kernel, RunStoreError } from "@seawall/kernel"
import { Effect, Logger, Random } from "effect"
import { advance, makeWorld, note, scripted, start } from "../support.ts"

const RUNS = 6
const lost = new RunStoreError({ reason: "unavailable", message: "The connection was lost." })
const pick = (options) => Effect.map(Random.next, (random) => options[Math.floor(random * options.length)])
const chance = (odds) => Effect.map(Random.next, (random) => random < odds)
const dawdle = Effect.flatMap(pick([0, 0, 0, 7, 60]), (millis) => (millis === 0 ? Effect.void : Effect.sleep(millis)))
const moves = [
  ["do", "work", 1],
  ["do", "work", 2],
  ["do", "once", 3],
  ["sleep", 300],
  ["waitSignal", "go"],
  ["waitSignal", "go", { timeout: 400 }],
  note("n")
]

/**
 * Runs under signals, cancels and a store that is slow and fails. With `restarts`, workers also come and go.
 * With `leaving`, all but the first close and none starts, so a run that was not handed over is never found.
 */
const story = Effect.fnUntraced(function* ({ workers, restarts, leaving, drainTimeout }) {
  const { boot, events, log, calls } = yield* makeWorld
  let stormy = true
  const flaky = (effect) =>
    Effect.gen(function* () {
      if (!stormy) return yield* effect
      yield* dawdle
      if (yield* chance(0.06)) return yield* lost
      const answer = yield* effect
      yield* dawdle
      return (yield* chance(0.06)) ? yield* lost : answer
    })
  const store = { pollMillis: 1000 }
  for (const method of ["append", "read", "get", "due"])
    store[method] = (...given) => flaky(Effect.suspend(() => events[method](...given)))

  const unlogged = []
  const handle = Effect.fnUntraced(function* (input, { runId, idempotencyKey, attempt }) {
    const written = (yield* log(runId)).map(({ type, data }) => ({ type, ...JSON.parse(data) }))
    const at = written.findIndex(({ key }) => key === idempotencyKey)
    const begun = attempt === 1 || written.slice(at).some((event) => event.attempt === attempt)
    if (at < 0 || !begun) unlogged.push([runId, attempt])
    yield* dawdle
    return (yield* chance(0.2)) ? yield* Kernel.transient("down") : input
  })
  const hire = boot({ kernel: scripted({ snapshotEvery: 4 }), store, handle, concurrency: 3, drainTimeout })
  const crew = yield* Effect.replicateEffect(hire, workers)
  const judge = yield* boot({ client: true })

  const ids = Array.from({ length: RUNS }, (_, index) => `r${index}`)
  for (const id of ids) yield* judge.start(id, yield* Effect.replicateEffect(pick(moves), 8))
  const acknowledged = []
  for (let round = 0; round < 60; round++) {
    const [id, index] = [yield* pick(ids), yield* pick([...crew.keys()])]
    const key = `k${round % 40}`
    const signal = Effect.map(crew[index].signal(id, "go", key, { key }), () => acknowledged.push([id, key]))
    if (yield* chance(0.4)) yield* start(Effect.ignore(signal))
    if (yield* chance(0.02)) yield* start(Effect.ignore(crew[index].cancel(id)))
    if (restarts && (yield* chance(0.15))) {
      yield* Effect.andThen(start(crew[index].stop), advance(200))
      crew[index] = yield* hire
    }
    if (leaving && index > 0 && (yield* chance(0.3))) yield* start(crew[index].stop)
    yield* advance(yield* pick([5, 50, 500]))
  }
  stormy = false
  for (const id of ids) yield* Effect.replicateEffect(Effect.ignore(judge.signal(id, "go", "last")), 8)
  yield* advance("1 minute")

  expect(unlogged, "attempts that started before they were logged").toEqual([])
  for (const id of ids) {
    const verified = yield* judge.verify(id)
    expect(verified.status._tag, `run ${id}`).toMatch(/Completed|Cancelled/)
    expect(yield* judge.replayFromSnapshot(id)).toEqual(verified)
    const history = (yield* judge.timeline(id)).events
    const keys = history.flatMap(({ type, key }) => (type === "SignalReceived" && key ? [key] : []))
    expect(keys).toEqual([...new Set(keys)])
    expect(keys).toEqual(expect.arrayContaining(acknowledged.flatMap(([to, key]) => (to === id ? [key] : []))))
    for (const { key, action, seq } of history.filter(({ type }) => type === "ActionRequested")) {
      const later = history.slice(seq)
      const end = later.findIndex(({ type }) => type === "ActionSucceeded" || type === "ActionFailed")
      const logged =
        1 + later.slice(0, end < 0 ? undefined : end).filter(({ type }) => type === "AttemptStarted").length
      const made = calls.flatMap(({ idempotencyKey, attempt }) => (idempotencyKey === key ? [attempt] : []))
      expect(made, "no attempt is made twice").toEqual([...new Set(made)])
      expect(Math.max(0, ...made)).toBeLessThanOrEqual(logged)
      if (action === "once") expect(made.length).toBeLessThanOrEqual(1)
    }
  }
})

describe.each([
  { workers: 1, restarts: false },
  { workers: 2, restarts: false },
  { workers: 1, restarts: true },
  { workers: 2, restarts: true },
  { workers: 2, restarts: true, drainTimeout: 30 },
  { workers: 6, leaving: true, drainTimeout: "1 minute" }
])("with a failing store and %o", (setting) => {
  for (let seed = 1; seed <= Number(process.env.SEEDS ?? 4); seed++) {
    it.effect(`every run ends, and no promise is broken, for seed ${seed}`, () =>
      story(setting).pipe(Random.withSeed(seed), Effect.provide(Logger.layer([])))
    )
  }
})
