/** Why a target's attempts have failed, for its status, the metrics, the events and the log. */
import type * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import type { TargetStatus } from "../../Gateway.ts"
import { explainHandshake } from "../config/tlsFiles.ts"
import type { UpstreamFailed } from "../proxy/upstreamFailed.ts"
import { logShortage } from "../system/exhaustion.ts"

type TargetFailure = NonNullable<TargetStatus["lastFailure"]>

/** A target's connection failed, or what it sent was unusable. A client may never notice, if another target serves. */
export interface TargetFailed extends TargetFailure {
  readonly _tag: "TargetFailed"
  /** The pool's name. */
  readonly policy: string
  readonly target: string
}

/** What a target needs of its pool, which stays the same through reloads. */
export interface TargetPool {
  readonly name: string
  readonly clock: Clock.Clock
  readonly publish: (event: TargetFailed) => void
  /** How many failures the balancer has counted against a target. */
  readonly failuresOf: (target: string) => number
  /** How many of the pool's targets can take a request. */
  readonly usable: () => number
}

const WARNING_INTERVAL = 60_000

/** A cause with its detail, as logs and events show it. */
export const describeCause = (cause: string, causeDetail: string | null | undefined): string =>
  causeDetail ? `${cause} (${causeDetail})` : cause

/** One target's failures. Like the balancer's stats, they last for as long as its URL stays in the pool. */
export class TargetFailureLog {
  latest: TargetFailure | null = null
  readonly byCause: Record<string, number> = {}
  private readonly pool: TargetPool
  private readonly target: string
  private nextWarning = 0

  constructor(pool: TargetPool, target: string) {
    this.pool = pool
    this.target = target
  }

  count(cause: string, causeDetail?: string): TargetFailure {
    this.byCause[cause] = (this.byCause[cause] ?? 0) + 1
    return (this.latest = { cause, causeDetail: causeDetail ?? null, time: Date.now() })
  }

  /**
   * Counts an attempt that is being interrupted for lack of time, if the balancer then counts it as a failure. Only the
   * balancer knows whose deadline expired, and whether a stall of this process used it up.
   */
  countTimeout(cause: string): void {
    queueMicrotask(() => {
      const explained = Object.values(this.byCause).reduce((sum, count) => sum + count, 0)
      if (explained < this.pool.failuresOf(this.target)) this.count(cause)
    })
  }

  /** Counts and publishes a failure, if it is the target's. */
  report({ countsAgainstTarget, reason, causeDetail }: UpstreamFailed): void {
    if (!countsAgainstTarget) return
    const { pool, target } = this
    pool.publish({ _tag: "TargetFailed", policy: pool.name, target, ...this.count(reason, causeDetail) })
  }

  /** Logs, at most once a minute, a failure that the operator must fix. A health check logs an unreachable target itself. */
  warn({ local, countsAgainstTarget, reason, code, progress }: UpstreamFailed, isCheck: boolean): Effect.Effect<void> {
    if (local) return logShortage(code)
    const now = performance.now()
    const isTls = reason.startsWith("tls_")
    if (now < this.nextWarning || !(isTls || (countsAgainstTarget && progress === "unsent" && !isCheck)))
      return Effect.void
    this.nextWarning = now + WARNING_INTERVAL
    return Effect.logWarning(
      isTls
        ? explainHandshake(this.target, code)
        : `Pool ${JSON.stringify(this.pool.name)}: ${this.target} cannot be reached: ${describeCause(reason, code)}.`
    )
  }
}
