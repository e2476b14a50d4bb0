import { deferHangUps, ignoreLogSignal } from "./signals.ts"

/** Runs the `seawall` command, which has the gateway's subcommands and the kernel's, with this process's arguments. */
export const main = async (version: string): Promise<void> => {
  // Loading the rest takes a moment, during which a SIGHUP would end the process.
  if (process.argv[2] === "gateway") {
    deferHangUps()
    ignoreLogSignal()
  }
  const { Cli } = await import("@seawall/kernel/cli")
  await Cli.run({
    name: "seawall",
    description: "Typed resilience for Effect",
    version,
    // Subcommands are loaded on demand, so that a gateway or a health check does not wait for the kernel's code.
    commands: {
      check: async () => (await import("./check.ts")).check,
      checkpoint: Cli.checkpoint,
      gateway: async () => (await import("./gateway.ts")).gateway,
      health: async () => (await import("./health.ts")).health,
      runs: async () => Cli.runs({ kernels: [(await import("../durable/deliveryKernel.ts")).Delivery] })
    }
  })
}
