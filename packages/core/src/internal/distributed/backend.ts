/** The interface through which rate limiters and breakers share state with other processes. `redis/` implements it. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { State } from "../../CircuitBreaker.ts"
import type { Settings as RateSettings } from "../../RateLimiter.ts"
import type { Circuit } from "../circuitBreaker/stateMachine.ts"
import type { Limiter, LimiterListener } from "../rateLimiter/limiter.ts"
import { LocalLimiter } from "../rateLimiter/localLimiter.ts"
import { currentTimers } from "../time/timers.ts"

/** Makes the limiter for a key, or for a policy that has no keys. */
export type MakeLimiter = (key: string | undefined, settings: RateSettings, listener: LimiterListener) => Limiter

/** The last known state of the breakers with the same name in other processes. */
export interface Peers {
  /** The live nodes that have this breaker, including this node. */
  readonly nodes: number
  /** The other nodes whose own calls have opened their breaker, and how many it takes to open this one. */
  readonly othersOpen: number
  readonly quorum: number
}

/** A shared breaker's handle, to publish its changes of state and to read those of its peers. */
export interface Membership {
  readonly changed: (to: State) => void
  readonly peers: () => Peers
}

/** Shares a policy by name, or returns undefined if that name is not shared. It never waits, as a key's stack cannot. */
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

/** The factory for limiters of this name: the backend's if the name is shared, and otherwise a local one. */
export const limitersOf = Effect.fnUntraced(function* (
  name: string
): Effect.fn.Return<MakeLimiter, never, Scope.Scope> {
  const backend = yield* CurrentBackend
  const timers = yield* currentTimers
  const shared = backend === undefined ? undefined : yield* backend.limiters(name)
  return shared ?? ((_key, settings, listener) => new LocalLimiter(settings, timers, listener))
})
