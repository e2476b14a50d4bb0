import { once } from "node:events"
import { connect, createServer } from "node:net"
import { onTestFinished } from "vitest"

/**
 * Listens until the test ends, and returns `url` with its own port. For each client it connects to the port that `portOf`
 * then returns, and `join(near, far)` passes the bytes on.
 */
export const relayForTest = async (url, portOf, join) => {
  const sockets = []
  const relay = createServer((near) => {
    const far = connect(portOf(), "127.0.0.1")
    for (const socket of [near, far]) sockets.push(socket.setNoDelay().on("error", () => {}))
    join(near, far)
  }).listen(0, "127.0.0.1")
  await once(relay, "listening")
  onTestFinished(() => {
    relay.close()
    for (const socket of sockets) socket.destroy()
  })
  return Object.assign(new URL(url), { port: relay.address().port }).href
}
