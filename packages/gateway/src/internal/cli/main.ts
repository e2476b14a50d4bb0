import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import * as NodeServices from "@effect/platform-node/NodeServices"
import * as Cause from "effect/Cause"
import * as Command from "effect/cli/Command"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Runtime from "effect/Runtime"
import { checkpoint } from "./checkpoint.ts"
import { gateway } from "./gateway.ts"
import { health } from "./health.ts"
import { presenter, printFailure } from "./output.ts"
import { runs } from "./runs.ts"

const seawall = Command.make("seawall").pipe(
  Command.withDescription("Typed resilience for Effect"),
  Command.withSubcommands([checkpoint, gateway, health, runs])
)

/** A command that a signal cut short has failed, unless it has set a status of its own. */
const teardown: Runtime.Teardown = (exit, onExit) =>
  Exit.isFailure(exit) && Cause.hasInterruptsOnly(exit.cause)
    ? onExit(Number(process.exitCode ?? 130))
    : Runtime.defaultTeardown(exit, onExit)

/** Runs the `seawall` command with this process's arguments. */
export const main = (version: string): void =>
  Command.run(seawall, { version }).pipe(
    Effect.catchTag(["CommandFailed", "InvalidConfig", "InvalidOptions", "ListenFailed"], ({ message }) =>
      printFailure(message)
    ),
    Effect.provide([NodeServices.layer, presenter]),
    NodeRuntime.runMain({ teardown })
  )
