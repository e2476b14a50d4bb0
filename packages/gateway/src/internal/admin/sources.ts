import type { Health } from "@seawall/core"
import type * as Effect from "effect/Effect"
import type * as Stream from "effect/Stream"
import type { ReloadFailed } from "../../Errors.ts"
import type { ReloadReport } from "../../GatewayConfig.ts"
import type { DurableRuns } from "../durable/types.ts"
import type { ListenerStats } from "../listener/server.ts"
import type { Pools } from "../pool/pools.ts"
import type { GatewayEvent } from "../reload/reloader.ts"
import type { Traffic } from "./requestMetrics.ts"

/** The parts of the gateway that the admin port reports on and drives. */
export interface AdminSources {
  readonly health: Health.Service
  readonly pools: Pools
  readonly traffic: Traffic
  /** It is undefined where there is no store. */
  readonly runs: DurableRuns | undefined
  /** It is undefined where there is no file. */
  readonly reload: Effect.Effect<ReloadReport, ReloadFailed> | undefined
  readonly events: Stream.Stream<GatewayEvent>
  /** The stats of the clients' listener, which opens after the admin port. Until then there are none. */
  readonly listener: () => ListenerStats | undefined
}
