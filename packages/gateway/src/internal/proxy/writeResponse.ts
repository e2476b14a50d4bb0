/** Sends a pool's response to the client: whole, as a stream, or as a WebSocket tunnel. */
import * as Effect from "effect/Effect"
import type { Duplex } from "node:stream"
import { closedByPeer, type CloseReason, closeReasons, type Downstream } from "../http/downstream.ts"
import { responseHeaders } from "../http/headers.ts"
import { countStreamedBytes } from "../system/gcPacing.ts"
import { idleTimer, IoTimers } from "../system/timers.ts"
import { type PoolResponse, UpstreamResponse } from "./upstreamResponse.ts"

const closeReasonOf = ({ failure }: UpstreamResponse): CloseReason =>
  failure === undefined
    ? closeReasons.internal
    : { by: failure.local ? "gateway" : "upstream", cause: failure.reason, causeDetail: failure.causeDetail }

const streamBody = (response: UpstreamResponse, downstream: Downstream, idleMillis: number): Effect.Effect<void> =>
  IoTimers.use((timers) =>
    Effect.callback((resume) => {
      const idle = idleTimer(timers, idleMillis, () =>
        finish(downstream.needsDrain ? closeReasons.clientNotReading : closeReasons.upstreamSilent)
      )
      const offDrain = downstream.onDrain(() => {
        idle.refresh()
        response.resume()
      })
      const stop = (): void => {
        offDrain()
        idle.close()
      }
      const finish = (reason?: CloseReason): void => {
        stop()
        if (reason === undefined) downstream.end()
        else downstream.reset(reason)
        resume(Effect.void)
      }
      if (response.chunks.length === 0) downstream.flushHead()
      response.pipeTo({
        write(chunk) {
          idle.refresh()
          countStreamedBytes(chunk)
          return downstream.write(chunk)
        },
        // Trailers are not forwarded.
        end: () => finish(),
        fail: () => finish(closeReasonOf(response))
      })
      return Effect.sync(stop)
    })
  )

/**
 * Joins a client to the upstream that has accepted its upgrade. Each direction ends by itself. The tunnel closes when
 * both have ended, when either side fails, or when both have been silent for `idleMillis`.
 */
const tunnel = (response: UpstreamResponse, upstream: Duplex, downstream: Downstream, idleMillis: number) =>
  IoTimers.use((timers) =>
    Effect.callback<void>((resume) => {
      const client = downstream.acceptUpgrade(responseHeaders(response.headers, downstream.context, response.nameCase))
      const finish = (otherwise: CloseReason): void => {
        idle.close()
        const reason = closedByPeer(client, "client") ?? closedByPeer(upstream, "upstream") ?? otherwise
        downstream.noteCloseReason(reason)
        if (upstream.readableEnded && client.readableEnded) downstream.end()
        else downstream.reset(reason)
        resume(Effect.void)
      }
      const idle = idleTimer(timers, idleMillis, () => finish(closeReasons.tunnelIdle))
      const onData = (chunk: Buffer): void => {
        idle.refresh()
        countStreamedBytes(chunk)
      }
      client.pipe(upstream).pipe(client)
      client.on("data", onData).once("end", () => downstream.noteCloseReason(closeReasons.clientClosed))
      upstream.on("data", onData).once("end", () => downstream.noteCloseReason(closeReasons.upstreamClosed))
      response.onClose(() => finish(closeReasons.internal))
      return Effect.sync(idle.close)
    })
  )

/** What Node allows on a status line. A reason phrase means nothing, so one that Node would reject is left out. */
const PHRASE = /^[\t\x20-\x7e\x80-\xff]*$/

/** Succeeds when the last of the body has been written to the client's connection. */
export const writeResponse = (
  response: PoolResponse,
  downstream: Downstream,
  idleMillis: number
): Effect.Effect<void> => {
  // The request was rejected during its upload.
  if (downstream.headersSent) return Effect.void
  const isUpstream = response instanceof UpstreamResponse
  if (isUpstream && response.tunnel !== undefined) return tunnel(response, response.tunnel, downstream, idleMillis)
  const { status, statusText, nameCase } = response
  // A 204 has no length (RFC 9110, 8.6), and some clients would wait for the bytes that one promised.
  const headers = status === 204 ? { ...response.headers, "content-length": undefined } : response.headers
  const phrase = PHRASE.test(statusText) ? statusText : ""
  downstream.writeHead(status, phrase, responseHeaders(headers, downstream.context, nameCase))
  if (!isUpstream) downstream.end(response.body)
  else if (response.state === "complete" && response.chunks.length <= 1) downstream.end(response.chunks[0])
  else return streamBody(response, downstream, idleMillis)
  return Effect.void
}
