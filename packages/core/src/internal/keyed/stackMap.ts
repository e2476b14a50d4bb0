/** The stacks of a keyed policy: made on first use, counted while in use, and evicted when idle. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as References from "effect/References"
import * as Scope from "effect/Scope"
import type { Overloaded } from "../../Errors.ts"
import type { Options } from "../../KeyedPolicy.ts"
import type { Classifier, Settings as StackSettings, Stack, Tunable } from "../../Policy.ts"
import { KeyMap } from "../collections/keyMap.ts"
import type { ListNode } from "../collections/linkedList.ts"
import { CurrentKey } from "../distributed/backend.ts"
import type { Handler } from "../pipeline/call.ts"
import { Permit } from "../runtime/permits.ts"
import { assemble, type Assembly, toStack } from "../stack/make.ts"
import type { PolicyByKey } from "../stack/types.ts"
import { type EventBase, Hub } from "../telemetry/hub.ts"
import { EnclosingHub } from "../telemetry/monitor.ts"
import type { Timers } from "../time/timers.ts"
import { evictionCostOf, type EvictionLoss, type IdleStack, IdleStacks } from "./eviction.ts"

/** Forwards a stack's events, adding its key. */
class KeyedHub extends Hub<EventBase & { readonly key?: string }> {
  private readonly key: string

  constructor(parent: Hub<EventBase>, key: string) {
    super(parent)
    this.key = key
  }

  override publish(event: EventBase): void {
    super.publish({ ...event, key: this.key })
  }
}

/** Silences a stack as it is made or changed, so that a warning such as that for chaos is not logged for every key. */
export const withoutLogs = <A, E, R>(self: Effect.Effect<A, E, R>): Effect.Effect<A, E, R> =>
  Effect.provideService(self, References.MinimumLogLevel, "None")

/** What a `StackMap` needs from the keyed policy that owns it. */
export interface StackMapOwner {
  readonly context: Context.Context<never>
  readonly hub: Hub<EventBase>
  readonly timers: Timers
  readonly added: (entry: StackEntry) => void
  /** The owner must close the entry's scope. */
  readonly evicted: (entry: StackEntry, loss: EvictionLoss) => void
}

/** One key's stack. */
export class StackEntry {
  readonly key: string
  readonly scope: Scope.Closeable = Scope.makeUnsafe()
  /** The calls that use the stack, including background work that has outlived its call. */
  refCount = 0
  idleSince: number
  idlePosition: ListNode<StackEntry> | Exclude<EvictionLoss, "rested"> | undefined = undefined
  /** Caches the result of `forKey`, which costs as much to build as a call costs to run. */
  policy: Tunable<Overloaded> | undefined = undefined
  private readonly madeAt: number
  private readonly assembly: Assembly
  private publicStack: Stack<StackSettings> | undefined = undefined
  private cached: { next: Handler; shared: Classifier | undefined; handler: Handler } | undefined = undefined

  /** Makes the stack synchronously, so that two calls cannot both make a stack for the same key. */
  constructor(key: string, options: Assembly["options"], owner: StackMapOwner, quiet: boolean, now: number) {
    const context = owner.context.pipe(
      Context.add(Scope.Scope, this.scope),
      Context.add(EnclosingHub, new KeyedHub(owner.hub, key)),
      Context.add(CurrentKey, key)
    )
    const make = assemble(options)
    this.assembly = Effect.runSyncWith(context)(quiet ? withoutLogs(make) : make)
    this.key = key
    this.madeAt = this.idleSince = now
  }

  /** The stack's public interface. Calls do not need it, so it is built on first use. */
  get stack(): Stack<StackSettings> {
    return (this.publicStack ??= toStack<StackSettings>(this.assembly))
  }

  /** The stack's handler around `next`. It is cached, since `next` changes only inside a composition. */
  handler(next: Handler, shared: Classifier | undefined): Handler {
    if (this.cached?.next !== next || this.cached.shared !== shared) {
      this.cached = { next, shared, handler: this.assembly.stage.wrap(next, shared) }
    }
    return this.cached.handler
  }

  read(): IdleStack {
    // Each member is the policy that its key names.
    const circuitBreaker = this.assembly.policies.get("circuitBreaker") as PolicyByKey["circuitBreaker"] | undefined
    const rateLimiter = this.assembly.policies.get("rateLimiter") as PolicyByKey["rateLimiter"] | undefined
    return {
      circuitBreaker: circuitBreaker && Effect.runSync(circuitBreaker.stats),
      rateLimiter: rateLimiter && Effect.runSync(rateLimiter.stats),
      madeAt: this.madeAt,
      idleSince: this.idleSince
    }
  }
}

/** Keeps a key's stack from eviction. It is a `Permit`, so work that retains a call's permits retains the stack too. */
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

/** The stacks by key. At most `maxKeys` are kept, unless more than that are busy. */
export class StackMap {
  busy = 0
  closed = false
  options: Options
  /** Whether a stack has already logged the warnings for the current options. */
  hasLogged = false
  private readonly entries = new KeyMap<string, StackEntry>()
  private readonly idle: IdleStacks<StackEntry>
  private readonly owner: StackMapOwner

  constructor(options: Options, owner: StackMapOwner) {
    this.options = options
    this.owner = owner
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

  /** Takes a permit on the key's stack, making it if needed. Returns undefined if all keys are busy, or if closed. */
  acquire(key: string, outer: Permit | undefined): StackPermit | undefined {
    const known = this.find(key)
    if (known === undefined && (this.closed || this.busy >= this.options.maxKeys)) return undefined
    const entry = known ?? this.add(key)
    if (entry.refCount++ === 0) this.busy++
    this.idle.remove(entry)
    // Evict after adding, so that the stacks' common metric series stay registered and their counters never reset.
    if (known === undefined) this.evictToFit()
    return new StackPermit(this, entry, outer)
  }

  release(entry: StackEntry): void {
    if (--entry.refCount > 0) return
    this.busy--
    if (this.closed) return
    entry.idleSince = this.owner.timers.now()
    this.idle.add(entry)
    this.evictToFit()
  }

  /** Discards the assessments of the idle stacks after a change of settings, and evicts down to `maxKeys`. */
  reassessIdle(): void {
    const idle = this.all().filter((entry) => entry.refCount === 0)
    for (const entry of idle.sort((a, b) => a.idleSince - b.idleSince)) this.idle.add(entry)
    this.evictToFit()
  }

  /** Rejects every key from now on, and returns the stacks that the owner must close. */
  close(): ReadonlyArray<StackEntry> {
    const all = this.all()
    this.closed = true
    for (const entry of all) this.idle.remove(entry)
    this.entries.clear()
    return all
  }

  private add(key: string): StackEntry {
    const { maxKeys: _, ...stack } = this.options
    const entry = new StackEntry(key, stack, this.owner, this.hasLogged, this.owner.timers.now())
    this.hasLogged = true
    this.entries.set(key, entry)
    this.owner.added(entry)
    return entry
  }

  private evictToFit(): void {
    while (this.size > this.options.maxKeys) {
      const victim = this.idle.take(this.owner.timers.now())
      if (victim === undefined) return
      this.entries.delete(victim.item.key)
      this.owner.evicted(victim.item, victim.loss)
    }
  }
}
