/** Twice the load that a server can take. How much useful work gets done, and whose? */
import { Policy, Priority } from "@seawall/core"
import { Effect, Random } from "effect"
import type { Chart } from "./chart.ts"
import { bySecond, offer, quantiles, type Sample, server } from "./traffic.ts"
import { simulate } from "./virtualTime.ts"

/** 20 workers at a mean of 100 ms. */
const CAPACITY = 200
const load = { perSecond: 2 * CAPACITY, seconds: 120 }

/** Critical and normal calls together are 80% of the capacity. */
const priorityOf = (draw: number): Priority.Priority => (draw < 0.1 ? "critical" : draw < 0.4 ? "normal" : "low")

const run = (settings: Policy.Settings) =>
  simulate(
    "overload",
    Effect.gen(function* () {
      const request = server(20, Random.nextBetween(50, 150))
      const stack = yield* Policy.make({ name: "api", deadline: "1 second", ...settings })
      const call = Effect.map(Random.next, (draw) => {
        const priority = priorityOf(draw)
        return [{ priority }, Priority.at(stack.execute(request), priority)] as const
      })
      return yield* offer(load, call)
    })
  )

const good = <S extends Sample>(samples: ReadonlyArray<S>): ReadonlyArray<S> => samples.filter(({ ok }) => ok)

const line = (samples: ReadonlyArray<Sample>) =>
  bySecond(good(samples), load.seconds).map((count, second) => [second + 0.5, count] as const)

export const overload = () => {
  const plain = run({})
  const limited = run({ adaptive: {} })
  const at = (level: Priority.Priority) => limited.filter(({ priority }) => priority === level)
  const served = (level: Priority.Priority) => good(at(level)).length / at(level).length
  const goodput = (samples: ReadonlyArray<Sample>) => good(samples).length / load.seconds / CAPACITY
  const chart: Chart = {
    title: "Calls answered in time, at twice the capacity of 200 a second",
    x: { label: "second in which the call was made", max: load.seconds, step: 20 },
    y: { label: "calls a second", max: 400, step: 100 },
    lines: { "No limit": line(plain), "Adaptive limit": line(limited), "Of those, critical": line(at("critical")) }
  }
  return {
    chart,
    figures: {
      plainGoodput: goodput(plain),
      limitedGoodput: goodput(limited),
      limitedP99Millis: quantiles(good(limited))(0.99),
      criticalServed: served("critical"),
      normalServed: served("normal"),
      lowServed: served("low")
    }
  }
}
