/** `seawall gateway FILE`. */
import { setFlagsFromString } from "node:v8"
import { runInNewContext } from "node:vm"
import type { Cli } from "@seawall/kernel/cli"
import * as Command from "effect/cli/Command"
import * as Console from "effect/Console"
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import * as Gateway from "../../Gateway.ts"
import { standardStream } from "../config/telemetry.ts"
import { collectWhileStreaming } from "../system/gcPacing.ts"
import { stderrLogger } from "../logging/lineWriter.ts"
import { file } from "./arguments.ts"
import { exitAtSecondInterrupt, onHangUp } from "./signals.ts"

/** V8 exposes `gc` in contexts that are created while its flag is on. Changing a frozen flag would abort the process. */
const findCollector = (): ((options: NodeJS.GCOptions) => void) | undefined => {
  if (globalThis.gc !== undefined) return globalThis.gc
  if (process.execArgv.some((option) => /^--freeze.flags/.test(option))) return undefined
  setFlagsFromString("--expose-gc")
  const found: unknown = runInNewContext("globalThis.gc")
  setFlagsFromString("--no-expose-gc")
  return Predicate.isFunction(found) ? (options) => found(options) : undefined
}

/**
 * Starts a gateway, and keeps its heap small from then on. Loading code leaves about 40 MB of garbage before the start
 * and as much during it, so a full collection follows each, which pauses the process briefly. This sets a V8 flag, so
 * the command does it and the library does not.
 */
const withSmallHeap = <A, E, R>(start: Effect.Effect<A, E, R>): Effect.Effect<A, E, R> =>
  Effect.suspend(() => {
    const collect = findCollector()
    if (collect === undefined) return start
    collectWhileStreaming(() => collect({ type: "minor" }))
    const collectAll = Effect.sync(() => collect({ type: "major", flavor: "last-resort" }))
    return Effect.andThen(collectAll, Effect.tap(start, collectAll))
  })

const serve = Effect.fnUntraced(
  function* (input: { readonly file: string }) {
    exitAtSecondInterrupt()
    const { url, adminUrl, reload, config } = yield* withSmallHeap(Gateway.makeFromFile(input.file))
    // A reload logs its own outcome.
    onHangUp(() => Effect.runPromiseExit(reload()))
    // If the access log goes to stdout, stdout must contain only JSON.
    const announce = standardStream((yield* config).accessLog) === 1 ? Console.error : Console.log
    yield* announce(`Gateway listening on ${url}${adminUrl === undefined ? "" : `, admin on ${adminUrl}`}`)
    return yield* Effect.onInterrupt(Effect.never, () =>
      Effect.logInfo("Shutting down, once requests in progress have finished. Ctrl-C ends it at once.")
    )
  },
  Effect.scoped,
  Effect.provide(stderrLogger),
  // A signal is the normal way to stop a server. Any other command that is interrupted exits with 130.
  Effect.onInterrupt(() => Effect.sync(() => void (process.exitCode = 0)))
)

export const gateway: Cli.Subcommand = Command.make("gateway", { file }, serve).pipe(
  Command.withDescription("Serve as a reverse proxy. SIGHUP reloads the file, and SIGTERM drains")
)
