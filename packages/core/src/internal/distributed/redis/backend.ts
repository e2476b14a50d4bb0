import * as Effect from "effect/Effect"
import { isShared, type SharingSettings } from "../settings.ts"
import type { DistributedBackend } from "../backend.ts"
import type { LocalBreaker } from "./peerGroup.ts"
import type { KeyNames } from "./keyNames.ts"
import type { RedisNode } from "./connection.ts"
import { type SharedLimiterContext, SharedLimiter } from "./sharedLimiter.ts"

/** What the policies that are made under the layer find in their context. */
export const makeRedisBackend = <R>(
  settings: SharingSettings,
  names: KeyNames,
  node: RedisNode<R>
): DistributedBackend => {
  const { batcher, groups, timers, nodeId } = node
  const { localShare, whenUnavailable } = settings
  let made = 0
  return {
    limiters: Effect.fnUntraced(function* (name) {
      if (!isShared(settings.rateLimiters, name)) return undefined
      const group = yield* groups.join(names.group("limiters", name))
      const permitCost = () => (localShare === undefined ? group.nodes : 1 / localShare)
      const context: SharedLimiterContext = {
        batcher,
        timers,
        rejectsWhenUnavailable: whenUnavailable === "refuse",
        permitCost
      }
      const id = `${nodeId}/${++made}`
      return (key, rate, listener) => new SharedLimiter(context, names.rate(name, key), id, rate, listener)
    }),

    breaker: Effect.fnUntraced(function* (name, key, circuit) {
      if (!isShared(settings.circuitBreakers, name)) return undefined
      const group = yield* groups.join(names.group("breakers", name))
      const breaker: LocalBreaker = { key: key ?? null, circuit, closedAt: -Infinity }
      const syncIf = (hasChanges: boolean): void => void (hasChanges && groups.hasChanges.openUnsafe())
      yield* Effect.acquireRelease(
        Effect.sync(() => group.add(breaker, timers.now())),
        () => Effect.sync(() => syncIf(group.remove(breaker)))
      )
      return {
        changed(to) {
          if (to === "closed") breaker.closedAt = timers.now()
          syncIf(group.update(breaker))
        },
        peers: () => group.peers(breaker.key, timers.now())
      }
    })
  }
}
