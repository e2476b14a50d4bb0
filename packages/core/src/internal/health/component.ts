import type { ComponentReport } from "./report.ts"
import { type ComponentSettings, type Probe, probes } from "./settings.ts"
import { type State, unhealthy } from "./state.ts"

const starting = unhealthy("Starting: its status is not known yet.")

/** One named part of the application, however its state is found. */
export class Component {
  readonly name: string
  state: State = starting
  optional = false
  /** Brings the state up to date, for a component that is read on demand. */
  refresh: (() => void) | undefined = undefined
  private probes: ReadonlyArray<Probe> = []
  private since: number
  private started = false

  constructor(name: string, settings: ComponentSettings, now: number) {
    this.name = name
    this.since = now
    this.configure(settings)
  }

  /** Whether it has had a verdict. */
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
    // A process that is restarted for not having been checked yet would never get to be checked.
    return this.state.status === "unhealthy" && (probe === "readiness" || this.hasResult)
  }

  report(): ComponentReport {
    const { name, state, since, optional } = this
    const reason = state.reason === undefined ? undefined : { reason: state.reason }
    return { name, status: state.status, ...reason, since, optional, probes: [...this.probes] }
  }
}
