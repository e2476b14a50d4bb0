/** Small time-series charts, in SVG. The x unit is one second, and the browser stretches each chart to fit. */
import { html, setText, svg, type Tone, type View } from "./dom.ts"
import type { TimeWindow } from "./history.ts"

/** A value for each second. The line breaks where there is none. */
type Values = ReadonlyArray<number | undefined>

export interface Plot {
  readonly timeWindow: TimeWindow
  readonly lines: ReadonlyArray<Values>
  /** The lowest value for the top of the scale. */
  readonly minScale: number
  readonly headline: string
  readonly aside: string
}

/** Rounds up to 1, 2, 5, 10, 20 and so on, so that the scale seldom jumps. */
const roundUp = (value: number): number => {
  const power = 10 ** Math.floor(Math.log10(value))
  return power * ([1, 2, 5].find((step) => step * power >= value) ?? 10)
}

/** Groups consecutive values of the same `kind`, and skips values whose kind is undefined. */
const segmentsOf = <A, K>(values: ReadonlyArray<A>, kind: (value: A) => K | undefined) => {
  const found: Array<{ readonly from: number; readonly kind: K; readonly values: Array<A> }> = []
  for (const [index, value] of values.entries()) {
    const [last, current] = [found.at(-1), kind(value)]
    if (current === undefined) continue
    if (last?.kind === current && last.from + last.values.length === index) last.values.push(value)
    else found.push({ from: index, kind: current, values: [value] })
  }
  return found
}

const paths = (values: Values, top: number): { readonly line: string; readonly area: string } => {
  let [line, area] = ["", ""]
  for (const segment of segmentsOf(values, (value) => value !== undefined || undefined)) {
    const heights = segment.values.map((value = 0) => (100 - (100 * value) / top).toFixed(1))
    const end = segment.from + heights.length
    const middle = heights.map((height, index) => `L${segment.from + index + 0.5} ${height}`).join("")
    const shape = `${segment.from} ${heights[0]}${middle}L${end} ${heights.at(-1)}`
    line += `M${shape}`
    area += `M${segment.from} 100L${shape}V100Z`
  }
  return { line, area }
}

/** A canvas that is one unit wide for each second, with a mark at the second under the pointer. */
const canvas = (name: string, ...children: ReadonlyArray<SVGElement>) => {
  const mark = svg("path", { class: "mark" })
  const attributes = { class: `${name} timed`, preserveAspectRatio: "none", "aria-hidden": "true" }
  const element = svg("svg", attributes, ...children, mark)
  const fit = ({ seconds, hovered }: TimeWindow): void => {
    element.setAttribute("viewBox", `0 0 ${seconds.length} 100`)
    const index = seconds.indexOf(hovered ?? NaN)
    mark.setAttribute("d", index < 0 ? "" : `M${index + 0.5} 0V100`)
  }
  return { element, fit }
}

/** `tones` has the colour of each line, by its name. */
export const chart = (
  title: string,
  tones: Readonly<Record<string, Tone>>,
  format: (value: number) => string
): View<Plot> => {
  const legend = Object.entries(tones)
  const drawn = legend.map(([, tone]) => ({
    area: svg("path", { class: "area", "data-tone": tone }),
    line: svg("path", { class: "line", "data-tone": tone })
  }))
  const grid = svg("path", { class: "grid", d: "M0 0H300M0 50H300M0 100H300" })
  const plot = canvas("plot", grid, ...drawn.map(({ area }) => area), ...drawn.map(({ line }) => line).reverse())
  const [headline, aside, scale] = [html("strong"), html("span", { class: "quiet" }), html("span", { class: "scale" })]
  const keys =
    legend.length < 2 ? [] : legend.map(([name, tone]) => html("span", { class: "key", "data-tone": tone }, name))
  return {
    element: html(
      "figure",
      { class: "chart", "aria-label": title },
      html("figcaption", {}, html("span", {}, title), ...keys),
      html("p", {}, headline, aside),
      html("div", { class: "frame" }, plot.element, scale)
    ),
    update({ timeWindow, lines, minScale, ...labels }) {
      const highest = Math.max(...lines.flat().map((value) => value ?? 0))
      const top = highest <= minScale ? minScale : roundUp(highest)
      for (const [index, { line, area }] of drawn.entries()) {
        const values = lines[index] ?? []
        // A red line along the bottom would draw the eye to a pool that has no errors.
        const isAlarm = legend[index]?.[1] === "bad" || legend[index]?.[1] === "warn"
        const shapes = paths(isAlarm && !values.some(Boolean) ? [] : values, top)
        line.setAttribute("d", shapes.line)
        area.setAttribute("d", shapes.area)
      }
      plot.fit(timeWindow)
      setText(scale, format(top))
      setText(headline, labels.headline)
      setText(aside, labels.aside)
    }
  }
}

/** A bar that is coloured by the state in each second. */
export const stateBar = (): View<{
  readonly timeWindow: TimeWindow
  readonly toneAt: (time: number) => Tone | undefined
}> => {
  const bars = svg("g")
  const { element, fit } = canvas("strip", bars)
  return {
    element: html("div", {}, element),
    update({ timeWindow, toneAt }) {
      fit(timeWindow)
      bars.replaceChildren(
        ...segmentsOf(timeWindow.seconds, toneAt).map(({ from, kind, values }) =>
          svg("rect", { x: String(from), width: String(values.length), height: "100", "data-tone": kind })
        )
      )
    }
  }
}
