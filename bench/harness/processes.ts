/** Servers that a contender starts on loopback, and which end with it. */
import { type ChildProcess, spawn } from "node:child_process"
import { setTimeout } from "node:timers/promises"

export { freePort } from "../../test/support/ports.ts"

/** Starts a command, and waits until `url` responds. */
export const serve = async ([program = "", ...args]: ReadonlyArray<string>, url: string): Promise<ChildProcess> => {
  const child = spawn(program, args, { stdio: ["ignore", "ignore", "inherit"] })
  process.once("exit", () => child.kill("SIGKILL"))
  for (let tries = 0; tries < 600 && child.exitCode === null && child.signalCode === null; tries++) {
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
