/** Connects to the Redis server through which gateways share rate limits and circuit breakers. */
import * as NodeRedis from "@effect/platform-node/NodeRedis"
import type { Health, InvalidOptions } from "@seawall/core"
import { RedisSharing } from "@seawall/core/redis"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Predicate from "effect/Predicate"
import { isIP } from "node:net"
import type { RedisConfig } from "../../GatewayConfig.ts"

/** The client sends no SNI by default, and hosted servers that share an IP address need it. */
const serverName = (url: string): { readonly servername?: string } => {
  const { protocol, hostname } = new URL(url)
  return protocol === "rediss:" && !hostname.startsWith("[") && isIP(hostname) === 0 ? { servername: hostname } : {}
}

/** Turns `word@host` into `:word@host`. The client reads such a word as a user, and `redis-cli` as the password. */
const withPasswordMarked = (url: string): string => url.replace(/^([^/]*\/\/)(?=[^:/]+@[^@]*$)/, "$1:")

/** RESP3 starts with HELLO, which some servers and proxies lack. Some of those reply NOAUTH to it. */
const MAY_LACK_HELLO = /^(NOAUTH|NOPROTO|ERR .*command .?hello)/i

type Client = ReturnType<typeof NodeRedis.layer>

/** Connects with `first`, or with `second` if Redis rejects `first` with an error that matches `reply`. */
const orElseOn = (reply: RegExp, first: Client, second: Client): Client =>
  Layer.catchTag(first, "RedisError", (error): Client =>
    error.cause instanceof Error && reply.test(error.cause.message) ? second : Layer.unwrap(Effect.fail(error))
  )

const connect = (url: string): Client => {
  // RedisSharing has its own reconnection and timeouts. The client's would only delay the report of a lost connection.
  const socket = { reconnectStrategy: false, connectTimeout: 0, ...serverName(url) } as const
  const options = { url, socket, disableOfflineQueue: true, maintNotifications: "disabled" } as const
  return orElseOn(MAY_LACK_HELLO, NodeRedis.layer(options), NodeRedis.layer({ ...options, RESP: 2 }))
}

/** Shares the rate limiters and breakers that are made under this layer, and reports to `health` as `redis`. */
export const redisLayer = (config: RedisConfig, health: Health.Service): Layer.Layer<never, InvalidOptions> => {
  const { url, ...settings } = Predicate.isString(config) ? { url: config } : config
  const marked = withPasswordMarked(url)
  // The word before the `@` may also be a user with no password. Try that second, as Redis logs the users it rejects.
  const client = marked === url ? connect(url) : orElseOn(/^WRONGPASS/, connect(marked), connect(url))
  const report = Effect.flatMap(RedisSharing.RedisSharing, (sharing) =>
    health.addDerived({ name: "redis", optional: true, read: sharing.health })
  )
  return Layer.provideMerge(Layer.effectDiscard(report), RedisSharing.layer(client, settings))
}
