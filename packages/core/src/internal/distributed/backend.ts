/** Where rate limiters and breakers look for other processes to share with. Nothing here knows how that is done. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { Circuit, State } from "../circuitBreaker/stateMachine.ts"
import type { Limiter, LimiterListener } from "../rateLimiter/limiter.ts"
import { LocalLimiter } from "../rateLimiter/localLimiter.ts"
import type { RateSettings } from "../rateLimiter/settings.ts"
import { currentTimers } from "../time/timers.ts"

/** Makes the limiter for a key, or for a policy that has no keys. */
export type MakeLimiter = (key: string | undefined, settings: RateSettings, listener: LimiterListener) => Limiter

/** What a shared breaker last heard of the breakers of its name in other processes. */
export interface Peers {
  /** The live nodes that have it, this one included. */
  readonly nodes: number
  /** The other nodes on which it is open because of their own calls, and how many it takes to open this one. */
  readonly othersOpen: number
  readonly quorum: number
}

/** A breaker's line to the others. */
export interface Membership {
  readonly changed: (to: State) => void
  readonly peers: () => Peers
}

/** Each gives nothing for a name that is not shared. Neither waits, since a key's stack is made in one step. */
export interface DistributedBackend {
  readonly limiters: (name: string) => Effect.Effect<MakeLimiter | undefined, never, Scope.Scope>
  readonly breaker: (
    name: string,
    key: string | undefined,
    circuit: Circuit
  ) => Effect.Effect<Membership | undefined, never, Scope.Scope>
}

export const CurrentBackend: Context.Reference<DistributedBackend | undefined> = Context.Reference<
  DistributedBackend | undefined
>("seawall/Sharing", { defaultValue: () => undefined })

/** Set by a keyed policy while it makes a key's stack. */
export const CurrentKey: Context.Reference<string | undefined> = Context.Reference<string | undefined>("seawall/Key", {
  defaultValue: () => undefined
})

/** How limiters of this name are made here: shared if the context says so, and otherwise in this process alone. */
export const limitersOf = Effect.fnUntraced(function* (
  name: string
): Effect.fn.Return<MakeLimiter, never, Scope.Scope> {
  const sharing = yield* CurrentBackend
  const timers = yield* currentTimers
  const shared = sharing === undefined ? undefined : yield* sharing.limiters(name)
  return shared ?? ((_key, settings, listener) => new LocalLimiter(settings, timers, listener))
})
