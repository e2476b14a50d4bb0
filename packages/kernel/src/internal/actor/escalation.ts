import * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Pull from "effect/Pull"
import * as Schedule from "effect/Schedule"
import type { Rung, Strategy } from "./options.ts"

type NextDelay = (now: number, input: unknown) => Pull.Pull<[unknown, Duration.Duration], never, unknown>

interface Use {
  readonly rung: Rung
  /** When each failure that it answered within its window happened, oldest first. */
  times: Array<number>
  nextDelay: NextDelay | undefined
}

/** What to do about a failure. */
export interface Step {
  readonly strategy: Strategy
  readonly delay: Duration.Duration
}

/** The recovery strategies in order of escalation, and how much of each has been used. */
export interface Escalation {
  /**
   * Takes an attempt from the first strategy that has one left. Every attempt to recover from one failure passes the
   * same `failedAt`, so that slow attempts cannot outlast their window and go on for ever.
   */
  readonly next: (failedAt: number) => Effect.Effect<Step | undefined>
  /** The last attempt worked. It is given back if the failure was not the actor's fault. */
  readonly succeeded: (options: { readonly counts: boolean }) => void
  readonly reset: () => void
}

export const makeLadder = (rungs: ReadonlyArray<Rung>): Escalation => {
  const uses = rungs.map((rung): Use => ({ rung, times: [], nextDelay: undefined }))
  /** Only an operator takes an actor back from its backup or reduced handlers. */
  let floor = 0
  let last = 0
  return {
    next: Effect.fnUntraced(function* (failedAt) {
      for (const [index, use] of uses.entries()) {
        const { strategy, maxRestarts, window, restartDelay } = use.rung
        use.times = use.times.filter((time) => time > failedAt - window)
        if (index < floor || use.times.length >= maxRestarts) continue
        if (use.times.length === 0 || use.nextDelay === undefined) use.nextDelay = yield* Schedule.toStep(restartDelay)
        const now = yield* Clock.currentTimeMillis
        const next = yield* Pull.catchDone(use.nextDelay(now, undefined), () => Effect.undefined)
        if (next === undefined) continue
        use.times.push(failedAt)
        last = index
        return { strategy, delay: Duration.max(next[1], Duration.zero) }
      }
      return undefined
    }),
    succeeded({ counts }) {
      const use = uses[last]
      if (use?.rung.strategy === "failover" || use?.rung.strategy === "degrade") floor = last
      if (!counts) use?.times.pop()
    },
    reset() {
      floor = 0
      for (const use of uses) use.times = []
    }
  }
}
