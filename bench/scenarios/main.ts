/** Runs the three scenarios, prints their figures, and draws their charts for the manual. */
import { writeFileSync } from "node:fs"
import { toSvg } from "./chart.ts"
import { overload } from "./overload.ts"
import { retryStorm } from "./retryStorm.ts"
import { tail } from "./tail.ts"

for (const [name, scenario] of Object.entries({ tail, "retry-storm": retryStorm, overload })) {
  const { chart, figures } = scenario()
  writeFileSync(new URL(`../../docs/charts/${name}.svg`, import.meta.url), toSvg(chart))
  console.log(chart.title)
  for (const [figure, value] of Object.entries(figures)) console.log(`  ${figure}: ${Number(value.toPrecision(4))}`)
}
