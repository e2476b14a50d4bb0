/** Prometheus's text format, for numbers that are kept elsewhere and read at each scrape. */
import * as Context from "effect/Context"
import { constVoid } from "effect/Function"
import * as Metric from "effect/Metric"
import * as PrometheusMetrics from "effect/observability/PrometheusMetrics"
import * as Predicate from "effect/Predicate"
import { BOUNDS, type Histogram } from "./histogram.ts"

export type Labels = Readonly<Record<string, string>>

export type Sample = readonly [labels: Labels, value: number]

/** Adds metrics to a copy of Effect's registry, so that Effect formats them and each name is declared once. */
export class Exposition {
  private readonly registry: Metric.MetricRegistry = new Map()
  private readonly taken = new Set<string>()
  private readonly context: Context.Context<never>

  constructor(context: Context.Context<never>) {
    this.context = Context.add(context, Metric.MetricRegistry, this.registry)
    for (const [key, metric] of Context.get(context, Metric.MetricRegistry)) {
      // Prometheus wants help for every metric, and some of Effect's own have none.
      this.registry.set(key, { ...metric, description: metric.description || metric.id.replaceAll("_", " ") })
      this.taken.add(metric.id)
    }
  }

  counter(name: string, help: string, samples: number | ReadonlyArray<Sample>): void {
    for (const [labels, count] of listed(samples)) this.add("Counter", name, help, labels, { count, incremental: true })
  }

  gauge(name: string, help: string, samples: number | ReadonlyArray<Sample>): void {
    for (const [labels, value] of listed(samples)) this.add("Gauge", name, help, labels, { value })
  }

  /** A histogram of seconds, from one of milliseconds. */
  histogram(name: string, help: string, samples: ReadonlyArray<readonly [Labels, Histogram]>): void {
    for (const [labels, { counts, sum }] of samples) {
      let count = 0
      const buckets = Array.from(counts, (own, index) => [(BOUNDS[index] ?? Infinity) / 1000, (count += own)])
      this.add("Histogram", name, help, labels, { buckets, count, sum: sum / 1000 })
    }
  }

  get text(): string {
    return PrometheusMetrics.formatUnsafe(this.context)
  }

  private add(type: Metric.Metric.Type, id: string, description: string, attributes: Labels, state: object): void {
    // An application that embeds the gateway may already export the likes of process_cpu_seconds_total.
    if (this.taken.has(id)) return
    const hooks = { get: () => state, update: constVoid, modify: constVoid }
    this.registry.set(`seawall/${this.registry.size}`, { id, type, description, attributes, hooks })
  }
}

const listed = (samples: number | ReadonlyArray<Sample>): ReadonlyArray<Sample> =>
  Predicate.isNumber(samples) ? [[{}, samples]] : samples
