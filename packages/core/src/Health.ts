/** The health of named components, and the liveness, readiness and startup that follow from it. */
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Layer from "effect/Layer"
import * as Scope from "effect/Scope"
import type { InvalidOptions } from "./Errors.ts"
import { HealthRegistry } from "./internal/health/registry.ts"
import { Component } from "./internal/health/component.ts"
import { checkMetrics, componentMetrics, overallMetrics } from "./internal/health/metrics.ts"
import {
  EXPECTED_STATE,
  type CheckOptions,
  checkOptions,
  type CheckSettings,
  type DerivedOptions,
  derivedOptions,
  isState,
  type ManualOptions,
  manualOptions
} from "./internal/health/options.ts"
import { makeHost, Poller } from "./internal/health/poller.ts"
import { makeSyncReader } from "./internal/health/readSync.ts"
import { type ComponentReport, Report } from "./internal/health/report.ts"
import { type ComponentSettings, type Probe, resolvePoll } from "./internal/health/settings.ts"
import { type CheckResult, sameState, type State, stateOf, type Status } from "./internal/health/state.ts"
import { invalidOptions, type Reconfigure, makeReconfigure, validate } from "./internal/options/validate.ts"
import type { EventBase } from "./internal/telemetry/hub.ts"
import { exportMetrics } from "./internal/telemetry/metrics.ts"
import { makeMonitor, type Observable } from "./internal/telemetry/monitor.ts"

export { degraded, healthy, unhealthy } from "./internal/health/state.ts"
export { Report, stateOf }
export type {
  CheckOptions,
  CheckResult,
  CheckSettings,
  ComponentReport,
  ComponentSettings,
  DerivedOptions,
  ManualOptions,
  Probe,
  State,
  Status
}

/** A change in a component's state, or in draining. */
export type Event = EventBase &
  (
    | { readonly _tag: "HealthChanged"; readonly component: string; readonly from: State; readonly to: State }
    | { readonly _tag: "DrainingChanged"; readonly draining: boolean }
  )

/** A component that has been added. */
export interface Handle<Settings = ComponentSettings> {
  /** Keeps the component's status, and its run of failures or passes. */
  readonly reconfigure: Reconfigure<Settings>
}

/** A component whose owner says what its state is. */
export interface Manual extends Handle {
  readonly set: (state: State) => Effect.Effect<void>
}

/** Each component is removed when the scope that added it closes. Its `stats` are the report. */
export interface Service extends Observable<Report, Event> {
  /** Adds a component that is polled in the background. Each run has a scope of its own. */
  readonly addCheck: <E, R>(
    options: CheckOptions<E, R>
  ) => Effect.Effect<Handle<CheckSettings>, InvalidOptions, R | Scope.Scope>
  /** Adds a component whose state is pushed with `set`. */
  readonly addManual: (options: ManualOptions) => Effect.Effect<Manual, InvalidOptions, Scope.Scope>
  /** Adds a component whose state is read for each report. */
  readonly addDerived: <R>(options: DerivedOptions<R>) => Effect.Effect<Handle, InvalidOptions, R | Scope.Scope>
  /** The health of the whole and of each component. It starts no check and never waits. */
  readonly report: Effect.Effect<Report>
  /** While draining, readiness fails whatever the components say. Liveness and startup are not affected. */
  readonly setDraining: (draining: boolean) => Effect.Effect<void>
}

/** The application's health, as a service. */
export const Health: Context.Service<Health, Service> = Context.Service("seawall/Health")

/** That service, among what an effect or a layer needs. */
export type Health = "seawall/Health"

const NAME = "health"

const labelOf = (name: string): string => `Health component ${JSON.stringify(name)}`

/** Makes a set of components with none in it. Closing the scope removes them all, and turns readiness off for good. */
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
  // This runs before the components go, so that their absence is never taken for readiness.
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

  /** Lists a component and sets it up, in a scope that ends with the caller's or with the service's. */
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
    // Last in, so that it leaves the report at once even if its check is slow to stop.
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
        const poller = new Poller(
          yield* makeHost,
          { label: labelOf(name), check, describeError, changed },
          resolvePoll(options)
        )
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
      Effect.map(makeHost, (runtime): Handle => {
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
