import type * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import * as Struct from "effect/Struct"
import * as AdaptiveLimit from "../../AdaptiveLimit.ts"
import * as Bulkhead from "../../Bulkhead.ts"
import * as Chaos from "../../Chaos.ts"
import * as CircuitBreaker from "../../CircuitBreaker.ts"
import * as Deadline from "../../Deadline.ts"
import type { InvalidOptions } from "../../Errors.ts"
import * as Hedge from "../../Hedge.ts"
import type { Hooks, Policy } from "../../Policy.ts"
import * as RateLimiter from "../../RateLimiter.ts"
import * as Retry from "../../Retry.ts"
import * as Timeout from "../../Timeout.ts"
import * as Field from "../options/fields.ts"
import type { PolicyKey } from "./types.ts"

/** A member, as far as the stack that holds it needs to know. */
export interface StackPolicy extends Policy<unknown> {
  readonly stats: Effect.Effect<unknown>
  readonly reconfigure: (patch: object) => Effect.Effect<void, InvalidOptions>
}

interface PolicyEntry {
  /** Passes its options to `validate`, so it can be given any. */
  readonly make: (options: never) => Effect.Effect<StackPolicy, InvalidOptions, Scope.Scope>
  /** The stack's hooks that it takes. */
  readonly hooks: ReadonlyArray<keyof Hooks>
  /** Whether it draws on the stack's budget. */
  readonly budgeted?: true
}

const allHooks = Struct.keys(Field.hooks)
const classifier = Struct.keys(Field.classifier)

/** In the order of the stack, outermost first. */
export const policyTable: Readonly<Record<PolicyKey, PolicyEntry>> = {
  deadline: { make: Deadline.make, hooks: [] },
  retry: { make: Retry.make, hooks: allHooks, budgeted: true },
  hedge: { make: Hedge.make, hooks: allHooks, budgeted: true },
  circuitBreaker: { make: CircuitBreaker.make, hooks: classifier },
  rateLimiter: { make: RateLimiter.make, hooks: ["retryAfter"] },
  bulkhead: { make: Bulkhead.make, hooks: [] },
  adaptive: { make: AdaptiveLimit.make, hooks: classifier },
  timeout: { make: Timeout.make, hooks: [] },
  chaos: { make: Chaos.make, hooks: [] }
}

export const memberKeys: ReadonlyArray<PolicyKey> = Struct.keys(policyTable)

export type { Members } from "./types.ts" // MOVED
