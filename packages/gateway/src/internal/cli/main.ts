import { deferHangUps, ignoreLogSignal } from "./signals.ts"

/** Runs the `seawall` command with this process's arguments. */
export const main = async (version: string): Promise<void> => {
  // Loading the rest takes a moment, during which a SIGHUP would end the process.
  if (process.argv[2] === "gateway") {
    deferHangUps()
    ignoreLogSignal()
  }
  const { run } = await import("./command.ts")
  await run(version)
}
