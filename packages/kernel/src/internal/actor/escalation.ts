import * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Pull from "effect/Pull"
import * as Schedule from "effect/Schedule"
import type { RecoveryLevel, Strategy } from "./options.ts"

type NextDelay = (now: number, input: unknown) => Pull.Pull<[unknown, Duration.Duration], never, unknown>

interface LevelState {
  readonly level: RecoveryLevel
  /** When each failure that it answered within its window happened, oldest first. */
  times: Array<number>
  nextDelay: NextDelay | undefined
}

/** What to do about a failure. */
export interface RecoveryStep {
  readonly strategy: Strategy
  readonly delay: Duration.Duration
}

/** The recovery strategies in order of escalation, and how much of each has been used. */
export interface Escalation {
  /**
   * Takes an attempt from the first strategy that has one left. Every attempt to recover from one failure passes the
   * same `failedAt`, so that slow attempts cannot outlast their window and go on for ever.
   */
  readonly next: (failedAt: number) => Effect.Effect<RecoveryStep | undefined>
  /** The last attempt worked. It is given back if the failure was not the actor's fault. */
  readonly succeeded: (options: { readonly counts: boolean }) => void
  readonly reset: () => void
}

export const makeEscalation = (levels: ReadonlyArray<RecoveryLevel>): Escalation => {
  const states = levels.map((level): LevelState => ({ level, times: [], nextDelay: undefined }))
  /** Only an operator takes an actor back from its backup or reduced handlers. */
  let firstLevel = 0
  let last = 0
  return {
    next: Effect.fnUntraced(function* (failedAt) {
      for (const [index, state] of states.entries()) {
        const { strategy, maxRestarts, window, restartDelay } = state.level
        state.times = state.times.filter((time) => time > failedAt - window)
        if (index < firstLevel || state.times.length >= maxRestarts) continue
        if (state.times.length === 0 || state.nextDelay === undefined)
          state.nextDelay = yield* Schedule.toStep(restartDelay)
        const now = yield* Clock.currentTimeMillis
        const next = yield* Pull.catchDone(state.nextDelay(now, undefined), () => Effect.undefined)
        if (next === undefined) continue
        state.times.push(failedAt)
        last = index
        return { strategy, delay: Duration.max(next[1], Duration.zero) }
      }
      return undefined
    }),
    succeeded({ counts }) {
      const state = states[last]
      if (state?.level.strategy === "failover" || state?.level.strategy === "degrade") firstLevel = last
      if (!counts) state?.times.pop()
    },
    reset() {
      firstLevel = 0
      for (const state of states) state.times = []
    }
  }
}
