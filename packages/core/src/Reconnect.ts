/**
 * Keeps one connection open for many callers, and reconnects with backoff when it is lost.
 *
 * **Example**
 *
 * ```ts
 * import { Reconnect } from "@seawall/core"
 * import { Effect, Predicate, type Scope } from "effect"
 *
 * declare const connect: Effect.Effect<{ get: (key: string) => Effect.Effect<string, Error> }, Error, Scope.Scope>
 *
 * const makeGet = Effect.gen(function* () {
 *   const store = yield* Reconnect.make({ name: "store", connect, isConnectionError: Predicate.isTagged("Closed") })
 *   return (key: string) => store.use((client) => client.get(key), { rerun: true })
 * })
 * ```
 */
import * as Cause from "effect/Cause"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"
import type * as Scope from "effect/Scope"
import type { InvalidOptions } from "./Errors.ts"
import { withoutCallState, remainingMillis } from "./internal/deadline/context.ts"
import * as Field from "./internal/options/fields.ts"
import { makeReconfigure, type Reconfigure, validate } from "./internal/options/validate.ts"
import { ConnectionManager, type OpenConnection } from "./internal/reconnect/connectionManager.ts"
import { backoffFields, backoffRule } from "./internal/retry/backoff.ts"
import type { AnyFiber } from "./internal/runtime/fibers.ts"
import type { EventBase } from "./internal/telemetry/hub.ts"
import { counter, gauge, type MetricSpec } from "./internal/telemetry/metrics.ts"
import { annotate, makeMonitor, type Observable } from "./internal/telemetry/monitor.ts"
import { currentTimers } from "./internal/time/timers.ts"
import type { BackoffSettings } from "./Retry.ts"

/**
 * The state of the connection. `idle`: no call has been made yet. `connecting`: a call needs a connection and there was
 * none. `reconnecting`: a connection was lost. `failed`: the attempts ran out, and the next call starts again.
 */
export type State = "idle" | "connecting" | "connected" | "reconnecting" | "failed" | "closed"

/** The settings of a reconnecting connection, which `reconfigure` can change. */
export interface Settings extends BackoffSettings {
  /** The attempts to connect, including the first, before the waiting callers fail with the error. Default: 5. */
  readonly maxAttempts?: number | undefined
  /** Runs a call again on the new connection after a connection error. Default: false. */
  readonly rerun?: boolean | undefined
  /** How many times one call may be run again. Default: 1. */
  readonly maxReruns?: number | undefined
}

/** What `make` takes: a name, how to connect, and the settings. */
export interface Options<C, E = never, R = never> extends Settings {
  readonly name: string
  /** Opens a connection. Its `Scope` is closed when the connection is lost. */
  readonly connect: Effect.Effect<C, E, R>
  /** Whether an error of a call means that the connection is lost. */
  readonly isConnectionError: (error: unknown) => boolean
  /** Whether an error of `connect` is worth another attempt. By default all are. */
  readonly shouldRetryConnect?: ((error: E) => boolean) | undefined
}

/** Options for one call. */
export interface UseOptions {
  /** Overrides the policy's `rerun`. Pass `true` only for a call that is safe to run twice. */
  readonly rerun?: boolean | undefined
}

/** The connection's state and totals at one instant. */
export interface Stats {
  readonly state: State
  /** Callers waiting for a connection. */
  readonly waiting: number
  /** Totals since the policy was made. */
  readonly connects: number
  readonly failedAttempts: number
  readonly lost: number
  readonly gaveUp: number
  readonly reruns: number
}

/** What the `events` of a reconnecting connection report. */
export type Event = EventBase &
  (
    | { readonly _tag: "ConnectionStateChanged"; readonly from: State; readonly to: State }
    | {
        readonly _tag: "ConnectFailed"
        /** The number of the attempt, from 1. */
        readonly attempt: number
        readonly cause: Cause.Cause<unknown>
        /** The delay before the next attempt. It is undefined if there will be none. */
        readonly delay: Duration.Duration | undefined
      }
    | { readonly _tag: "CallRerun"; readonly rerun: number }
  )

/** One connection for all callers, which is reopened when it is lost. */
export interface Reconnect<C, E = never> extends Observable<Stats, Event> {
  /** Runs a call on the connection, waiting for one if need be. It adds only the errors of `connect`. */
  readonly use: <A, E2, R>(
    call: (connection: C) => Effect.Effect<A, E2, R>,
    options?: UseOptions
  ) => Effect.Effect<A, E | E2, R>
  /** Reports a connection as lost without a call, as on a socket's close event. It ignores any but the current one. */
  readonly invalidate: (connection: C) => Effect.Effect<void>
  readonly state: Effect.Effect<State>
  /** Keeps the connection. A backoff delay that has already begun keeps its length. */
  readonly reconfigure: Reconfigure<Settings>
}

const optionsSchema = Field.struct<Options<unknown, unknown>>(
  {
    name: Field.name,
    maxAttempts: Schema.optional(Field.count(1)),
    ...backoffFields,
    rerun: Schema.optional(Field.flag),
    maxReruns: Schema.optional(Field.count(1)),
    connect: Field.codeOnly("an Effect", Effect.isEffect),
    isConnectionError: Field.codeOnly("a function", Predicate.isFunction),
    shouldRetryConnect: Field.callback()
  },
  backoffRule
)

const states: ReadonlyArray<State> = ["idle", "connecting", "connected", "reconnecting", "failed"]

const attempts = (outcome: string, read: (stats: Stats) => number) =>
  counter("reconnect_attempts_total", "Attempts to connect by outcome", read, { outcome })

const metrics: ReadonlyArray<MetricSpec<Stats>> = [
  ...states.map((state) =>
    gauge<Stats>("reconnect_state", "Connections in each state", (stats) => Number(stats.state === state), { state })
  ),
  gauge("reconnect_waiting", "Callers waiting for a connection", (stats) => stats.waiting),
  attempts("success", (stats) => stats.connects),
  attempts("failure", (stats) => stats.failedAttempts),
  counter("reconnect_lost_total", "Connections lost", (stats) => stats.lost),
  counter("reconnect_gave_up_total", "Times that the attempts ran out", (stats) => stats.gaveUp),
  counter("reconnect_reruns_total", "Calls run again on a new connection", (stats) => stats.reruns)
]

/** Makes the policy, which connects at its first call. Closing the scope closes the connection. */
export const make: <C, E = never, R = never>(
  options: Options<C, E, R>
) => Effect.Effect<Reconnect<C, E>, InvalidOptions, R | Scope.Scope> = Effect.fnUntraced(function* <C, E, R>(
  input: Options<C, E, R>
) {
  // The schema passes `connect` and the hooks through untouched, so it serves every type of connection.
  const schema = optionsSchema as unknown as Schema.Codec<Options<C, E>>
  const options = yield* validate(schema, input)
  const { name, isConnectionError } = options
  const totals = { connects: 0, failedAttempts: 0, lost: 0, gaveUp: 0, reruns: 0 }

  const manager = new ConnectionManager(options, withoutCallState(yield* Effect.context()), yield* currentTimers, {
    changed(from, to) {
      if (to === "connected") totals.connects++
      else if (to === "reconnecting") totals.lost++
      else if (to === "failed") totals.gaveUp++
      monitor.emit?.({ _tag: "ConnectionStateChanged", from, to })
    },
    failed(attempt, cause, millis) {
      totals.failedAttempts++
      const delay = millis === undefined ? undefined : Duration.millis(millis)
      monitor.emit?.({ _tag: "ConnectFailed", attempt, cause, delay })
    }
  })
  const stats = (): Stats => ({ state: manager.state, waiting: manager.waiters.size, ...totals })
  const monitor = yield* makeMonitor<Stats, Event>({ kind: "reconnect", name, stats }, metrics)
  yield* Effect.addFinalizer(() => manager.close)

  /** Reports how a call ended to the manager, and returns whether it failed with a connection error. */
  const recordExit = (open: OpenConnection<C>, exit: Exit.Exit<unknown, unknown>): boolean => {
    const errors = Exit.isSuccess(exit) ? undefined : exit.cause.reasons.filter(Cause.isFailReason)
    const lost = errors?.some(({ error }) => isConnectionError(error)) === true
    if (lost) manager.markLost(open)
    else if (errors === undefined || errors.length > 0) open.hasWorked = true
    return lost
  }

  const use: Reconnect<C, E>["use"] = <A, E2, R2>(
    call: (connection: C) => Effect.Effect<A, E2, R2>,
    useOptions?: UseOptions
  ) => {
    const attempt = (fiber: AnyFiber, reruns: number): Effect.Effect<A, E | E2, R2> => {
      const runOn = (open: OpenConnection<C>): Effect.Effect<A, E | E2, R2> => {
        if (reruns > 0) {
          totals.reruns++
          annotate(fiber, "reconnect.reruns", reruns)
          monitor.emit?.({ _tag: "CallRerun", rerun: reruns })
        }
        let lost = false
        const recorded = Effect.onExitPrimitive(
          Effect.suspend(() => call(open.connection)),
          (exit) => void (lost = recordExit(open, exit))
        )
        const { rerun = false, maxReruns = 1 } = manager.settings
        if (!(useOptions?.rerun ?? rerun) || reruns >= maxReruns) return recorded
        return Effect.catchCause(recorded, (cause) => {
          const final = Cause.hasDies(cause) || manager.state === "closed" || remainingMillis(fiber) === 0
          return lost && !final ? attempt(fiber, reruns + 1) : Effect.failCause(cause)
        })
      }
      const open = manager.current
      return open !== undefined && remainingMillis(fiber) > 0
        ? runOn(open)
        : Effect.flatMap(manager.acquire(fiber), runOn)
    }
    return Effect.withFiber((fiber) => attempt(fiber, 0))
  }

  return {
    ...monitor.observable,
    use,
    invalidate: (connection: C) =>
      Effect.sync(() => {
        const open = manager.current
        if (open !== undefined && Object.is(open.connection, connection)) manager.markLost(open)
      }),
    state: Effect.sync(() => manager.state),
    reconfigure: makeReconfigure(schema, options, (next) => (manager.settings = next))
  }
})
