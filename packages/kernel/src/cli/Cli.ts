/**
 * The `runs` and `checkpoint` commands, to mount in a command-line program of your own, as `seawall-kernel` and
 * `seawall` do. They are built on `effect/cli`, which Effect marks unstable.
 *
 * **Example**
 *
 * ```ts
 * import type { Kernel } from "@seawall/kernel"
 * import { Cli } from "@seawall/kernel/cli"
 *
 * declare const Order: Kernel.Any
 *
 * await Cli.run({
 *   name: "shop",
 *   description: "Operate the shop",
 *   version: "1.0.0",
 *   commands: { checkpoint: Cli.checkpoint, runs: () => Cli.runs({ kernels: [Order] }) }
 * })
 * ```
 */
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import * as NodeServices from "@effect/platform-node/NodeServices"
import * as Cause from "effect/Cause"
import * as CliError from "effect/cli/CliError"
import * as Command from "effect/cli/Command"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Runtime from "effect/Runtime"
import { presenter, printFailure } from "./internal/output.ts"
import { redactingConsole } from "./internal/redactPasswords.ts"

/** A command that `run` can mount. If it fails, the error's `message` goes to stderr and the exit status is 1. */
// oxlint-disable-next-line typescript/no-explicit-any -- A command's name is invariant, so only `any` fits every name.
export type Subcommand = Command.Command<any, never, unknown, { readonly message: string }, Command.Environment>

/** A command-line program. */
export interface Program {
  /** What users type to start the program. Help and hints use this name. */
  readonly name: string
  /** The first line of the help. */
  readonly description: string
  /** What `--version` prints. */
  readonly version: string
  /** A loader for each subcommand, by name and in the order of the help. If the arguments name one, no other is loaded. */
  readonly commands: Readonly<Record<string, () => Promise<Subcommand>>>
}

/** Loads the `runs` command. `runs verify` replays the runs of `kernels`, which extend `Kernel.Service`, with no `--module`. */
export const runs = async (
  options: { readonly kernels?: ReadonlyArray<{ readonly kernelName: string }> | undefined } = {}
): Promise<Subcommand> => (await import("./internal/runs/command.ts")).makeRunsCommand(options.kernels ?? [])

/** Loads the `checkpoint` command. */
export const checkpoint = async (): Promise<Subcommand> => (await import("./internal/checkpoint/command.ts")).checkpoint

/** A command that a signal interrupted exits with 130, unless the command has set its own status. */
const teardown: Runtime.Teardown = (exit, onExit) =>
  Exit.isFailure(exit) && Cause.hasInterruptsOnly(exit.cause)
    ? onExit(Number(process.exitCode ?? 130))
    : Runtime.defaultTeardown(exit, onExit)

/**
 * Starts a program with this process's arguments, as its main effect. Unlike `Command.run`, it prints a usage error as
 * one line, and hides any password in the arguments from what Effect's `Console.log` and `Console.error` print.
 */
export const run = async ({ name, description, version, commands }: Program): Promise<void> => {
  const all = Object.entries(commands)
  const named = all.filter(([name]) => name === process.argv[2])
  const subcommands = await Promise.all((named.length > 0 ? named : all).map(([, load]) => load()))
  Command.make(name).pipe(
    Command.withDescription(description),
    Command.withSubcommands(subcommands),
    Command.run({ version }),
    // The presenter has already printed a `CliError`.
    Effect.catch((error) => (CliError.isCliError(error) ? Effect.fail(error) : printFailure(error.message))),
    Effect.provide([NodeServices.layer, presenter, redactingConsole]),
    NodeRuntime.runMain({ teardown })
  )
}
