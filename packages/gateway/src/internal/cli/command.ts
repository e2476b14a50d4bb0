/** The `seawall` command: the gateway's subcommands, and the kernel's. */
import { Cli } from "@seawall/kernel/cli"
import * as Argument from "effect/cli/Argument"

const file = Argument.withDescription(Argument.String("file"), "The gateway's configuration, in YAML or JSON")

/** Subcommands are loaded on demand, so that a gateway or a health check does not wait for the kernel's code. */
export const run = (version: string): Promise<void> =>
  Cli.run({
    name: "seawall",
    description: "Typed resilience for Effect",
    version,
    commands: {
      check: async () => (await import("./check.ts")).makeCheckCommand(file),
      checkpoint: Cli.checkpoint,
      gateway: async () => (await import("./gateway.ts")).makeGatewayCommand(file),
      health: async () => (await import("./health.ts")).health,
      runs: async () => Cli.runs({ kernels: [(await import("../durable/deliveryKernel.ts")).Delivery] })
    }
  })
