import * as Effect from "effect/Effect"
import type { Settings } from "../../../redis/RedisSharing.ts"
import type { DistributedBackend } from "../backend.ts"
import { isShared } from "../settings.ts"
import type { RedisNode } from "./connection.ts"
import type { LocalBreaker } from "./peerGroups.ts"
import { SharedLimiter, type SharedLimiterContext } from "./sharedLimiter.ts"

/** The names of keys in Redis. Releases run side by side on them, so a change of name or format needs a new version. */
const VERSION = "v1"

/** Leaves no colon in a name, so that no name and key can pass for another pair. */
const escape = (name: string): string => name.replaceAll("%", "%25").replaceAll(":", "%3A")

export class KeyNames {
  private readonly start: string

  constructor(prefix = "seawall") {
    this.start = `${prefix}:${VERSION}`
  }

  /** Every live node. */
  get nodes(): string {
    return `${this.start}:nodes`
  }

  /** The live nodes that have a policy of this name. */
  group(kind: "limiters" | "breakers", name: string): string {
    return `${this.start}:${kind}:${escape(name)}`
  }

  /** A limiter's permits. */
  rate(name: string, key: string | undefined): string {
    return `${this.start}:rate:${escape(name)}${key === undefined ? "" : `:${key}`}`
  }
}

/** What the policies that are made under the layer find in their context. */
export const makeRedisBackend = <R>(settings: Settings, names: KeyNames, node: RedisNode<R>): DistributedBackend => {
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
