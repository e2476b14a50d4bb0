/** Prometheus's text format, for numbers that are kept elsewhere and read at each scrape. */
import * as Context from "effect/Context"
import { constVoid } from "effect/Function"
import * as Metric from "effect/Metric"
import * as PrometheusMetrics from "effect/observability/PrometheusMetrics"
import * as Predicate from "effect/Predicate"

/** The upper bounds of a latency histogram's buckets, in milliseconds. */
const BOUNDS = [1, 2.5, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000, 30_000, 60_000]

/** Latencies since the start, as Prometheus counts them. */
export class Histogram {
  /** The count in each bucket, not cumulative. The last bucket has no upper bound. */
  readonly counts: Float64Array = new Float64Array(BOUNDS.length + 1)
  sum = 0

  record(millis: number): void {
    let index = 0
    while (millis > (BOUNDS[index] ?? Infinity)) index++
    this.counts[index] = (this.counts[index] ?? 0) + 1
    this.sum += millis
  }
}

export type Labels = Readonly<Record<string, string>>

export type Sample = readonly [labels: Labels, value: number]

/** Adds metrics to a copy of Effect's registry, so that Effect formats them and each name is declared once. */
export class Exposition {
  private readonly registry: Metric.MetricRegistry = new Map()
  private readonly existingNames = new Set<string>()
  private readonly context: Context.Context<never>

  constructor(context: Context.Context<never>) {
    this.context = Context.add(context, Metric.MetricRegistry, this.registry)
    for (const [key, metric] of Context.get(context, Metric.MetricRegistry)) {
      // Prometheus expects a help text for every metric, and some of Effect's own have none.
      this.registry.set(key, { ...metric, description: metric.description || metric.id.replaceAll("_", " ") })
      this.existingNames.add(metric.id)
    }
  }

  counter(name: string, help: string, samples: number | ReadonlyArray<Sample>): void {
    for (const [labels, count] of toSamples(samples))
      this.add("Counter", name, help, labels, { count, incremental: true })
  }

  gauge(name: string, help: string, samples: number | ReadonlyArray<Sample>): void {
    for (const [labels, value] of toSamples(samples)) this.add("Gauge", name, help, labels, { value })
  }

  /** Adds a histogram, converted from milliseconds to seconds. */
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
    // An application that embeds the gateway may already export a metric such as process_cpu_seconds_total.
    if (this.existingNames.has(id)) return
    const hooks = { get: () => state, update: constVoid, modify: constVoid }
    this.registry.set(`seawall/${this.registry.size}`, { id, type, description, attributes, hooks })
  }
}

const toSamples = (samples: number | ReadonlyArray<Sample>): ReadonlyArray<Sample> =>
  Predicate.isNumber(samples) ? [[{}, samples]] : samples
