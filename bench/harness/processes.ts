/** Servers that a contender starts on loopback, and which end with it. */
import { type ChildProcess, spawn } from "node:child_process"
import { once } from "node:events"
import { type AddressInfo, createServer } from "node:net"
import { setTimeout } from "node:timers/promises"

export const freePort = async (): Promise<number> => {
  const server = createServer().listen(0, "127.0.0.1")
  await once(server, "listening")
  const { port } = server.address() as AddressInfo
  await once(server.close(), "close")
  return port
}

/** Starts a command, and waits until `url` answers. */
export const serve = async ([program = "", ...args]: ReadonlyArray<string>, url: string): Promise<ChildProcess> => {
  const child = spawn(program, args, { stdio: ["ignore", "ignore", "inherit"] })
  process.once("exit", () => child.kill("SIGKILL"))
  for (let tries = 0; tries < 600 && child.exitCode === null; tries++) {
    if (
      await fetch(url).then(
        ({ ok }) => ok,
        () => false
      )
    )
      return child
    await setTimeout(50)
  }
  throw new Error(`${[program, ...args].join(" ")} did not start serving.`)
}
