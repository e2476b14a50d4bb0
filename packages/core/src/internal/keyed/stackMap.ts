import { KeyMap } from "../collections/keyMap.ts"
import { Permit } from "../runtime/permits.ts"
import type { Timers } from "../time/timers.ts"
import { IdleStacks } from "./evictionOrder.ts"
import { type KeyedContext, StackEntry } from "./stackEntry.ts"
import type { KeyedOptions } from "./settings.ts"
import { type EvictionLoss, evictionCostOf } from "./evictionCost.ts"

/** Keeps a key's stack from eviction. It is held like a permit, so whatever retains a call's permits retains it too. */
export class StackPermit extends Permit {
  readonly entry: StackEntry
  private readonly stacks: StackMap

  constructor(stacks: StackMap, entry: StackEntry, outer: Permit | undefined) {
    super(outer, 1)
    this.stacks = stacks
    this.entry = entry
  }

  protected onRelease(): void {
    this.stacks.release(this.entry)
  }
}

/** How the policy that owns a table hears what happens in it. */
export interface StackMapListener {
  readonly added: (entry: StackEntry) => void
  /** The listener closes the instance's scope. */
  readonly evicted: (entry: StackEntry, loss: EvictionLoss) => void
}

/** The stacks of a keyed policy, within its bound. */
export class StackMap {
  busy = 0
  closed = false
  options: KeyedOptions
  /** Whether a stack has been made or changed under the present options, and so has logged what there is to say. */
  hasLogged = false
  private readonly entries = new KeyMap<string, StackEntry>()
  private readonly idle: IdleStacks<StackEntry>
  private readonly keyedContext: KeyedContext
  private readonly timers: Timers
  private readonly listener: StackMapListener

  constructor(options: KeyedOptions, keyedContext: KeyedContext, timers: Timers, listener: StackMapListener) {
    this.options = options
    this.keyedContext = keyedContext
    this.timers = timers
    this.listener = listener
    this.idle = new IdleStacks((entry, now) => evictionCostOf(entry.read(), this.options, now))
  }

  get size(): number {
    return this.entries.size
  }

  find(key: string): StackEntry | undefined {
    return this.entries.get(key)
  }

  all(): ReadonlyArray<StackEntry> {
    return this.entries.keys().flatMap((key) => this.find(key) ?? [])
  }

  /** Leases the key's stack, which is made if need be. It gives nothing if there is no room, or the table has closed. */
  acquire(key: string, outer: Permit | undefined): StackPermit | undefined {
    const known = this.find(key)
    if (known === undefined && (this.closed || this.busy >= this.options.maxKeys)) return undefined
    const entry = known ?? this.add(key)
    if (entry.refCount++ === 0) this.busy++
    this.idle.remove(entry)
    // Evicting after adding keeps the shared metric series alive, so that their counters never start again.
    if (known === undefined) this.evictToFit()
    return new StackPermit(this, entry, outer)
  }

  release(entry: StackEntry): void {
    if (--entry.refCount > 0) return
    this.busy--
    if (this.closed) return
    entry.idleSince = this.timers.now()
    this.idle.add(entry)
    this.evictToFit()
  }

  /** Judges the idle stacks afresh after their settings have changed, and evicts those that no longer fit. */
  reassessIdle(): void {
    const idle = this.all().filter((entry) => entry.refCount === 0)
    for (const entry of idle.sort((a, b) => a.idleSince - b.idleSince)) this.idle.add(entry)
    this.evictToFit()
  }

  /** Refuses every key from now on, and gives the stacks that are left to close. */
  close(): ReadonlyArray<StackEntry> {
    const all = this.all()
    this.closed = true
    for (const entry of all) this.idle.remove(entry)
    this.entries.clear()
    return all
  }

  private add(key: string): StackEntry {
    const { maxKeys: _, ...stack } = this.options
    const entry = new StackEntry(key, stack, this.keyedContext, this.hasLogged, this.timers.now())
    this.hasLogged = true
    this.entries.set(key, entry)
    this.listener.added(entry)
    return entry
  }

  private evictToFit(): void {
    while (this.size > this.options.maxKeys) {
      const victim = this.idle.take(this.timers.now())
      if (victim === undefined) return
      this.entries.delete(victim.item.key)
      this.listener.evicted(victim.item, victim.loss)
    }
  }
}
