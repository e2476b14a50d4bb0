import type { InvalidOptions } from "@seawall/core"
import { StoreLocation } from "@seawall/kernel/location"
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import * as Result from "effect/Result"
import type { Config } from "../../GatewayConfig.ts"
import { standardStream } from "../config/telemetry.ts"
import { invalidOption, readListenerTls, readUpstreamTls } from "../config/tlsFiles.ts"
import { checkLog } from "../logging/destination.ts"

/** Checks the files that a configuration names, and its store's URL. It writes nothing and opens no connection. */
export const problemsWithFiles = (config: Config): Effect.Effect<InvalidOptions["problems"]> => {
  const { tls, accessLog, store, pools = {} } = config
  const checks: ReadonlyArray<Effect.Effect<unknown, InvalidOptions>> = [
    readListenerTls(tls),
    Predicate.isString(accessLog) && standardStream(accessLog) === undefined ? checkLog(accessLog) : Effect.void,
    store === undefined
      ? Effect.void
      : Effect.mapError(StoreLocation.describe(store), (problem) => invalidOption("store", problem)),
    ...Object.entries(pools).map(([name, pool]) => readUpstreamTls(name, pool.tls))
  ]
  return Effect.map(Effect.forEach(checks, Effect.result), (results) =>
    results.flatMap((result) => (Result.isFailure(result) ? result.failure.problems : []))
  )
}
