/** The work that every durable engine is given: 300 runs of 10 actions, 50 at a time. Each action adds one to a count. */
import type { Figures } from "../../harness/suite.ts"
import { median, millisOf } from "../../harness/timing.ts"

export const RUNS = 300
export const STEPS = 10
const AT_A_TIME = 50
/** Every engine warms up for this long and is then timed for as long, so a fast one is not judged on a moment. */
const PHASE = 4000

/** Repeats the workload, and returns its median rate. `runOne` takes a run to its end, and returns its result. */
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
  const phase = async (name: string) => {
    const times: Array<number> = []
    for (const until = performance.now() + PHASE; performance.now() < until;) {
      times.push(await millisOf(() => batch(`${name}-${times.length}`)))
    }
    return times
  }
  await phase("warm-up")
  return { "steps/s": (RUNS * STEPS * 1000) / median(await phase("timed")) }
}
