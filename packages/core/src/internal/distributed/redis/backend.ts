import * as Effect from "effect/Effect"
import { isChosen, type SharingSettings } from "../settings.ts"
import type { DistributedBackend } from "../backend.ts"
import type { LocalBreaker } from "./peerGroup.ts"
import type { KeyNames } from "./keyNames.ts"
import type { RedisConnection } from "./connection.ts"
import { type Home, SharedLimiter } from "./sharedLimiter.ts"

/** What the policies that are made under the layer find in their context. */
export const makeRedisBackend = <R>(
  settings: SharingSettings,
  names: KeyNames,
  link: RedisConnection<R>
): DistributedBackend => {
  const { exchange, roster, timers, node } = link
  const { localShare, whenUnavailable } = settings
  let made = 0
  return {
    limiters: Effect.fnUntraced(function* (name) {
      if (!isChosen(settings.rateLimiters, name)) return undefined
      const group = yield* roster.join(names.members("limiters", name))
      const markup = () => (localShare === undefined ? group.nodes : 1 / localShare)
      const home: Home = { exchange, timers, refuses: whenUnavailable === "refuse", markup }
      const id = `${node}/${++made}`
      return (key, rate, listener) => new SharedLimiter(home, names.rate(name, key), id, rate, listener)
    }),

    breaker: Effect.fnUntraced(function* (name, key, circuit) {
      if (!isChosen(settings.circuitBreakers, name)) return undefined
      const group = yield* roster.join(names.members("breakers", name))
      const seat: LocalBreaker = { key: key ?? null, circuit, closedAt: -Infinity }
      const announce = (news: boolean): void => void (news && roster.news.openUnsafe())
      yield* Effect.acquireRelease(
        Effect.sync(() => group.seat(seat, timers.now())),
        () => Effect.sync(() => announce(group.unseat(seat)))
      )
      return {
        changed(to) {
          if (to === "closed") seat.closedAt = timers.now()
          announce(group.update(seat))
        },
        peers: () => group.peers(seat.key, timers.now())
      }
    })
  }
}
