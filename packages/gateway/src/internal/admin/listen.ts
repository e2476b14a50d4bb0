/** The admin port, with the counting of traffic that only it shows. It is loaded only by a gateway that has `admin`. */
import type { InvalidOptions } from "@seawall/core"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { ListenFailed } from "../../Errors.ts"
import type { AdminConfig, Config } from "../../GatewayConfig.ts"
import { adminAddress } from "../config/admin.ts"
import type { RequestContext } from "../http/requestContext.ts"
import { listen } from "../listener/listen.ts"
import { makeAdmin } from "./app.ts"
import { makeTraffic } from "./requestMetrics.ts"
import type { AdminSources } from "./sources.ts"

export interface AdminPort {
  readonly url: string
  readonly endKeepAlive: () => void
  readonly record: (visit: RequestContext) => void
  readonly update: (next: Config) => Effect.Effect<void>
}

export const openAdminPort = Effect.fnUntraced(function* (
  config: Config & { readonly admin: AdminConfig },
  sources: Omit<AdminSources, "traffic">
): Effect.fn.Return<AdminPort, InvalidOptions | ListenFailed, Scope.Scope> {
  const traffic = yield* makeTraffic
  traffic.configure(config)
  const admin = yield* makeAdmin({ ...sources, traffic, config: config.admin })
  const address = adminAddress(config.admin)
  const { url, endKeepAlive } = yield* listen({ address, drainMillis: () => 0, usesReserve: true }, admin.listener)
  return {
    url,
    endKeepAlive,
    record: traffic.record,
    update: (next) =>
      Effect.sync(() => {
        traffic.configure(next)
        admin.update(next.admin ?? config.admin)
      })
  }
})
