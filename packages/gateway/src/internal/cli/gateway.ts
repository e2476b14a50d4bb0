import type { InvalidConfig, InvalidOptions } from "@seawall/core"
import * as Argument from "effect/cli/Argument"
import * as Command from "effect/cli/Command"
import * as Console from "effect/Console"
import * as Effect from "effect/Effect"
import * as Gateway from "../../Gateway.ts"

const file = Argument.String("file").pipe(Argument.withDescription("The gateway's configuration, in YAML or JSON"))

const serve = Effect.fnUntraced(function* (input: { readonly file: string }) {
  const { url, adminUrl } = yield* Gateway.make(yield* Gateway.load(input.file))
  yield* Console.log(`Gateway listening on ${url}${adminUrl === undefined ? "" : `, admin on ${adminUrl}`}`)
  // A signal is the way to stop a server. For any other command it means unfinished work, and a status of 130.
  return yield* Effect.onInterrupt(Effect.never, () => Effect.sync(() => void (process.exitCode = 0)))
}, Effect.scoped)

/** `seawall gateway FILE`. */
export const gateway: Command.Command<
  "gateway",
  { readonly file: string },
  object,
  InvalidConfig | InvalidOptions | Gateway.ListenFailed
> = Command.make("gateway", { file }, serve).pipe(
  Command.withDescription("Serve as a reverse proxy, until SIGTERM or SIGINT")
)
