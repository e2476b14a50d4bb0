import type { Component } from "./component.ts"
import type { Report } from "./report.ts"
import type { Probe } from "./settings.ts"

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

/** Every component, and what follows from them for the whole. */
export class HealthRegistry {
  readonly components = new Map<string, Component>()
  draining = false
  private refreshing = false

  /** Reads a component that is read on demand. One that itself asks for a report gets the states as they stand. */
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
