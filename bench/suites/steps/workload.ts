/** The work that every durable engine is given: 300 runs of 10 actions, 50 at a time. Each action adds one to a count. */
import type { Figures } from "../../harness/suite.ts"
import { median, millisOf } from "../../harness/timing.ts"

export const RUNS = 300
export const STEPS = 10
const AT_A_TIME = 50
const TIMED = 3

/** Runs the workload once to warm up, and then gives the median of three. `runOne` gives a run's result. */
export const stepRate = async (runOne: (id: string) => Promise<number>): Promise<Figures> => {
  const batch = (name: string) => {
    let started = 0
    const lane = async () => {
      while (started < RUNS) {
        const result = await runOne(`${name}-${started++}`)
        if (result !== STEPS) throw new Error(`A run counted ${result} steps.`)
      }
    }
    return Promise.all(Array.from({ length: AT_A_TIME }, lane))
  }
  await batch("warm-up")
  const times = []
  while (times.length < TIMED) times.push(await millisOf(() => batch(`timed-${times.length}`)))
  return { "steps/s": (RUNS * STEPS * 1000) / median(times) }
}
