import { type EventStore, Kernel, type SnapshotStore } from "@seawall/kernel"
import { Effect, Layer, ManagedRuntime, Schema } from "effect"
import type { Figures } from "../../harness/suite.ts"
import { stepRate, STEPS } from "./workload.ts"

class Count extends Kernel.Service<Count>()("count", {
  version: 1,
  input: Schema.Int,
  state: Schema.Int,
  actions: { add: { input: Schema.Int, success: Schema.Int } },
  result: Schema.Int,
  initial: (from) => from,
  reduce: (count, event) => (event._tag === "add.succeeded" ? event.value : count),
  step: (count, next) => (count < STEPS ? next.do("add", count) : next.complete(count))
}) {}

export const seawallOn = (
  stores: Layer.Layer<EventStore.EventStore | SnapshotStore.SnapshotStore, unknown>
): Promise<Figures> => {
  const runtime = ManagedRuntime.make(Layer.provide(Count.layer({ add: (count) => Effect.succeed(count + 1) }), stores))
  return stepRate((id) => runtime.runPromise(Effect.andThen(Count.start(id, 0), Count.result(id)))).finally(() =>
    runtime.dispose()
  )
}
