/** Where the logs of durable runs are kept. The store on SQLite is in `@seawall/kernel/sqlite`. */
import * as Context from "effect/Context"
import * as Layer from "effect/Layer"
import { memoryEvents } from "./internal/eventStore/memory.ts"
import type { EventStoreService } from "./internal/eventStore/types.ts"

export type {
  Append,
  DueRun,
  ListQuery,
  RunPage,
  RunRecord,
  RunStatusName,
  StoredEvent
} from "./internal/eventStore/types.ts"

/** What a store of events implements. */
export interface Service extends EventStoreService {}

/** The store that kernels append to. One store can hold the runs of many kernels. */
export const EventStore: Context.Service<EventStore, Service> = Context.Service("seawall/EventStore")

/** That service, among what an effect or a layer needs. */
export type EventStore = "seawall/EventStore"

/** A store that lasts as long as the process, for tests. */
export const layerMemory: Layer.Layer<EventStore> = Layer.sync(EventStore, memoryEvents)
