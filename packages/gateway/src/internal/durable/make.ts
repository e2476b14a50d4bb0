/**
 * Durable routes. Each accepted request is a run of the `Delivery` kernel, whose one action sends it to its pool.
 * `accept.ts` starts a run, `deliver.ts` handles its action, and `statusEndpoint.ts` reports on it.
 */
import type { Health } from "@seawall/core"
import { EventStore, Runs, type RunStoreError } from "@seawall/kernel"
import { StoreLocation } from "@seawall/kernel/location"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as PubSub from "effect/PubSub"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import type { StartError } from "../../Gateway.ts"
import type { ClusterConfig, Config } from "../../GatewayConfig.ts"
import { clusterOptions } from "../config/durable.ts"
import { formatAddress, parseAddress } from "../config/fields.ts"
import type { Pools } from "../pool/pools.ts"
import { makeAccept } from "./accept.ts"
import { BacklogCounter } from "./backlog.ts"
import { makeDeliverHandler } from "./deliver.ts"
import { Delivery } from "./deliveryKernel.ts"
import { InFlightDeliveries } from "./inFlight.ts"
import { isWaiting, pruneExpired, recountBacklog, recoverOrphans } from "./maintenance.ts"
import { makeListRuns } from "./readDelivery.ts"
import { RouteSettings } from "./settings.ts"
import { serveStatus } from "./statusEndpoint.ts"
import { makeStoreClient } from "./storeClient.ts"
import type { Backlog, Durable, DurableEvent, Publish, Stores } from "./types.ts"

/** Wraps the event store, so that each commit of this process updates the backlog and the deliveries in flight. */
const observeCommits = (stores: Context.Context<Stores>, backlog: BacklogCounter, inFlight: InFlightDeliveries) => {
  const events = Context.get(stores, EventStore.EventStore)
  const append: typeof events.append = (batch) => {
    const { run, expected } = batch
    return events.append(batch).pipe(
      Effect.map(() => {
        inFlight.remove(run.id)
        if (!isWaiting(run)) backlog.remove(run.id)
      }),
      // Another process has taken the run over, unless this was a first append, which is only a repeated request.
      Effect.tapErrorTag("AppendRefused", () => Effect.sync(() => expected > 0 && inFlight.remove(run.id))),
      Effect.uninterruptible
    )
  }
  return Context.add(stores, EventStore.EventStore, { ...events, append })
}

/** Expands a short form, such as a port alone, to `host:port`. */
const expandAddress = (text: string): string => {
  const address = parseAddress(text)
  return address === undefined ? text : formatAddress(address)
}

/** Assigns each delivery to one gateway. Without this layer, each gateway takes whatever it finds in the store. */
const clusterLayer = Effect.fnUntraced(function* (url: string, config: ClusterConfig) {
  const { Cluster } = yield* Effect.promise(() => import("@seawall/kernel/cluster"))
  const { listen, advertise } = clusterOptions(config)
  const addresses = { listen: expandAddress(listen), advertise: advertise && expandAddress(advertise) }
  // The handover is short, because an attempt that is queued for a dead upstream would outlast any wait.
  return Cluster.layer({ url, kernels: [Delivery], ...addresses, handover: "2 seconds" })
}, Layer.unwrap)

const backlogOf = (backlog: BacklogCounter, routes: RouteSettings): Backlog => ({
  pending: backlog.size,
  routes: Array.from(new Set([...routes.labels, ...backlog.byRoute.keys()]), (route) => ({
    route,
    pending: backlog.byRoute.get(route) ?? 0,
    maxBacklog: routes.labels.includes(route) ? routes.get(route).maxBacklog : 0
  }))
})

/** Opens the store at `location`, and resumes the deliveries in it. */
export const makeDurable = Effect.fnUntraced(function* (
  location: string,
  { routes: initialRoutes, cluster }: Config,
  pools: Pools,
  health: Health.Service,
  drainMillis: () => number
): Effect.fn.Return<Durable, StartError, Scope.Scope> {
  const events = yield* Effect.acquireRelease(PubSub.sliding<DurableEvent>(256), PubSub.shutdown)
  const publish: Publish = (event) => void PubSub.publishUnsafe(events, event)
  const routes = new RouteSettings()
  routes.update(initialRoutes)
  const backlog = new BacklogCounter()
  const inFlight = new InFlightDeliveries()
  const deliver = yield* makeDeliverHandler(pools, routes, inFlight, publish)

  const stores = observeCommits(yield* Layer.build(StoreLocation.layer(location)), backlog, inFlight)
  yield* Effect.provideContext(recountBacklog(backlog), stores)

  // `concurrency` only bounds memory, as each route has its own limiter. One dead pool would use up a low limit.
  // `maxCrashes` is off because a delivery runs no user code, and so is never the cause of a crash.
  const worker = Delivery.layer({ deliver }, { concurrency: inFlight.slots, maxCrashes: Infinity })
  const workerLayer = Layer.provide(worker, cluster === undefined ? Layer.empty : clusterLayer(location, cluster))
  const services = Context.merge(stores, yield* Effect.provideContext(Layer.build(Layer.fresh(workerLayer)), stores))
  const store = yield* Effect.provideContext(makeStoreClient(publish), services)
  // The component is optional, because the gateway's other routes work without the store.
  yield* health.addDerived({ name: "durable/store", optional: true, read: store.health })

  /** Repeats a scan until the scope closes, even after a failure. */
  const every = (millis: () => number, scan: () => Effect.Effect<void, RunStoreError, Stores | Delivery>) =>
    Effect.suspend(() => Effect.sleep(millis())).pipe(
      Effect.andThen(Effect.suspend(scan)),
      Effect.catch(store.reportFailure),
      Effect.catchDefect((defect) => Effect.logError("The upkeep of durable routes failed", defect)),
      Effect.forever,
      Effect.provideContext(services),
      Effect.forkScoped
    )
  const recountInterval = () => 1000 + backlog.size / 2
  const pruneInterval = () => Math.min(Math.max(routes.retentionMillis / 2, 100), 60_000)
  yield* every(recountInterval, () => recountBacklog(backlog))
  yield* every(pruneInterval, () => pruneExpired(routes.retentionMillis))
  if (cluster === undefined) yield* every(pruneInterval, () => recoverOrphans(inFlight))
  yield* Effect.addFinalizer(() => inFlight.drain(drainMillis()))

  const listRuns = makeListRuns()
  return {
    accept: makeAccept(store, backlog, routes, publish),
    status: (downstream, target) => serveStatus(store, downstream, target),
    update: (next) => routes.update(next),
    stop: inFlight.stop,
    runs: {
      list: (query) => store.runIfUp(listRuns(query)),
      timeline: (runId) => store.runIfUp(Runs.timeline(runId)),
      retry: (runId) => store.runIfUp(Runs.retry(runId)),
      cancel: (runId, reason) => store.runIfUp(Runs.cancel(runId, reason)),
      backlog: Effect.sync(() => backlogOf(backlog, routes)),
      events: Stream.fromPubSub(events)
    }
  }
})
