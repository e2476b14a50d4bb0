/** Changes a running gateway's configuration in two steps, prepare and commit, so that a failure changes nothing. */
import type { InvalidConfig, InvalidOptions } from "@seawall/core"
import * as Cause from "effect/Cause"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as FiberSet from "effect/FiberSet"
import * as PubSub from "effect/PubSub"
import * as Scope from "effect/Scope"
import * as Semaphore from "effect/Semaphore"
import * as Stream from "effect/Stream"
import { ReloadFailed } from "../../Errors.ts"
import type { Config, ReloadReport } from "../../GatewayConfig.ts"
import { validateConfig } from "../config/gateway.ts"
import { warningsFor } from "../lint/warnings.ts"
import { changesBetween, keepFixedKeys } from "./changes.ts"
import { describeChanges, describeWarnings } from "./describe.ts"

/** Reads the gateway's file again. */
export type ReadConfig = Effect.Effect<unknown, InvalidConfig>

/**
 * Does the work that can fail for a configuration, changes nothing, and returns the step that commits it. The scope
 * closes after the commit, or when the reload is abandoned.
 */
type Prepare = (
  config: Config
) => Effect.Effect<Effect.Effect<void, InvalidOptions, Scope.Scope>, InvalidOptions, Scope.Scope>

/** An event of the gateway as a whole. */
export type GatewayEvent =
  | { readonly _tag: "Reloaded"; readonly report: ReloadReport }
  | { readonly _tag: "ReloadFailed"; readonly message: string }
  | { readonly _tag: "Draining" }

export interface Reloader {
  /** The configuration in use. */
  readonly config: () => Config
  /** Changes to `config`, or without one reads the gateway's own configuration again. */
  readonly reload: (config?: unknown) => Effect.Effect<ReloadReport, ReloadFailed>
  readonly events: Stream.Stream<GatewayEvent>
  /** Lets reloads begin. A reload that is requested earlier waits for this. */
  readonly open: (prepare: Prepare) => Effect.Effect<void>
  /** Rejects further reloads, waits for one that has begun to commit, and publishes `Draining`. */
  readonly close: Effect.Effect<void>
}

const SHUTTING_DOWN = "The gateway is shutting down."

type ReloadError = InvalidConfig | InvalidOptions | ReloadFailed

const explain = (error: ReloadError): string =>
  error._tag === "InvalidOptions"
    ? error.problems.map(({ option, message }) => `${option} ${message}`).join("\n")
    : error.message

export const logWarnings = (report: Parameters<typeof describeWarnings>[0]): Effect.Effect<void> =>
  Effect.forEach(describeWarnings(report), (line) => Effect.logWarning(line), { discard: true })

/** Runs reloads one at a time, on the gateway's own fibers, so that an interrupted caller cannot stop one halfway. */
export const makeReloader = Effect.fnUntraced(function* (
  initial: Config,
  readConfig: ReadConfig | undefined
): Effect.fn.Return<Reloader, never, Scope.Scope> {
  let running = initial
  const events = yield* Effect.acquireRelease(PubSub.sliding<GatewayEvent>(64), PubSub.shutdown)
  const scope = yield* Scope.fork(yield* Effect.scope)
  const fork = yield* Scope.provide(FiberSet.makeRuntime<never>(), scope)
  const lock = yield* Semaphore.make(1)
  const opened = yield* Deferred.make<Prepare>()

  const reload = Effect.fnUntraced(function* (input: unknown) {
    const prepare = yield* Deferred.await(opened)
    const wanted = yield* validateConfig(input ?? (yield* readConfig ?? Effect.succeed(running)))
    const { config, needsRestart } = keepFixedKeys(running, wanted)
    // The keys that were kept may conflict with the new ones, as when a route becomes durable and no store is open.
    if (needsRestart.length > 0) {
      yield* Effect.mapError(validateConfig(config), (error) => {
        const message = `${explain(error)}\nA change to ${needsRestart.join(", ")} needs a restart.`
        return new ReloadFailed({ message })
      })
    }
    const commit = yield* prepare(config)
    const report: ReloadReport = { ...changesBetween(running, config), needsRestart, warnings: warningsFor(config) }
    yield* Effect.uninterruptible(
      Effect.gen(function* () {
        yield* commit
        running = config
        yield* PubSub.publish(events, { _tag: "Reloaded", report })
        yield* Effect.logInfo(["Reloaded.", ...describeChanges(report)].join(" "))
        yield* logWarnings(report)
      })
    )
    return report
  }, Effect.scoped)

  const reportFailure = Effect.fnUntraced(function* (cause: Cause.Cause<ReloadError>) {
    const error = Cause.findErrorOption(cause)
    const message = error._tag === "None" ? String(Cause.squash(cause)) : explain(error.value)
    yield* PubSub.publish(events, { _tag: "ReloadFailed", message })
    for (const line of message.split("\n")) yield* Effect.logError(`Not reloaded, and nothing has changed. ${line}`)
    return yield* new ReloadFailed({ message })
  })

  return {
    config: () => running,
    events: Stream.fromPubSub(events),
    reload: (input) =>
      Effect.suspend(() => Fiber.await(fork(lock.withPermit(Effect.catchCause(reload(input), reportFailure))))).pipe(
        Effect.flatMap((exit) => (Exit.hasInterrupts(exit) ? new ReloadFailed({ message: SHUTTING_DOWN }) : exit))
      ),
    open: (prepare) => Effect.asVoid(Deferred.succeed(opened, prepare)),
    close: Effect.andThen(Scope.close(scope, Exit.void), Effect.asVoid(PubSub.publish(events, { _tag: "Draining" })))
  }
})
