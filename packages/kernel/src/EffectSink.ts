/**
 * Observes what durable runs do, after it is committed. By default there is no sink.
 *
 * **Example**
 *
 * ```ts
 * import { EffectSink } from "@seawall/kernel"
 * import { Effect } from "effect"
 *
 * // Provide this layer to a kernel's layer.
 * export const Audit = EffectSink.layer((entry) => Effect.log(`${entry.runId} #${entry.seq}: ${entry._tag}`))
 * ```
 */
import * as Context from "effect/Context"
import type * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Schema from "effect/Schema"

/** Something that a run did. Values are in their stored form. */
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
 * A sink receives each run's entries in order, and the run waits for it. A failure of the sink is logged, and the run
 * continues. A crash just after a commit can lose entries: only the run's log is complete.
 */
export type Service = (entry: Entry) => Effect.Effect<unknown, unknown>

/** The sink that a kernel's layer uses. */
export const EffectSink: Context.Reference<Service | undefined> = Context.Reference<Service | undefined>(
  "seawall/EffectSink",
  { defaultValue: () => undefined }
)

/** Provides a sink to kernels. */
export const layer = (sink: Service): Layer.Layer<never> => Layer.succeed(EffectSink, sink)
