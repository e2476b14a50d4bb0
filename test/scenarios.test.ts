import { readFileSync } from "node:fs"
import { join } from "node:path"
import { expect, it } from "vitest"
import { toSvg } from "../bench/scenarios/chart.ts"
import { overload } from "../bench/scenarios/overload.ts"
import { retryStorm } from "../bench/scenarios/retryStorm.ts"
import { tail } from "../bench/scenarios/tail.ts"
import { root } from "./support/process.ts"

const read = (file) => readFileSync(join(root, "docs", file), "utf8")
const percent = (fraction) => `${(100 * fraction).toFixed(1)}%`
const millis = (value) => `${Math.round(value).toLocaleString("en")} ms`

/** The manual must show the chart and figures of this run. `npm run scenarios` redraws the charts. */
const expectInManual = (name, chart, figures) => {
  expect(read(`charts/${name}.svg`)).toBe(toSvg(chart))
  for (const figure of figures) expect(read("reference/performance.md").replaceAll("\n", " ")).toContain(` ${figure}`)
}

it("hedging cuts p99.9 at least tenfold for at most 5% more calls", () => {
  const { chart, figures } = tail()
  expect(figures.plainP999Millis / figures.hedgedP999Millis).toBeGreaterThanOrEqual(10)
  expect(figures.extraCalls).toBeLessThanOrEqual(0.05)
  expectInManual("tail", chart, [
    millis(figures.plainP999Millis),
    millis(figures.hedgedP999Millis),
    percent(figures.extraCalls)
  ])
})

it("a retry storm never ends with plain retries, and soon does under the production preset", () => {
  const { chart, figures } = retryStorm()
  const { plainBestShareAfter, oneClientSeconds, tenClientsSeconds, hundredClientsSeconds } = figures
  expect(plainBestShareAfter).toBe(0)
  expect(oneClientSeconds).toBeLessThanOrEqual(2)
  expect(tenClientsSeconds).toBeLessThanOrEqual(10)
  expect(hundredClientsSeconds).toBeLessThanOrEqual(25)
  expectInManual(
    "retry-storm",
    chart,
    [oneClientSeconds, tenClientsSeconds, hundredClientsSeconds].map((seconds) => `${seconds} s `)
  )
})

it("at twice capacity the adaptive limit keeps goodput above 90%, and critical calls are the last to suffer", () => {
  const { chart, figures } = overload()
  const { plainGoodput, limitedGoodput, criticalServed, normalServed, lowServed } = figures
  expect(plainGoodput).toBeLessThan(0.1)
  expect(limitedGoodput).toBeGreaterThan(0.9)
  expect(criticalServed).toBe(1)
  expect(normalServed).toBeGreaterThan(2 * lowServed)
  expectInManual(
    "overload",
    chart,
    [plainGoodput, limitedGoodput, criticalServed, normalServed, lowServed].map(percent)
  )
})
