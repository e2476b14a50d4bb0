/**
 * Makes policies and stacks by name. Their settings come from code, then a YAML or JSON file, then the environment, and
 * a later source overrides an earlier one.
 *
 * **Example**
 *
 * ```ts
 * import { PolicyConfig } from "@seawall/core/config"
 * import { Effect } from "effect"
 *
 * declare const query: Effect.Effect<string, Error>
 *
 * // resilience.yaml: circuit_breakers: { database: { recovery_timeout: 30s } }
 * const program = Effect.gen(function* () {
 *   const breaker = yield* PolicyConfig.circuitBreaker("database", { failureThreshold: 5 })
 *   return yield* breaker.execute(query)
 * }).pipe(Effect.scoped, Effect.provide(PolicyConfig.layerFile("resilience.yaml")))
 * ```
 */
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Record from "effect/Record"
import * as Schema from "effect/Schema"
import type * as Scope from "effect/Scope"
import * as AdaptiveLimit from "../AdaptiveLimit.ts"
import * as Bulkhead from "../Bulkhead.ts"
import * as Chaos from "../Chaos.ts"
import * as CircuitBreaker from "../CircuitBreaker.ts"
import * as Deadline from "../Deadline.ts"
import type { InvalidConfig, InvalidOptions } from "../Errors.ts"
import * as Hedge from "../Hedge.ts"
import { type LoadedFile, loadFile, parseFile } from "../internal/config/file/load.ts"
import {
  type Change,
  changesOf,
  CurrentFile,
  partialSettings,
  type PolicyFile,
  type StackKey
} from "../internal/config/named/changes.ts"
import { resolvePolicy, resolveStack } from "../internal/config/named/resolve.ts"
import { struct } from "../internal/options/fields.ts"
import { budget } from "../internal/retry/budget.ts"
import { makeStack } from "../internal/stack/make.ts"
import * as Definitions from "../internal/stack/settings.ts"
import type * as Policy from "../Policy.ts"
import * as RateLimiter from "../RateLimiter.ts"
import * as Retry from "../Retry.ts"
import * as RetryBudget from "../RetryBudget.ts"
import * as Timeout from "../Timeout.ts"
import type { ParseOptions } from "./ConfigFile.ts"

/** The top-level key of the file for each key of a stack. */
const sections: Readonly<Record<StackKey, string>> = {
  deadline: "deadlines",
  retry: "retryPolicies",
  hedge: "hedgePolicies",
  circuitBreaker: "circuitBreakers",
  rateLimiter: "rateLimiters",
  bulkhead: "bulkheads",
  adaptive: "adaptiveLimits",
  timeout: "timeouts",
  chaos: "chaosPolicies",
  budget: "retryBudgets"
}

const sectionSchema = (settings: Schema.Codec<unknown>) =>
  Schema.optional(Schema.Record(Schema.String, settings).annotate({ expected: "a map from names to settings" }))

const fileSchema = struct<unknown>({
  ...Record.mapEntries(sections, (name, key) => [name, sectionSchema(partialSettings(key))]),
  stacks: sectionSchema(partialSettings())
})

const toPolicyFile = ({ source, coerced, redact }: LoadedFile<unknown>): PolicyFile => {
  const changes = new Map<string, ReadonlyArray<Change>>()
  const collect = (section: string, path: ReadonlyArray<string>): void => {
    for (const [key, entry] of coerced.children.get(section)?.children ?? []) {
      const name = String(key)
      changes.set(name, [...(changes.get(name) ?? []), ...changesOf(entry, path)])
    }
  }
  for (const [key, section] of Object.entries(sections)) collect(section, [key])
  collect("stacks", [])
  return { source, changes, redact }
}

/** Reads a file of named policies and stacks, for this module and for every `layerConfig` that it is provided to. */
export const layerFile = (path: string | URL): Layer.Layer<never, InvalidConfig> =>
  Layer.effect(CurrentFile, Effect.map(loadFile(fileSchema, path), toPolicyFile))

/** The same as `layerFile`, for content in memory. */
export const layerContent = (content: string | Uint8Array, options: ParseOptions): Layer.Layer<never, InvalidConfig> =>
  Layer.effect(CurrentFile, Effect.map(parseFile(fileSchema, content, options.source), toPolicyFile))

/**
 * Makes the policy with this name. `defaults` are any of its options or hooks. Without them, it is an error if neither
 * the file nor the environment has the name.
 */
type Make<Options, A> = (
  name: string,
  defaults?: Partial<Omit<Options, "name">>
) => Effect.Effect<A, InvalidConfig, Scope.Scope>

const named =
  <Options, A>(
    key: StackKey,
    definition: { readonly options: Schema.Codec<Options> },
    make: (options: Options) => Effect.Effect<A, InvalidOptions, Scope.Scope>
  ): Make<Options, A> =>
  (name, defaults) =>
    // The options have passed the same schema that `make` checks them against.
    Effect.flatMap(resolvePolicy(key, definition.options, name, defaults), (options) => Effect.orDie(make(options)))

/** Makes a stack of whichever policies are configured, so its type has the errors of every policy. */
export const stack = (
  name: string,
  defaults?: Policy.StackPatch<Policy.Settings> & Policy.Hooks
): Effect.Effect<Policy.Stack<Policy.Settings>, InvalidConfig, Scope.Scope> =>
  Effect.flatMap(resolveStack(name, defaults, false), (options) => Effect.orDie(makeStack<Policy.Settings>(options)))

/** Makes an adaptive limit from `adaptive_limits`. */
export const adaptiveLimit: Make<AdaptiveLimit.Options, AdaptiveLimit.AdaptiveLimit> = named(
  "adaptive",
  Definitions.adaptive,
  AdaptiveLimit.make
)

/** Makes a bulkhead from `bulkheads`. */
export const bulkhead: Make<Bulkhead.Options, Bulkhead.Bulkhead> = named(
  "bulkhead",
  Definitions.bulkhead,
  Bulkhead.make
)

/** Makes a chaos policy from `chaos_policies`. */
export const chaos: Make<Chaos.Options, Chaos.Chaos> = named("chaos", Definitions.chaos, Chaos.make)

/** Makes a circuit breaker from `circuit_breakers`. */
export const circuitBreaker: Make<CircuitBreaker.Options, CircuitBreaker.CircuitBreaker> = named(
  "circuitBreaker",
  Definitions.breaker,
  CircuitBreaker.make
)

/** Makes a deadline from `deadlines`. */
export const deadline: Make<Deadline.Options, Deadline.Deadline> = named(
  "deadline",
  Definitions.deadline,
  Deadline.make
)

/** Makes a hedge from `hedge_policies`. */
export const hedge: Make<Hedge.Options, Hedge.Hedge> = named("hedge", Definitions.hedge, Hedge.make)

/** Makes a rate limiter from `rate_limiters`. */
export const rateLimiter: Make<RateLimiter.Options, RateLimiter.RateLimiter> = named(
  "rateLimiter",
  Definitions.rateLimiter,
  RateLimiter.make
)

/** Makes a retry policy from `retry_policies`. */
export const retry: Make<Retry.Options, Retry.Retry> = named("retry", Definitions.retry, Retry.make)

/** Makes a shared retry budget from `retry_budgets`. */
export const retryBudget: Make<RetryBudget.Options, RetryBudget.RetryBudget> = named("budget", budget, RetryBudget.make)

/** Makes a timeout from `timeouts`. */
export const timeout: Make<Timeout.Options, Timeout.Timeout> = named("timeout", Definitions.timeout, Timeout.make)
