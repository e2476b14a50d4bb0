/** Hears of what durable runs do, once it is committed. By default there is none. */
import * as Context from "effect/Context"
import type * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Schema from "effect/Schema"

/** Values are in their stored form. */
export type Happening =
  | {
      readonly _tag: "ActionCall"
      readonly action: string
      readonly input: Schema.Json
      readonly idempotencyKey: string
      readonly attempt: number
    }
  | { readonly _tag: "StateWrite"; readonly state: Schema.Json }
  | { readonly _tag: "Interrupt"; readonly reason: string }

/** A happening, with the run and the event that it belongs to. */
export type Entry = Happening & { readonly kernel: string; readonly runId: string; readonly seq: number }

/**
 * It gets a run's entries in order, and the run waits for it. If it fails, that is logged and the run goes on. A crash
 * just after a commit can lose entries: the log is the record.
 */
export type Service = (entry: Entry) => Effect.Effect<unknown, unknown>

/** A kernel's layer takes the one that is provided to it. */
export const EffectSink: Context.Reference<Service | undefined> = Context.Reference<Service | undefined>(
  "seawall/EffectSink",
  { defaultValue: () => undefined }
)

/** Gives the sink to the kernels that are made under the layer. */
export const layer = (sink: Service): Layer.Layer<never> => Layer.succeed(EffectSink, sink)
