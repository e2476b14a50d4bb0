/** Implements `DistributedBackend` on Redis, and names the keys. */
import * as Effect from "effect/Effect"
import type { Settings } from "../../../redis/RedisSharing.ts"
import type { DistributedBackend } from "../backend.ts"
import { isShared } from "../settings.ts"
import type { RedisNode } from "./connection.ts"
import type { LocalBreaker } from "./peerGroups.ts"
import { SharedLimiter } from "./sharedLimiter.ts"

/** Releases run side by side on the same keys, so a change to a key's name or format needs a new version. */
const VERSION = "v1"

/** Escapes colons, so that two different pairs of a name and a key cannot produce the same Redis key. */
const escape = (name: string): string => name.replaceAll("%", "%25").replaceAll(":", "%3A")

const keyOf = ({ prefix = "seawall" }: Settings, path: string): string => `${prefix}:${VERSION}:${path}`

/** The key of the group of all live nodes. */
export const allNodesKey = (settings: Settings): string => keyOf(settings, "nodes")

/** The backend that policies find in their context when they are made under the layer. */
export const makeRedisBackend = <R>(settings: Settings, node: RedisNode<R>): DistributedBackend => {
  const { batcher, groups, timers, nodeId } = node
  const { localShare, whenUnavailable } = settings
  let made = 0
  return {
    limiters: Effect.fnUntraced(function* (name) {
      if (!isShared(settings.rateLimiters, name)) return undefined
      const group = yield* groups.join(keyOf(settings, `limiters:${escape(name)}`))
      const permitCost = () => (localShare === undefined ? group.nodes : 1 / localShare)
      const context = { batcher, timers, whenUnavailable, permitCost }
      const base = keyOf(settings, `rate:${escape(name)}`)
      const id = `${nodeId}/${++made}`
      return (key, rate, listener) =>
        new SharedLimiter(context, key === undefined ? base : `${base}:${key}`, id, rate, listener)
    }),

    breaker: Effect.fnUntraced(function* (name, key, circuit) {
      if (!isShared(settings.circuitBreakers, name)) return undefined
      const group = yield* groups.join(keyOf(settings, `breakers:${escape(name)}`))
      const breaker: LocalBreaker = { key: key ?? null, circuit, closedAt: -Infinity }
      const syncIf = (changed: boolean): void => void (changed && groups.hasChanges.openUnsafe())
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
