/** A line chart as SVG, for the manual. */

type Axis = { readonly label: string; readonly max: number } & (
  | { readonly step: number }
  | { readonly ticks: Readonly<Record<number, string>> }
)

export interface Chart {
  readonly title: string
  readonly x: Axis
  readonly y: Axis
  /** A shaded stretch of the x axis. */
  readonly band?: { readonly from: number; readonly until: number; readonly label: string }
  readonly lines: Readonly<Record<string, ReadonlyArray<readonly [x: number, y: number]>>>
}

const [WIDTH, HEIGHT] = [720, 320]
const plot = { left: 64, right: 700, top: 64, bottom: 272 }
// Okabe and Ito's colours, which stay apart for readers who are colour-blind.
const COLOURS = ["#d55e00", "#0072b2", "#009e73", "#cc79a7"]

const ticksOf = (axis: Axis): ReadonlyArray<readonly [number, string]> =>
  "ticks" in axis
    ? Object.entries(axis.ticks).map(([at, label]) => [Number(at), label])
    : Array.from({ length: axis.max / axis.step + 1 }, (_, index) => [index * axis.step, String(index * axis.step)])

const escape = (words: string): string => words.replaceAll("&", "&amp;").replaceAll("<", "&lt;")

const text = (x: number, y: number, words: string, attributes: string): string =>
  `<text x="${x}" y="${y}" ${attributes}>${escape(words)}</text>`

export const toSvg = ({ title, x, y, band, lines }: Chart): string => {
  const across = (value: number) => Math.round(plot.left + (value / x.max) * (plot.right - plot.left))
  const up = (value: number) => Math.round(plot.bottom - (value / y.max) * (plot.bottom - plot.top))
  const middle = 'text-anchor="middle"'
  const parts = [
    `<title>${escape(title)}</title>`,
    `<rect width="${WIDTH}" height="${HEIGHT}" fill="#fff"/>`,
    text(plot.left, 24, title, 'font-size="15" font-weight="bold"'),
    text((plot.left + plot.right) / 2, HEIGHT - 10, x.label, middle),
    text(-(plot.top + plot.bottom) / 2, 18, y.label, `${middle} transform="rotate(-90)"`)
  ]
  if (band !== undefined) {
    const [from, until] = [across(band.from), across(band.until)]
    parts.push(
      `<path d="M${from} ${plot.top}H${until}V${plot.bottom}H${from}Z" fill="#eee"/>`,
      text((from + until) / 2, plot.top + 84, band.label, middle)
    )
  }
  for (const [at, label] of ticksOf(x)) parts.push(text(across(at), plot.bottom + 18, label, middle))
  for (const [at, label] of ticksOf(y)) {
    parts.push(
      `<path d="M${plot.left} ${up(at)}H${plot.right}" stroke="#ddd"/>`,
      text(plot.left - 8, up(at) + 4, label, 'text-anchor="end"')
    )
  }
  let legend = plot.left
  for (const [index, [name, points]] of Object.entries(lines).entries()) {
    const stroke = `fill="none" stroke="${COLOURS[index]}" stroke-width="2" stroke-linejoin="round"`
    parts.push(
      `<path d="M${points.map(([atX, atY]) => `${across(atX)} ${up(atY)}`).join("L")}" ${stroke}/>`,
      `<path d="M${legend} 42h18" ${stroke}/>`,
      text(legend + 24, 46, name, 'text-anchor="start"')
    )
    legend += 44 + 7 * name.length
  }
  const open = `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${HEIGHT}" width="${WIDTH}" font-family="sans-serif" font-size="12" fill="#222">`
  return `${[open, ...parts, "</svg>"].join("\n")}\n`
}
