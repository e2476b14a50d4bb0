/**
 * Tracks the health of named components, and derives the liveness, readiness and startup probes from it.
 *
 * **Example**
 *
 * ```ts
 * import { Health } from "@seawall/core"
 * import { Effect } from "effect"
 *
 * declare const pingDatabase: Effect.Effect<void, Error>
 *
 * const watchDatabase = Effect.gen(function* () {
 *   const health = yield* Health.Health
 *   yield* health.addCheck({ name: "database", check: pingDatabase, interval: "5 seconds" })
 * })
 * ```
 */
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Layer from "effect/Layer"
import * as Schema from "effect/Schema"
import * as Scope from "effect/Scope"
import type { InvalidOptions } from "./Errors.ts"
import { makeCheckRuntime, Poller, pollFields, resolvePoll } from "./internal/health/poller.ts"
import { Component, HealthRegistry, makeSyncReader, probes } from "./internal/health/registry.ts"
import { isState, sameState, stateOf, statuses } from "./internal/health/state.ts"
import * as Field from "./internal/options/fields.ts"
import { invalidOptions, makeReconfigure, type Reconfigure, validate } from "./internal/options/validate.ts"
import type { EventBase } from "./internal/telemetry/hub.ts"
import { counter, exportMetrics, gauge, type MetricSpec } from "./internal/telemetry/metrics.ts"
import { makeMonitor, type Observable } from "./internal/telemetry/monitor.ts"
import type { DurationInput } from "./internal/time/duration.ts"

export { degraded, healthy, stateOf, unhealthy } from "./internal/health/state.ts"

/** The health of a component. A `degraded` component still serves, but worse than it should. */
export type Status = "healthy" | "degraded" | "unhealthy"

/** A status, with a reason unless it is `healthy`. Anyone who can read the report sees the reason. */
export type State =
  | { readonly status: "healthy"; readonly reason?: undefined }
  | { readonly status: "degraded" | "unhealthy"; readonly reason: string }

/** What a check can return. `undefined` and `true` are healthy, and `false` is unhealthy. */
export type CheckResult = State | boolean | void

/** `liveness`: should the process be left running? `readiness`: should it get traffic? `startup`: has it started? */
export type Probe = "liveness" | "readiness" | "startup"

/** How a component's status affects the probes and the overall status. */
export interface ComponentSettings {
  /** The probes that fail while the component is unhealthy. Default: readiness and startup. */
  readonly probes?: ReadonlyArray<Probe> | undefined
  /** An optional component fails no probe, and at worst makes the overall status `degraded`. Default: false. */
  readonly optional?: boolean | undefined
}

/** The settings of a polled check, which `reconfigure` can change. */
export interface CheckSettings extends ComponentSettings {
  /** The time from the end of one check to the start of the next. Default: 10 seconds. */
  readonly interval?: DurationInput | undefined
  /** A check that takes longer is interrupted, and counts as a failure. Default: 2 seconds. */
  readonly timeout?: DurationInput | undefined
  /** The consecutive failures that make the component unhealthy. Default: 3. */
  readonly failureThreshold?: number | undefined
  /** The consecutive passes that make an unhealthy component recover. Default: 1. */
  readonly successThreshold?: number | undefined
  /** The time before the first check. Default: 0. */
  readonly initialDelay?: DurationInput | undefined
}

/** A component whose check is run at intervals, for `addCheck`. */
export interface CheckOptions<E = never, R = never> extends CheckSettings {
  readonly name: string
  /** One run of the check. It passes unless it fails, times out, or returns `false` or an unhealthy state. */
  readonly check: Effect.Effect<CheckResult, E, R>
  /** The reason to show for an error. By default only the error's tag or class is shown. */
  readonly describeError?: ((error: E) => string) | undefined
}

/** A component whose state you set, for `addManual`. */
export interface ManualOptions extends ComponentSettings {
  readonly name: string
  /** The state until the first `set`. By default the component is still starting. */
  readonly initial?: State | undefined
}

/** A component whose state is read for each report, for `addDerived`. */
export interface DerivedOptions<R = never> extends ComponentSettings {
  readonly name: string
  /** Reads the state for each report. It must be synchronous. */
  readonly read: Effect.Effect<State | boolean, unknown, R>
}

/** One component in a report. */
export interface ComponentReport {
  readonly name: string
  readonly status: Status
  /** Why the component is not healthy. */
  readonly reason?: string
  /** When the status last changed, in milliseconds since the Unix epoch. */
  readonly since: number
  readonly optional: boolean
  /** The probes that the component affects. */
  readonly probes: ReadonlyArray<Probe>
}

/** The application's health at one instant, as plain data. */
export interface Report {
  /** The worst status of any component, where an optional one counts as degraded at worst. */
  readonly status: Status
  /** Which components are not healthy, and whether the application is draining. */
  readonly reason?: string
  /** Whether each probe passes. */
  readonly probes: { readonly [P in Probe]: boolean }
  readonly draining: boolean
  /** In the order that they were added. */
  readonly components: ReadonlyArray<ComponentReport>
}

const stateFields = { status: Schema.Literals(statuses), reason: Schema.optionalKey(Schema.String) }

/** The schema of a report. Its encoded form is the report itself, which is valid JSON. */
export const Report: Schema.Codec<Report> = Schema.Struct({
  ...stateFields,
  probes: Schema.Struct({ liveness: Schema.Boolean, readiness: Schema.Boolean, startup: Schema.Boolean }),
  draining: Schema.Boolean,
  components: Schema.Array(
    Schema.Struct({
      name: Schema.String,
      ...stateFields,
      since: Schema.Finite,
      optional: Schema.Boolean,
      probes: Schema.Array(Schema.Literals(probes))
    })
  )
}).annotate({ identifier: "HealthReport" })

/** A change in a component's state, or in draining. */
export type Event = EventBase &
  (
    | { readonly _tag: "HealthChanged"; readonly component: string; readonly from: State; readonly to: State }
    | { readonly _tag: "DrainingChanged"; readonly draining: boolean }
  )

/** A component that has been added. */
export interface Handle<Settings = ComponentSettings> {
  /** Keeps the component's status, and its count of consecutive failures or passes. */
  readonly reconfigure: Reconfigure<Settings>
}

/** A component whose owner sets its state. */
export interface Manual extends Handle {
  readonly set: (state: State) => Effect.Effect<void>
}

/** A set of components, each of which is removed when the scope that added it closes. `stats` is the report. */
export interface Service extends Observable<Report, Event> {
  /** Adds a component that is polled in the background. Each run has a scope of its own. */
  readonly addCheck: <E, R>(
    options: CheckOptions<E, R>
  ) => Effect.Effect<Handle<CheckSettings>, InvalidOptions, R | Scope.Scope>
  /** Adds a component whose state is pushed with `set`. */
  readonly addManual: (options: ManualOptions) => Effect.Effect<Manual, InvalidOptions, Scope.Scope>
  /** Adds a component whose state is read for each report. */
  readonly addDerived: <R>(options: DerivedOptions<R>) => Effect.Effect<Handle, InvalidOptions, R | Scope.Scope>
  /** The overall health and that of each component. Reading it starts no check and never waits. */
  readonly report: Effect.Effect<Report>
  /** While draining, readiness fails regardless of the components. Liveness and startup are not affected. */
  readonly setDraining: (draining: boolean) => Effect.Effect<void>
}

/** The application's health, as a service. */
export const Health: Context.Service<Health, Service> = Context.Service("seawall/Health")

/** The `Health` service in the requirements of an effect or a layer. */
export type Health = "seawall/Health"

const componentFields: Field.FieldsOf<ComponentSettings> = {
  probes: Schema.optional(Schema.Array(Field.oneOf(...probes)).annotate({ expected: "a list of probes" })),
  optional: Schema.optional(Field.flag)
}

const EXPECTED_STATE = "Health.healthy, Health.degraded(reason) or Health.unhealthy(reason)"

const checkOptions = Field.struct<CheckOptions<unknown>>({
  name: Field.name,
  ...pollFields,
  ...componentFields,
  check: Field.codeOnly("an Effect", Effect.isEffect),
  describeError: Field.callback()
})

const manualOptions = Field.struct<ManualOptions>({
  name: Field.name,
  ...componentFields,
  initial: Schema.optional(Field.codeOnly<State>(EXPECTED_STATE, isState))
})

const derivedOptions = Field.struct<DerivedOptions>({
  name: Field.name,
  ...componentFields,
  read: Field.codeOnly("an Effect", Effect.isEffect)
})

const overallMetrics: ReadonlyArray<MetricSpec<Report>> = [
  ...probes.map((probe) =>
    gauge<Report>("health_probe_passing", "Whether a probe passes", (report) => Number(report.probes[probe]), { probe })
  ),
  gauge("health_draining", "Whether readiness is turned off", (report) => Number(report.draining))
]

const componentMetrics = (component: string): ReadonlyArray<MetricSpec<State>> =>
  statuses.map((status) =>
    gauge("health_component_status", "Whether a component has a status", (state) => Number(state.status === status), {
      component,
      status
    })
  )

const checkMetrics = (component: string): ReadonlyArray<MetricSpec<Poller>> => {
  const runs = (outcome: string, read: (poller: Poller) => number) =>
    counter("health_checks_total", "Runs of a check by outcome", read, { component, outcome })
  return [runs("success", (poller) => poller.runs - poller.failures), runs("failure", (poller) => poller.failures)]
}

const NAME = "health"

const labelOf = (name: string): string => `Health component ${JSON.stringify(name)}`

/** Makes an empty set of components. Closing the scope removes them all, and turns readiness off for good. */
export const make: Effect.Effect<Service, never, Scope.Scope> = Effect.gen(function* () {
  const clock = yield* Clock.Clock
  const registry = new HealthRegistry()
  const monitor = yield* makeMonitor<Report, Event>(
    { kind: "health", name: NAME, stats: () => registry.report() },
    overallMetrics
  )
  const owner = yield* Scope.fork(yield* Effect.scope)
  let closed = false

  const setDraining = (draining: boolean): void => {
    if (closed || registry.draining === draining) return
    registry.draining = draining
    monitor.emit?.({ _tag: "DrainingChanged", draining })
  }
  // Finalizers run in reverse, so draining starts before the components are removed. An empty set would look ready.
  yield* Effect.addFinalizer(() =>
    Effect.sync(() => {
      setDraining(true)
      closed = true
    })
  )

  const update = (component: Component, to: State): void => {
    const from = component.state
    if (registry.components.get(component.name) !== component || sameState(from, to)) return
    component.set(to, clock.currentTimeMillisUnsafe())
    monitor.emit?.({ _tag: "HealthChanged", component: component.name, from, to })
  }

  /** Registers a component and sets it up, in a scope that closes with the caller's or with the service's. */
  const add = Effect.fnUntraced(function* <A>(
    options: ComponentSettings & { readonly name: string },
    setUp: (component: Component) => Effect.Effect<A, never, Scope.Scope>
  ) {
    const { name } = options
    if (registry.components.has(name)) {
      return yield* invalidOptions(name, [{ path: ["name"], message: "is taken by another health component" }])
    }
    const component = new Component(name, options, clock.currentTimeMillisUnsafe())
    registry.components.set(name, component)
    const scope = Scope.forkUnsafe(owner)
    yield* Effect.addFinalizer(() => Scope.close(scope, Exit.void))
    const current = (): State => {
      registry.refresh(component)
      return component.state
    }
    yield* Scope.provide(exportMetrics(componentMetrics(name), NAME, current), scope)
    const handle = yield* Scope.provide(setUp(component), scope)
    // Added last and so run first: the component leaves the report at once, even if its check is slow to stop.
    yield* Scope.addFinalizer(
      scope,
      Effect.sync(() => {
        component.refresh = undefined
        registry.components.delete(name)
      })
    )
    return handle
  }, Effect.uninterruptible)

  const addCheck = (options: CheckOptions<unknown>) =>
    add(
      options,
      Effect.fnUntraced(function* (component) {
        const { name, check, describeError } = options
        const changed = (state: State) => update(component, state)
        const polled = { label: labelOf(name), check, describeError, changed }
        const poller = new Poller(yield* makeCheckRuntime, polled, resolvePoll(options))
        yield* exportMetrics(checkMetrics(name), NAME, () => poller)
        yield* Effect.addFinalizer(() => Effect.sync(() => poller.stop()))
        poller.start()
        const reconfigure = makeReconfigure(checkOptions, options, (next) => {
          component.configure(next)
          poller.reconfigure(resolvePoll(next))
        })
        return { reconfigure }
      })
    )

  const addManual = (options: ManualOptions) =>
    add(options, (component) =>
      Effect.sync((): Manual => {
        if (options.initial !== undefined) update(component, stateOf(options.initial))
        return {
          set: (state) =>
            isState(state)
              ? Effect.sync(() => update(component, stateOf(state)))
              : Effect.die(invalidOptions(options.name, [{ path: ["state"], message: `must be ${EXPECTED_STATE}` }])),
          reconfigure: makeReconfigure(manualOptions, options, (next) => component.configure(next))
        }
      })
    )

  const addDerived = (options: DerivedOptions) =>
    add(options, (component) =>
      Effect.map(makeCheckRuntime, (runtime): Handle => {
        const read = makeSyncReader(runtime, labelOf(options.name), Effect.scoped(options.read))
        component.refresh = () => update(component, read())
        return { reconfigure: makeReconfigure(derivedOptions, options, (next) => component.configure(next)) }
      })
    )

  return {
    ...monitor.observable,
    addCheck: (options) => Effect.flatMap(validate(checkOptions, options), addCheck),
    addManual: (options) => Effect.flatMap(validate(manualOptions, options), addManual),
    addDerived: (options) => Effect.flatMap(validate(derivedOptions, options), addDerived),
    report: monitor.observable.stats,
    setDraining: (draining) => Effect.sync(() => setDraining(draining))
  }
})

/** Provides `Health`, with no components yet. */
export const layer: Layer.Layer<Health> = Layer.effect(Health, make)
