import { Health } from "@seawall/core"
import { RedisSharing } from "@seawall/core/redis"
import { Gateway } from "@seawall/gateway"
import { FileCheckpointStore } from "@seawall/kernel/files"
import { SqliteStore } from "@seawall/kernel/sqlite"
import { Layer } from "effect"

export const health = Health.layer
export const sharing = Layer.effectDiscard(RedisSharing.RedisSharing)
export const gateway = Gateway.layer({ listen: "0", routes: [] })
export const checkpoints = FileCheckpointStore.layer({ directory: "checkpoints" })
export const runs = SqliteStore.layer({ path: "runs.db" })

declare const input: Gateway.ConfigInput
export const { limits, pools, routes } = input
