import { expect, it } from "@effect/vitest"
import { Actor, CheckpointManager, CheckpointStore } from "@seawall/kernel"
import { Effect, Fiber, Latch, Layer } from "effect"
import { schemaBank, start } from "./support.ts"

const stall = Effect.sync(() => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 900))

it.live("a handler is not stuck for the time in which its process was stalled", () =>
  Effect.gen(function* () {
    const actor = yield* Actor.make({ name: "bank", ...schemaBank, stuckAfter: 800 })
    const running = Latch.makeUnsafe()
    const stalled = Latch.makeUnsafe()
    const call = yield* start(actor.call("move", 1, Effect.all([running.open, stalled.await, Effect.sleep(100)])))
    yield* running.await
    yield* Effect.yieldNow
    yield* stall
    yield* stalled.open
    expect(yield* Fiber.join(call)).toEqual([99, 1])
  }).pipe(
    Effect.scoped,
    Effect.provide(
      Layer.provide(
        CheckpointManager.layer(),
        Layer.effect(CheckpointStore.CheckpointStore, CheckpointStore.makeMemory())
      )
    )
  )
)
