import { expect, it } from "@effect/vitest"
import { Effect, Random } from "effect"
import { freeze, kill, makeCluster, once, pass, start, timed, work } from "./support.ts"

const pick = (options) => Effect.map(Random.next, (random) => options[Math.floor(random * options.length)])
const moves = [once(0), once(700), once(4000), once(9000), work(2500), ["sleep", 900]]

/** Runs continue while runners die, freeze, lose the database, leave and join. */
const story = Effect.gen(function* () {
  const cluster = yield* makeCluster()
  const { handle, attempts } = timed()
  let hired = 0
  const options = { handle, store: { pollMillis: 1000 }, config: { entityTerminationTimeout: 5000 } }
  const hire = Effect.suspend(() => cluster.join(`runner ${hired++}`, options))
  const runners = yield* Effect.replicateEffect(hire, 3)
  const client = yield* cluster.join("client", { client: true })
  const pause = Effect.flatMap(pick([300, 1700, 4000, 7000]), pass)

  const cutOff = Effect.fnUntraced(function* (some) {
    for (const { faults } of some) faults.database = true
    yield* pause
    for (const { faults } of some) faults.database = false
  })
  const replace = (index) =>
    Effect.andThen(
      pause,
      Effect.map(hire, (runner) => (runners[index] = runner))
    )
  const faults = [
    (index) => (kill(runners[index]), replace(index)),
    (index) => Effect.andThen(start(runners[index].leave), replace(index)),
    (index) => Effect.andThen(pause, freeze(runners[index])),
    (index) => cutOff([runners[index]]),
    () => cutOff(runners)
  ]

  const ids = []
  for (const fault of yield* Random.shuffle([...faults, ...faults])) {
    for (let run = 0; run < 4; run++) {
      ids.push(`run-${ids.length}`)
      yield* client.start(ids.at(-1), yield* Effect.replicateEffect(pick(moves), 3))
    }
    yield* start(Effect.ignore((yield* pick(runners)).runUntilBlocked(yield* pick(ids))))
    yield* Effect.flatMap(pick([100, 600, 2500]), pass)
    yield* fault(yield* pick([0, 1, 2]))
  }
  yield* pass(45_000)

  const ends = []
  for (const id of ids) {
    expect((yield* client.verify(id)).status._tag, id).toBe("Completed")
    const { events } = yield* client.timeline(id)
    for (const [index, { type, action, key }] of events.entries()) {
      if (type !== "ActionRequested") continue
      const made = attempts.filter((attempt) => attempt.key === key)
      expect(new Set(made.map(({ attempt }) => attempt)).size, `attempts of ${id}`).toBe(made.length)
      if (action !== "once") continue
      const { failure } = events[index + 1]
      ends.push(failure?._tag ?? "Succeeded")
      expect(failure === undefined ? [1] : [0, 1], `starts of ${id}`).toContain(made.length)
    }
  }
  expect(new Set(ends)).toEqual(new Set(["Succeeded", "OutcomeUnknown"]))
})

for (let seed = 1; seed <= Number(process.env.SEEDS ?? 3); seed++) {
  it.effect(`every run ends, and no at-most-once action starts twice, for seed ${seed}`, () =>
    Random.withSeed(story, seed)
  )
}
