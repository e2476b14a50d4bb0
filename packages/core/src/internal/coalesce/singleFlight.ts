/** Coalesces concurrent lookups of one key, for `Coalesce` and `ResultCache`. */
import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Equal from "effect/Equal"
import * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"
import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"
import type { Settings } from "../../Coalesce.ts"
import * as Priority from "../../Priority.ts"
import { KeyMap } from "../collections/keyMap.ts"
import { CurrentDeadline, interruptExpired, interruptBeforeStart, remainingMillis } from "../deadline/context.ts"
import * as Field from "../options/fields.ts"
import { valueOrError } from "../pipeline/classify.ts"
import { isLocalRejection } from "../pipeline/localErrors.ts"
import { type AnyFiber, forkOrDefer, runIsolated, runOrDefer } from "../runtime/fibers.ts"
import { retainPermits } from "../runtime/permits.ts"
import { millisOr } from "../time/duration.ts"
import type { Timer } from "../time/timerHeap.ts"
import { EPSILON, type Timers, timersOf } from "../time/timers.ts"

export const coalesceFields: Field.FieldsOf<Settings> = {
  maxLookupAge: Schema.optional(Field.positiveDuration)
}

export const maxLookupAgeOf = (settings: Settings): number => millisOr(settings.maxLookupAge, 60_000)

/** Classes with no enumerable fields that `Equal.equals` still compares by content. */
const comparableClasses = [Date, RegExp, URL, ArrayBuffer]

const isComparedWhole = (part: object): boolean =>
  Equal.isEqual(part) || ArrayBuffer.isView(part) || comparableClasses.some((type) => part instanceof type)

const isPlain = (part: object): boolean => [Object.prototype, null].includes(Object.getPrototypeOf(part))

/**
 * Throws if part of a key has no fields to compare, as with `Headers` or a class of `#private` fields. Effect treats
 * all such instances of a class as equal, so one caller would get the result that was meant for another.
 */
export const checkKey = (key: unknown): void => {
  if (!Predicate.isObjectKeyword(key)) return
  const parts = new Set<unknown>([key])
  for (const part of parts) {
    if (typeof part !== "object" || part === null || isComparedWhole(part)) continue
    const isCollection = Array.isArray(part) || part instanceof Map || part instanceof Set
    const inner = isCollection ? Array.from<unknown>(part) : Object.values(part)
    if (inner.length === 0 && !isCollection && !isPlain(part)) {
      throw new TypeError(
        `A key cannot hold an instance of ${part.constructor?.name || "a class"}, which has no public fields to tell ` +
          "it from another. Use a string or plain data in its place, or implement Equal."
      )
    }
    for (const each of inner) parts.add(each)
  }
}

/** One lookup in flight. */
interface Flight<A, E> {
  readonly startedAt: number
  /** The index of the lookup's priority in `Priority.levels`, so lower is more urgent. */
  readonly rank: number
  /** The flight whose lookup started this one, if any. */
  readonly parent: AnyFlight | undefined
  readonly waiters: Set<Waiter<A, E>>
  fiber: Fiber.Fiber<A, E> | undefined
}

type AnyFlight = Pick<Flight<unknown, unknown>, "parent">

const CurrentFlight = Context.Reference<AnyFlight | undefined>("seawall/Flight", { defaultValue: () => undefined })

/** One caller's wait for a lookup. */
interface Waiter<A, E> {
  flight: Flight<A, E> | undefined
  wake: ((exit: Exit.Exit<A, E>) => void) | undefined
  timer: Timer | undefined
}

/** Callbacks to the policy that owns a `SingleFlight`. */
export interface SingleFlightListener<K, A, E> {
  /** A caller is about to start a lookup, or to join one if `shared`. */
  readonly onCall: (key: K, caller: AnyFiber, shared: boolean) => void
  /** A lookup has ended, and was neither forgotten nor superseded. If this throws, its callers get the defect. */
  readonly onCompleted?: (key: K, exit: Exit.Exit<A, E>, lookup: AnyFiber) => void
}

const rankOf = (fiber: AnyFiber): number => Priority.levels.indexOf(fiber.getRef(Priority.Current))

/** Whether a limiter that admits by priority rejected the lookup before it reached the dependency. */
const wasShed = (exit: Exit.Exit<unknown, unknown>): boolean => {
  const error = valueOrError(exit)
  return (
    Exit.isFailure(exit) && isLocalRejection(error) && (error._tag === "BulkheadFull" || error._tag === "Overloaded")
  )
}

const wasInterrupted = (exit: Exit.Exit<unknown, unknown>): boolean =>
  Exit.isFailure(exit) && Cause.hasInterruptsOnly(exit.cause)

/** The lookups in flight, by key. A lookup runs for as long as it has a caller. */
export class SingleFlight<K, A, E> {
  /** Lookups that have not yet stopped, and the callers that wait for them. */
  running = 0
  waiting = 0
  maxAge: number
  /** For each key, the flights whose results are still valid, oldest first. Only the newest accepts callers. */
  private readonly byKey = new KeyMap<K, Array<Flight<A, E>>>()
  private readonly timers: Timers
  private readonly listener: SingleFlightListener<K, A, E>

  constructor(maxAge: number, timers: Timers, listener: SingleFlightListener<K, A, E>) {
    this.maxAge = maxAge
    this.timers = timers
    this.listener = listener
  }

  /**
   * Joins the key's flight, or else starts `lookup`. `tryImmediate` is called first, in the same synchronous step, and
   * can return a result that needs neither. A flight whose rank is above `maxRank` is not joined.
   */
  share(
    key: K,
    lookup: Effect.Effect<A, E>,
    caller: AnyFiber,
    tryImmediate?: () => Effect.Effect<A, E> | undefined,
    maxRank = Infinity
  ): Effect.Effect<A, E> {
    const waiter: Waiter<A, E> = { flight: undefined, wake: undefined, timer: undefined }
    const wait = Effect.callback<A, E>((resume) => {
      const immediate = tryImmediate?.()
      if (immediate !== undefined) return resume(immediate)
      const left = remainingMillis(caller)
      if (left === 0) return resume(interruptBeforeStart(caller))
      // A lookup that waited for itself would never end.
      if (this.isInsideLookup(key, caller)) return resume(Effect.scoped(lookup))

      const now = this.timers.now()
      const newest = this.byKey.get(key)?.at(-1)
      const shared = newest !== undefined && newest.rank <= maxRank && now - newest.startedAt < this.maxAge - EPSILON
      if (!shared) checkKey(key)
      const rank = rankOf(caller)
      const flight: Flight<A, E> = shared
        ? newest
        : { startedAt: now, rank, parent: caller.getRef(CurrentFlight), waiters: new Set(), fiber: undefined }
      this.listener.onCall(key, caller, shared)

      waiter.wake = (exit) => {
        // The rejection of a less urgent lookup does not apply to this caller, which retries at its own priority.
        if (rank < flight.rank && wasShed(exit)) resume(this.share(key, lookup, caller, undefined, rank))
        // A caller that joined also retries after an interruption, which may have been meant for the first caller.
        else if (shared && wasInterrupted(exit)) resume(this.share(key, lookup, caller, undefined, maxRank))
        else resume(exit)
      }
      waiter.flight = flight
      flight.waiters.add(waiter)
      this.waiting++
      if (!shared) this.start(key, flight, lookup, caller)
      if (left === Infinity || waiter.flight === undefined) return
      const timers = timersOf(caller)
      waiter.timer = timers.add(timers.now() + left, caller, () => resume(interruptExpired(caller)))
    })
    return Effect.onExitPrimitive(wait, () => this.leave(key, waiter, caller))
  }

  /** Whether a fiber runs inside one of the key's lookups, or inside a lookup nested in one. */
  isInsideLookup(key: K, fiber: AnyFiber): boolean {
    const flights: ReadonlyArray<AnyFlight> | undefined = this.byKey.get(key)
    if (flights === undefined) return false
    let flight = fiber.getRef(CurrentFlight)
    while (flight !== undefined && !flights.includes(flight)) flight = flight.parent
    return flight !== undefined
  }

  /** Lets the key's lookups finish for their existing callers, but accepts no new callers and reports no results. */
  forget(key: K): void {
    this.byKey.delete(key)
  }

  forgetAll(): void {
    this.byKey.clear()
  }

  keys(): ReadonlyArray<K> {
    return this.byKey.keys()
  }

  private start(key: K, flight: Flight<A, E>, lookup: Effect.Effect<A, E>, caller: AnyFiber): void {
    const flights = this.byKey.get(key)
    if (flights === undefined) this.byKey.set(key, [flight])
    else flights.push(flight)
    this.running++
    // The lookup can outlive its first caller, so it retains that caller's permits but not its deadline or scope.
    const releasePermits = retainPermits(caller)
    const context = Context.add(Context.add(caller.context, CurrentDeadline, undefined), CurrentFlight, flight)
    const fiber = (flight.fiber = forkOrDefer(context, Effect.scoped(lookup)))
    fiber.addObserver((exit) => {
      this.running--
      const outcome = this.unregister(key, flight, Exit.isSuccess(exit)) ? this.notifyCompleted(key, exit, fiber) : exit
      const waiters = [...flight.waiters]
      for (const waiter of waiters) this.removeWaiter(waiter, flight)
      releasePermits()
      runOrDefer(fiber, () => waiters.forEach((waiter) => runIsolated(() => waiter.wake?.(outcome))))
    })
  }

  private notifyCompleted(key: K, exit: Exit.Exit<A, E>, fiber: AnyFiber): Exit.Exit<A, E> {
    try {
      this.listener.onCompleted?.(key, exit, fiber)
      return exit
    } catch (defect) {
      return Exit.die(defect)
    }
  }

  /** Removes a flight, and the older ones that it supersedes if `withOlder`. Returns whether it was registered. */
  private unregister(key: K, flight: Flight<A, E>, withOlder: boolean): boolean {
    const flights = this.byKey.get(key) ?? []
    const index = flights.indexOf(flight)
    if (index < 0) return false
    if (withOlder) flights.splice(0, index + 1)
    else flights.splice(index, 1)
    if (flights.length === 0) this.byKey.delete(key)
    return true
  }

  private removeWaiter(waiter: Waiter<A, E>, flight: Flight<A, E>): void {
    waiter.flight = undefined
    flight.waiters.delete(waiter)
    this.waiting--
  }

  /** Removes a waiter. The last one to leave interrupts the lookup, and waits until it has stopped. */
  private leave(key: K, waiter: Waiter<A, E>, caller: AnyFiber): Effect.Effect<void> | undefined {
    const { flight, timer } = waiter
    if (timer !== undefined) timersOf(caller).cancel(timer)
    if (flight === undefined) return undefined
    this.removeWaiter(waiter, flight)
    const { fiber } = flight
    if (flight.waiters.size > 0 || fiber === undefined) return undefined
    this.unregister(key, flight, false)
    runOrDefer(caller, () => fiber.interruptUnsafe(caller.id))
    return Effect.callback((resume) => void fiber.addObserver(() => runOrDefer(caller, () => resume(Effect.void))))
  }
}
