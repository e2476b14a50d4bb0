import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import * as NodeServices from "@effect/platform-node/NodeServices"
import * as Cause from "effect/Cause"
import * as Command from "effect/cli/Command"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Runtime from "effect/Runtime"
import { presenter, printFailure } from "../../../../kernel/src/cli/internal/output.ts"
import { redactingConsole } from "../../../../kernel/src/cli/internal/redactPasswords.ts"

/** Each is loaded only if it may be run, so that a gateway or a health check does not wait for the kernel's code. */
const subcommands = {
  check: async () => (await import("./check.ts")).check,
  checkpoint: async () => (await import("../../../../kernel/src/cli/internal/checkpoint/command.ts")).checkpoint,
  gateway: async () => (await import("./gateway.ts")).gateway,
  health: async () => (await import("./health.ts")).health,
  runs: async () => (await import("../../../../kernel/src/cli/internal/runs/command.ts")).runs
}

/** A command that a signal cut short has failed, unless it has set a status of its own. */
const teardown: Runtime.Teardown = (exit, onExit) =>
  Exit.isFailure(exit) && Cause.hasInterruptsOnly(exit.cause)
    ? onExit(Number(process.exitCode ?? 130))
    : Runtime.defaultTeardown(exit, onExit)

export const run = async (version: string): Promise<void> => {
  const all = Object.entries(subcommands)
  const named = all.filter(([name]) => name === process.argv[2])
  const seawall = Command.make("seawall").pipe(
    Command.withDescription("Typed resilience for Effect"),
    Command.withSubcommands(await Promise.all((named.length > 0 ? named : all).map(([, load]) => load())))
  )
  Command.run(seawall, { version }).pipe(
    Effect.catchTag("CommandFailed", ({ message }) => printFailure(message)),
    Effect.provide([NodeServices.layer, presenter, redactingConsole]),
    NodeRuntime.runMain({ teardown })
  )
}
