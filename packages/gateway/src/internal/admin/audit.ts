import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as HttpServerRequest from "effect/http/HttpServerRequest"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import type { EventLog } from "./eventLog.ts"

export interface Action {
  readonly type: string
  readonly pool: string | null
  /** Reads on from "An operator". Any name in it is quoted, so that it stays one line. */
  readonly did: string
}

/** Does what an operator asked, and if it works, puts it in the events and the process's log. */
export type Audited = <E>(
  action: Action,
  work: Effect.Effect<void, E>
) => Effect.Effect<void, E, HttpServerRequest.HttpServerRequest>

/** The work runs in `scope`, so that a caller who hangs up cannot leave it done and unrecorded. */
export const makeAct = (log: EventLog, scope: Scope.Scope): Audited =>
  Effect.fnUntraced(
    function* <E>({ type, pool, did }: Action, work: Effect.Effect<void, E>) {
      const { remoteAddress } = yield* HttpServerRequest.HttpServerRequest
      const message = `An operator at ${Option.getOrElse(remoteAddress, () => "an unknown address")} ${did}.`
      yield* work
      log.add({ type, level: "info", pool, message }, yield* Clock.currentTimeMillis)
      yield* Effect.logInfo(message)
    },
    (recorded) => Effect.flatMap(Effect.forkIn(recorded, scope, { startImmediately: true }), Fiber.join)
  )
