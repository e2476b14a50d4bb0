import type { DueRun } from "../../eventStore/types.ts"

/** Reading from the top takes at most about one part in this many of a worker's time. */
const RESCAN_COST_RATIO = 10
const LEAST_GAP = 1000

/**
 * How far the due runs are known to be other workers'. It saves reading past a backlog of theirs again for each run of
 * one's own. A run can be written behind it unannounced, so it goes back to the top from time to time.
 */
export class DueCursor {
  private place: DueRun | undefined
  private earliestChange = Infinity
  /** When the reading from the top that is under way began. */
  private began: number | undefined
  private rest = { from: 0, until: 0 }

  /** Begins a reading, and gives the run after which it starts. */
  open(now: number): DueRun | undefined {
    const { place, earliestChange, rest } = this
    if (now >= rest.until || now < rest.from) this.place = undefined
    else if (place !== undefined && earliestChange <= place.wakeAt) {
      // No id is empty, so this comes before every run of that time.
      this.place = earliestChange === 0 ? undefined : { id: "", wakeAt: earliestChange }
    }
    this.earliestChange = Infinity
    this.began = this.place === undefined ? now : undefined
    return this.place
  }

  /** Notes that no run up to this one is for the worker to launch. */
  pass(run: DueRun): void {
    this.place = run
  }

  close(now: number): void {
    if (this.began === undefined) return
    this.rest = { from: now, until: now + Math.max(LEAST_GAP, RESCAN_COST_RATIO * (now - this.began)) }
  }

  /** Makes the next reading include the runs that are due from `wakeAt` on. */
  rewind(wakeAt: number): void {
    this.earliestChange = Math.min(this.earliestChange, wakeAt)
  }
}
