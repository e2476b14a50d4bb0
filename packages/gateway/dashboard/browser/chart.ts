/** Small charts of time. Each is drawn in seconds and values, and stretched to fit by the browser. */
import { html, setText, svg, type Tone, type View } from "./dom.ts"
import type { Span } from "./history.ts"

/** A value for each second. The line breaks where there is none. */
type Values = ReadonlyArray<number | undefined>

export interface Plot {
  readonly span: Span
  readonly lines: ReadonlyArray<Values>
  /** The top of the scale is at least this. */
  readonly floor: number
  readonly headline: string
  readonly aside: string
}

/** The next of 1, 2, 5, 10, 20 and so on, so that the scale seldom jumps. */
const roundUp = (value: number): number => {
  const power = 10 ** Math.floor(Math.log10(value))
  return power * ([1, 2, 5].find((step) => step * power >= value) ?? 10)
}

/** The stretches of equal `kind`, leaving out those that have none. */
const stretches = <A, K>(values: ReadonlyArray<A>, kind: (value: A) => K | undefined) => {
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
  for (const run of stretches(values, (value) => value !== undefined || undefined)) {
    const heights = run.values.map((value = 0) => (100 - (100 * value) / top).toFixed(1))
    const end = run.from + heights.length
    const middle = heights.map((height, index) => `L${run.from + index + 0.5} ${height}`).join("")
    const shape = `${run.from} ${heights[0]}${middle}L${end} ${heights.at(-1)}`
    line += `M${shape}`
    area += `M${run.from} 100L${shape}V100Z`
  }
  return { line, area }
}

/** A canvas that is one unit wide for each second, with a mark at the second under the pointer. */
const canvas = (name: string, ...children: ReadonlyArray<SVGElement>) => {
  const mark = svg("path", { class: "mark" })
  const element = svg(
    "svg",
    { class: `${name} timed`, preserveAspectRatio: "none", "aria-hidden": "true" },
    ...children,
    mark
  )
  const fit = ({ seconds, pointed }: Span): void => {
    element.setAttribute("viewBox", `0 0 ${seconds.length} 100`)
    const index = seconds.indexOf(pointed ?? NaN)
    mark.setAttribute("d", index < 0 ? "" : `M${index + 0.5} 0V100`)
  }
  return { element, fit }
}

/** `legend` names each line, and gives it its colour. */
export const chart = (
  title: string,
  legend: ReadonlyArray<readonly [name: string, tone: Tone]>,
  format: (value: number) => string
): View<Plot> => {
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
    update({ span, lines, floor, ...words }) {
      const highest = Math.max(...lines.flat().map((value) => value ?? 0))
      const top = highest <= floor ? floor : roundUp(highest)
      for (const [index, { line, area }] of drawn.entries()) {
        const values = lines[index] ?? []
        // A red line along the bottom would draw the eye to a pool that has no errors.
        const isAlarm = legend[index]?.[1] === "bad" || legend[index]?.[1] === "warn"
        const shapes = paths(isAlarm && !values.some(Boolean) ? [] : values, top)
        line.setAttribute("d", shapes.line)
        area.setAttribute("d", shapes.area)
      }
      plot.fit(span)
      setText(scale, format(top))
      setText(headline, words.headline)
      setText(aside, words.aside)
    }
  }
}

/** A bar that is coloured by the state in each second. */
export const strip = (): View<{ readonly span: Span; readonly toneAt: (time: number) => Tone | undefined }> => {
  const bars = svg("g")
  const { element, fit } = canvas("strip", bars)
  return {
    element: html("div", {}, element),
    update({ span, toneAt }) {
      fit(span)
      bars.replaceChildren(
        ...stretches(span.seconds, toneAt).map(({ from, kind, values }) =>
          svg("rect", { x: String(from), width: String(values.length), height: "100", "data-tone": kind })
        )
      )
    }
  }
}
