/** Where rate limiters and breakers look for other processes to share with. Nothing here knows how that is done. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { Limiter, LimiterListener } from "../rate/limiter.ts"
import type { RateSettings } from "../rate/settings.ts"
import { Turnstile } from "../rate/turnstile.ts"
import { currentTimers } from "../time/timers.ts"

/** Makes the limiter for a key, or for a policy that has no keys. */
export type MakeLimiter = (key: string | undefined, settings: RateSettings, listener: LimiterListener) => Limiter

/** Each gives nothing for a name that is not shared. Neither waits, since a key's stack is made in one step. */
export interface Sharing {
  readonly limiters: (name: string) => Effect.Effect<MakeLimiter | undefined, never, Scope.Scope>
}

export const CurrentSharing: Context.Reference<Sharing | undefined> = Context.Reference<Sharing | undefined>(
  "seawall/Sharing",
  { defaultValue: () => undefined }
)

/** Set by a keyed policy while it makes a key's stack. */
export const CurrentKey: Context.Reference<string | undefined> = Context.Reference<string | undefined>("seawall/Key", {
  defaultValue: () => undefined
})

/** How limiters of this name are made here: shared if the context says so, and otherwise in this process alone. */
export const limitersOf = Effect.fnUntraced(function* (
  name: string
): Effect.fn.Return<MakeLimiter, never, Scope.Scope> {
  const sharing = yield* CurrentSharing
  const timers = yield* currentTimers
  const shared = sharing === undefined ? undefined : yield* sharing.limiters(name)
  return shared ?? ((_key, settings, listener) => new Turnstile(settings, timers, listener))
})
