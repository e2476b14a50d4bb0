import type { BulkheadFull, InvalidOptions } from "@seawall/core"
import { Executor, type WorkerFailed } from "@seawall/core/workers"
import { Context, Effect, Layer, Schema, type Scope } from "effect"
import { expectTypeOf } from "vitest"

class TooShort extends Schema.TaggedError<TooShort>()("TooShort", { length: Schema.Number }) {}
class Salt extends Context.Service<Salt, string>()("Salt") {}
class Other extends Context.Service<Other, number>()("Other") {}

const tasks = Executor.tasks({
  hash: { input: Schema.Struct({ text: Schema.String }), success: Schema.Uint8Array, error: TooShort },
  parse: { input: Schema.FiniteFromString, success: Schema.Option(Schema.Date) },
  warm: {}
})

// Declaring

// @ts-expect-error a misspelt key
Executor.tasks({ hash: { input: Schema.String, sucess: Schema.String } })
// @ts-expect-error not a schema
Executor.tasks({ hash: { input: "string" } })
declare const needsSalt: Schema.Codec<string, string, Salt>
// @ts-expect-error a schema that needs a service
Executor.tasks({ hash: { input: needsSalt } })

// Calling

const made = Executor.make({ name: "cpu", tasks, worker: "/worker.js", size: 2 })
expectTypeOf(made).toEqualTypeOf<Effect.Effect<Executor.Executor<typeof tasks>, InvalidOptions, Scope.Scope>>()

declare const executor: Effect.Success<typeof made>
type Own = BulkheadFull | WorkerFailed

expectTypeOf(executor.run("hash", { text: "a" })).toEqualTypeOf<Effect.Effect<Uint8Array, TooShort | Own>>()
expectTypeOf(executor.run("warm")).toEqualTypeOf<Effect.Effect<void, Own>>()
expectTypeOf(executor.ready).toEqualTypeOf<Effect.Effect<void, WorkerFailed>>()
executor.run("parse", 1, { transfer: [new ArrayBuffer(1), new Float32Array(1)] })

// @ts-expect-error an unknown task
executor.run("hsah", { text: "a" })
// @ts-expect-error a wrong payload
executor.run("hash", { text: 1 })
// @ts-expect-error no payload
executor.run("hash")
// @ts-expect-error the encoded form of the payload
executor.run("parse", "1")
// @ts-expect-error a payload for a task that takes none
executor.run("warm", 1)
declare const either: "hash" | "parse"
// @ts-expect-error a payload that suits only one of the tasks that it may go to
executor.run(either, 1)
// @ts-expect-error the worker file is fixed
executor.reconfigure({ worker: "/other.js" })

// Serving

const handlers = {
  hash: () => Effect.succeed(new Uint8Array()),
  parse: () => Effect.succeedNone,
  warm: () => Effect.void
} satisfies Executor.Handlers<typeof tasks>

Executor.serve(tasks, handlers)
Executor.serve(
  tasks,
  {
    ...handlers,
    hash: Effect.fnUntraced(function* (input) {
      expectTypeOf(input).toEqualTypeOf<{ readonly text: string }>()
      if (input.text === "") return yield* new TooShort({ length: 0 })
      return new TextEncoder().encode(input.text + (yield* Salt))
    })
  },
  { layer: Layer.succeed(Salt, "salt") }
)

const salted = { ...handlers, warm: () => Effect.asVoid(Salt) }
// @ts-expect-error a service with no layer
Executor.serve(tasks, salted)
// @ts-expect-error a layer of another service
Executor.serve(tasks, salted, { layer: Layer.succeed(Other, 1) })
// @ts-expect-error a layer with needs of its own
Executor.serve(tasks, salted, { layer: Layer.effect(Salt, Other.useSync(String)) })
// @ts-expect-error a missing handler
Executor.serve(tasks, { hash: handlers.hash, parse: handlers.parse })
// @ts-expect-error a handler of no task
Executor.serve(tasks, { ...handlers, cool: () => Effect.void })
// @ts-expect-error a wrong result
Executor.serve(tasks, { ...handlers, hash: () => Effect.succeed("text") })
// @ts-expect-error an undeclared error
Executor.serve(tasks, { ...handlers, parse: () => Effect.fail(new TooShort({ length: 0 })) })
