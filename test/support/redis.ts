import { spawn } from "node:child_process"
import { once } from "node:events"
import { writeFileSync } from "node:fs"
import net from "node:net"
import { join } from "node:path"
import { createClient } from "redis"
import { onTestFinished } from "vitest"
import { freePort } from "./ports.ts"
import { scratchFolder } from "./process.ts"

/**
 * Starts a Redis that keeps nothing on disk, on a free loopback port, until the test ends. `program` is the path that
 * `describeWith("redis-server", ...)` provides. `argsFor(port)` returns more arguments, which override the usual ones.
 */
export const startRedis = async (program, { password = crypto.randomUUID(), argsFor = () => [] } = {}) => {
  const folder = scratchFolder()
  let port
  let child
  let holder

  const run = () =>
    new Promise((resolve, reject) => {
      const options = { bind: "127.0.0.1", port, save: "", dir: folder, requirepass: password }
      // A Sentinel needs a file that it can write to.
      const file = join(folder, "redis.conf")
      writeFileSync(
        file,
        Object.entries(options)
          .map(([name, value]) => `${name} ${JSON.stringify(value)}\n`)
          .join("")
      )
      child = spawn(program, [file, ...argsFor(port)])
      let log = ""
      child.stdout.on("data", (text) => /Ready to accept connections|Sentinel ID is/.test((log += text)) && resolve())
      child.on("error", reject).on("close", () => reject(new Error(`Redis did not start:\n${log}`)))
    })
  const stop = async () => {
    if (child.kill("SIGKILL")) await once(child, "close")
  }
  const letGo = async () => {
    if (holder?.listening) await once(holder.close(), "close")
  }
  onTestFinished(() => stop().then(letGo))

  // Another program can take the port between the check and the start.
  for (let attempt = 1; ; attempt++) {
    port = await freePort()
    const failure = await run().catch((error) => error)
    if (failure === undefined) break
    if (attempt === 5) throw failure
  }

  const url = `redis://:${encodeURIComponent(password)}@127.0.0.1:${port}`
  return {
    url,
    port,
    password,
    /** Kills it. Until `restart`, its port resets every connection, so that no other test can take the port. */
    async kill() {
      await stop()
      holder = net.createServer((socket) => socket.resetAndDestroy())
      await once(holder.listen(port, "127.0.0.1"), "listening")
    },
    /** Starts it again on the same port, empty. */
    restart: () => stop().then(letGo).then(run),
    freeze: () => child.kill("SIGSTOP"),
    thaw: () => child.kill("SIGCONT"),
    /** Runs one command on a connection of its own. */
    async command(...words) {
      const client = await createClient({ url, socket: { reconnectStrategy: false } }).connect()
      try {
        return await client.sendCommand(words.map(String))
      } finally {
        client.destroy()
      }
    }
  }
}
