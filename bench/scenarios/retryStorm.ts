/** A server near its capacity stalls for ten seconds. Do its clients' retries ever let it catch up? */
import { Policy, Presets } from "@seawall/core"
import { Effect, Random } from "effect"
import type { Chart } from "./chart.ts"
import { bySecond, offer, server } from "./traffic.ts"
import { simulate } from "./virtualTime.ts"

const CAPACITY = 300
const load = { perSecond: 280, seconds: 70 }
const outage = { from: 10, until: 20 }

const afterOutage = (time: number): number =>
  time >= outage.from * 1000 && time < outage.until * 1000 ? outage.until * 1000 : time

/** Each client is a process with a stack of its own. */
const run = (settings: Policy.Settings, clients: number) =>
  simulate(
    "storm",
    Effect.gen(function* () {
      const request = server(1, Effect.succeed(1000 / CAPACITY), afterOutage)
      const stacks = yield* Effect.replicateEffect(Policy.make({ name: "api", ...settings }), clients)
      const call = Effect.map(Effect.orDie(Random.choice(stacks)), (stack) => [{}, stack.execute(request)] as const)
      const samples = yield* offer(load, call)
      const made = bySecond(samples, load.seconds)
      const succeeded = bySecond(
        samples.filter(({ ok }) => ok),
        load.seconds
      )
      const shares = made.map((count, second) => (succeeded[second] ?? 0) / count)
      const wholeFrom = shares.findLastIndex((share) => share < 1) + 1
      return {
        line: shares.map((share, second) => [second + 0.5, 100 * share] as const),
        /** Seconds from the end of the outage until every new call succeeds. */
        recovery: wholeFrom === load.seconds ? Infinity : wholeFrom - outage.until,
        bestShareAfter: Math.max(...shares.slice(outage.until))
      }
    })
  )

export const retryStorm = () => {
  const { retry, timeout } = Presets.production
  const plain = run({ retry, timeout, budget: false }, 1)
  const one = run(Presets.production, 1)
  const ten = run(Presets.production, 10)
  const hundred = run(Presets.production, 100)
  const chart: Chart = {
    title: "Calls that succeed, around a 10 s outage",
    x: { label: "second in which the call was made", max: load.seconds, step: 10 },
    y: { label: "% of calls", max: 100, step: 25 },
    band: { ...outage, label: "outage" },
    lines: {
      "Plain retries": plain.line,
      "Preset, 1 client": one.line,
      "10 clients": ten.line,
      "100 clients": hundred.line
    }
  }
  return {
    chart,
    figures: {
      plainBestShareAfter: plain.bestShareAfter,
      oneClientSeconds: one.recovery,
      tenClientsSeconds: ten.recovery,
      hundredClientsSeconds: hundred.recovery
    }
  }
}
