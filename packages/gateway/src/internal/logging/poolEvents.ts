import { Telemetry } from "@seawall/core"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import { formatDuration } from "../config/fields.ts"
import type { PoolEvent } from "../pool/pool.ts"

const states = {
  closed: "has closed",
  open: "has opened",
  halfOpen: "is half open",
  forcedOpen: "was forced open",
  forcedClosed: "was forced closed"
}

const logEvent = (event: PoolEvent): Effect.Effect<void> => {
  const pool = `Pool ${JSON.stringify(event.policy)}:`
  switch (event._tag) {
    case "CircuitStateChanged": {
      const log = event.to === "closed" || event.to === "halfOpen" ? Effect.logInfo : Effect.logWarning
      return log(`${pool} the circuit breaker ${states[event.to]}.`)
    }
    case "TargetEjected":
      return Effect.logWarning(
        `${pool} ${event.target} is ejected for ${formatDuration(Duration.toMillis(event.duration))}.`
      )
    case "TargetReturned":
      return Effect.logInfo(`${pool} ${event.target} is back from its ejection.`)
    case "TargetHealthChanged":
      // The health check itself logs a target that turns unhealthy.
      return event.from.status === "unhealthy" && event.to.status !== "unhealthy"
        ? Effect.logInfo(`${pool} ${event.target} passes its health check again.`)
        : Effect.void
    default:
      return Effect.void
  }
}

/** Logs each change of a breaker's or a target's state, until the scope closes. */
export const logPoolEvents = (events: Stream.Stream<PoolEvent>): Effect.Effect<unknown, never, Scope.Scope> =>
  events.pipe(
    Telemetry.only("CircuitStateChanged", "TargetEjected", "TargetReturned", "TargetHealthChanged"),
    Stream.runForEach(logEvent),
    Effect.forkScoped({ startImmediately: true })
  )
