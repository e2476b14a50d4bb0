/** One call in a hundred is slow. Does a hedge hide it? */
import { Policy } from "@seawall/core"
import { Effect, Random } from "effect"
import type { Chart } from "./chart.ts"
import { offer, quantiles } from "./traffic.ts"
import { simulate } from "./virtualTime.ts"

const load = { perSecond: 500, seconds: 100 }

/** 1% take 1 to 2 s. The others take 10 ms, plus an exponential part with a mean of 10 ms. */
const latency = Effect.map(Effect.all([Random.next, Random.next]), ([kind, spread]) =>
  kind < 0.01 ? 1000 + 1000 * spread : 10 - 10 * Math.log(1 - spread)
)

const run = (settings: Policy.Settings) =>
  simulate(
    "tail",
    Effect.gen(function* () {
      let attempts = 0
      const stack = yield* Policy.make({ name: "search", ...settings })
      const attempt = Effect.flatMap(latency, (millis) => (attempts++, Effect.sleep(millis)))
      const samples = yield* offer(load, Effect.succeed([{}, stack.execute(attempt)] as const))
      return { at: quantiles(samples), extraCalls: attempts / samples.length - 1 }
    })
  )

export const tail = () => {
  const plain = run({})
  const hedged = run({ hedge: { quantile: 0.96 } })
  const nines = Array.from({ length: 64 }, (_, step) => 0.3 + step * 0.05)
  const line = ({ at }: typeof plain) => nines.map((x) => [x, at(1 - 10 ** -x)] as const)
  const chart: Chart = {
    title: "Latency when 1% of calls are slow",
    x: { label: "percentile", max: 3.5, ticks: { 0.3: "50", 1: "90", 2: "99", 3: "99.9" } },
    y: { label: "milliseconds", max: 2000, step: 500 },
    lines: { "No hedge": line(plain), "Hedge at the 96th percentile": line(hedged) }
  }
  return {
    chart,
    figures: { plainP999Millis: plain.at(0.999), hedgedP999Millis: hedged.at(0.999), extraCalls: hedged.extraCalls }
  }
}
