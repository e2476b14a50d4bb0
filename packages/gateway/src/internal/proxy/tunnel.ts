import * as Effect from "effect/Effect"
import type { ServerResponse } from "node:http"
import type { Socket } from "node:net"
import { type ConnectionEnd, endingByPeer, endings, noteEnding } from "../http/closeReason.ts"
import { countStreamedBytes } from "../http/gcPacing.ts"
import { responseHeaders } from "../http/headers.ts"
import { contextOf } from "../http/requestContext.ts"
import { reset } from "../http1/sockets.ts"
import { idleTimer } from "../system/timers.ts"
import type { UpstreamResponse } from "./upstreamResponse.ts"

/**
 * Joins a client to the upstream that has accepted its upgrade. Each direction ends by itself, and the tunnel ends
 * with the second, or when either side fails or both have been silent for `idleMillis`.
 */
export const tunnel = (
  exchange: UpstreamResponse,
  upstream: Socket,
  response: ServerResponse,
  idleMillis: number
): Effect.Effect<void> =>
  Effect.callback((resume) => {
    const client = response.req.socket
    const headers = responseHeaders(exchange.headers, contextOf(response.req), exchange.spelling)
    // The headers are flushed in this encoding, which leaves their bytes as they came.
    client.setDefaultEncoding("latin1")
    response.writeHead(101, ["Connection", "Upgrade", "Upgrade", "websocket", ...headers]).flushHeaders()

    const finish = (otherwise: ConnectionEnd): void => {
      noteEnding(client, endingByPeer(client, "client") ?? endingByPeer(upstream, "upstream") ?? otherwise)
      idle.clear()
      if (upstream.readableEnded && client.readableEnded) client.destroySoon()
      else reset(client)
      resume(Effect.void)
    }
    const idle = idleTimer(idleMillis, () => finish(endings.tunnelIdle))
    const onData = (chunk: Buffer): void => {
      idle.refresh()
      countStreamedBytes(chunk)
    }
    client.pipe(upstream).pipe(client)
    client.on("data", onData).once("end", () => noteEnding(client, endings.clientClosed))
    upstream.on("data", onData).once("end", () => noteEnding(client, endings.upstreamClosed))
    exchange.onClose(() => finish(endings.internal))
    return Effect.sync(idle.clear)
  })
