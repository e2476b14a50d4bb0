import type * as Effect from "effect/Effect"
import type * as HttpServerRequest from "effect/http/HttpServerRequest"
import type * as Scope from "effect/Scope"
import type { GatewayConfig } from "../config/gateway.ts"
import type { ConfigInput } from "../config/input.ts"
import type { PoolStatus } from "../pool/status.ts"
import type { ReloadFailed, ReloadReport } from "../reload/report.ts"

/** A gateway that is serving. `R` is the services that its routes' handlers can use. */
export interface Running<R = never> {
  /** Where it serves, such as `http://127.0.0.1:8080`, with the real port if 0 was asked for. */
  readonly url: string
  readonly adminUrl: string | undefined
  readonly pools: Effect.Effect<ReadonlyArray<PoolStatus>>
  /** The configuration in use, with sizes in bytes. It has its tokens and passwords as they were given, so do not log it. */
  readonly config: Effect.Effect<GatewayConfig>
  /**
   * Changes to another configuration, keeping connections and the state of the policies that stay. With none given, it
   * reads its file again, if it has one, and in any case its certificates. If it fails, nothing has changed.
   */
  readonly reload: (
    config?: ConfigInput<R | HttpServerRequest.HttpServerRequest | Scope.Scope>
  ) => Effect.Effect<ReloadReport, ReloadFailed>
}
