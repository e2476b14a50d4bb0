/** How often the shards are looked at. Sharding says which are held, and not when that changes. */
export const TICK = 200

/** A gap between ticks that is longer than this means that the process stood still. */
const STALL = 1500

/** After a stall, the time that sharding gets to find out which of its shards it has lost. */
const DOUBT_TICKS = 1000 / TICK

/**
 * After an outage, the least time that the runners get to find each other again, and to commit the outcomes they hold.
 * They get a whole lease if that is longer, because they try the database only three times in each.
 */
const LEAST_SETTLE = 5000

/** What a runner can tell from the shards that it holds over time. */
export class LeaseMonitor {
  /** How many times the process has stood still. */
  stalls = 0
  private readonly settleTicks: number
  private lastTick: number
  private held: ReadonlySet<number> = new Set()
  private hasHeld = false
  private staleTicks = 0
  private settling = 0

  constructor(now: number, lease: number) {
    this.settleTicks = Math.ceil(Math.max(LEAST_SETTLE, lease) / TICK)
    this.lastTick = now
  }

  /** Whether sharding's word on what is held is fresh. A process that has just thawed still believes what it last heard. */
  isCurrent(now: number): boolean {
    return this.staleTicks === 0 && now - this.lastTick <= STALL
  }

  /**
   * False for a while after every shard was lost, which is what an outage of the database does to all runners at once.
   * The first to come back is given the shards of the others, whose attempts are still in progress.
   */
  get isSettled(): boolean {
    return this.settling === 0
  }

  /** Takes in the shards that are held now, and gives whether there may be runs to pick up. */
  tick(now: number, held: ReadonlySet<number>): boolean {
    const gained = [...held].some((shard) => !this.held.has(shard))
    const doubtEnds = this.staleTicks === 1
    const settles = this.settling === 1

    if (now - this.lastTick > STALL) {
      this.stalls++
      this.staleTicks = DOUBT_TICKS
    } else this.staleTicks = Math.max(0, this.staleTicks - 1)
    this.settling = held.size === 0 && this.hasHeld ? this.settleTicks : Math.max(0, this.settling - 1)
    this.hasHeld ||= held.size > 0
    this.held = held
    this.lastTick = now
    return gained || doubtEnds || settles
  }
}
