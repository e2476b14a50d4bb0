/** A SQLite store in which `size` runs wait for a signal, each with a timeout that is days away. */
import { Kernel } from "@seawall/kernel"
import { SqliteStore } from "@seawall/kernel/sqlite"
import { Effect, Layer, Schema } from "effect"
import { liveMegabytes } from "../../harness/memory.ts"
import { scratchFile } from "../../harness/scratch.ts"
import type { Figures } from "../../harness/suite.ts"
import { median } from "../../harness/timing.ts"
import { expectEqual, microsEach, scattered, times } from "./measure.ts"

class Approval extends Kernel.Service<Approval>()("approval", {
  version: 1,
  input: Schema.Int,
  state: Schema.String,
  signals: { answer: Schema.String },
  result: Schema.String,
  initial: () => "",
  reduce: (_, event) => (event._tag === "answer.received" ? event.payload : "none"),
  step: (answer, next) => (answer === "" ? next.waitSignal("answer", { timeout: "3 days" }) : next.complete(answer))
}) {}

const LANES = 50
const BATCH = 500
const BATCHES = 7
const RESTARTS = 21

/** Ids are not in the order of their runs, as random ones would not be. */
const idOf = (index: number): string => `run-${scattered(index, 2 ** 30).toString(36)}`

const start = (index: number) =>
  Effect.andThen(Approval.start(idOf(index), index), Approval.runUntilBlocked(idOf(index))).pipe(
    Effect.map(({ _tag }) => expectEqual("A new run", _tag, "Blocked"))
  )
const signal = (index: number) => Approval.signal(idOf(index), "answer", "yes")
const finished = (index: number) =>
  Effect.map(Approval.result(idOf(index)), (answer) => expectEqual("A run's result", answer, "yes"))

export const waitingRuns = async (size: number): Promise<Figures> => {
  const store = SqliteStore.layer({ path: scratchFile("runs.db") })
  const worker = Layer.provideMerge(Approval.layer({}), store)
  let [started, taken] = [size, 0]
  const oldRun = () => scattered(taken++, size)

  // As many are started as are finished, so the number that wait stays the same.
  const batch = Effect.all({
    start: microsEach(
      BATCH,
      times(BATCH, () => start(started++), LANES)
    ),
    finish: microsEach(
      BATCH,
      times(BATCH, () => Effect.flatMap(Effect.tap(Effect.sync(oldRun), signal), finished), LANES)
    )
  })
  const { batches, megabytes } = await Effect.gen(function* () {
    yield* times(size, start, LANES)
    yield* Effect.replicateEffect(batch, 3)
    return { batches: yield* Effect.replicateEffect(batch, BATCHES), megabytes: liveMegabytes() }
  }).pipe(Effect.provide(worker), Effect.runPromise)

  // From opening the store to the result of a run that was signalled while no worker was up, and closing it again.
  const restart = Effect.gen(function* () {
    const index = oldRun()
    yield* Effect.provide(signal(index), Layer.provide(Approval.layerClient, store))
    return yield* microsEach(1000, Effect.provide(finished(index), worker))
  })
  const restarts = await Effect.runPromise(Effect.replicateEffect(restart, RESTARTS))

  return {
    "µs to start": median(batches.map((each) => each.start)),
    "µs to signal and finish": median(batches.map((each) => each.finish)),
    "ms for a worker to start": median(restarts),
    "MB with all waiting": megabytes
  }
}
