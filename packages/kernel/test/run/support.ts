import { EventStore, Kernel, Runs, SnapshotStore } from "@seawall/kernel"
import { Context, Effect, Exit, Layer, Logger, Schema, Scope } from "effect"
import { settle } from "../../../core/test/support/index.ts"

export * from "../../../core/test/support/index.ts"

/**
 * A kernel whose input is the list of what to do, each as `[method of next, ...arguments]`. Its state lists the events
 * that the reducer got, each event moves it on by one, and it completes with that list.
 */
export const scripted = (overrides = {}) =>
  Kernel.Service()("scripted", {
    version: 1,
    input: Schema.Array(Schema.Array(Schema.Json)),
    state: Schema.Struct({ plan: Schema.Array(Schema.Array(Schema.Json)), seen: Schema.Array(Schema.Json) }),
    events: Schema.TaggedStruct("note", { text: Schema.String }),
    actions: {
      work: {
        input: Schema.Json,
        success: Schema.Json,
        error: Schema.String,
        retry: { jitter: "none", maxAttempts: 3 }
      },
      once: { input: Schema.Json, success: Schema.Json, atMostOnce: true, retry: { jitter: "none" } }
    },
    signals: { go: Schema.String, other: Schema.String },
    resume: Schema.String,
    result: Schema.Array(Schema.Json),
    initial: (plan) => ({ plan, seen: [] }),
    reduce,
    step,
    ...overrides
  })

export function reduce({ plan, seen }, { _tag, value, payload, failure, text }) {
  const detail = value ?? payload ?? failure ?? text
  return { plan: plan.slice(1), seen: [...seen, detail === undefined ? _tag : [_tag, detail]] }
}

export function step({ plan: [first], seen }, next) {
  return first === undefined ? next.complete(seen) : next[first[0]](...first.slice(1))
}

/** Runs a test's body on a fresh world, whose `logs` collects each line as `LEVEL: message`. */
export const inWorld = (body) =>
  Effect.suspend(() => {
    const logs = []
    const logger = Logger.layer([Logger.make(({ message, logLevel }) => logs.push(`${logLevel}: ${message}`))])
    return Effect.provide(
      Effect.flatMap(makeWorld, (world) => Effect.fnUntraced(body)({ ...world, logs })),
      logger
    )
  })

export const note = (text) => ["emit", { _tag: "note", text }]

/** Stores that outlive the kernels that use them. */
export const makeWorld = Effect.gen(function* () {
  const built = yield* Layer.build(
    Layer.merge(Layer.fresh(EventStore.layerMemory), Layer.fresh(SnapshotStore.layerMemory))
  )
  const events = Context.get(built, EventStore.EventStore)
  const snapshots = Context.get(built, SnapshotStore.SnapshotStore)
  const calls = []

  /**
   * Starts a kernel as if in a process of its own, which `stop` closes and `crash` kills. `handle(input, context)`
   * answers every action, and `store` and `snapshotStore` replace methods of the stores for this process.
   */
  const boot = Effect.fnUntraced(function* (options = {}) {
    const {
      kernel = scripted(),
      handle = Effect.succeed,
      store,
      snapshotStore,
      layers = Layer.empty,
      client,
      ...worker
    } = options
    const handler = (input, context) =>
      Effect.suspend(() => (calls.push({ input, ...context }), handle(input, context)))
    let dead = false
    const append = (batch) => (dead ? Effect.void : (store?.append ?? events.append)(batch))
    const own = { ...events, ...store, append }
    const stores = Layer.merge(
      Layer.succeed(EventStore.EventStore, own),
      Layer.succeed(SnapshotStore.SnapshotStore, { ...snapshots, ...snapshotStore })
    )
    const layer = client ? kernel.layerClient : kernel.layer({ work: handler, once: handler }, worker)
    const scope = yield* Scope.fork(yield* Effect.scope)
    const context = yield* Layer.buildWithScope(Layer.fresh(Layer.provide(layer, [stores, layers])), scope)
    yield* settle
    const stop = Scope.close(scope, Exit.void)
    const crash = Effect.suspend(() => ((dead = true), stop))
    const health = Effect.provideService(Runs.health, EventStore.EventStore, own)
    return { ...Context.get(context, kernel), stop, crash, health }
  })

  const log = (runId) => events.read(runId, 0, 1000)
  const types = (runId) => Effect.map(log(runId), (all) => all.map(({ type }) => type))
  return { events, snapshots, calls, boot, log, types, provide: Effect.provideContext(built) }
})
