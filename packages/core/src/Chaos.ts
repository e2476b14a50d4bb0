/**
 * Injects errors and latency into calls, to show how the other policies and the application cope.
 *
 * **Example**
 *
 * ```ts
 * import { Chaos } from "@seawall/core"
 * import { Effect } from "effect"
 *
 * declare const query: Effect.Effect<string, Error>
 *
 * const program = Effect.gen(function* () {
 *   const chaos = yield* Chaos.make({ name: "search", enabled: true, errorRate: 0.1, seed: 1 })
 *   return yield* chaos.execute(query) // One call in ten fails with InjectedFault.
 * })
 * ```
 */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Random from "effect/Random"
import type * as Scope from "effect/Scope"
import { InjectedFault, type InvalidOptions } from "./Errors.ts"
import { makeReconfigure, type Reconfigure, validate } from "./internal/options/validate.ts"
import type { Handler } from "./internal/pipeline/call.ts"
import { makePolicyError } from "./internal/pipeline/localErrors.ts"
import { fromStage } from "./internal/pipeline/stage.ts"
import { chaos } from "./internal/stack/settings.ts"
import type { EventBase } from "./internal/telemetry/hub.ts"
import { counter, gauge, type MetricSpec } from "./internal/telemetry/metrics.ts"
import { annotate, annotateError, makeMonitor, type Observable } from "./internal/telemetry/monitor.ts"
import { type DurationInput, millisOr } from "./internal/time/duration.ts"
import type { Tunable } from "./Policy.ts"

/** The settings of fault injection, which `reconfigure` can change. */
export interface Settings {
  /** Nothing is injected unless this is true. */
  readonly enabled?: boolean | undefined
  /** Makes the faults repeat from run to run. By default they come from the caller's `Random`. */
  readonly seed?: number | undefined
  /** The share of attempts that fail with `InjectedFault` instead of running. Default: 0. */
  readonly errorRate?: number | undefined
  /** The share of attempts that are delayed. Default: 0. */
  readonly latencyRate?: number | undefined
  /** The shortest delay. Default: 0. */
  readonly minLatency?: DurationInput | undefined
  /** The longest delay. Delays are uniformly distributed between the two. */
  readonly maxLatency?: DurationInput | undefined
}

/** What `make` takes: a name and the settings. */
export interface Options extends Settings {
  readonly name: string
}

/** The stats of fault injection at one instant. */
export interface Stats {
  readonly enabled: boolean
  readonly errors: number
  readonly delays: number
}

/** What the `events` of fault injection report. */
export type Event = EventBase &
  ({ readonly _tag: "FaultInjected" } | { readonly _tag: "LatencyInjected"; readonly delay: Duration.Duration })

/** Adds errors and latency to calls while it is enabled. */
export interface Chaos extends Tunable<InjectedFault>, Observable<Stats, Event> {
  readonly reconfigure: Reconfigure<Settings>
}

const metrics: ReadonlyArray<MetricSpec<Stats>> = [
  gauge("chaos_enabled", "Chaos policies that are on", (stats) => Number(stats.enabled)),
  counter("chaos_errors_total", "Errors injected", (stats) => stats.errors),
  counter("chaos_delays_total", "Delays injected", (stats) => stats.delays)
]

/** Makes a chaos policy. It passes calls through untouched unless `enabled` is true, and logs a warning if it is. */
export const make: (options: Options) => Effect.Effect<Chaos, InvalidOptions, Scope.Scope> = Effect.fnUntraced(
  function* (input) {
    const options = yield* validate(chaos.options, input)
    const { name } = options
    const message = `Chaos is on for "${name}": some calls will fail or be delayed on purpose. Set enabled to false to stop.`
    let wanted: Settings = options
    let settings: Settings = {}
    let seeded: Random.Random | undefined
    const totals = { errors: 0, delays: 0 }
    const stats = (): Stats => ({ enabled: settings.enabled === true, ...totals })
    const monitor = yield* makeMonitor<Stats, Event>({ kind: "chaos", name, stats }, metrics)

    const apply = Effect.gen(function* () {
      const previous = settings
      const { seed, enabled } = (settings = wanted)
      if (seed !== previous.seed) seeded = seed === undefined ? undefined : yield* Random.withSeed(Random.Random, seed)
      if (enabled === true && previous.enabled !== true) yield* Effect.logWarning(message)
    })
    yield* apply

    const wrap =
      (next: Handler): Handler =>
      (call, fiber) => {
        if (settings.enabled !== true) return next(call, fiber)
        const random = seeded ?? fiber.getRef(Random.Random)
        // Always three random numbers, so that changing one rate does not shift the faults of the other.
        const fails = random.nextDoubleUnsafe() < (settings.errorRate ?? 0)
        const slow = random.nextDoubleUnsafe() < (settings.latencyRate ?? 0)
        const position = random.nextDoubleUnsafe()
        // From here on, this policy stands in for the dependency, so its delay is not local waiting.
        call.waiting = false

        const proceed = () => {
          if (!fails) return next(call, fiber)
          totals.errors++
          monitor.emit?.({ _tag: "FaultInjected" })
          return Effect.fail(annotateError(fiber, makePolicyError(InjectedFault, { policy: name, message })))
        }
        if (!slow) return proceed()

        const shortest = millisOr(settings.minLatency, 0)
        const millis = shortest + (millisOr(settings.maxLatency, 0) - shortest) * position
        const delay = Duration.millis(millis)
        totals.delays++
        annotate(fiber, "chaos.delay_ms", millis)
        monitor.emit?.({ _tag: "LatencyInjected", delay })
        return Effect.flatMap(Effect.sleep(delay), proceed)
      }

    const reconfigure = makeReconfigure(chaos.options, options, (next) => (wanted = next))
    return {
      ...monitor.observable,
      ...fromStage<InjectedFault>({ wrap }),
      reconfigure: (patch) => Effect.uninterruptible(Effect.andThen(reconfigure(patch), apply))
    }
  }
)
