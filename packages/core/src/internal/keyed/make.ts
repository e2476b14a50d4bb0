import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Result from "effect/Result"
import * as Scope from "effect/Scope"
import * as Semaphore from "effect/Semaphore"
import { type InvalidOptions, Overloaded } from "../../Errors.ts"
import { BackgroundFibers } from "../runtime/backgroundFibers.ts"
import { CurrentPermit, type Permit } from "../runtime/permits.ts"
import { makePolicyError } from "../pipeline/localErrors.ts"
import { invalidOptions, validate } from "../options/validate.ts"
import type { Handler } from "../pipeline/call.ts"
import type { Classifier } from "../pipeline/hooks.ts"
import { fromStage } from "../pipeline/stage.ts"
import type { EventBase } from "../telemetry/hub.ts"
import { counter, gauge, type MetricSpec } from "../telemetry/metrics.ts"
import {
  annotate,
  annotateError,
  CurrentFamily,
  EnclosingHub,
  Family,
  makeHub,
  makeMonitor
} from "../telemetry/monitor.ts"
import { type AnyFiber, currentTimers } from "../time/timers.ts"
import { type StackEntry, withoutLogs } from "./stackEntry.ts"
import { definition, patchOptions } from "./settings.ts"
import { type StackPermit, StackMap } from "./stackMap.ts"
import type { KeyedEvent, KeyedPolicy, KeyedStats } from "./types.ts"

const evictions = (rested: string, read: (stats: KeyedStats) => number) =>
  counter("keyed_evicted_total", "Stacks evicted, by whether they had fully rested", read, { rested })

const metrics: ReadonlyArray<MetricSpec<KeyedStats>> = [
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

/** Makes the keyed policy that `input` describes. The caller vouches that `O` is the type of `input`. */
export const makeKeyed = Effect.fnUntraced(function* <O>(
  input: unknown
): Effect.fn.Return<KeyedPolicy<O>, InvalidOptions, Scope.Scope> {
  const options = yield* validate(definition.options, input)
  const { name } = options
  const context = yield* Effect.context<never>()
  const hub = yield* makeHub<EventBase>()
  const closing = yield* BackgroundFibers.make
  const totals = { added: 0, evicted: 0, evictedEarly: 0, rejected: 0 }

  const keyedContext = { context: Context.add(context, CurrentFamily, new Family()), hub }
  const stacks: StackMap = new StackMap(options, keyedContext, yield* currentTimers, {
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
  const stats = (): KeyedStats => ({ keys: stacks.size, busy: stacks.busy, maxKeys: stacks.options.maxKeys, ...totals })
  const monitor = yield* makeMonitor<KeyedStats, KeyedEvent>({ kind: "keyed", name, stats }, metrics).pipe(
    Effect.provideService(EnclosingHub, hub)
  )
  yield* Effect.addFinalizer(() => Effect.forEach(stacks.close(), closeEntry, { discard: true }))

  const takePermit = (key: string, fiber: AnyFiber, outer: Permit | undefined): StackPermit | undefined => {
    // A missing header would otherwise quietly make one tenant of everyone who left it out.
    if (typeof key !== "string") throw invalidOptions(name, [{ path: ["key"], message: "must be a string" }])
    const { added } = totals
    const permit = stacks.acquire(key, outer)
    if (totals.added !== added) annotate(fiber, "keyed.added", true)
    return permit
  }
  const reject = (key: string, fiber: AnyFiber): Effect.Effect<never, Overloaded> => {
    totals.rejected++
    const error = makePolicyError(Overloaded, {
      policy: name,
      message: `Keyed policy "${name}" ${explainRejection(stacks)}.`
    })
    monitor.emit?.({ _tag: "Rejected", key, error })
    return Effect.fail(annotateError(fiber, error))
  }

  const wrap =
    (key: string, next: Handler, shared: Classifier | undefined): Handler =>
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
      // Calls take leases of their own, for the work that may outlive them and this scope.
      Effect.map(({ entry }) => ({ ...entry.stack, ...forKey(key) }))
    )

  const oneAtATime = (yield* Semaphore.make(1)).withPermits(1)
  const reconfigure = Effect.fnUntraced(
    function* ({ maxKeys, ...patch }: { readonly maxKeys?: unknown }) {
      const next = patchOptions(stacks.options, patch, maxKeys)
      if (Result.isFailure(next)) return yield* invalidOptions(name, next.failure)
      // A stack that is made while the others are being changed already has the new options.
      const live = stacks.all()
      stacks.options = next.success
      stacks.hasLogged = live.length > 0
      for (const [index, { key, stack }] of live.entries()) {
        const change = stack.reconfigure(patch)
        // Only a stack with settings of its own, given through `acquire`, can refuse.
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
  // Each key's stack has the policies that `O` names, as in `makeStack`.
  return made as unknown as KeyedPolicy<O>
})
