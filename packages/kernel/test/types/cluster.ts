import type { InvalidOptions } from "@seawall/core"
import { Kernel, type RunStoreError } from "@seawall/kernel"
import { Cluster, type ClusterStartFailed } from "@seawall/kernel/cluster"
import { PostgresStore } from "@seawall/kernel/postgres"
import { Layer, Schema } from "effect"
import type { Sharding } from "effect/cluster"
import { expectTypeOf } from "vitest"

class Echo extends Kernel.Service<Echo>()("echo", {
  version: 1,
  input: Schema.String,
  state: Schema.String,
  result: Schema.String,
  initial: (text) => text,
  reduce: (text) => text,
  step: (text, next) => next.complete(text)
}) {}

const url = "postgres://localhost/runs"
const listen = "127.0.0.1:0"

expectTypeOf(
  Layer.provide(Echo.layer({}), [PostgresStore.layer({ url }), Cluster.layer({ url, listen, kernels: [Echo] })])
).toEqualTypeOf<Layer.Layer<Echo, ClusterStartFailed | InvalidOptions | RunStoreError>>()

expectTypeOf(Cluster.layerWithSharding()).toEqualTypeOf<Layer.Layer<never, InvalidOptions, Sharding.Sharding>>()

// @ts-expect-error A runner lists kernels, and not their names.
Cluster.layer({ url, listen, kernels: ["echo"] })

// @ts-expect-error A client opens no port.
Cluster.layerClient({ url, listen })
