import type { Health } from "@seawall/core"
import { EventStore, Runs, type RunStoreError } from "@seawall/kernel"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as PubSub from "effect/PubSub"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import type { StartError } from "../../Gateway.ts"
import type { RouteConfig } from "../../GatewayConfig.ts"
import type { StoreConfig } from "../config/durable.ts"
import type { Pools } from "../pool/pools.ts"
import { layerFromLocation, type Stores } from "../store/open.ts"
import { makeAccept } from "./accept.ts"
import { BacklogCounter } from "./backlog.ts"
import { placement } from "./cluster.ts"
import { makeDeliverHandler } from "./deliver.ts"
import { Delivery } from "./deliveryKernel.ts"
import { InFlight } from "./inFlight.ts"
import { makeList } from "./listing.ts"
import { isWaiting, pruneExpired, recount, recoverOrphans } from "./maintenance.ts"
import { RouteSettings } from "./settings.ts"
import { serveStatus } from "./statusEndpoint.ts"
import { makeDesk, type Notify, type StoreClient } from "./storeClient.ts"
import type { Backlog, Durable, DurableEvent } from "./types.ts"

export interface DurableOptions {
  readonly config: StoreConfig & { readonly routes: ReadonlyArray<RouteConfig> }
  readonly pools: Pools
  readonly health: Health.Service
  readonly drainMillis: () => number
}

/** The same stores, which tell the ledger and the shift of what this process writes. */
const watched = (stores: Context.Context<Stores>, ledger: BacklogCounter, shift: InFlight) => {
  const events = Context.get(stores, EventStore.EventStore)
  const append: typeof events.append = (batch) => {
    const { run, expected } = batch
    return events.append(batch).pipe(
      Effect.map(() => {
        shift.forget(run.id)
        if (!isWaiting(run)) ledger.remove(run.id)
      }),
      // Another process has the run now. A new run that is refused is only a repeat.
      Effect.tapErrorTag("AppendRefused", () => Effect.sync(() => expected > 0 && shift.forget(run.id))),
      Effect.uninterruptible
    )
  }
  return Context.add(stores, EventStore.EventStore, { ...events, append })
}

const backlogOf = (ledger: BacklogCounter, routes: RouteSettings): Backlog => ({
  pending: ledger.size,
  routes: Array.from(new Set([...routes.current, ...ledger.byRoute.keys()]), (route) => ({
    route,
    pending: ledger.byRoute.get(route) ?? 0,
    maxBacklog: routes.current.includes(route) ? routes.get(route).maxBacklog : 0
  }))
})

/** Does some work again and again, for as long as the scope is open, whether or not the store lets it. */
const repeatedly = (
  desk: StoreClient,
  pauseMillis: () => number,
  work: () => Effect.Effect<void, RunStoreError, Stores | Delivery>
) =>
  Effect.suspend(() => Effect.sleep(pauseMillis())).pipe(
    Effect.andThen(Effect.suspend(work)),
    Effect.catch(desk.reportFailure),
    Effect.catchDefect((defect) => Effect.logError("The upkeep of durable routes failed", defect)),
    Effect.forever,
    Effect.forkScoped
  )

export const makeDurable = Effect.fnUntraced(function* ({
  config,
  pools,
  health,
  drainMillis
}: DurableOptions): Effect.fn.Return<Durable, StartError, Scope.Scope> {
  const events = yield* Effect.acquireRelease(PubSub.sliding<DurableEvent>(256), PubSub.shutdown)
  const notify: Notify = (event) => void PubSub.publishUnsafe(events, event)
  const routes = new RouteSettings()
  routes.update(config.routes)
  const ledger = new BacklogCounter()
  const shift = new InFlight()
  const deliver = yield* makeDeliverHandler(pools, routes, shift, notify)

  const stores = watched(yield* Layer.build(layerFromLocation(config.store ?? "")), ledger, shift)
  yield* Effect.provideContext(recount(ledger), stores)

  // Each route's lane limits its deliveries. This only bounds memory: a low limit would let one dead pool take it all.
  // A delivery runs no code of the user's, so it is never to blame for a crash.
  const worker = Delivery.layer({ deliver }, { concurrency: shift.capacity, maxCrashes: Infinity })
  const services = Context.merge(
    stores,
    yield* Effect.provideContext(Layer.build(Layer.fresh(Layer.provide(worker, placement(config)))), stores)
  )
  const desk = yield* Effect.provideContext(makeDesk(notify), services)
  // Optional, since the gateway's other routes do without the store.
  yield* health.addDerived({ name: "durable/store", optional: true, read: desk.health })

  const often = () => 1000 + ledger.size / 2
  const seldom = () => Math.min(Math.max(routes.retentionMillis / 2, 100), 60_000)
  const upkeep = [
    repeatedly(desk, often, () => recount(ledger)),
    repeatedly(desk, seldom, () => pruneExpired(routes.retentionMillis)),
    repeatedly(desk, seldom, () => (config.cluster === undefined ? recoverOrphans(shift) : Effect.void))
  ]
  yield* Effect.provideContext(Effect.all(upkeep), services)
  yield* Effect.addFinalizer(() => shift.end(drainMillis()))

  const list = makeList()
  return {
    accept: makeAccept(desk, ledger, routes),
    status: (downstream, target) => serveStatus(desk, downstream, target),
    update: (next) => Effect.sync(() => routes.update(next)),
    stop: shift.stop,
    runs: {
      list: (query) => desk.ifUp(list(query)),
      timeline: (runId) => desk.ifUp(Runs.timeline(runId)),
      retry: (runId) => desk.ifUp(Runs.retry(runId)),
      cancel: (runId, reason) => desk.ifUp(Runs.cancel(runId, reason)),
      backlog: Effect.sync(() => backlogOf(ledger, routes)),
      events: Stream.fromPubSub(events)
    }
  }
})
