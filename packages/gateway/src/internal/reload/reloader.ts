import type { InvalidConfig, InvalidOptions } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/config"
import * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as FiberSet from "effect/FiberSet"
import * as PubSub from "effect/PubSub"
import * as Scope from "effect/Scope"
import * as Semaphore from "effect/Semaphore"
import * as Stream from "effect/Stream"
import { warningsFor } from "../lint/warnings.ts"
import { gatewayConfig, type GatewayConfig } from "../config/gateway.ts"
import { changesBetween, withoutRestart } from "./changes.ts"
import { describeChanges, describeWarnings } from "./describe.ts"
import { type GatewayEvent, ReloadFailed, type ReloadReport } from "./report.ts"

/** Reads the gateway's configuration afresh. */
export type Reread = Effect.Effect<unknown, InvalidConfig>

/**
 * Does all that can fail for a configuration, changing nothing, and gives the step that puts it to use. The scope closes
 * after that step, or in place of it.
 */
export type Prepare = (
  config: GatewayConfig
) => Effect.Effect<Effect.Effect<void, InvalidOptions, Scope.Scope>, InvalidOptions, Scope.Scope>

export interface Reloader {
  /** The configuration in use. */
  readonly config: () => GatewayConfig
  /** Takes a new configuration, or else reads the gateway's own again. */
  readonly reload: (config?: unknown) => Effect.Effect<ReloadReport, ReloadFailed>
  readonly events: Stream.Stream<GatewayEvent>
  /** Lets reloads begin. Those that were asked for earlier have waited. */
  readonly open: (prepare: Prepare) => Effect.Effect<void>
  /** Refuses reloads from now on, and announces the drain. One that has begun to commit ends first. */
  readonly close: Effect.Effect<void>
}

const SHUTTING_DOWN = "The gateway is shutting down."

const explain = (error: InvalidConfig | InvalidOptions): string =>
  error._tag === "InvalidConfig"
    ? error.message
    : error.problems.map(({ option, message }) => `${option} ${message}`).join("\n")

export const logWarnings = (report: Parameters<typeof describeWarnings>[0]): Effect.Effect<void> =>
  Effect.forEach(describeWarnings(report), (line) => Effect.logWarning(line), { discard: true })

/** Runs reloads one at a time, in the gateway's own context, so that a caller who leaves cannot stop one halfway. */
export const makeReloader = Effect.fnUntraced(function* (
  initial: GatewayConfig,
  reread: Reread | undefined
): Effect.fn.Return<Reloader, never, Scope.Scope> {
  let running = initial
  const hub = yield* Effect.acquireRelease(PubSub.sliding<GatewayEvent>(64), PubSub.shutdown)
  const scope = yield* Scope.fork(yield* Effect.scope)
  const fork = yield* Scope.provide(FiberSet.makeRuntime<never>(), scope)
  const turn = yield* Semaphore.make(1)
  const opened = yield* Deferred.make<Prepare>()
  const publish = (event: (time: number) => GatewayEvent) =>
    Effect.flatMap(Clock.currentTimeMillis, (time) => PubSub.publish(hub, event(time)))
  const validate = (input: unknown) => SettingsSchema.validate(gatewayConfig, input, "gateway")

  const attempt = Effect.fnUntraced(function* (given: unknown) {
    const prepare = yield* Deferred.await(opened)
    const wanted = yield* validate(given ?? (yield* reread ?? Effect.succeed(running)))
    const { config, needsRestart } = withoutRestart(running, wanted)
    // The keys that stay as they were may not go with the rest, as when a route is durable and no store is open.
    if (needsRestart.length > 0) {
      yield* Effect.mapError(validate(config), (error) => {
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
        yield* publish((time) => ({ _tag: "Reloaded", time, report }))
        yield* Effect.logInfo(["Reloaded.", ...describeChanges(report)].join(" "))
        yield* logWarnings(report)
      })
    )
    return report
  }, Effect.scoped)

  const refuse = Effect.fnUntraced(function* (cause: Cause.Cause<InvalidConfig | InvalidOptions | ReloadFailed>) {
    const error = Cause.findErrorOption(cause)
    const message =
      error._tag === "None"
        ? String(Cause.squash(cause))
        : error.value._tag === "ReloadFailed"
          ? error.value.message
          : explain(error.value)
    yield* publish((time) => ({ _tag: "ReloadFailed", time, message }))
    for (const line of message.split("\n")) yield* Effect.logError(`Not reloaded, and nothing has changed. ${line}`)
    return yield* new ReloadFailed({ message })
  })

  return {
    config: () => running,
    events: Stream.fromPubSub(hub),
    reload: (given) =>
      Effect.suspend(() => Fiber.await(fork(turn.withPermit(Effect.catchCause(attempt(given), refuse))))).pipe(
        Effect.flatMap((exit) => (Exit.hasInterrupts(exit) ? new ReloadFailed({ message: SHUTTING_DOWN }) : exit))
      ),
    open: (prepare) => Effect.asVoid(Deferred.succeed(opened, prepare)),
    close: Effect.andThen(Scope.close(scope, Exit.void), Effect.asVoid(publish((time) => ({ _tag: "Draining", time }))))
  }
})
