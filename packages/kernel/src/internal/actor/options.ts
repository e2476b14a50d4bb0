/** Validates an actor's options and fills in their defaults. */
import { type Health, InvalidOptions, type Policy } from "@seawall/core"
import { SettingsSchema as Field } from "@seawall/core/settings"
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import * as Schedule from "effect/Schedule"
import * as Schema from "effect/Schema"
import type { Failure, PolicyOptions, Probe, Recovery, Settings, State, Strategy } from "../../Actor.ts"
import { labelOf } from "./errors.ts"
import { factoryOf, isState } from "./state.ts"

export type AnyEffect = Effect.Effect<unknown, unknown>

/** The user's types are erased inside the runtime. `Actor.make` puts them back. */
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

const NO_RUN_ON = "cannot have timeout.runOn for an actor, whose handlers always run on"

/** With `runOn`, an attempt would stay in the mailbox after its caller was told that it never started. */
const runsOn = (timeout: unknown): boolean => Predicate.hasProperty(timeout, "runOn") && timeout.runOn === true

const aFunction = <F>(): Schema.Codec<F> => Field.codeOnly<F>("a function", Predicate.isFunction)

const isDelay = (u: unknown): boolean => Schedule.isSchedule(u) || Schema.is(Field.duration)(u)

const recovery = Field.struct<Recovery>({
  strategy: Field.oneOf("restart", "replica", "failover", "degrade", "notify"),
  maxRestarts: Schema.optional(Field.count(0)),
  window: Schema.optional(Field.positiveDuration),
  restartDelay: Schema.optional(Field.codeOnly("a duration of zero or more, or a Schedule", isDelay))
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

/** A strategy and its handlers must come together, or the omission would show only when the actor fails. */
const requireOption =
  (strategy: Strategy, option: "backup" | "degraded" | "notify"): Field.Rule<AnyOptions> =>
  (options) => {
    const used = options.recovery?.some((entry) => entry.strategy === strategy) === true
    if (used === (options[option] !== undefined)) return false
    return [option, used ? `is needed by the ${strategy} strategy` : `is never used: add ${strategy} to recovery`]
  }

const forbidPolicyKey =
  <Key extends string>(key: Key): Field.Rule<AnyOptions> =>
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
    // `Policy.make` validates the contents.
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
  ...(["name", "hedge", "release", "shouldRetryResult"] as const).map(forbidPolicyKey),
  ({ policy }) => runsOn(policy?.timeout) && ["policy", NO_RUN_ON]
)

/** Wraps the stack that users see, so that `reconfigure` rejects `timeout.runOn` as the actor's options do. */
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

/** Settings with their defaults, and durations in milliseconds. */
export interface ResolvedSettings {
  readonly maxQueue: number
  readonly stuckAfter: number
  readonly storageTimeout: number
  readonly shutdownTimeout: number
  readonly probe: { readonly interval: number; readonly timeout: number; readonly failureThreshold: number }
}

export const resolve = (options: AnyOptions): ResolvedSettings => ({
  maxQueue: options.maxQueue ?? 1024,
  stuckAfter: Field.toMillis(options.stuckAfter ?? "1 minute"),
  storageTimeout: Field.toMillis(options.storageTimeout ?? "5 minutes"),
  shutdownTimeout: Field.toMillis(options.shutdownTimeout ?? "10 seconds"),
  probe: {
    interval: Field.toMillis(options.probe?.interval ?? "10 seconds"),
    timeout: Field.toMillis(options.probe?.timeout ?? "2 seconds"),
    failureThreshold: options.probe?.failureThreshold ?? 3
  }
})
