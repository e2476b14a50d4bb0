/** A pool's policies. Core's stack cannot gain or lose one, so each is made alone, and they are composed afresh. */
import {
  AdaptiveLimit,
  Bulkhead,
  Chaos,
  CircuitBreaker,
  Deadline,
  Hedge,
  type InvalidOptions,
  Policy,
  RateLimiter,
  Retry,
  RetryBudget,
  Timeout
} from "@seawall/core"
import { SettingsSchema } from "@seawall/core/config"
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import * as Record from "effect/Record"
import type * as Scope from "effect/Scope"
import type * as Stream from "effect/Stream"
import * as Struct from "effect/Struct"
import { isDeepStrictEqual } from "node:util"
import type { PoolConfig } from "../config/pool.ts"
import { hold, type MakePart, type RefCounted } from "../resource/refCounted.ts"
import { patchOf } from "../reload/patch.ts"

type Whole = Policy.Stack<Policy.Settings>
type Key = Exclude<keyof Policy.Settings, "budget">

/** The policies that a pool has now, each under its key. */
export type Stack = Pick<Whole, Key | "stats"> & Policy.Policy<Policy.StackError<Policy.Settings>>

export type StackEvent = Stream.Success<Whole["events"]>

/** A policy or a budget, as far as a reload needs to know. Each checks its options itself, so it can be given any. */
interface Member {
  readonly stats: Effect.Effect<unknown>
  readonly events?: Stream.Stream<StackEvent>
  readonly reconfigure: (patch: never) => Effect.Effect<void, InvalidOptions>
}

type Make = (options: never) => Effect.Effect<Member, InvalidOptions, Scope.Scope>

/** In the order of a stack, outermost first. */
const makers: Readonly<Record<Key, Make>> = {
  deadline: Deadline.make,
  retry: Retry.make,
  hedge: Hedge.make,
  circuitBreaker: CircuitBreaker.make,
  rateLimiter: RateLimiter.make,
  bulkhead: Bulkhead.make,
  adaptive: AdaptiveLimit.make,
  timeout: Timeout.make,
  chaos: Chaos.make
}

export const DEFAULT_DEADLINE = 30_000

const settingsOf = (key: Key, config: PoolConfig, budget: unknown): object | undefined => {
  switch (key) {
    case "deadline":
      return { duration: config.deadline ?? DEFAULT_DEADLINE }
    case "timeout":
      if (config.timeout === undefined) return undefined
      // An attempt that ran on could still connect, and send a POST that its retry or its fallback has sent.
      return Number.isNaN(SettingsSchema.toMillis(config.timeout))
        ? { ...Object(config.timeout), runOn: false }
        : { duration: config.timeout }
    case "retry":
    case "hedge":
      return config[key] && { ...config[key], budget: config[key].budget ?? budget }
    case "rateLimiter":
      // An upstream's Retry-After is often meant for one client, and a pause would hold up all of them.
      return config.rateLimiter && { ...config.rateLimiter, maxPause: config.rateLimiter.maxPause ?? 0 }
    default:
      return config[key]
  }
}

/** The settings of the budget that the pool's retries and hedges share, if the pool has one of its own. */
const ownBudget = ({ retry, hedge, budget = true }: PoolConfig): object | undefined => {
  if ((retry ?? hedge) === undefined || budget === false || Predicate.hasProperty(budget, "reconfigure"))
    return undefined
  return budget === true ? {} : budget
}

/** One arrangement of a pool's policies. The next takes over those that stay, with their state. */
export interface PolicySet {
  readonly stack: Stack
  readonly members: ReadonlyMap<Key | "budget", { readonly part: RefCounted<Member>; readonly settings: object }>
  /** Gives the policies that were taken over their new settings. */
  readonly commit: Effect.Effect<void>
}

/** Makes the policies that `previous` lacks, and holds them all until the scope closes. It changes none of them yet. */
export const makeEdition = Effect.fnUntraced(function* (
  name: string,
  config: PoolConfig,
  previous: PolicySet | undefined,
  makePart: MakePart,
  watch: (events: Stream.Stream<StackEvent>) => Effect.Effect<unknown, never, Scope.Scope>
): Effect.fn.Return<PolicySet, InvalidOptions, Scope.Scope> {
  const members = new Map<Key | "budget", { part: RefCounted<Member>; settings: object }>()
  const changes: Array<Effect.Effect<void, InvalidOptions>> = []

  const include = Effect.fnUntraced(function* (key: Key | "budget", make: Make, settings: object | undefined) {
    if (settings === undefined) return undefined
    const kept = previous?.members.get(key)
    const made = Effect.tap(make({ ...settings, name } as never), (member) =>
      member.events === undefined ? Effect.void : watch(member.events)
    )
    const part = yield* kept === undefined ? makePart(made) : hold(kept.part)
    if (kept !== undefined && !isDeepStrictEqual(kept.settings, settings)) {
      changes.push(part.value.reconfigure(patchOf(kept.settings, settings) as never))
    }
    members.set(key, { part, settings })
    return part.value
  })

  const budget = (yield* include("budget", RetryBudget.make, ownBudget(config))) ?? config.budget
  const policies: Record<string, Member> = {}
  for (const key of Struct.keys(makers)) {
    const policy = yield* include(key, makers[key], settingsOf(key, config, budget))
    if (policy !== undefined) policies[key] = policy
  }
  // Each key holds what its maker made, which is the policy that `Stack` has under that key.
  const stack = {
    ...policies,
    ...Policy.compose(...(Object.values(policies) as unknown as ReadonlyArray<Policy.Policy<unknown>>)),
    stats: Effect.all(Record.map(policies, (policy) => policy.stats))
  } as unknown as Stack
  // The settings have passed the same schemas that `reconfigure` checks them with.
  return { stack, members, commit: Effect.orDie(Effect.all(changes, { discard: true })) }
})
