import type { InvalidOptions } from "@seawall/core"
import { Checkpoint, type CheckpointManager, type CheckpointRegistrationError } from "@seawall/kernel"
import type { Effect, Scope } from "effect"
import { expectTypeOf } from "vitest"

declare const manager: CheckpointManager.Service
declare const delta: Checkpoint.Delta
declare const snapshot: Effect.Effect<Checkpoint.Checkpoint, Error, Scope.Scope | "Database">

const whole = Checkpoint.make().pipe(Checkpoint.addMemory("field", new Float64Array(4)))
expectTypeOf(whole).toEqualTypeOf<Checkpoint.Checkpoint>()
expectTypeOf(Checkpoint.addCustom(whole, 1n, new Uint8Array(1))).toEqualTypeOf<Checkpoint.Checkpoint>()

type RegisterError = CheckpointRegistrationError | InvalidOptions
expectTypeOf(manager.register(0)).toEqualTypeOf<Effect.Effect<void, RegisterError, Scope.Scope>>()
expectTypeOf(manager.register("job", { snapshot })).toEqualTypeOf<
  Effect.Effect<void, RegisterError, Scope.Scope | "Database">
>()

// @ts-expect-error A delta holds no usable state.
Checkpoint.getMemory(delta, "field")
// @ts-expect-error The manager makes its own deltas.
manager.save(0, delta)
// @ts-expect-error A whole checkpoint is not a delta.
Checkpoint.applyDelta(whole, whole)
// @ts-expect-error Data is bytes.
Checkpoint.addMemory(whole, "field", [1, 2])
