/**
 * Exports policies' stats as Effect `Metric`s. Effect has no metric that is computed when it is read, so this writes
 * entries with their own `hooks` into the metric registry, which is behaviour that Effect does not declare.
 */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { constVoid } from "effect/Function"
import * as Metric from "effect/Metric"
import type * as Scope from "effect/Scope"

/** A metric that is read from a policy's stats when it is scraped, so that calls pay nothing for it. */
export interface MetricSpec<Stats> {
  readonly type: "Counter" | "Gauge"
  readonly name: string
  readonly description: string
  readonly read: (stats: Stats) => number
  /** Labels besides `policy`. Their values must come from a fixed set. */
  readonly labels: Metric.Metric.AttributeSet | undefined
}

type Define = <Stats>(
  name: string,
  description: string,
  read: (stats: Stats) => number,
  labels?: Metric.Metric.AttributeSet
) => MetricSpec<Stats>

const define =
  (type: "Counter" | "Gauge"): Define =>
  (name, description, read, labels) => ({ type, name: `seawall_${name}`, description, read, labels })

export const counter: Define = define("Counter")
export const gauge: Define = define("Gauge")

/** One entry in the metric registry. Policies of the same name share a series, which shows their sum. */
interface Series {
  readonly readers: Set<() => number>
  /** What closed policies had counted, so that a counter never goes down while it is exported. */
  retired: number
}

const seriesOf = new WeakMap<object, Series>()

/** The key and labels that Effect assigns to a metric, found by registering the metric in an empty registry. */
const describe = <Stats>(spec: MetricSpec<Stats>, policy: string, context: Context.Context<never>) => {
  const options = { description: spec.description, attributes: { policy, ...spec.labels } }
  const metric =
    spec.type === "Counter"
      ? Metric.counter(spec.name, { ...options, incremental: true })
      : Metric.gauge(spec.name, options)
  const scratch: Metric.MetricRegistry = new Map()
  metric.valueUnsafe(Context.add(context, Metric.MetricRegistry, scratch))
  return scratch
}

/** Adds the sum of `sources` to a metric's series. The returned function takes the last stats of each source that leaves. */
const register = <Stats>(
  spec: MetricSpec<Stats>,
  policy: string,
  sources: ReadonlySet<() => Stats>,
  context: Context.Context<never>
): Array<(last: Stats) => void> =>
  Array.from(describe(spec, policy, context), ([key, described]) => {
    const registry = Context.get(context, Metric.MetricRegistry)
    const series: Series = seriesOf.get(registry.get(key) ?? described) ?? { readers: new Set(), retired: 0 }
    if (series.readers.size === 0) {
      const get = () => {
        let total = series.retired
        for (const read of series.readers) total += read()
        return spec.type === "Counter" ? { count: total, incremental: true } : { value: total }
      }
      const metadata = { ...described, hooks: { get, update: constVoid, modify: constVoid } }
      seriesOf.set(metadata, series)
      registry.set(key, metadata)
    }
    const read = () => {
      let total = 0
      for (const stats of sources) total += spec.read(stats())
      return total
    }
    series.readers.add(read)
    return (last) => {
      if (spec.type === "Counter") series.retired += spec.read(last)
      if (sources.size === 0) series.readers.delete(read)
      if (series.readers.size === 0) registry.delete(key)
    }
  })

/** Exports metrics summed over its sources, while it has any. Only the first source pays for their registration. */
export class Exporter<Stats> {
  private readonly specs: ReadonlyArray<MetricSpec<Stats>>
  private readonly policy: string
  private readonly sources = new Set<() => Stats>()
  private onRemoved: ReadonlyArray<(last: Stats) => void> = []

  constructor(specs: ReadonlyArray<MetricSpec<Stats>>, policy: string) {
    this.specs = specs
    this.policy = policy
  }

  add(stats: () => Stats, context: Context.Context<never>): void {
    if (this.sources.size === 0) {
      this.onRemoved = this.specs.flatMap((spec) => register(spec, this.policy, this.sources, context))
    }
    this.sources.add(stats)
  }

  remove(stats: () => Stats): void {
    this.sources.delete(stats)
    const last = stats()
    for (const retire of this.onRemoved) retire(last)
  }
}

/** Exports a policy's metrics until the scope closes. */
export const exportMetrics = <Stats>(
  specs: ReadonlyArray<MetricSpec<Stats>>,
  policy: string,
  stats: () => Stats
): Effect.Effect<unknown, never, Scope.Scope> =>
  Effect.acquireRelease(
    Effect.withFiberSucceed((fiber) => {
      const exporter = new Exporter(specs, policy)
      exporter.add(stats, fiber.context)
      return exporter
    }),
    (exporter) => Effect.sync(() => exporter.remove(stats))
  )
