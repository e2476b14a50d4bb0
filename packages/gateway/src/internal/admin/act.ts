import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as HttpServerRequest from "effect/http/HttpServerRequest"
import * as Option from "effect/Option"
import type { EventLog } from "./eventLog.ts"

export interface Action {
  readonly type: string
  readonly pool: string | null
  /** Reads on from "An operator". Any name in it is quoted, so that it stays one line. */
  readonly did: string
}

/** Does what an operator asked, to the end even if the caller leaves, and puts it in the events and the process's log. */
export const act = <E>(
  log: EventLog,
  { type, pool, did }: Action,
  work: Effect.Effect<void, E>
): Effect.Effect<void, E, HttpServerRequest.HttpServerRequest> =>
  Effect.gen(function* () {
    const { remoteAddress } = yield* HttpServerRequest.HttpServerRequest
    const message = `An operator at ${Option.getOrElse(remoteAddress, () => "an unknown address")} ${did}.`
    yield* work
    log.add({ type, level: "info", pool, message }, yield* Clock.currentTimeMillis)
    yield* Effect.logInfo(message)
  }).pipe(Effect.uninterruptible)
