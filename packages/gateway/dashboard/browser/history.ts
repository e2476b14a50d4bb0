/** The last five minutes. Traffic comes from the gateway; the state of a pool is sampled while the page is open. */
import type { Point, Pool, Traffic } from "./api.ts"

const KEPT_MILLIS = 300_000

/** The seconds that the charts show, oldest first, and the one under the pointer. */
export interface TimeWindow {
  readonly seconds: ReadonlyArray<number>
  readonly hovered: number | undefined
}

const dropBefore = (series: Map<number, unknown>, oldest: number): void => {
  for (const time of series.keys()) if (time < oldest) series.delete(time)
}

export class Series {
  readonly points = new Map<number, Point>()
  readonly states = new Map<number, Pool>()
  /** For each sample, the targets whose latest attempts all failed. */
  private readonly failing = new WeakMap<Pool, ReadonlySet<string>>()
  private latest: Pool | undefined
  private readonly startedAt: number

  constructor(startedAt: number) {
    this.startedAt = startedAt
  }

  /** Records a pool's state. A target is failing from a sample with new failures and no new success, until a success. */
  sample(time: number, pool: Pool): void {
    const { latest } = this
    const before = new Map(latest?.targets.map((target) => [target.id, target]))
    const failing = pool.targets.filter(({ id, successes, failures }) => {
      const earlier = before.get(id) ?? { successes: 0, failures: 0 }
      return successes === earlier.successes && (failures > earlier.failures || this.isFailing(latest, id))
    })
    this.latest = { ...pool, policies: {}, cache: null }
    this.failing.set(this.latest, new Set(failing.map(({ id }) => id)))
    this.states.set(time, this.latest)
  }

  isFailing(sample: Pool | undefined, id: string): boolean {
    return sample !== undefined && this.failing.get(sample)?.has(id) === true
  }

  /** The traffic of one second, or undefined for a second before the gateway started. */
  at(time: number): Point | undefined {
    if (time <= this.startedAt - 1000) return undefined
    return this.points.get(time) ?? { time, requests: 0, errors: 0, refusals: 0, p50: null, p99: null }
  }

  /** Polling can miss a second or two, so this falls back to the sample before. */
  stateAt(time: number): Pool | undefined {
    return this.states.get(time) ?? this.states.get(time - 1000) ?? this.states.get(time - 2000)
  }

  /** The mean rates over the five seconds up to `until`, which are steadier to read than one second's. */
  recentRates(until: number): Pick<Point, "requests" | "errors" | "refusals"> {
    const points = [0, 1, 2, 3, 4].flatMap((back) => this.at(until - back * 1000) ?? [])
    const mean = (key: "requests" | "errors" | "refusals") =>
      points.reduce((sum, point) => sum + point[key], 0) / Math.max(1, points.length)
    return { requests: mean("requests"), errors: mean("errors"), refusals: mean("refusals") }
  }

  add(points: ReadonlyArray<Point>, until: number): void {
    for (const point of points) this.points.set(point.time, point)
    dropBefore(this.points, until - KEPT_MILLIS)
    dropBefore(this.states, until - KEPT_MILLIS)
  }
}

/** The series of one gateway process. A restart of the gateway begins a new history. */
export class History {
  readonly startedAt: number
  readonly total: Series
  until: number | undefined
  private pools = new Map<string, Series>()

  constructor(startedAt: number) {
    this.startedAt = startedAt
    this.total = new Series(startedAt)
  }

  of(pool: string): Series {
    return this.pools.get(pool) ?? new Series(this.startedAt)
  }

  add({ until, total, pools: traffic }: Traffic, pools: ReadonlyArray<Pool>): void {
    this.until = until
    this.total.add(total, until)
    this.pools = new Map(pools.map(({ name }) => [name, this.of(name)]))
    const points = new Map(traffic.map((pool) => [pool.name, pool.points]))
    for (const pool of pools) {
      this.of(pool.name).add(points.get(pool.name) ?? [], until)
      this.of(pool.name).sample(until, pool)
    }
  }

  lastSeconds(length: number): ReadonlyArray<number> {
    return Array.from({ length }, (_, index) => (this.until ?? 0) - (length - 1 - index) * 1000)
  }
}
