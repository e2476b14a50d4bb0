import type * as NodeRedisModule from "@effect/platform-node/NodeRedis"
import { Health, type InvalidOptions } from "@seawall/core"
import { RedisSharing } from "@seawall/core/redis"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Predicate from "effect/Predicate"
import { isIP } from "node:net"
import type { RedisConfig } from "../config/redis.ts"

/** The client sends no name in a TLS handshake by itself, and hosted servers that share an address need one. */
const serverName = (url: string): { readonly servername?: string } => {
  const { protocol, hostname } = new URL(url)
  return protocol === "rediss:" && !hostname.startsWith("[") && isIP(hostname) === 0 ? { servername: hostname } : {}
}

/** The client takes a lone word before the `@` for a user, where `redis-cli` takes it for the password. */
const withPasswordMarked = (url: string): string => url.replace(/^([^/]*\/\/)(?=[^:/]+@[^@]*$)/, "$1:")

/** RESP3 starts with HELLO, which some servers and proxies lack. Some of those ask for the password first. */
const MAY_LACK_HELLO = /^(NOAUTH|NOPROTO|ERR .*command .?hello)/i

type Client = ReturnType<typeof NodeRedisModule.layer>

/** Connects with `second` if Redis refuses `first` with such a reply. */
const orElseOn = (reply: RegExp, first: Client, second: Client): Client =>
  Layer.catchTag(first, "RedisError", (error): Client =>
    error.cause instanceof Error && reply.test(error.cause.message) ? second : Layer.unwrap(Effect.fail(error))
  )

const sharing = Effect.fnUntraced(function* (config: RedisConfig) {
  const { url, ...settings } = Predicate.isString(config) ? { url: config } : config
  // The client takes a while to load, so only a gateway that shares pays for it.
  const NodeRedis = yield* Effect.promise(() => import("@effect/platform-node/NodeRedis"))
  // Sharing reconnects and keeps time by itself. A client that did too would only delay the news of a lost connection.
  const socket = { reconnectStrategy: false, connectTimeout: 0, ...serverName(url) } as const
  const options = { socket, disableOfflineQueue: true, maintNotifications: "disabled" } as const
  const clientOf = (address: string): Client =>
    orElseOn(
      MAY_LACK_HELLO,
      NodeRedis.layer({ ...options, url: address }),
      NodeRedis.layer({ ...options, url: address, RESP: 2 })
    )
  // A lone word may also be a user who has no password. That comes second, as Redis logs the users that it refuses.
  const marked = withPasswordMarked(url)
  const client = marked === url ? clientOf(url) : orElseOn(/^WRONGPASS/, clientOf(marked), clientOf(url))
  return RedisSharing.layer(client, settings)
})

const reporting = Effect.gen(function* () {
  const { health } = yield* RedisSharing.RedisSharing
  yield* (yield* Health.Health).addDerived({ name: "redis", optional: true, read: health })
})

/**
 * Shares the rate limiters and breakers that are made under it, and reports to the gateway's health as `redis`. With
 * no configuration it is empty, which leaves any sharing that the application has provided in force.
 */
export const redisLayer = (config: RedisConfig | undefined): Layer.Layer<never, InvalidOptions, Health.Health> =>
  config === undefined ? Layer.empty : Layer.provideMerge(Layer.effectDiscard(reporting), Layer.unwrap(sharing(config)))
