import * as Command from "effect/cli/Command"
import * as Console from "effect/Console"
import * as Effect from "effect/Effect"
import * as Gateway from "../../Gateway.ts"
import { standardStream } from "../config/telemetry.ts"
import { stderrLogger } from "../logging/stderrLogger.ts"
import { withSmallHeap } from "./heap.ts"
import { CommandFailed, file } from "../../../../kernel/src/cli/internal/output.ts"
import { exitAtSecondInterrupt, onHangUp } from "./signals.ts"

const serve = Effect.fnUntraced(
  function* (input: { readonly file: string }) {
    exitAtSecondInterrupt()
    const { url, adminUrl, reload, config } = yield* withSmallHeap(Gateway.makeFromFile(input.file))
    // A reload logs its own outcome.
    onHangUp(() => Effect.runPromiseExit(reload()))
    // Where stdout is the access log, it holds nothing but JSON.
    const announce = standardStream((yield* config).accessLog) === 1 ? Console.error : Console.log
    yield* announce(`Gateway listening on ${url}${adminUrl === undefined ? "" : `, admin on ${adminUrl}`}`)
    return yield* Effect.onInterrupt(Effect.never, () =>
      Effect.logInfo("Shutting down, once requests in progress have finished. Ctrl-C ends it at once.")
    )
  },
  Effect.scoped,
  Effect.provide(stderrLogger),
  // A signal is the way to stop a server. For any other command it means unfinished work, and a status of 130.
  Effect.onInterrupt(() => Effect.sync(() => void (process.exitCode = 0))),
  Effect.mapError(({ message }) => new CommandFailed({ message }))
)

/** `seawall gateway FILE`. */
export const gateway: Command.Command<"gateway", { readonly file: string }, object, CommandFailed> = Command.make(
  "gateway",
  { file },
  serve
).pipe(Command.withDescription("Serve as a reverse proxy. SIGHUP reloads the file, and SIGTERM drains"))
