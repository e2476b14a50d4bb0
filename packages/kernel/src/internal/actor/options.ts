import { type DurationInput, type Health, InvalidOptions, type Policy } from "@seawall/core"
import { SettingsSchema as Field } from "@seawall/core/settings"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import * as Schedule from "effect/Schedule"
import * as Schema from "effect/Schema"
import { labelOf } from "./errors.ts"
import { factoryOf, isState, type State } from "./state.ts"

export const NO_RUN_ON = "cannot have timeout.runOn for an actor, whose handlers always run on"

/** An attempt that ran on would keep its place in the mailbox after its caller had been told that it never started. */
export const runsOn = (timeout: unknown): boolean => Predicate.hasProperty(timeout, "runOn") && timeout.runOn === true

export const guardStack = (actor: string, stack: Policy.Stack<Policy.Options>): Policy.Stack<Policy.Options> => {
  const reconfigure: typeof stack.reconfigure = (patch) =>
    Effect.suspend(() => {
      if (!runsOn(patch.timeout)) return stack.reconfigure(patch)
      const problems = [{ option: "policy", message: NO_RUN_ON }]
      const message = `${labelOf(actor)} keeps its settings: policy ${NO_RUN_ON}.`
      return Effect.fail(new InvalidOptions({ policy: actor, problems, message }))
    })
  const { timeout } = stack
  if (timeout === undefined) return stack
  return { ...stack, reconfigure, timeout: { ...timeout, reconfigure: (patch) => reconfigure({ timeout: patch }) } }
}

const strategies = ["restart", "replica", "failover", "degrade", "notify"] as const

/** A way to recover from a failure. */
export type Strategy = (typeof strategies)[number]

/** One way to recover. When its attempts are used up, the failure escalates to the next in the list. */
export interface Recovery {
  readonly strategy: Strategy
  /** How many attempts it may make within `window`. The default is 3. */
  readonly maxRestarts?: number | undefined
  /** How long an attempt counts against `maxRestarts`. The default is 5 minutes. */
  readonly window?: DurationInput | undefined
  /** The wait before each attempt, or a `Schedule` of them. The default is 100 ms for `restart`, and else none. */
  readonly restartDelay?: DurationInput | Schedule.Schedule<unknown> | undefined
}

/** What went wrong with an actor. */
export interface Failure {
  readonly actor: string
  /** A defect in a handler, one that ran too long or was cut off, a failed probe, or a checkpoint write that hung. */
  readonly reason: "crashed" | "stuck" | "interrupted" | "probe" | "storageTimeout"
  /** A sentence that holds nothing of the state, the payload or the defect. */
  readonly message: string
  /** The defect or the probe's error, where there is one. */
  readonly cause: unknown
}

/** A check of the running instance, made between messages. */
export interface Probe<S, R> {
  /** It passes unless it fails, times out, or gives `false` or an unhealthy state. It must not change the state. */
  readonly check: (state: S, serving: "primary" | "backup") => Effect.Effect<Health.CheckResult, unknown, R>
  /** The time from the end of one run to the start of the next. The default is 10 seconds. */
  readonly interval?: DurationInput | undefined
  /** The default is 2 seconds. */
  readonly timeout?: DurationInput | undefined
  /** The actor has failed after this many failures in a row. The default is 3. */
  readonly failureThreshold?: number | undefined
}

/** The stack around each call. A message is never sent twice at once, or again after it has succeeded. */
export interface PolicyOptions extends Omit<Policy.Options, "name" | "hedge" | "release" | "shouldRetryResult"> {}

/** How an actor is hosted and supervised. */
export interface Settings {
  /** How many messages may wait in the mailbox. The default is 1,024. */
  readonly maxQueue?: number | undefined
  /** The strategies, in order of escalation. After the last, the actor is out of service. The default is `restart`. */
  readonly recovery?: ReadonlyArray<Recovery> | undefined
  /** The time between checkpoints, in place of the manager's `interval`. */
  readonly checkpointInterval?: DurationInput | undefined
  /** A handler that runs for longer is stuck, and its actor has failed. The default is 1 minute. */
  readonly stuckAfter?: DurationInput | undefined
  /** The time allowed for writing one checkpoint, or for one restore. The default is 5 minutes. */
  readonly storageTimeout?: DurationInput | undefined
  /** How long shutdown waits for the running handler. The default is 10 seconds. */
  readonly shutdownTimeout?: DurationInput | undefined
  /** What the actor's health means for the whole application's. */
  readonly health?: Health.ComponentSettings | undefined
}

export type AnyEffect = Effect.Effect<unknown, unknown>

/** Inside the host the user's types are erased; `Actor.make` puts them back. */
export type AnyHandlers = Readonly<Record<string, ((...payload: ReadonlyArray<unknown>) => AnyEffect) | undefined>>

export interface AnyOptions extends Settings {
  readonly name: string
  readonly state: State<unknown>
  readonly handlers: (state: unknown) => AnyHandlers
  readonly backup?: ((state: unknown) => AnyHandlers) | undefined
  readonly degraded?: ((state: unknown) => AnyHandlers) | undefined
  readonly notify?: ((failure: Failure) => AnyEffect) | undefined
  readonly probe?: Probe<unknown, never> | undefined
  readonly policy?: PolicyOptions | undefined
}

const aFunction = <F>(): Schema.Codec<F> => Field.codeOnly<F>("a function", Predicate.isFunction)

const recovery = Field.struct<Recovery>({
  strategy: Field.oneOf(...strategies),
  maxRestarts: Schema.optional(Field.count(0)),
  window: Schema.optional(Field.positiveDuration),
  restartDelay: Schema.optional(
    Field.codeOnly(
      "a duration of zero or more, or a Schedule",
      (u) => Schedule.isSchedule(u) || Schema.is(Field.duration)(u)
    )
  )
})

const probe = Field.struct<Probe<unknown, never>>({
  check: aFunction(),
  interval: Field.pollFields.interval,
  timeout: Field.pollFields.timeout,
  failureThreshold: Field.pollFields.failureThreshold
})

const health = Field.struct<Health.ComponentSettings>({
  probes: Schema.optional(Schema.Array(Field.oneOf("liveness", "readiness", "startup"))),
  optional: Schema.optional(Field.flag)
})

/** A strategy and its code go together: one without the other is a mistake that would show only in a crisis. */
const requireOption =
  (strategy: Strategy, option: "backup" | "degraded" | "notify"): Field.Rule<AnyOptions> =>
  (options) => {
    const used = options.recovery?.some((entry) => entry.strategy === strategy) === true
    if (used === (options[option] !== undefined)) return false
    return [option, used ? `is needed by the ${strategy} strategy` : `is never used: add ${strategy} to recovery`]
  }

const forbidPolicyKey =
  (key: "name" | "hedge" | "release" | "shouldRetryResult"): Field.Rule<AnyOptions> =>
  ({ policy }) =>
    Predicate.hasProperty(policy, key) && policy[key] !== undefined && ["policy", `cannot have ${key} for an actor`]

export const actorOptions: Schema.Codec<AnyOptions> = Field.struct<AnyOptions>(
  {
    name: Schema.String.annotate({ expected: "a name" }).check(Schema.isMinLength(1, { expected: "a name" })),
    state: Field.codeOnly("made by Actor.schemaState or Actor.customState", isState),
    handlers: aFunction(),
    backup: Schema.optional(aFunction()),
    degraded: Schema.optional(aFunction()),
    notify: Schema.optional(aFunction()),
    probe: Schema.optional(probe),
    // `Policy.make` checks what is in it.
    policy: Schema.optional(Field.codeOnly("the options of a stack", Predicate.isObject)),
    maxQueue: Schema.optional(Field.count(1)),
    recovery: Schema.optional(Schema.Array(recovery).annotate({ expected: "a list of strategies" })),
    checkpointInterval: Schema.optional(Field.positiveDuration),
    stuckAfter: Schema.optional(Field.positiveDuration),
    storageTimeout: Schema.optional(Field.positiveDuration),
    shutdownTimeout: Schema.optional(Field.duration),
    health: Schema.optional(health)
  },
  requireOption("failover", "backup"),
  requireOption("degrade", "degraded"),
  requireOption("notify", "notify"),
  ({ state }) => {
    const { problem } = factoryOf(state)
    return problem !== undefined && ["state", problem]
  },
  forbidPolicyKey("name"),
  forbidPolicyKey("hedge"),
  forbidPolicyKey("release"),
  forbidPolicyKey("shouldRetryResult"),
  ({ policy }) => runsOn(policy?.timeout) && ["policy", NO_RUN_ON]
)

/** A strategy with its defaults. */
export interface RecoveryLevel {
  readonly strategy: Strategy
  readonly maxRestarts: number
  readonly window: number
  readonly restartDelay: Schedule.Schedule<unknown>
}

/** Settings with their defaults, and durations in milliseconds. */
export interface ResolvedSettings {
  readonly maxQueue: number
  readonly recovery: ReadonlyArray<RecoveryLevel>
  readonly stuckAfter: number
  readonly storageTimeout: number
  readonly shutdownTimeout: number
  readonly probe: { readonly interval: number; readonly timeout: number; readonly failureThreshold: number }
}

const resolveLevel = ({ strategy, maxRestarts = 3, window = "5 minutes", restartDelay }: Recovery): RecoveryLevel => ({
  strategy,
  maxRestarts,
  window: Field.toMillis(window),
  restartDelay: Schedule.isSchedule(restartDelay)
    ? restartDelay
    : Schedule.spaced(Duration.millis(Field.toMillis(restartDelay ?? (strategy === "restart" ? 100 : 0))))
})

export const resolve = (options: AnyOptions): ResolvedSettings => ({
  maxQueue: options.maxQueue ?? 1024,
  recovery: (options.recovery ?? [{ strategy: "restart" }]).map(resolveLevel),
  stuckAfter: Field.toMillis(options.stuckAfter ?? "1 minute"),
  storageTimeout: Field.toMillis(options.storageTimeout ?? "5 minutes"),
  shutdownTimeout: Field.toMillis(options.shutdownTimeout ?? "10 seconds"),
  probe: {
    interval: Field.toMillis(options.probe?.interval ?? "10 seconds"),
    timeout: Field.toMillis(options.probe?.timeout ?? "2 seconds"),
    failureThreshold: options.probe?.failureThreshold ?? 3
  }
})
