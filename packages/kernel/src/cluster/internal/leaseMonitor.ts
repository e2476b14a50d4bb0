/** How often the held shards are polled. Sharding has no notification of changes. */
export const TICK = 200

/** A gap between ticks that is longer than this means that the process was stalled. */
const STALL = 1500

/** After a stall, how long sharding gets to learn which shards it has lost. */
const STALE_TICKS = 1000 / TICK

/**
 * After an outage, the minimum time for runners to find each other again and commit the outcomes that they hold. They get
 * a whole lease if that is longer, because they contact the database only three times in each lease.
 */
const MIN_SETTLE_MILLIS = 5000

/** Watches which shards a runner holds, to decide when its leases can be trusted and when orphans may be recovered. */
export class LeaseMonitor {
  /** How many times the process has stalled. */
  stalls = 0
  private readonly settleTicks: number
  private lastTick: number
  private held: ReadonlySet<number> = new Set()
  private hasHeld = false
  private staleTicks = 0
  private settling = 0

  constructor(now: number, lease: number) {
    this.settleTicks = Math.ceil(Math.max(MIN_SETTLE_MILLIS, lease) / TICK)
    this.lastTick = now
  }

  /** Whether sharding's list of held shards can be trusted. Just after a stall, it may include leases that have expired. */
  isCurrent(now: number): boolean {
    return this.staleTicks === 0 && now - this.lastTick <= STALL
  }

  /**
   * False for a while after all shards were lost, as happens to every runner in an outage of the database. The first runner
   * to reconnect is assigned the others' shards while their attempts are still in flight, and those are not orphans.
   */
  get isSettled(): boolean {
    return this.settling === 0
  }

  /** Records the shards that are held now. Returns whether the worker should scan for runs. */
  tick(now: number, held: ReadonlySet<number>): boolean {
    const gained = [...held].some((shard) => !this.held.has(shard))
    const becomesCurrent = this.staleTicks === 1
    const settles = this.settling === 1

    if (now - this.lastTick > STALL) {
      this.stalls++
      this.staleTicks = STALE_TICKS
    } else this.staleTicks = Math.max(0, this.staleTicks - 1)
    this.settling = held.size === 0 && this.hasHeld ? this.settleTicks : Math.max(0, this.settling - 1)
    this.hasHeld ||= held.size > 0
    this.held = held
    this.lastTick = now
    return gained || becomesCurrent || settles
  }
}
