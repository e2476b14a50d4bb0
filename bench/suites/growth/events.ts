/** One run in a SQLite store, whose log has `size` events. */
import { Kernel } from "@seawall/kernel"
import { SqliteStore } from "@seawall/kernel/sqlite"
import { Effect, Layer, Schema } from "effect"
import { liveMegabytes } from "../../harness/memory.ts"
import { scratchFile } from "../../harness/scratch.ts"
import type { Figures } from "../../harness/suite.ts"
import { median } from "../../harness/timing.ts"
import { expectEqual, micros, microsEach, times } from "./measure.ts"

/** The events that one signal adds: its own arrival and delivery, the ticks, and the next wait. */
const BURST = 1000
const TICKS = BURST - 3

class Ticker extends Kernel.Service<Ticker>()("ticker", {
  version: 1,
  input: Schema.Int,
  state: Schema.Int,
  events: Schema.TaggedStruct("ticked", { left: Schema.Int }),
  signals: { tick: Schema.Int },
  result: Schema.Int,
  initial: (left) => left,
  reduce: (left, event) => {
    if (event._tag === "tick.received") return event.payload
    return event._tag === "ticked" ? event.left : left
  },
  step: (left, next) => (left > 0 ? next.emit({ _tag: "ticked", left: left - 1 }) : next.waitSignal("tick"))
}) {}

const ID = "long"
const SAMPLES = 21
const READS = 100
/** Both sizes are timed over this many events. */
const VERIFIED = 1_000_000

const burst = Effect.andThen(Ticker.signal(ID, "tick", TICKS), Ticker.runUntilBlocked(ID))
const read = Effect.map(Ticker.status(ID), ({ _tag }) => expectEqual("The run", _tag, "Blocked"))

/** Weighs the heap from time to time while it verifies, and leaves that out of the time. */
const verify = Effect.fnUntraced(function* (size: number) {
  let [peak, weighing] = [0, 0]
  const weigh = Effect.sync(() => {
    const start = micros()
    peak = Math.max(peak, liveMegabytes())
    weighing += micros() - start
  })
  yield* Effect.forkScoped(Effect.forever(Effect.delay(weigh, "500 millis")))
  const once = Effect.map(Ticker.verify(ID), ({ seq }) => expectEqual("Events verified", seq, size))
  const time = yield* microsEach(
    1,
    times(VERIFIED / size, () => once)
  )
  expectEqual("The heap was weighed", peak > 0, true)
  return { time: (time - weighing) / VERIFIED, peak }
}, Effect.scoped)

export const events = (size: number): Promise<Figures> =>
  Effect.gen(function* () {
    // The first burst is the start, the ticks and the wait.
    yield* Effect.andThen(Ticker.start(ID, BURST - 2), Ticker.runUntilBlocked(ID))
    yield* times(size / BURST - 1 - SAMPLES, () => burst)
    const appends = yield* Effect.replicateEffect(microsEach(BURST, burst), SAMPLES)
    const reads = yield* Effect.replicateEffect(
      microsEach(
        READS,
        times(READS, () => read)
      ),
      SAMPLES
    )
    const verified = yield* verify(size)
    return {
      "µs to append": median(appends),
      "µs to read the status": median(reads),
      "µs to verify an event": verified.time,
      "MB at most, verifying": verified.peak
    }
  }).pipe(
    Effect.provide(Layer.provide(Ticker.layer({}), SqliteStore.layer({ path: scratchFile("events.db") }))),
    Effect.runPromise
  )
