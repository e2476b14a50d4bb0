/**
 * One policy stack for each tenant or host, so that one key's failures and bursts do not affect the others.
 *
 * **Example**
 *
 * ```ts
 * import { KeyedPolicy } from "@seawall/core"
 * import { Effect } from "effect"
 *
 * declare const deliver: (url: URL) => Effect.Effect<void, Error>
 *
 * const makeWebhooks = Effect.gen(function* () {
 *   const hosts = yield* KeyedPolicy.make({ name: "hooks", maxKeys: 1000, circuitBreaker: {}, timeout: "5 seconds" })
 *   return (url: URL) => hosts.forKey(url.host).execute(deliver(url))
 * })
 * ```
 */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Predicate from "effect/Predicate"
import * as Result from "effect/Result"
import * as Scope from "effect/Scope"
import * as Semaphore from "effect/Semaphore"
import { type InvalidOptions, Overloaded } from "./Errors.ts"
import { type StackEntry, StackMap, type StackPermit, withoutLogs } from "./internal/keyed/stackMap.ts"
import * as Field from "./internal/options/fields.ts"
import { decodeOptions } from "./internal/options/issues.ts"
import { invalidOptions, validate } from "./internal/options/validate.ts"
import type { Handler } from "./internal/pipeline/call.ts"
import { makePolicyError } from "./internal/pipeline/localErrors.ts"
import { fromStage } from "./internal/pipeline/stage.ts"
import { BackgroundFibers } from "./internal/runtime/backgroundFibers.ts"
import type { AnyFiber } from "./internal/runtime/fibers.ts"
import { CurrentPermit, type Permit } from "./internal/runtime/permits.ts"
import { applyPatch } from "./internal/stack/make.ts"
import { stackFields, stackRule } from "./internal/stack/settings.ts"
import type { Exact, StackEvent } from "./internal/stack/types.ts"
import type { EventBase } from "./internal/telemetry/hub.ts"
import { counter, gauge, type MetricSpec } from "./internal/telemetry/metrics.ts"
import {
  annotate,
  annotateError,
  CurrentKeyedMetrics,
  EnclosingHub,
  KeyedMetrics,
  makeHub,
  makeMonitor,
  type Observable
} from "./internal/telemetry/monitor.ts"
import { currentTimers } from "./internal/time/timers.ts"
import type * as Policy from "./Policy.ts"

/** The settings of a keyed policy, which `reconfigure` can change: those of each key's stack, and `maxKeys`. */
export interface Settings extends Policy.Settings {
  /** The maximum number of keys that have a stack. */
  readonly maxKeys: number
}

/** What `make` takes: a name, the settings and any hooks. */
export interface Options extends Settings, Policy.Hooks {
  readonly name: string
}

/** A keyed policy's gauges and totals at one instant. */
export interface Stats {
  /** Keys that have a stack. It can exceed `maxKeys` for a while after that is lowered. */
  readonly keys: number
  /** Keys with a running or queued call, a retained permit, or background work. */
  readonly busy: number
  readonly maxKeys: number
  /** Stacks made, stacks evicted, and those evicted in any state but `rested`. */
  readonly added: number
  readonly evicted: number
  readonly evictedEarly: number
  /** Calls rejected because their key was new and `maxKeys` keys were busy. */
  readonly rejected: number
}

/**
 * The events about the keys themselves. The `state` of `KeyEvicted` says what the eviction lost. `rested`: nothing.
 * `failing`: a breaker's record of failures. `limited`: a rate limiter's spent permits, or its pause. `open`: a breaker
 * that was open, or forced either way. Idle stacks are evicted in that order.
 */
export type Event = EventBase & { readonly key: string } & (
    | { readonly _tag: "KeyAdded" }
    | { readonly _tag: "KeyEvicted"; readonly state: "rested" | "failing" | "limited" | "open" }
    | { readonly _tag: "Rejected"; readonly error: Overloaded }
  )

/** One stack for each key, all with options of type `O`. `events` includes every stack's events, with their key. */
export interface KeyedPolicy<O> extends Observable<Stats, Event | (StackEvent<O> & { readonly key: string })> {
  /** The policy for one key. Holding it does not prevent eviction: each call finds the key's stack, or makes it. */
  readonly forKey: (key: string) => Policy.Tunable<Policy.StackError<O> | Overloaded>
  /** The key's own stack, to force its breaker or take its permits. The key is busy until the scope closes. */
  readonly acquire: (key: string) => Effect.Effect<Policy.Stack<O>, Overloaded, Scope.Scope>
  /** The stats of every key that has a stack. Reading them does not count as using it. */
  readonly statsByKey: Effect.Effect<ReadonlyMap<string, Policy.StackStats<O>>>
  /** Changes the existing stacks, which keep their state, and those that are made later. */
  readonly reconfigure: (
    patch: Policy.StackPatch<O> & { readonly maxKeys?: number | undefined }
  ) => Effect.Effect<void, InvalidOptions>
}

const fields = { maxKeys: Field.count(1), ...stackFields }
const definition = Field.define<Settings, Policy.Hooks>(fields, Field.hooks, stackRule)

const evictions = (rested: string, read: (stats: Stats) => number) =>
  counter("keyed_evicted_total", "Stacks evicted, by whether they had fully rested", read, { rested })

const metrics: ReadonlyArray<MetricSpec<Stats>> = [
  gauge("keyed_keys", "Keys that have a stack", (stats) => stats.keys),
  gauge("keyed_busy", "Keys whose stack is in use", (stats) => stats.busy),
  counter("keyed_added_total", "Stacks made", (stats) => stats.added),
  evictions("true", (stats) => stats.evicted - stats.evictedEarly),
  evictions("false", (stats) => stats.evictedEarly),
  counter("keyed_rejected_total", "Calls refused because every key was busy", (stats) => stats.rejected)
]

const explainRejection = (stacks: StackMap): string =>
  stacks.closed
    ? "is closed. Keep the scope that made it open for as long as it is used"
    : `has no room for another key, because ${stacks.busy} are busy (maxKeys ${stacks.options.maxKeys}). ` +
      "Try again later, or raise maxKeys"

const closeEntry = (entry: StackEntry): Effect.Effect<void> =>
  Effect.uninterruptible(Scope.close(entry.scope, Exit.void))

/**
 * Makes a keyed policy from a stack's options and `maxKeys`. At that limit a new key evicts an idle one, or is rejected
 * with `Overloaded` if all are busy. Closing the scope closes every key's stack.
 */
export const make: <const O extends Options>(
  options: O & Exact<O, Options>
) => Effect.Effect<KeyedPolicy<O>, InvalidOptions, Scope.Scope> = Effect.fnUntraced(function* (input) {
  const options = yield* validate(definition.options, input)
  const { name } = options
  const context = yield* Effect.context<never>()
  const hub = yield* makeHub<EventBase>()
  const closing = yield* BackgroundFibers.make
  const totals = { added: 0, evicted: 0, evictedEarly: 0, rejected: 0 }

  const stacks: StackMap = new StackMap(options, {
    context: Context.add(context, CurrentKeyedMetrics, new KeyedMetrics()),
    hub,
    timers: yield* currentTimers,
    added({ key }) {
      totals.added++
      monitor.emit?.({ _tag: "KeyAdded", key })
    },
    evicted(entry, state) {
      totals.evicted++
      if (state !== "rested") totals.evictedEarly++
      monitor.emit?.({ _tag: "KeyEvicted", key: entry.key, state })
      closing.adopt(Effect.runForkWith(context)(closeEntry(entry)))
    }
  })
  const stats = (): Stats => ({ keys: stacks.size, busy: stacks.busy, maxKeys: stacks.options.maxKeys, ...totals })
  const monitor = yield* makeMonitor<Stats, Event>({ kind: "keyed", name, stats }, metrics).pipe(
    Effect.provideService(EnclosingHub, hub)
  )
  yield* Effect.addFinalizer(() => Effect.forEach(stacks.close(), closeEntry, { discard: true }))

  const takePermit = (key: string, fiber: AnyFiber, outer: Permit | undefined): StackPermit | undefined => {
    // Otherwise all requests that lack, say, a tenant header would silently share the key `undefined`.
    if (typeof key !== "string") throw invalidOptions(name, [{ path: ["key"], message: "must be a string" }])
    const { added } = totals
    const permit = stacks.acquire(key, outer)
    if (totals.added !== added) annotate(fiber, "keyed.added", true)
    return permit
  }
  const reject = (key: string, fiber: AnyFiber): Effect.Effect<never, Overloaded> => {
    totals.rejected++
    const message = `Keyed policy "${name}" ${explainRejection(stacks)}.`
    const error = makePolicyError(Overloaded, { policy: name, message })
    monitor.emit?.({ _tag: "Rejected", key, error })
    return Effect.fail(annotateError(fiber, error))
  }

  const wrap =
    (key: string, next: Handler, shared: Policy.Classifier | undefined): Handler =>
    (call, fiber) => {
      const callerContext = fiber.context
      let permit: StackPermit | undefined
      return Effect.onExitPrimitive(
        Effect.suspend(() => {
          permit = takePermit(key, fiber, fiber.getRef(CurrentPermit))
          if (permit === undefined) return reject(key, fiber)
          fiber.setContext(Context.addUnsafe(callerContext, CurrentPermit.key, permit))
          return permit.entry.handler(next, shared)(call, fiber)
        }),
        (exit) => {
          fiber.setContext(callerContext)
          permit?.end(exit, call)
          return undefined
        }
      )
    }
  const makeKeyPolicy = (key: string) =>
    fromStage<Overloaded>({
      wrap: (next, shared) => wrap(key, next, shared),
      release: options.release,
      classifier: options
    })
  const forKey = (key: string) => {
    const entry = stacks.find(key)
    return entry === undefined ? makeKeyPolicy(key) : (entry.policy ??= makeKeyPolicy(key))
  }

  const acquire = (key: string) =>
    Effect.acquireRelease(
      Effect.withFiber((fiber) => {
        const permit = takePermit(key, fiber, undefined)
        return permit === undefined ? reject(key, fiber) : Effect.succeed(permit)
      }),
      (permit) => Effect.sync(() => permit.release())
    ).pipe(
      // Calls go through `forKey` and take their own permits, because their work may outlive this scope.
      Effect.map(({ entry }) => ({ ...entry.stack, ...forKey(key) }))
    )

  const oneAtATime = (yield* Semaphore.make(1)).withPermits(1)
  const reconfigure = Effect.fnUntraced(
    function* ({ maxKeys = stacks.options.maxKeys, ...patch }: { readonly maxKeys?: unknown }) {
      const next = Result.flatMap(applyPatch(stacks.options, patch), (merged) =>
        decodeOptions(definition.options, Predicate.isObject(merged) ? { ...merged, maxKeys } : merged)
      )
      if (Result.isFailure(next)) return yield* invalidOptions(name, next.failure)
      // A stack that is made while the others are being changed already has the new options.
      const live = stacks.all()
      stacks.options = next.success
      stacks.hasLogged = live.length > 0
      for (const [index, { key, stack }] of live.entries()) {
        const change = stack.reconfigure(patch)
        // Only a stack that was reconfigured separately, through `acquire`, can reject the patch.
        yield* Effect.catch(index === 0 ? change : withoutLogs(change), (error) =>
          Effect.annotateLogs(Effect.logWarning(`One key keeps its own settings. ${error.message}`), { key })
        )
      }
      stacks.reassessIdle()
    },
    Effect.uninterruptible,
    (change) => oneAtATime(change)
  )

  const statsByKey = Effect.suspend(() =>
    Effect.forEach(stacks.all(), ({ key, stack }) => Effect.map(stack.stats, (stats) => [key, stats] as const))
  ).pipe(Effect.map((entries) => new Map(entries)))

  const made = { ...monitor.observable, events: hub.stream, forKey, acquire, statsByKey, reconfigure }
  // Each key's stack has the policies that `O` names, which the compiler cannot verify here.
  return made as never
})
