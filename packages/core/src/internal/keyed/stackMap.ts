import { KeyMap } from "../collections/keyMap.ts"
import { Permit } from "../runtime/permits.ts"
import type { Timers } from "../time/timers.ts"
import { IdleOrder } from "./evictionOrder.ts"
import { type KeyedContext, StackEntry } from "./stackEntry.ts"
import type { KeyedOptions } from "./settings.ts"
import { type Loss, evictionCostOf } from "./evictionCost.ts"

/** Keeps a key's stack from eviction. It is held like a permit, so whatever retains a call's permits retains it too. */
export class Lease extends Permit {
  readonly instance: StackEntry
  private readonly table: StackMap

  constructor(table: StackMap, instance: StackEntry, outer: Permit | undefined) {
    super(outer, 1)
    this.table = table
    this.instance = instance
  }

  protected onRelease(): void {
    this.table.leave(this.instance)
  }
}

/** How the policy that owns a table hears what happens in it. */
export interface TableListener {
  readonly added: (instance: StackEntry) => void
  /** The listener closes the instance's scope. */
  readonly evicted: (instance: StackEntry, loss: Loss) => void
}

/** The stacks of a keyed policy, within its bound. */
export class StackMap {
  busy = 0
  closed = false
  options: KeyedOptions
  /** Whether a stack has been made or changed under the present options, and so has logged what there is to say. */
  announced = false
  private readonly instances = new KeyMap<string, StackEntry>()
  private readonly idle: IdleOrder<StackEntry>
  private readonly home: KeyedContext
  private readonly timers: Timers
  private readonly listener: TableListener

  constructor(options: KeyedOptions, home: KeyedContext, timers: Timers, listener: TableListener) {
    this.options = options
    this.home = home
    this.timers = timers
    this.listener = listener
    this.idle = new IdleOrder((instance, now) => evictionCostOf(instance.read(), this.options, now))
  }

  get size(): number {
    return this.instances.size
  }

  find(key: string): StackEntry | undefined {
    return this.instances.get(key)
  }

  all(): ReadonlyArray<StackEntry> {
    return this.instances.keys().flatMap((key) => this.find(key) ?? [])
  }

  /** Leases the key's stack, which is made if need be. It gives nothing if there is no room, or the table has closed. */
  enter(key: string, outer: Permit | undefined): Lease | undefined {
    const known = this.find(key)
    if (known === undefined && (this.closed || this.busy >= this.options.maxKeys)) return undefined
    const instance = known ?? this.add(key)
    if (instance.users++ === 0) this.busy++
    this.idle.remove(instance)
    // Evicting after adding keeps the shared metric series alive, so that their counters never start again.
    if (known === undefined) this.trim()
    return new Lease(this, instance, outer)
  }

  leave(instance: StackEntry): void {
    if (--instance.users > 0) return
    this.busy--
    if (this.closed) return
    instance.idleSince = this.timers.now()
    this.idle.add(instance)
    this.trim()
  }

  /** Judges the idle stacks afresh after their settings have changed, and evicts those that no longer fit. */
  review(): void {
    const idle = this.all().filter((instance) => instance.users === 0)
    for (const instance of idle.sort((a, b) => a.idleSince - b.idleSince)) this.idle.add(instance)
    this.trim()
  }

  /** Refuses every key from now on, and gives the stacks that are left to close. */
  close(): ReadonlyArray<StackEntry> {
    const all = this.all()
    this.closed = true
    for (const instance of all) this.idle.remove(instance)
    this.instances.clear()
    return all
  }

  private add(key: string): StackEntry {
    const { maxKeys: _, ...stack } = this.options
    const instance = new StackEntry(key, stack, this.home, this.announced, this.timers.now())
    this.announced = true
    this.instances.set(key, instance)
    this.listener.added(instance)
    return instance
  }

  private trim(): void {
    while (this.size > this.options.maxKeys) {
      const victim = this.idle.take(this.timers.now())
      if (victim === undefined) return
      this.instances.delete(victim.item.key)
      this.listener.evicted(victim.item, victim.loss)
    }
  }
}
