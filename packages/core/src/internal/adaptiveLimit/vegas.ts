/** A concurrency limit that follows latency, after TCP Vegas. */
import type { AdaptiveConfig } from "./controller.ts"

/** The fewest samples in a round. The limit changes once for each round. */
const MIN_ROUND = 20

/** The gap between measurements of the baseline, at least, as a multiple of their duration. It bounds their cost. */
const PROBE_SPACING = 20

/** The latencies of one round, with a margin of two standard errors, so that noise is not mistaken for queueing. */
class Round {
  size = 0
  peakInFlight = 0
  private mean = 0
  private squares = 0

  add(latency: number, inFlight: number): void {
    const deviation = latency - this.mean
    this.mean += deviation / ++this.size
    this.squares += deviation * (latency - this.mean)
    this.peakInFlight = Math.max(this.peakInFlight, inFlight)
  }

  get atLeast(): number {
    return this.mean - this.margin
  }

  get atMost(): number {
    return this.mean + this.margin
  }

  private get margin(): number {
    return (2 * Math.sqrt(this.squares)) / this.size
  }
}

/**
 * Estimates how many calls are queueing inside the dependency, as `limit * (1 - baseline / latency)`, and steers that
 * number to between alpha and beta.
 *
 * The baseline must be able to rise, because a dependency can become permanently slower. But latency under load
 * includes the queueing that is being measured, so a baseline taken from it would creep up without end. An old baseline
 * is therefore measured again in a round of its own, with the limit halved to drain the queue.
 */
export class Vegas {
  baseline: number | undefined = undefined
  /** The lower limit in force while the baseline is being measured. */
  probeLimit: number | undefined = undefined
  private measuredAt = -Infinity
  private probeStartedAt = 0
  private probeLength = 0
  private round = new Round()
  /** Calls that were in flight at the last change. Their latency reflects the limit before it. */
  private toSkip = 0

  /** Records one successful call, and returns the new limit. */
  sample(config: AdaptiveConfig, limit: number, latency: number, inFlight: number, now: number): number {
    if (this.toSkip > 0) {
      this.toSkip--
      return limit
    }
    const round = this.round
    round.add(latency, inFlight)
    if (round.size < Math.max(MIN_ROUND, Math.min(round.peakInFlight, limit))) return limit
    this.round = new Round()
    this.toSkip = inFlight - 1

    if (this.probeLimit !== undefined) {
      this.baseline = round.atMost
      this.measuredAt = now
      this.probeLength = now - this.probeStartedAt
      this.probeLimit = undefined
      return limit
    }
    this.baseline = Math.min(this.baseline ?? Infinity, round.atMost)
    const load = Math.min(limit, round.peakInFlight)
    const inUse = 2 * load >= limit
    // The first round may have been taken under too much load, so the baseline is due to be measured straight away.
    if (now - this.measuredAt >= Math.max(config.baselineWindow, PROBE_SPACING * this.probeLength)) {
      this.probeLimit = inUse ? Math.ceil(limit / 2) : limit
      this.probeStartedAt = now
      return limit
    }

    const queueing = round.atLeast > this.baseline ? load * (1 - this.baseline / round.atLeast) : 0
    if (queueing > config.beta) return limit - Math.min(limit / 2, Math.max(1, queueing - config.beta))
    if (queueing >= config.alpha || !inUse) return limit
    return limit + (queueing < 1 ? Math.max(1, Math.sqrt(limit)) : 1)
  }
}
