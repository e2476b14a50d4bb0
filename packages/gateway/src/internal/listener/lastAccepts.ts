import type { Server } from "node:net"

/** A pause in arrivals of this many milliseconds shows that no client is about to connect again. */
const PAUSE = 25

/** After a longer turn of the event loop, a connection may have arrived since the queue was last looked at. */
const SHORT_TURN = 0.5

/** How long the pause is waited for. The short turn is waited for twice as long. */
const PATIENCE = 250

/**
 * Calls back at a good moment to close a server, or after `maxMillis`. Closing resets the connections that the system has
 * completed and Node has not yet accepted, whose requests may already have been sent. Node accepts one in each turn of
 * the event loop, so the queue is empty only after a turn in which none arrived.
 */
export const whenAllAccepted = (server: Server, maxMillis: number, callback: () => void): void => {
  const start = performance.now()
  let lastArrival = start
  // Only from one immediate to the next is a whole turn certain, so the first look finds out nothing.
  let lastLook = -Infinity
  const onArrival = (): void => void (lastArrival = performance.now())
  const look = (): void => {
    const now = performance.now()
    const waited = now - start
    const isEmpty = lastArrival < lastLook
    const hasPaused = now - lastArrival >= PAUSE || waited >= PATIENCE
    const isFresh = now - lastLook < SHORT_TURN || waited >= 2 * PATIENCE
    lastLook = now
    if (!(isEmpty && hasPaused && isFresh) && waited < maxMillis) return void setImmediate(look)
    callback()
    server.off("connection", onArrival)
  }
  server.on("connection", onArrival)
  setImmediate(look)
}
