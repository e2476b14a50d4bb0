import { it } from "@effect/vitest"
import { Health } from "@seawall/core"
import { Actor, Checkpoint, CheckpointManager, CheckpointStore, CheckpointStoreError } from "@seawall/kernel"
import { Context, Effect, Exit, Layer, Logger, Metric, Ref, Schema, Scope } from "effect"
import { defectOf, errorOf, settle, start } from "../../../core/test/support/index.ts"

export * from "../../../core/test/support/index.ts"

/** A store in memory, whose saves and loads a test can hold up or fail by setting `disk.save` and `disk.load`. */
const makeDisk = Effect.map(CheckpointStore.makeMemory(), (real) => {
  const disk = { real, save: Effect.void, load: Effect.void, loads: 0, saved: [] }
  disk.store = {
    ...real,
    save: (name, checkpoint) =>
      Effect.suspend(() => disk.save).pipe(
        Effect.andThen(real.save(name, checkpoint)),
        Effect.tap(() => Effect.sync(() => disk.saved.push(checkpoint)))
      ),
    load: (name) => Effect.suspend(() => (disk.loads++, disk.load)).pipe(Effect.andThen(real.load(name)))
  }
  return disk
})

export const broken = Effect.fail(new CheckpointStoreError({ reason: "io", message: "The disk is broken." }))

/** Runs a test with a manager, `Health` and metrics of its own. The body gets `{ disk, logs }`. */
export const test = (name, body) =>
  it.effect(name, () =>
    Effect.flatMap(makeDisk, (disk) => {
      const logs = []
      const layers = Layer.mergeAll(CheckpointManager.layer(), Health.layer).pipe(
        Layer.provideMerge(Layer.succeed(CheckpointStore.CheckpointStore, disk.store)),
        Layer.provideMerge(Layer.succeed(Metric.MetricRegistry, new Map())),
        Layer.provideMerge(Logger.layer([Logger.make(({ message }) => logs.push(message.join(" ")))]))
      )
      return Effect.provide(Effect.scoped(Effect.gen(() => body({ disk, logs }))), layers)
    })
  )

/** Makes an actor in a scope of its own, which `stop` closes. */
export const spawn = Effect.fnUntraced(function* (options) {
  const scope = yield* Scope.fork(yield* Effect.scope)
  const actor = yield* Scope.provide(Actor.make({ name: "bank", ...options }), scope)
  return { ...actor, stop: Scope.close(scope, Exit.void) }
})

/**
 * Two accounts that hold 100 between them. `move` takes from one, runs `midway`, and only then gives to the other, so a
 * torn state is one whose sum is not 100. `run` runs any effect as a handler.
 */
const bankHandlers = (read, write) => ({
  move: (amount, midway = Effect.void) =>
    Effect.gen(function* () {
      yield* write(0, -amount)
      yield* midway
      yield* write(1, amount)
      return yield* read
    }),
  read: () => read,
  run: (effect) => effect
})

export const schemaBank = {
  state: Actor.schemaState({ schema: Schema.Array(Schema.Int), initial: [100, 0] }),
  handlers: (ref) => bankHandlers(Ref.get(ref), (at, by) => Ref.update(ref, (both) => both.with(at, both[at] + by)))
}

export const arrayState = {
  initial: () => Int32Array.of(100, 0),
  checkpoint: (array) => Checkpoint.addMemory(Checkpoint.make(), "accounts", array),
  restore: (_, readInto) => readInto("accounts", new Int32Array(2))
}

export const arrayBank = {
  state: Actor.customState(arrayState),
  handlers: (array) =>
    bankHandlers(
      Effect.sync(() => Array.from(array)),
      (at, by) => Effect.sync(() => (array[at] += by))
    )
}

export const banks = [
  ["a schema", schemaBank],
  ["typed arrays", arrayBank]
]

export const boom = new Error("boom")

/** Crashes the actor half-way through a move, and returns the caller's error. */
export const crash = (actor) => Effect.tap(Effect.flip(actor.call("move", 1, Effect.die(boom))), () => quiet)

/** Lets everything that can run do so. An actor takes a few ticks for each message. */
export const quiet = Effect.forEach(Array.from({ length: 6 }), () => settle, { discard: true })

/** Starts a call, and lets it get as far as it can. */
export const begin = (effect) => Effect.tap(start(effect), () => quiet)

/** A call's value, its error's tag and reason, its defect, or `"pending"`. */
export const outcome = (fiber) => {
  const exit = fiber.pollUnsafe()
  if (exit === undefined) return "pending"
  if (Exit.isSuccess(exit)) return exit.value
  const error = errorOf(exit)
  return error === undefined ? defectOf(exit) : [error._tag ?? error, error.reason].filter(Boolean).join(" ")
}

export const errorIn = (fiber) => errorOf(fiber.pollUnsafe())

export const statusOf = (actor) => Effect.map(actor.stats, (stats) => stats.status)

export const report = Health.Health.use((health) => health.report)

export const healthOf = (name = "bank") =>
  Effect.map(report, ({ components }) => components.find((component) => component.name === name))

export class Rate extends Context.Service()("Rate") {}
