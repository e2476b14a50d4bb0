/** A cache's read path: when a call is served from the store, when a lookup runs, and which results are stored. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { Classifier } from "../../Policy.ts"
import type { Event, Lifetime, Options, Settings, Stats } from "../../ResultCache.ts"
import { checkKey, maxLookupAgeOf, SingleFlight } from "../coalesce/singleFlight.ts"
import { CurrentDeadline } from "../deadline/context.ts"
import { Call } from "../pipeline/call.ts"
import { classify, valueOrError } from "../pipeline/classify.ts"
import { isLocalError } from "../pipeline/localErrors.ts"
import type { BackgroundFibers } from "../runtime/backgroundFibers.ts"
import type { AnyFiber } from "../runtime/fibers.ts"
import { annotate, type Monitor } from "../telemetry/monitor.ts"
import type { Timers } from "../time/timers.ts"
import { checkWeight, limitsOf, parseLifetime } from "./settings.ts"
import { type CacheEntry, EntryStore } from "./store.ts"

export interface ReadThroughContext<K, A, E> {
  readonly options: Options<K, A, E>
  readonly timers: Timers
  /** Owns the fibers of background refreshes. */
  readonly background: BackgroundFibers
  readonly emitter: () => Monitor<Stats, Event<K>>["emit"]
}

/** A placeholder for `classify`. A cache is outside any stack, so it has no call options and no timeout of its own. */
const plainCall = new Call(Effect.void, {}, undefined)

export class ReadThrough<K, A, E> {
  readonly store: EntryStore<K, A>
  readonly flights: SingleFlight<K, A, E>
  readonly totals = {
    hits: 0,
    staleHits: 0,
    misses: 0,
    shared: 0,
    staleOnError: 0,
    refreshes: 0,
    refreshFailures: 0,
    evictions: 0,
    expirations: 0
  }
  private maxRefreshes = 0
  private closed = false
  private readonly context: ReadThroughContext<K, A, E>
  private readonly classifier: Classifier

  constructor(context: ReadThroughContext<K, A, E>) {
    const settings = context.options
    this.context = context
    // The cast is safe: the hooks are only called with this cache's own values and errors.
    this.classifier = settings as Classifier
    this.store = new EntryStore(limitsOf(settings), (key, reason) => {
      this.totals[reason === "capacity" ? "evictions" : "expirations"]++
      context.emitter()?.({ _tag: "CacheEvicted", key, reason })
    })
    this.flights = new SingleFlight(maxLookupAgeOf(settings), context.timers, {
      onCall: (_key, caller, shared) => {
        if (!shared) return
        this.totals.shared++
        annotate(caller, "cache.shared", true)
      },
      onCompleted: (key, exit, lookup) => {
        if (classify(exit, this.classifier, plainCall, lookup) !== "success") return
        // An error that is classified as a success, such as "not found", means that the key now has no value.
        if (Exit.isSuccess(exit)) this.put(key, exit.value, undefined)
        else this.store.delete(key)
      }
    })
    this.reconfigure(settings)
  }

  reconfigure(settings: Settings): void {
    this.store.reconfigure(limitsOf(settings), this.context.timers.now())
    this.flights.maxAge = maxLookupAgeOf(settings)
    this.maxRefreshes = settings.maxRefreshes ?? 100
  }

  /** Drops every value and stores no more. Calls still get the results of their lookups. */
  close(): void {
    this.closed = true
    this.store.clear()
  }

  /** Stores a value. Throws, and changes nothing, if the key or the lifetime is invalid or a hook fails. */
  put(key: K, value: A, lifetime: Lifetime | undefined): void {
    if (this.closed) return
    checkKey(key)
    const { options, timers } = this.context
    const { name } = options
    const fromHook = parseLifetime(name, options.lifetime?.(value, key))
    const overrides = lifetime === undefined ? fromHook : { ...fromHook, ...parseLifetime(name, lifetime) }
    const weight = options.weigh === undefined ? 1 : checkWeight(name, options.weigh(value, key))
    this.store.put(key, value, weight, overrides, timers.now())
  }

  /** Returns the key's entry and records a hit, if the entry is fresh. */
  findFresh(key: K, caller: AnyFiber): CacheEntry<K, A> | undefined {
    const entry = this.store.find(key)
    if (entry === undefined || this.store.freshness(entry, this.context.timers.now()) !== "fresh") return undefined
    this.recordHit(entry, caller, false)
    return entry
  }

  recordMiss(key: K, caller: AnyFiber): void {
    this.totals.misses++
    annotate(caller, "cache.result", "miss")
    this.context.emitter()?.routine?.({ _tag: "CacheMiss", key })
  }

  through(key: K, lookup: Effect.Effect<A, E>, caller: AnyFiber): Effect.Effect<A, E> {
    const entry = this.findFresh(key, caller)
    if (entry !== undefined) return Effect.succeed(entry.value)
    // A lookup that read its own stale value would store it again as fresh.
    if (this.flights.isInsideLookup(key, caller)) return Effect.scoped(lookup)
    const shared = this.flights.share(key, lookup, caller, () => this.serveImmediately(key, lookup, caller))
    return Effect.flatMap(Effect.exit(shared), (exit) => this.serveStaleOnError(key, exit, caller) ?? exit)
  }

  private recordHit(entry: CacheEntry<K, A>, caller: AnyFiber, stale: boolean): void {
    this.store.use(entry)
    this.totals.hits++
    if (stale) this.totals.staleHits++
    annotate(caller, "cache.result", stale ? "stale" : "hit")
    this.context.emitter()?.routine?.({ _tag: "CacheHit", key: entry.key, stale })
  }

  /** Serves a fresh or revalidating value, or records a miss. A lookup may have ended since `through` checked. */
  private serveImmediately(key: K, lookup: Effect.Effect<A, E>, caller: AnyFiber): Effect.Effect<A> | undefined {
    const entry = this.store.find(key)
    const freshness = entry && this.store.freshness(entry, this.context.timers.now())
    const isServable = freshness === "fresh" || freshness === "revalidate"
    if (entry === undefined || !isServable) return void this.recordMiss(key, caller)
    this.recordHit(entry, caller, freshness === "revalidate")
    if (freshness === "revalidate") this.refresh(entry, lookup, caller)
    return Effect.succeed(entry.value)
  }

  /** Whether a lookup failed at the dependency, or was rejected or timed out locally. */
  private isFailure(exit: Exit.Exit<A, E>, fiber: AnyFiber): boolean {
    if (Exit.isFailure(exit) && isLocalError(valueOrError(exit))) return true
    return classify(exit, this.classifier, plainCall, fiber) === "failure"
  }

  /** Returns the stored value in place of a failure, unless the value has expired. Defects are never replaced. */
  private serveStaleOnError(key: K, exit: Exit.Exit<A, E>, caller: AnyFiber): Effect.Effect<A> | undefined {
    if (Exit.hasDies(exit) || !this.isFailure(exit, caller)) return undefined
    const entry = this.store.find(key)
    if (entry === undefined || this.store.freshness(entry, this.context.timers.now()) === "expired") return undefined
    this.store.use(entry)
    this.totals.staleOnError++
    annotate(caller, "cache.result", "staleOnError")
    this.context.emitter()?.({ _tag: "CacheStaleOnError", key })
    return Effect.succeed(entry.value)
  }

  /** Refreshes an entry in the background, as one more caller of the lookup. It waits for at most `maxLookupAge`. */
  private refresh(entry: CacheEntry<K, A>, lookup: Effect.Effect<A, E>, caller: AnyFiber): void {
    const { background, timers, emitter } = this.context
    if (entry.refreshing || background.size >= this.maxRefreshes) return
    const { key } = entry
    entry.refreshing = true
    this.totals.refreshes++
    let refreshed = false
    const wait = Effect.withFiber((self) =>
      Effect.tap(this.flights.share(key, lookup, self), (value) =>
        Effect.sync(() => (refreshed = !this.isFailure(Exit.succeed(value), self)))
      )
    )
    const refreshContext = Context.add(caller.context, CurrentDeadline, undefined)
    // Yield first, so that the caller gets its stale value before any of the lookup runs.
    const refresher = Effect.runForkWith(refreshContext)(Effect.andThen(Effect.yieldNow, wait))
    const timer = timers.add(timers.now() + this.flights.maxAge, caller, () => refresher.interruptUnsafe())
    background.adopt(refresher, caller)
    refresher.addObserver(() => {
      timers.cancel(timer)
      entry.refreshing = false
      if (this.closed) return
      if (!refreshed) this.totals.refreshFailures++
      emitter()?.({ _tag: refreshed ? "CacheRefreshed" : "CacheRefreshFailed", key })
    })
  }
}
