import type { PollConfig } from "./settings.ts"
import { type State, unhealthy } from "./state.ts"

type Thresholds = Pick<PollConfig, "failureThreshold" | "successThreshold">

/** Turns the results of single runs into a state that changes only after enough of them in a row. */
export class ThresholdTracker {
  /** Undefined until the first pass, or until enough failures. */
  state: State | undefined = undefined
  private failures = 0
  private passes = 0

  record(result: State, { failureThreshold, successThreshold }: Thresholds): void {
    const down = this.state?.status === "unhealthy"
    if (result.status === "unhealthy") {
      this.passes = 0
      if (++this.failures >= failureThreshold || down) this.state = result
      return
    }
    this.failures = 0
    const recovered = ++this.passes >= successThreshold || !down
    this.state = recovered ? result : unhealthy(`Recovering: ${this.passes} of ${successThreshold} checks have passed.`)
  }
}
