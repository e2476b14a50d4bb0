/** Named policies and stacks, with settings from code, a YAML or JSON file and the environment, in that order. */
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Schema from "effect/Schema"
import type * as Scope from "effect/Scope"
import * as AdaptiveLimit from "../AdaptiveLimit.ts"
import * as Bulkhead from "../Bulkhead.ts"
import * as Chaos from "../Chaos.ts"
import * as CircuitBreaker from "../CircuitBreaker.ts"
import * as Deadline from "../Deadline.ts"
import type { InvalidOptions } from "../Errors.ts"
import * as Hedge from "../Hedge.ts"
import { adaptive as adaptiveOf } from "../internal/adaptiveLimit/settings.ts"
import { breaker as breakerOf } from "../internal/circuitBreaker/settings.ts"
import { chaos as chaosOf } from "../internal/chaos/settings.ts"
import { bulkhead as bulkheadOf } from "../internal/bulkhead/settings.ts"
import { loadFile, parseFile } from "../internal/config/file/load.ts"
import type { InvalidConfig } from "../internal/config/InvalidConfig.ts"
import { CurrentFile, type StackKey } from "../internal/config/named/changes.ts"
import { resolvePolicy, resolveStack } from "../internal/config/named/resolve.ts"
import { fileSchema, toPolicyFile } from "../internal/config/named/sections.ts"
import { hedge as hedgeOf } from "../internal/hedge/settings.ts"
import { rateLimiter as rateLimiterOf } from "../internal/rateLimiter/settings.ts"
import { budget as budgetOf } from "../internal/retry/budget.ts"
import { retry as retryOf } from "../internal/retry/settings.ts"
import { makeStack } from "../internal/stack/make.ts"
import { deadline as deadlineOf, timeout as timeoutOf } from "../internal/deadline/settings.ts"
import type * as Policy from "../Policy.ts"
import * as RateLimiter from "../RateLimiter.ts"
import * as Retry from "../Retry.ts"
import * as RetryBudget from "../RetryBudget.ts"
import * as Timeout from "../Timeout.ts"
import type { ParseOptions } from "./ConfigFile.ts"

/** Reads a file of named policies and stacks, for this module and for every `layerConfig` that it is provided to. */
export const layerFile = (path: string | URL): Layer.Layer<never, InvalidConfig> =>
  Layer.effect(CurrentFile, Effect.map(loadFile(fileSchema, path), toPolicyFile))

/** The same as `layerFile`, for content that is already at hand. */
export const layerContent = (content: string | Uint8Array, options: ParseOptions): Layer.Layer<never, InvalidConfig> =>
  Layer.effect(CurrentFile, Effect.map(parseFile(fileSchema, content, options.source), toPolicyFile))

/**
 * Makes the policy of a name. `defaults` are any of its options, hooks too. Without them, a name that neither the file
 * nor the environment knows is an error.
 */
type Make<Options, A> = (
  name: string,
  defaults?: Partial<Omit<Options, "name">>
) => Effect.Effect<A, InvalidConfig, Scope.Scope>

const maker =
  <Options, A>(
    key: StackKey,
    definition: { readonly options: Schema.Codec<Options> },
    make: (options: Options) => Effect.Effect<A, InvalidOptions, Scope.Scope>
  ): Make<Options, A> =>
  (name, defaults) =>
    // The options have passed the same schema that `make` checks them against.
    Effect.flatMap(resolvePolicy(key, definition.options, name, defaults), (options) => Effect.orDie(make(options)))

/** Makes a stack of whichever policies the sources name. Its type therefore has the errors of them all. */
export const stack = (
  name: string,
  defaults?: Policy.StackPatch<Policy.Settings> & Policy.Hooks
): Effect.Effect<Policy.Stack<Policy.Settings>, InvalidConfig, Scope.Scope> =>
  Effect.flatMap(resolveStack(name, defaults, false), (options) => Effect.orDie(makeStack<Policy.Settings>(options)))

/** Makes an adaptive limit from `adaptive_limits`. */
export const adaptiveLimit: Make<AdaptiveLimit.Options, AdaptiveLimit.AdaptiveLimit> = maker(
  "adaptive",
  adaptiveOf,
  AdaptiveLimit.make
)

/** Makes a bulkhead from `bulkheads`. */
export const bulkhead: Make<Bulkhead.Options, Bulkhead.Bulkhead> = maker("bulkhead", bulkheadOf, Bulkhead.make)

/** Makes a chaos policy from `chaos_policies`. */
export const chaos: Make<Chaos.Options, Chaos.Chaos> = maker("chaos", chaosOf, Chaos.make)

/** Makes a circuit breaker from `circuit_breakers`. */
export const circuitBreaker: Make<CircuitBreaker.Options, CircuitBreaker.CircuitBreaker> = maker(
  "circuitBreaker",
  breakerOf,
  CircuitBreaker.make
)

/** Makes a deadline from `deadlines`. */
export const deadline: Make<Deadline.Options, Deadline.Deadline> = maker("deadline", deadlineOf, Deadline.make)

/** Makes a hedge from `hedge_policies`. */
export const hedge: Make<Hedge.Options, Hedge.Hedge> = maker("hedge", hedgeOf, Hedge.make)

/** Makes a rate limiter from `rate_limiters`. */
export const rateLimiter: Make<RateLimiter.Options, RateLimiter.RateLimiter> = maker(
  "rateLimiter",
  rateLimiterOf,
  RateLimiter.make
)

/** Makes a retry policy from `retry_policies`. */
export const retry: Make<Retry.Options, Retry.Retry> = maker("retry", retryOf, Retry.make)

/** Makes a budget to share from `retry_budgets`. */
export const retryBudget: Make<RetryBudget.Options, RetryBudget.RetryBudget> = maker(
  "budget",
  budgetOf,
  RetryBudget.make
)

/** Makes a timeout from `timeouts`. */
export const timeout: Make<Timeout.Options, Timeout.Timeout> = maker("timeout", timeoutOf, Timeout.make)
