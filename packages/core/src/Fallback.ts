/** What a caller gets when a call fails: a value, a function of the error, or a backup effect. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { identity } from "effect/Function"
import type * as Scope from "effect/Scope"
import type { InvalidOptions } from "./Errors.ts"
import { stepsOf } from "./internal/fallback/steps.ts"
import type { Steps } from "./internal/fallback/types.ts"
import { define } from "./internal/options/definition.ts"
import { validate } from "./internal/options/validate.ts"
import type { EventBase } from "./internal/telemetry/hub.ts"
import { counter, type MetricSpec } from "./internal/telemetry/metrics.ts"
import { makeMonitor, type Observable } from "./internal/telemetry/monitor.ts"

/** What `make` takes: the name that its events and metrics bear. */
export interface Options {
  readonly name: string
}

/** The figures of a named fallback at one instant. */
export interface Stats {
  /** Errors that were handed to a fallback. */
  readonly used: number
  /** Fallbacks that failed or died in their turn. */
  readonly failed: number
}

/** What the `events` of a named fallback report. */
export type Event = EventBase & {
  /** The error that was handed to the fallback. */
  readonly error: unknown
} & ({ readonly _tag: "FallbackUsed" } | { readonly _tag: "FallbackFailed" })

/** Fallbacks that are counted under one name. */
export interface Fallback extends Steps, Observable<Stats, Event> {}

const unnamed = stepsOf("Fallback", identity)

/** Falls back to a value. */
export const value: Fallback["value"] = unnamed.value

/** Falls back to a value that is worked out from the error. */
export const compute: Fallback["compute"] = unnamed.compute

/** Falls back to another effect, which may be chosen from the error. If it fails too, the caller gets its error. */
export const effect: Fallback["effect"] = unnamed.effect

/**
 * Falls back for some errors only: by tag, by a list of tags, by a type guard or by a test. Errors picked by tag or by
 * a guard leave the type.
 *
 * ```ts
 * import { type CircuitOpen, Fallback } from "@seawall/core"
 * import type { Effect } from "effect"
 *
 * declare const stock: Effect.Effect<number, CircuitOpen>
 *
 * export const shown: Effect.Effect<number> = stock.pipe(Fallback.when("CircuitOpen", { value: 0 }))
 * ```
 */
export const when: Fallback["when"] = unnamed.when

const metrics: ReadonlyArray<MetricSpec<Stats>> = [
  counter("fallback_used_total", "Errors that were handed to a fallback", (stats) => stats.used),
  counter("fallback_failed_total", "Fallbacks that failed in their turn", (stats) => stats.failed)
]

const definition = define<unknown>({}, {})

/** Makes the same steps with a name, so that the errors that they hide show in stats, metrics and events. */
export const make: (options: Options) => Effect.Effect<Fallback, InvalidOptions, Scope.Scope> = Effect.fnUntraced(
  function* (input) {
    const { name } = yield* validate(definition.options, input)
    const totals = { used: 0, failed: 0 }
    const monitor = yield* makeMonitor<Stats, Event>({ kind: "fallback", name, stats: () => ({ ...totals }) }, metrics)
    const steps = stepsOf(name, (recovery, error) => {
      totals.used++
      monitor.emit?.({ _tag: "FallbackUsed", error })
      return Effect.onExitPrimitive(recovery, (exit) => {
        if (!Exit.hasFails(exit) && !Exit.hasDies(exit)) return undefined
        totals.failed++
        monitor.emit?.({ _tag: "FallbackFailed", error })
        return undefined
      })
    })
    return { ...monitor.observable, ...steps }
  }
)
