import type { InvalidOptions } from "@seawall/core"
import type { ClusterStartFailed } from "@seawall/kernel/cluster"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { formatAddress, parseAddress } from "../config/address.ts"
import { clusterOptions, type StoreConfig } from "../config/durable.ts"
import { Delivery } from "./deliveryKernel.ts"

/** The file's short forms, such as a port alone, in full. */
const inFull = (text: string): string => {
  const address = parseAddress(text)
  return address === undefined ? text : formatAddress(address)
}

/** What decides which gateway makes a delivery. With no `cluster`, each takes what it finds. */
export const placement = ({
  store = "",
  cluster
}: StoreConfig): Layer.Layer<never, ClusterStartFailed | InvalidOptions> => {
  if (cluster === undefined) return Layer.empty
  const { listen, advertise } = clusterOptions(cluster)
  return Layer.unwrap(
    Effect.map(
      Effect.promise(() => import("@seawall/kernel/cluster")),
      ({ Cluster }) =>
        Cluster.layer({
          url: store,
          kernels: [Delivery],
          listen: inFull(listen),
          advertise: advertise && inFull(advertise),
          // An attempt that is queued behind a dead upstream would not end however long it was given.
          handover: "2 seconds"
        })
    )
  )
}
