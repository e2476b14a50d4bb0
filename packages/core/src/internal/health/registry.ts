/** Holds the components of a `Health` service, and builds the report from their states. */
import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Scheduler from "effect/Scheduler"
import type { ComponentReport, ComponentSettings, Probe, Report, State } from "../../Health.ts"
import type { CheckRuntime } from "./poller.ts"
import { stateOf, stateOfFailure, unhealthy } from "./state.ts"

export const probes = ["liveness", "readiness", "startup"] as const

const starting = unhealthy("Starting: its status is not known yet.")

/** One named part of the application, whether its state is polled, set or derived. */
export class Component {
  readonly name: string
  state: State = starting
  optional = false
  /** Reads the state again. Only a derived component has this. */
  refresh: (() => void) | undefined = undefined
  private probes: ReadonlyArray<Probe> = []
  private since: number
  private started = false

  constructor(name: string, settings: ComponentSettings, now: number) {
    this.name = name
    this.since = now
    this.configure(settings)
  }

  /** Whether the component has reported any state yet. */
  get hasResult(): boolean {
    return this.state !== starting
  }

  configure({ optional = false, probes: wanted = ["readiness", "startup"] }: ComponentSettings): void {
    this.optional = optional
    this.probes = probes.filter((probe) => wanted.includes(probe))
  }

  set(state: State, now: number): void {
    if (state.status !== this.state.status) this.since = now
    this.state = state
    if (state.status !== "unhealthy") this.started = true
  }

  fails(probe: Probe): boolean {
    if (this.optional || !this.probes.includes(probe)) return false
    if (probe === "startup") return !this.started
    // Liveness passes until the first result. Otherwise the process would be restarted before it was ever checked.
    return this.state.status === "unhealthy" && (probe === "readiness" || this.hasResult)
  }

  report(): ComponentReport {
    const { name, state, since, optional } = this
    const reason = state.reason === undefined ? undefined : { reason: state.reason }
    return { name, status: state.status, ...reason, since, optional, probes: [...this.probes] }
  }
}

/** How many components the overall reason names. */
const MAX_NAMED = 5

const makesOverallUnhealthy = (component: Component): boolean =>
  component.state.status === "unhealthy" && !component.optional

const describeWorst = (notHealthy: ReadonlyArray<Component>): Array<string> => {
  const worstFirst = notHealthy.toSorted((a, b) => Number(makesOverallUnhealthy(b)) - Number(makesOverallUnhealthy(a)))
  const named = worstFirst
    .slice(0, MAX_NAMED)
    .map(({ name, hasResult, state }) => `${name} is ${hasResult ? state.status : "starting"}`)
  return notHealthy.length > MAX_NAMED ? [...named, `${notHealthy.length - MAX_NAMED} more are not healthy`] : named
}

/** Every component, and the overall status and probes that follow from them. */
export class HealthRegistry {
  readonly components = new Map<string, Component>()
  draining = false
  private refreshing = false

  /** Reads a derived component. If the read itself asks for a report, that report uses the current states. */
  refresh(component: Component): void {
    if (this.refreshing || component.refresh === undefined) return
    this.refreshing = true
    try {
      component.refresh()
    } finally {
      this.refreshing = false
    }
  }

  report(): Report {
    const all = [...this.components.values()]
    for (const component of all) this.refresh(component)
    const { draining } = this
    const notHealthy = all.filter(({ state }) => state.status !== "healthy")
    const reasons = [...(draining ? ["Draining"] : []), ...describeWorst(notHealthy)]
    const passes = (probe: Probe): boolean => !all.some((component) => component.fails(probe))
    return {
      status: notHealthy.some(makesOverallUnhealthy) ? "unhealthy" : notHealthy.length > 0 ? "degraded" : "healthy",
      ...(reasons.length > 0 ? { reason: `${reasons.join("; ")}.` } : undefined),
      probes: { liveness: passes("liveness"), readiness: !draining && passes("readiness"), startup: passes("startup") },
      draining,
      components: all.map((component) => component.report())
    }
  }
}

const notSynchronous = unhealthy("Its read did not answer at once. Use addCheck for a status that takes time to find.")

/** Makes the reader of a derived component. It runs `read` synchronously, so that a report can never hang. */
export const makeSyncReader = (
  runtime: CheckRuntime,
  label: string,
  read: Effect.Effect<unknown, unknown>
): (() => State) => {
  const fork = Effect.runForkWith(Context.add(runtime.context, Scheduler.PreventSchedulerYield, true))
  let failing = false
  const failed = (state: State, cause: Cause.Cause<unknown>): State => {
    if (!failing) fork(Effect.logWarning(`${label} is unhealthy. ${state.reason}`, cause))
    failing = true
    return state
  }
  return () => {
    // The previous read was asynchronous, and has not stopped since it was interrupted.
    if (runtime.background.size > 0) return notSynchronous
    const fiber = fork(Effect.map(read, stateOf))
    const exit = fiber.pollUnsafe()
    if (exit === undefined) {
      runtime.background.adopt(fiber)
      fiber.interruptUnsafe()
      return failed(notSynchronous, Cause.empty)
    }
    if (Exit.isFailure(exit)) return failed(stateOfFailure(exit.cause), exit.cause)
    failing = false
    return exit.value
  }
}
